use std::num::NonZeroU64;

use rand::{RngExt, SeedableRng};
use rand_chacha::ChaCha8Rng;

use super::ratchet::Ratchet;
use super::*;
use crate::fep::Key;

fn key(n: u8) -> Key {
    Key::from_bytes([n; 32])
}

/// Mostly small, sometimes around the size of the largest record.
fn length(rng: &mut ChaCha8Rng) -> usize {
    match rng.random_range(0..20) {
        0 => rng.random_range(MAX_RECORD - 60..MAX_RECORD + 60),
        1..6 => 0,
        6..13 => rng.random_range(0..80),
        _ => rng.random_range(0..3000),
    }
}

fn message(rng: &mut ChaCha8Rng) -> Vec<u8> {
    let mut bytes = vec![0; length(rng)];
    rng.fill(&mut bytes[..]);
    bytes
}

fn open_all(key: Key, wire: &[u8]) -> Vec<u8> {
    let mut out = Vec::new();
    Receiver::new(key).recv(wire, &mut out);
    out
}

#[test]
fn stream_is_preserved_and_flushed_under_any_fragmentation() {
    for seed in 0..40 {
        let mut rng = ChaCha8Rng::seed_from_u64(seed);
        let (mut sender, mut receiver) = (Sender::new(key(1)), Receiver::new(key(1)));
        let (mut sent, mut received) = (Vec::new(), Vec::new());
        for _ in 0..40 {
            let (m, p, f) = (message(&mut rng), length(&mut rng), rng.random_bool(0.2));
            let mut wire = Vec::new();
            sender.send(&m, p, f, &mut wire);
            sent.extend(m);
            assert!(if f { wire.len() >= p } else { wire.len() == p });

            let mut rest = &mut wire[..];
            while !rest.is_empty() {
                let piece = rest
                    .split_off_mut(..length(&mut rng).min(rest.len()))
                    .unwrap();
                match rng.random() {
                    true => receiver.recv(piece, &mut received),
                    false => receiver.recv_in_place(piece, &mut received),
                }
            }
            assert!(sent.starts_with(&received), "seed {seed}");
            assert!(
                !f || (sent.len() == received.len() && sender.queued() == 0),
                "seed {seed}"
            );
        }
    }
}

#[test]
fn output_is_exactly_p_for_every_p() {
    for p in (0..200)
        .chain(MAX_RECORD - 40..MAX_RECORD + 40)
        .chain([200_000])
    {
        for m in [0, 1, 100] {
            let mut wire = vec![9];
            Sender::new(key(1)).send(&vec![5; m], p, false, &mut wire);
            assert_eq!((wire[0], wire.len() - 1), (9, p));
            let fits = p >= RECORD_OVERHEAD + m;
            assert_eq!(open_all(key(1), &wire[1..]).len(), if fits { m } else { 0 });
        }
    }
}

#[test]
fn output_lengths_depend_only_on_input_lengths() {
    let mut rng = ChaCha8Rng::seed_from_u64(1);
    let (mut one, mut other) = (Sender::new(key(1)), Sender::new(key(2)));
    for _ in 0..300 {
        let (m, p, f) = (message(&mut rng), length(&mut rng), rng.random());
        let (mut first, mut second) = (Vec::new(), Vec::new());
        one.send(&m, p, f, &mut first);
        other.send(&vec![0; m.len()], p, f, &mut second);
        assert_eq!(first.len(), second.len());
    }
}

/// Five records of 60 bytes, where record `n` carries ten bytes of value `n`.
fn five_records(key: Key) -> Vec<u8> {
    let (mut sender, mut wire) = (Sender::new(key), Vec::new());
    (0..5).for_each(|n| sender.send(&[n; 10], 60, false, &mut wire));
    wire
}

