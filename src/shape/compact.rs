//! Numbers as one word of a Bridge line.
//!
//! ```text
//! | version (1) | numbers, as LEB128 | checksum (2) |        as unpadded base64url
//! ```
//!
//! The checksum is the start of the SHA-256 of all before it. Without it, a mistyped character would
//! quietly give one client a shape of its own.

use base64::Engine;
use base64::engine::general_purpose::URL_SAFE_NO_PAD;
use sha2::{Digest, Sha256};

pub(super) fn encode(version: u8, numbers: impl IntoIterator<Item = u16>) -> String {
    let mut bytes = vec![version];
    for mut number in numbers {
        while number >= 0x80 {
            bytes.push(number as u8 | 0x80);
            number >>= 7;
        }
        bytes.push(number as u8);
    }
    seal(bytes)
}

pub(super) fn seal(mut body: Vec<u8>) -> String {
    let digest = Sha256::digest(&body);
    body.extend_from_slice(&digest[..2]);
    URL_SAFE_NO_PAD.encode(body)
}

/// The version, if the word is whole, and the numbers, if it holds any that this version can read.
pub(super) fn decode(word: &str, longest: usize) -> Option<(u8, Option<Vec<u16>>)> {
    if word.len() > longest {
        return None;
    }
    let mut body = URL_SAFE_NO_PAD.decode(word).ok()?;
    let checksum = body.split_off(body.len().checked_sub(2)?);
    let (&version, numbers) = body.split_first()?;
    let numbers = numbers.split_inclusive(|byte| *byte < 0x80).map(number);
    let whole = Sha256::digest(&body).starts_with(&checksum);
    whole.then(|| (version, numbers.collect()))
}

fn number(bytes: &[u8]) -> Option<u16> {
    if bytes.len() > 3 || *bytes.last()? >= 0x80 {
        return None;
    }
    let digits = bytes.iter().rev().map(|byte| u32::from(byte & 0x7f));
    digits
        .fold(0, |sum, digit| sum << 7 | digit)
        .try_into()
        .ok()
}
