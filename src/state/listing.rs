//! The frame of the text files that hold keys, users and totals.
//!
//! ```text
//! schlep-<kind> 1
//! <words>                                                       any number of these
//! checksum <8 bytes of SHA-256 over the lines above, each with LF, as unpadded base64url>
//! ```
//!
//! The checksum also keeps a running bridge from following a copy that is only half written.

use std::path::Path;

use base64::Engine;
use base64::engine::general_purpose::URL_SAFE_NO_PAD;
use sha2::{Digest, Sha256};
use zeroize::Zeroizing;

use super::StateError;
use crate::text;

pub(super) const MISPLACED: &str = "a line is cut off or out of place";

pub(super) struct Listing {
    pub(super) header: &'static str,
    pub(super) max_len: usize,
    /// The error for a file, with what is wrong with it.
    pub(super) damaged: fn(&Path, &str) -> StateError,
}

impl Listing {
    /// The file around the lines that `write` appends.
    pub(super) fn encode(&self, write: impl FnOnce(&mut String)) -> Zeroizing<String> {
        // Large enough for eight keys never to move, which would leave a copy behind.
        let mut text = Zeroizing::new(String::with_capacity(2048));
        text.push_str(self.header);
        text.push_str(" 1\n");
        write(&mut text);
        let line = format!("checksum {}\n", checksum(Sha256::new_with_prefix(&*text)));
        text.push_str(&line);
        text
    }

    /// Passes the words of each line to `read`, whose results count only if this succeeds. `path`
    /// only names the file in errors.
    pub(super) fn parse(
        &self,
        bytes: &[u8],
        path: &Path,
        mut read: impl FnMut(&[&str]) -> Result<(), &'static str>,
    ) -> Result<(), StateError> {
        let damaged = |reason: &str| (self.damaged)(path, reason);
        if bytes.len() > self.max_len {
            return Err(damaged("it is too long"));
        }
        // A backup may have been through an editor or another system.
        let text = Zeroizing::new(text::plain(&Zeroizing::new(text::decode(bytes))));
        let mut lines = text
            .lines()
            .filter(|line| !text::is_fence(line))
            .map(|line| line.split_whitespace().collect::<Vec<_>>())
            .filter(|words| words.first().is_some_and(|word| !word.starts_with('#')));
        let (first, header) = (lines.next(), self.header);
        match first.ok_or_else(|| damaged("it is empty"))?[..] {
            [word, "1"] if word == header => {}
            [word, version] if word == header && version.parse().is_ok_and(|n: u32| n > 1) => {
                return Err(StateError::LaterVersion(path.into()));
            }
            _ => return Err(damaged(&format!("it does not start with `{header} 1`"))),
        }
        let mut hash = Sha256::new_with_prefix(format!("{header} 1\n"));
        while let Some(words) = lines.next() {
            if let ["checksum", sum] = words[..] {
                return match (sum == checksum(hash), lines.next()) {
                    (true, None) => Ok(()),
                    (true, Some(_)) => Err(damaged(MISPLACED)),
                    (false, _) => Err(damaged("its checksum is wrong")),
                };
            }
            read(&words).map_err(damaged)?;
            hash.update(Zeroizing::new(words.join(" ")));
            hash.update("\n");
        }
        Err(damaged("its end is missing"))
    }
}

fn checksum(hash: Sha256) -> String {
    URL_SAFE_NO_PAD.encode(&hash.finalize()[..8])
}
