use rand::{Rng as _, RngExt, SeedableRng};
use rand_chacha::ChaCha20Rng;

use super::*;

fn setup(seed: u64) -> (Channel, ChaCha20Rng) {
    let mut rng = ChaCha20Rng::seed_from_u64(seed);
    (Channel::new(&Key::generate(&mut rng)), rng)
}

fn send(
    (channel, rng): &mut (Channel, ChaCha20Rng),
    message: Option<&[u8]>,
    size: Option<usize>,
) -> Result<Vec<u8>, DoesNotFit> {
    let mut wire = Vec::new();
    let sent = channel.send(message, size, rng, &mut wire);
    assert!(sent.is_ok() || wire.is_empty());
    sent.map(|()| wire)
}

fn bytes(len: usize, rng: &mut ChaCha20Rng) -> Vec<u8> {
    let mut bytes = vec![0; len];
    rng.fill_bytes(&mut bytes);
    bytes
}

#[test]
fn null_message_has_every_size() {
    let mut end = setup(1);
    for size in 0..=65_507 {
        let mut datagram = send(&mut end, None, Some(size)).unwrap();
        assert_eq!(datagram.len(), size);
        assert_eq!(end.0.recv(&mut datagram), Ok(None));
    }
    assert_eq!(send(&mut end, None, None).unwrap().len(), 29);
    assert_eq!(send(&mut end, None, Some(65_508)), Err(DoesNotFit));
}

#[test]
fn message_has_the_exact_size_or_is_refused() {
    let mut end = setup(2);
    for len in [0, 1, 2, 255, 256, 1200, MAX_MESSAGE, MAX_MESSAGE + 1] {
        let message = bytes(len, &mut end.1);
        let around = (len..len + 40).chain([0, 28, 65_507, 65_508, usize::MAX]);
        for size in around.map(Some).chain([None]) {
            let expected = size.unwrap_or(len + 31);
            let sent = send(&mut end, Some(&message), size);
            assert_eq!(sent.is_ok(), (len + 31..=65_507).contains(&expected));
            if let Ok(mut datagram) = sent {
                assert_eq!(datagram.len(), expected);
                assert_eq!(end.0.recv(&mut datagram), Ok(Some(&message[..])));
            }
        }
    }
}

#[test]
fn datagrams_open_in_any_order_and_empty_is_not_null() {
    let mut end = setup(3);
    let sent: Vec<_> = (0..300)
        .map(|n| {
            let message = (n % 3 > 0).then(|| bytes(n % 3 / 2 * n, &mut end.1));
            let datagram = send(&mut end, message.as_deref(), Some(400)).unwrap();
            (message, datagram)
        })
        .collect();
    assert_eq!((&sent[0].0, &sent[1].0), (&None, &Some(Vec::new())));
    for _ in 0..1000 {
        let (message, mut datagram) = sent[end.1.random_range(0..300)].clone();
        assert_eq!(end.0.recv(&mut datagram), Ok(message.as_deref()));
    }
}

#[test]
fn length_depends_on_neither_content_nor_key() {
    let (mut one, mut other, mut rng) = (setup(4), setup(5), setup(6).1);
    for _ in 0..2000 {
        let len = rng.random_bool(0.8).then(|| rng.random_range(0..200));
        let size = rng.random_bool(0.8).then(|| rng.random_range(0..300));
        let (zeros, noise) = (len.map(|n| vec![0; n]), len.map(|n| bytes(n, &mut rng)));
        assert_eq!(
            send(&mut one, zeros.as_deref(), size).map(|sent| sent.len()),
            send(&mut other, noise.as_deref(), size).map(|sent| sent.len())
        );
    }
}

#[test]
fn changed_datagram_never_gives_a_message() {
    let mut end = setup(7);
    let other = send(&mut end, Some(b"other"), Some(80)).unwrap();
    for message in [None, Some(&b""[..]), Some(b"a message")] {
        let sent = send(&mut end, message, Some(80)).unwrap();
        let refused = |mut changed: Vec<u8>| {
            let short = changed.len() < SEALED_NULL;
            let expected = if short { Ok(None) } else { Err(NotAuthentic) };
            assert_eq!(end.0.recv(&mut changed), expected);
        };
        for bit in 0..80 * 8 {
            let mut flipped = sent.clone();
            flipped[bit / 8] ^= 1 << (bit % 8);
            refused(flipped);
        }
        for at in 1..80 {
            refused(sent[..at].to_vec());
            refused(sent[at..].to_vec());
            refused([&sent[..at], &[0], &sent[at..], &[0]].concat());
        }
        refused([&sent[..40], &other[40..]].concat());
        assert_eq!(setup(8).0.recv(&mut sent.clone()), Err(NotAuthentic));
    }
}

#[test]
fn authentic_nonsense_is_an_error() {
    let (channel, mut rng) = setup(9);
    for text in [&[1][..], &[1, 0], &[1, 0, 2, 7], &[1, 255, 255], &[2, 0, 0]] {
        let mut datagram = [&[0; NONCE_LEN], text, &[0; TAG_LEN]].concat();
        channel.seal(&mut datagram, &mut rng);
        assert_eq!(channel.recv(&mut datagram), Err(NotAuthentic));
    }
}

#[test]
fn no_bit_is_biased_even_for_one_message_sent_again() {
    let mut end = setup(10);
    for (message, size) in [(None, 28), (None, 40), (Some(&[0; 4][..]), 40)] {
        let mut ones = vec![0; size * 8];
        for _ in 0..2000 {
            let datagram = send(&mut end, message, Some(size)).unwrap();
            for (bit, count) in ones.iter_mut().enumerate() {
                *count += i32::from(datagram[bit / 8] >> (bit % 8) & 1);
            }
        }
        assert!(ones.iter().all(|count| (count - 1000).abs() < 110));
    }
}

/// Made with Python's `cryptography` from the figure. The nonces are ChaCha20's output for a zero key.
#[test]
fn frozen_vectors() {
    let key = Key::from_bytes(std::array::from_fn(|i| i as u8));
    let mut end = (Channel::new(&key), ChaCha20Rng::from_seed([0; 32]));
    for (message, size, expected) in [
        (
            Some(&b"hello"[..]),
            None,
            "76b8e0ada0f13d90405d6ae5eaf0206adb04337759fbc89fe3fae2725312aff12f954c9b",
        ),
        (
            Some(b"hello"),
            Some(40),
            "5386bd28bdd219b8a08ded1a3da7a009cd510648cd8185f40db1a3a11cc183c7dc64985add79afa2",
        ),
        (
            Some(b""),
            None,
            "a836efcc8b770dc7da41597c4b95151e6ada66008efefce5c5bd7c151d883c",
        ),
        (
            None,
            None,
            "5157488d7724e03fb8d84a37989240dfc42c91b4c67d9699f76389d630",
        ),
        (
            None,
            Some(33),
            "6a43b8f41518a11cc387b6692253987ce53bcb35ab2f95a3593ccc29bb8b2b6b87",
        ),
        (None, Some(4), "b2ee6586"),
    ] {
        assert_eq!(
            hex::encode(send(&mut end, message, size).unwrap()),
            expected
        );
    }
}
