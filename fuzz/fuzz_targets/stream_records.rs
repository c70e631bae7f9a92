//! The record layer, against an honest sender on a hostile path and against a dishonest sender.

#![no_main]

use aes_gcm::{AeadInOut, Aes256Gcm, KeyInit};
use arbitrary::Arbitrary;
use schlep::fep::Key;
use schlep::fep::stream::{Receiver, Sender};

const KEY: [u8; 32] = [1; 32];

#[derive(Arbitrary, Debug)]
enum Input<'a> {
    /// Calls of `Send`, then a byte to change and the bits to flip in it.
    Honest(Vec<(Length, Length, bool)>, Option<(u32, u8)>),
    /// The text of each payload block, and what its length block is off by.
    Dishonest(Vec<(&'a [u8], Option<i8>)>),
}

#[derive(Arbitrary, Clone, Copy, Debug)]
enum Length {
    Short(u8),
    AboutOneRecord(i8),
}

impl Length {
    fn get(self) -> usize {
        match self {
            Self::Short(len) => len.into(),
            Self::AboutOneRecord(off) => 65_535_usize.wrapping_add_signed(off.into()),
        }
    }
}

/// What `wire` opens to, which must not depend on how it is cut.
fn receive(wire: &[u8], cut: u8) -> Vec<u8> {
    let (mut whole, mut pieces) = (Vec::new(), Vec::new());
    Receiver::new(Key::from_bytes(KEY)).recv_in_place(&mut wire.to_vec(), &mut whole);
    let mut receiver = Receiver::new(Key::from_bytes(KEY));
    for piece in wire.chunks(1 + usize::from(cut) + wire.len() / 1000) {
        receiver.recv(piece, &mut pieces);
    }
    assert!(whole == pieces);
    whole
}

fn honest(calls: &[(Length, Length, bool)], flip: Option<(u32, u8)>, cut: u8) {
    let mut sender = Sender::new(Key::from_bytes(KEY));
    let (mut sent, mut wire) = (Vec::new(), Vec::new());
    for (call, &(len, p, f)) in calls.iter().take(8).enumerate() {
        let (m, p, before) = (vec![call as u8; len.get()], p.get(), wire.len());
        sender.send(&m, p, f, &mut wire);
        sent.extend(m);
        let output = wire.len() - before;
        assert!(output == p || f && output > p);
        assert!(!f || sender.queued() == 0);
    }
    sender.send(&[], 0, true, &mut wire);
    match flip {
        Some((at, bits @ 1..)) if !wire.is_empty() => {
            let at = at as usize % wire.len();
            wire[at] ^= bits;
            let delivered = receive(&wire, cut);
            assert!(sent.starts_with(&delivered) && delivered == receive(&wire[..at], cut));
        }
        _ => assert!(receive(&wire, cut) == sent),
    }
}

fn dishonest(records: &[(&[u8], Option<i8>)], cut: u8) {
    let cipher = Aes256Gcm::new(&KEY.into());
    let (mut wire, mut expected, mut failed) = (Vec::new(), Vec::<u8>::new(), false);
    let mut nonces = (0_u128..).map(|n| *n.to_be_bytes().last_chunk::<12>().unwrap());
    for &(text, off) in records {
        let length = (text.len() as u16 + 16).wrapping_add_signed(off.unwrap_or(0).into());
        for mut block in [length.to_be_bytes().to_vec(), text.to_vec()] {
            let nonce = nonces.next().unwrap().into();
            let tag = cipher.encrypt_inout_detached(&nonce, &[], (&mut block[..]).into());
            wire.extend(block.into_iter().chain(tag.unwrap()));
        }
        match text {
            [high, low, rest @ ..] if !failed && off.unwrap_or(0) == 0 => {
                expected.extend(rest.iter().skip(u16::from_be_bytes([*high, *low]).into()));
            }
            _ => failed = true,
        }
    }
    assert_eq!(receive(&wire, cut), expected);
}

libfuzzer_sys::fuzz_target!(|input: (u8, Input)| match input {
    (cut, Input::Honest(calls, flip)) => honest(&calls, flip, cut),
    (cut, Input::Dishonest(records)) => dishonest(&records, cut),
});
