//! The datagram channel, against an honest sender on a hostile path and against a dishonest sender.

#![no_main]

use aes_gcm::{AeadInOut, Aes256Gcm, KeyInit};
use arbitrary::Arbitrary;
use rand::SeedableRng;
use schlep::fep::Key;
use schlep::fep::datagram::{Channel, MAX_DATAGRAM, NotAuthentic, OVERHEAD};
use schlep::shape::Rng;

const KEY: [u8; 32] = [1; 32];
const SHORTEST_SEALED: usize = 29;

#[derive(Arbitrary, Debug)]
enum Input<'a> {
    /// A message, a size, and the place of a change.
    Honest(Option<&'a [u8]>, Option<u16>, u16),
    /// What is sealed.
    Dishonest(&'a [u8]),
    Garbage(&'a [u8]),
}

/// No forgery is a message, and only one too short for a tag is even a null message.
fn assert_refused(channel: &Channel, mut forged: Vec<u8>) {
    let expected = (forged.len() < SHORTEST_SEALED).then_some(None);
    assert_eq!(channel.recv(&mut forged), expected.ok_or(NotAuthentic));
}

libfuzzer_sys::fuzz_target!(|input: Input| {
    let channel = Channel::new(&Key::from_bytes(KEY));
    match input {
        Input::Honest(message, size, at) => {
            let (size, mut wire) = (size.map(usize::from), Vec::new());
            let sent = channel.send(message, size, &mut Rng::seed_from_u64(1), &mut wire);
            let fitting = message.map_or(0, |message| message.len() + OVERHEAD)..=MAX_DATAGRAM;
            assert_eq!(
                sent.is_ok(),
                size.is_none_or(|size| fitting.contains(&size))
            );
            if sent.is_err() || wire.is_empty() {
                return assert!(wire.is_empty() && (sent.is_err() || size == Some(0)));
            }
            assert!(size.is_none_or(|size| size == wire.len()));
            assert_eq!(channel.recv(&mut wire.clone()), Ok(message));
            let at = usize::from(at) % wire.len();
            assert_refused(&channel, wire[..at].to_vec());
            wire[at] ^= 1;
            assert_refused(&channel, wire);
        }
        Input::Dishonest(text) => {
            let (cipher, nonce, mut block) = (Aes256Gcm::new(&KEY.into()), [0; 12], text.to_vec());
            let tag = cipher.encrypt_inout_detached(&nonce.into(), &[], (&mut block[..]).into());
            let expected = match text {
                [] | [0, ..] => Some(None),
                [1, high, low, rest @ ..] => (rest.len())
                    .checked_sub(u16::from_be_bytes([*high, *low]).into())
                    .map(|padding| Some(&rest[padding..])),
                _ => None,
            };
            let mut wire = [&nonce, &block[..], &tag.unwrap()].concat();
            assert_eq!(channel.recv(&mut wire).ok(), expected);
        }
        Input::Garbage(bytes) => assert_refused(&channel, bytes.to_vec()),
    }
});
