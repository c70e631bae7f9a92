//! Bytes at the start of the salt that are not uniform, for networks that block random traffic.
//!
//! The Great Firewall let a first packet pass if it began with six printable bytes, had a run of
//! over twenty, was over half printable, or had at most 3.4 or at least 4.6 bits set for each byte
//! (Wu et al., USENIX Security 2023). A prefix lies inside the salt, so it is bound into the
//! handshake and the bridge needs no setting.

use std::ops::RangeInclusive;
use std::time::Duration;

use rand::{CryptoRng, RngExt};

use super::Cert;
use super::opening::SALT_LEN;
use crate::shape::Dice;

/// The shortest first packet that a printable start can exempt.
pub(crate) const PRINTABLE_LEN: usize = 6;
const PRINTABLE: RangeInclusive<u8> = b' '..=b'~';
/// The percentage of bridges whose header is a run of text, which exempts a packet of any length.
const TEXT_WAYS: u32 = 44;

/// The default is none.
#[derive(Clone, Default)]
pub(crate) struct Prefix {
    /// What each byte is drawn from.
    bytes: Vec<RangeInclusive<u8>>,
    /// The first write must be at least this long.
    pub(crate) needs: usize,
    /// For a rule on the whole packet: just that much must leave, this long before the rest.
    pub(crate) gap: Option<Duration>,
}

impl Prefix {
    /// `prefix=printable`: 6 to 12 printable bytes.
    pub(crate) fn printable(rng: &mut impl CryptoRng) -> Self {
        Self {
            bytes: vec![PRINTABLE; rng.random_range(PRINTABLE_LEN..=2 * PRINTABLE_LEN)],
            needs: PRINTABLE_LEN,
            gap: None,
        }
    }

    /// `prefix=persona`: a header that is this bridge's own, with some bytes fixed and some not. At
    /// least 90 bits of the salt stay random. Only with `may_lead` can it be a packet of its own.
    pub(crate) fn persona(cert: &Cert, may_lead: bool) -> Self {
        let dice = &mut Dice::new(cert.secret.expand(&[b"schlep prefix"]).as_bytes());
        let way = dice.between(1, if may_lead { 100 } else { TEXT_WAYS });
        let text =
            [b'a'..=b'z', b'A'..=b'Z', b'?'..=b'z', PRINTABLE][dice.between(0, 3) as usize].clone();
        let (low, high) = (0..=3, 0xfc..=0xff);
        let (len, fixed) = (dice.between(8, 20) as usize, dice.between(2, 5) as usize);
        let binary = |dice: &mut Dice| match dice.percent(50) {
            true => 0..=0x1f,
            false => 0x80..=0xff,
        };
        let mut bytes = match way {
            1..=22 => vec![text; PRINTABLE_LEN.max(len - 6)],
            23..=TEXT_WAYS => {
                let mut bytes: Vec<_> = (0..len / 2).map(|_| binary(dice)).collect();
                bytes.resize(
                    dice.between(len as u32 / 2 + 21, SALT_LEN as u32) as usize,
                    text,
                );
                bytes
            }
            45..=66 => vec![low; len],
            67..=84 => vec![high; len],
            _ => (0..len)
                .map(|at| {
                    if at % 3 == 2 {
                        binary(dice)
                    } else {
                        text.clone()
                    }
                })
                .collect(),
        };
        for byte in &mut bytes[..fixed] {
            let value = dice.between((*byte.start()).into(), (*byte.end()).into()) as u8;
            *byte = value..=value;
        }
        // So few or many bits make up for some random bytes, and the packets differ more in length.
        let needs = match way {
            45..=84 => dice.between(2 * len as u32 - 8, 3 * len as u32 - 10) as usize,
            _ => bytes.len(),
        };
        Self {
            needs,
            gap: (way > TEXT_WAYS).then(|| Duration::from_millis(dice.between(15, 30).into())),
            bytes,
        }
    }

    /// Overwrites the start of a random salt.
    pub(super) fn apply(&self, salt: &mut [u8], rng: &mut impl CryptoRng) {
        for (byte, range) in salt.iter_mut().zip(&self.bytes) {
            *byte = rng.random_range(range.clone());
        }
    }
}
