//! What a parent says on the Extended ORPort, with and without the cookie.

#![no_main]

use arbitrary::Arbitrary;
use hmac::{Hmac, KeyInit, Mac};
use schlep::pt::extorport::{Cookie, introduce};
use schlep_fuzz::{Script, assert_showable};

const HEADER: &[u8; 32] = b"! Extended ORPort Auth Cookie !\n";
const SECRET: [u8; 32] = [1; 32];
const NONCE: [u8; 32] = [2; 32];
const CLIENT: &str = "192.0.2.1:9";

#[derive(Arbitrary, Debug)]
struct Input<'a> {
    has_cookie: bool,
    types: &'a [u8],
    rest: &'a [u8],
}

/// Whether the parent accepts our hash and then says OKAY before any DENY.
fn says_okay(rest: &[u8]) -> Option<&[u8]> {
    let mut messages = rest.strip_prefix(&[1])?;
    for _ in 0..64 {
        let (&[a, b, c, d], rest) = messages.split_first_chunk()?;
        messages = rest.get(u16::from_be_bytes([c, d]).into()..)?;
        match [a, b] {
            [0x10, 0] => return Some(messages),
            [0x10, 1] => break,
            _ => {}
        }
    }
    None
}

libfuzzer_sys::fuzz_target!(|input: Input| {
    let is_cookie = input.rest.len() == 64 && input.rest.starts_with(HEADER);
    assert_eq!(Cookie::parse(input.rest).is_some(), is_cookie);

    let key = if input.has_cookie { SECRET } else { [0; 32] };
    let mut mac = Hmac::<sha2::Sha256>::new_from_slice(&key).unwrap();
    mac.update(b"ExtORPort authentication server-to-client hash");
    mac.update(&[NONCE, [3; 32]].concat());
    let hash = mac.finalize().into_bytes();
    let parent = [input.types, &[0], &hash, &[3; 32], input.rest].concat();

    let cookie = Cookie::parse(&[*HEADER, SECRET].concat()).unwrap();
    let (outcome, script) = Script::play(&parent, async |stream| {
        let outcome = introduce(stream, &cookie, &NONCE, CLIENT.parse().unwrap()).await;
        outcome.map_err(assert_showable)
    });
    let told = String::from_utf8_lossy(&script.written).contains(CLIENT);
    assert!(input.has_cookie || !told, "a squatter learned an address");
    if !input.types.contains(&0) {
        let agreed = input.has_cookie && input.types.contains(&1) && input.types.len() <= 255;
        let payload = says_okay(input.rest).filter(|_| agreed);
        assert_eq!(outcome.ok().map(|()| script.unread), payload);
    }
});
