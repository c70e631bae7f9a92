//! The two hellos.
//!
//! ```text
//! client   | count (1) | versions (count) | Unix time (8) | options |
//! bridge   | version (1) | Y (32) | ML-KEM ciphertext (1088) | options |
//! ```
//!
//! Options are `key=value` words with a space between them.

use super::exchange::BRIDGE_SHARE_LEN;

/// The one version of the protocol.
pub(crate) const VERSION: u8 = 1;

pub(crate) struct ClientHello<'a> {
    pub(crate) versions: &'a [u8],
    pub(crate) unix_time: u64,
    pub(crate) options: &'a [u8],
}

impl<'a> ClientHello<'a> {
    pub(crate) fn encode(&self) -> Vec<u8> {
        let count = [self.versions.len() as u8];
        [
            &count,
            self.versions,
            &self.unix_time.to_be_bytes(),
            self.options,
        ]
        .concat()
    }

    pub(crate) fn decode(bytes: &'a [u8]) -> Option<Self> {
        let (&count, rest) = bytes.split_first()?;
        let (versions, rest) = rest.split_at_checked(count.into())?;
        let (time, options) = rest.split_first_chunk()?;
        Some(Self {
            versions,
            unix_time: u64::from_be_bytes(*time),
            options,
        })
    }
}

pub(crate) struct BridgeHello<'a> {
    pub(crate) version: u8,
    pub(crate) share: &'a [u8],
    pub(crate) options: &'a [u8],
}

impl<'a> BridgeHello<'a> {
    pub(crate) fn encode(&self) -> Vec<u8> {
        [&[self.version], self.share, self.options].concat()
    }

    pub(crate) fn decode(bytes: &'a [u8]) -> Option<Self> {
        let (&version, rest) = bytes.split_first()?;
        let (share, options) = rest.split_at_checked(BRIDGE_SHARE_LEN)?;
        Some(Self {
            version,
            share,
            options,
        })
    }
}
