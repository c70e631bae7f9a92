//! The compact form of a profile, which travels in a Bridge line as `model=`.
//!
//! ```text
//! model    version (1) | four tables | checksum (2)                unpadded base64url
//! table    count (1) | each value less the one before it           LEB128
//! ```
//!
//! The checksum is the start of the SHA-256 of all before it. Without it, a mistyped character would
//! quietly give one client a shape of its own.

use base64::Engine;
use base64::engine::general_purpose::URL_SAFE_NO_PAD;
use sha2::{Digest, Sha256};

use super::{Profile, ProfileError};

const VERSION: u8 = 1;

impl Profile {
    /// The length of the longest model, in characters.
    pub const MAX_MODEL: usize = 300;

    /// The compact form.
    pub fn to_model(&self) -> String {
        let mut bytes = vec![VERSION];
        for table in self.tables() {
            bytes.push(table.values().len() as u8);
            let mut previous = 0;
            for &value in table.values() {
                let mut step = value - previous;
                while step >= 0x80 {
                    bytes.push(step as u8 | 0x80);
                    step >>= 7;
                }
                bytes.push(step as u8);
                previous = value;
            }
        }
        seal(bytes)
    }

    /// Reads the compact form, under the same limits as a file.
    pub fn from_model(model: &str) -> Result<Self, ProfileError> {
        let body = open(model).ok_or(ProfileError::DamagedModel)?;
        match body.split_first() {
            Some((&VERSION, tables)) => {
                Self::from_tables(read_tables(tables).ok_or(ProfileError::DamagedModel)?)
            }
            Some((&version, _)) => Err(ProfileError::Version(version.into())),
            None => Err(ProfileError::DamagedModel),
        }
    }
}

pub(super) fn seal(mut body: Vec<u8>) -> String {
    let digest = Sha256::digest(&body);
    body.extend_from_slice(&digest[..2]);
    URL_SAFE_NO_PAD.encode(body)
}

fn open(model: &str) -> Option<Vec<u8>> {
    if model.len() > Profile::MAX_MODEL {
        return None;
    }
    let mut body = URL_SAFE_NO_PAD.decode(model).ok()?;
    let checksum = body.split_off(body.len().checked_sub(2)?);
    Sha256::digest(&body).starts_with(&checksum).then_some(body)
}

fn read_tables(bytes: &[u8]) -> Option<[Vec<u16>; 4]> {
    let mut bytes = bytes.iter().copied();
    let mut tables: [Vec<u16>; 4] = Default::default();
    for table in &mut tables {
        let mut value = 0u16;
        for _ in 0..bytes.next()? {
            value = value.checked_add(read_step(&mut bytes)?)?;
            table.push(value);
        }
    }
    bytes.next().is_none().then_some(tables)
}

fn read_step(bytes: &mut impl Iterator<Item = u8>) -> Option<u16> {
    let mut step = 0u32;
    for shift in [0, 7, 14] {
        let byte = bytes.next()?;
        step |= u32::from(byte & 0x7f) << shift;
        if byte < 0x80 {
            return step.try_into().ok();
        }
    }
    None
}
