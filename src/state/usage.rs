//! The [listing](super::listing) of the bytes that one bridge has carried for each user.
//!
//! ```text
//! schlep-usage 1
//! total <the token's id> <bytes up> <bytes down>              for each user who has carried any
//! checksum <sum>
//! ```
//!
//! It is apart from the users' file, which several machines may share, and only its bridge writes it.

use std::collections::BTreeMap;
use std::fmt::Write;
use std::path::{Path, PathBuf};

use super::listing::{Listing, MISPLACED};
use super::{StateDir, StateError, files};

const LISTING: Listing = Listing {
    header: "schlep-usage",
    max_len: 2 << 20,
    damaged: |path, reason| StateError::DamagedUsage {
        path: path.into(),
        reason: reason.into(),
    },
};

/// The bytes up and down, by the id of each token.
pub(crate) type Totals = BTreeMap<String, [u64; 2]>;

pub(crate) struct UsageFile(PathBuf);

impl StateDir {
    pub(crate) fn usage(&self) -> UsageFile {
        UsageFile(self.path().join("schlep_usage"))
    }

    pub(crate) fn udp_usage(&self) -> UsageFile {
        UsageFile(self.path().join("schlep_udp_usage"))
    }
}

impl UsageFile {
    pub(crate) fn read(&self) -> Result<Totals, StateError> {
        let bytes = files::read(&self.0, LISTING.max_len)?;
        bytes.map_or(Ok(Totals::new()), |bytes| parse(&bytes, &self.0))
    }

    /// [`Self::read`] for the bridge. Totals are no reason to turn users away, so it puts a damaged
    /// file aside and counts anew.
    pub(crate) fn read_or_put_aside(&self) -> Result<Totals, StateError> {
        match self.read() {
            Err(error @ StateError::DamagedUsage { .. }) => {
                let aside = self.0.with_extension("damaged");
                std::fs::rename(&self.0, &aside).map_err(StateError::io("move", &self.0))?;
                log::error!("{error}; it is now {}", aside.display());
                Ok(Totals::new())
            }
            read => read,
        }
    }

    pub(crate) fn write(&self, totals: &Totals) -> Result<(), StateError> {
        let text = LISTING.encode(|text| {
            for (id, [up, down]) in totals {
                let _ = writeln!(text, "total {id} {up} {down}");
            }
        });
        files::replace(&self.0, text.as_bytes()).map(drop)
    }
}

pub(super) fn parse(bytes: &[u8], path: &Path) -> Result<Totals, StateError> {
    let mut totals = Totals::new();
    LISTING.parse(bytes, path, |words| {
        let ["total", id, up, down] = *words else {
            return Err(MISPLACED);
        };
        let count = |word: &str| word.parse().map_err(|_| "a total is unreadable");
        totals.insert(id.into(), [count(up)?, count(down)?]);
        Ok(())
    })?;
    Ok(totals)
}