#[test]
fn nothing_comes_out_past_a_flip_drop_swap_replay_or_reflection() {
    let (wire, reflected) = (five_records(key(1)), five_records(key(2)));
    let whole = open_all(key(1), &wire);
    assert_eq!(whole.len(), 50);
    for at in 0..wire.len() {
        let (before, after) = wire.split_at(at);
        let mut attacks: Vec<Vec<u8>> = (0..8)
            .map(|bit| [before, &[after[0] ^ 1 << bit], &after[1..]].concat())
            .collect();
        for len in [1, 18, 42, 60]
            .into_iter()
            .filter(|len| 2 * len <= after.len())
        {
            attacks.push([before, &after[len..]].concat());
            attacks.push(
                [
                    before,
                    &after[len..2 * len],
                    &after[..len],
                    &after[2 * len..],
                ]
                .concat(),
            );
        }
        attacks.push([before, &wire[at.saturating_sub(60)..]].concat());
        attacks.push([before, &wire].concat());
        attacks.push([before, &reflected[at..]].concat());
        for attack in attacks {
            let intact = attack.iter().zip(&wire).take_while(|(a, b)| a == b).count();
            // Not even the honest bytes, sent again, bring the receiver back.
            let retry = [&attack, &wire[intact / 60 * 60..]].concat();
            assert_eq!(
                open_all(key(1), &retry),
                whole[..intact / 60 * 10],
                "at {at}"
            );
        }
    }
}

fn handmade(ratchet: &mut Ratchet, length: u16, payload: &[u8]) -> Vec<u8> {
    let mut record = [&length.to_be_bytes(), &[0; 16][..], payload, &[0; 16]].concat();
    let (length_block, payload_block) = record.split_at_mut(LENGTH_BLOCK);
    ratchet.seal(length_block);
    ratchet.seal(payload_block);
    record
}

#[test]
fn authentic_length_too_short_for_a_payload_is_a_failure() {
    for length in 0..18 {
        let mut receiver = Receiver::new(key(1));
        let record = handmade(&mut Ratchet::new(key(1)), length, &[]);
        receiver.recv(&record[..LENGTH_BLOCK], &mut Vec::new());
        assert!(receiver.has_failed());
    }
}

#[test]
fn padding_length_past_the_end_leaves_no_data() {
    let mut ratchet = Ratchet::new(key(1));
    let wire = [
        handmade(&mut ratchet, 19, b"\xff\xffa"),
        handmade(&mut ratchet, 19, b"\0\0b"),
    ];
    assert_eq!(open_all(key(1), &wire.concat()), b"b");
}

#[test]
fn key_changes_after_a_fixed_number_of_records() {
    let (mut sender, mut wire) = (Sender::new(key(1)), Vec::new());
    (0..RECORDS_PER_KEY + 2).for_each(|_| sender.send(b"x", 0, true, &mut wire));
    assert_eq!(open_all(key(1), &wire).len(), RECORDS_PER_KEY as usize + 2);
    let later = &wire[RECORDS_PER_KEY as usize * (RECORD_OVERHEAD + 1)..];
    assert_eq!(open_all(key(1).expand(&[b"schlep ratchet"]), later), b"xx");
    assert_eq!(open_all(key(1), later), b"");
}

#[test]
fn no_record_straddles_a_boundary() {
    for every in [1000, 4096, MAX_RECORD - 1, MAX_RECORD + 1, 100_000] {
        let mut rng = ChaCha8Rng::seed_from_u64(every as u64);
        let (mut sender, mut wire, mut sent) = (Sender::new(key(1)), Vec::new(), Vec::new());
        sender.align(NonZeroU64::new(every as u64));
        for last in (0..200).map(|n| n == 199) {
            let m = message(&mut rng);
            sender.send(&m, length(&mut rng), last, &mut wire);
            sent.extend(m);
        }
        let (mut receiver, mut received) = (Receiver::new(key(1)), Vec::new());
        for segment in wire.chunks_mut(every) {
            receiver.recv_in_place(segment, &mut received);
            assert!(receiver.impersonate().is_some(), "every {every}");
        }
        assert!(received == sent);
    }
}
