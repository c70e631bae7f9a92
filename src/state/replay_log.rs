//! The replay filter's copy on disk.
//!
//! ```text
//! "schlep-replay 1\n"
//! | id (8) | hour (4) | 4 bytes of SHA-256 over both |      one for each ticket
//! ```

use std::fs::File;
use std::io::{self, Seek, SeekFrom, Write};
use std::path::{Path, PathBuf};
use std::time::Duration;

use sha2::{Digest, Sha256};

use super::{StateError, files};
use crate::handshake::{Admission, ReplayFilter, Ticket};

const HEADER: &[u8; ENTRY_LEN] = b"schlep-replay 1\n";
const ENTRY_LEN: usize = 16;
/// Nearly five connections a second, for as long as a ticket can stay valid.
const CAPACITY: usize = 900_000;
/// The file is rewritten when it holds this many entries.
const MAX_ENTRIES: usize = 2 * CAPACITY;
const EXPIRY_PERIOD: Duration = Duration::from_secs(3600);

pub(crate) struct ReplayLog {
    filter: ReplayFilter,
    path: PathBuf,
    /// Closed while it is replaced, and opened again if that failed.
    file: Option<File>,
    entries: usize,
    /// The entries that the file could not take. They go in ahead of any other.
    unwritten: Vec<[u8; ENTRY_LEN]>,
    opened_at: u64,
    next_expiry: Duration,
    unsynced: bool,
}

impl ReplayLog {
    pub(super) fn open(path: PathBuf, now: u64) -> Result<Self, StateError> {
        let bytes = files::read(&path, (MAX_ENTRIES + 2) * ENTRY_LEN)?.unwrap_or_default();
        let mut filter = ReplayFilter::new(CAPACITY);
        // Nothing expires yet, since a clock is most often wrong just after a start.
        for ticket in parse_replay_log(&bytes, &path)? {
            filter.admit(ticket, now);
        }
        let (file, entries) = (rewrite(&path, &filter)?, filter.tickets().len());
        Ok(Self {
            filter,
            path,
            file: Some(file),
            entries,
            unwritten: Vec::new(),
            opened_at: now,
            next_expiry: EXPIRY_PERIOD,
            unsynced: false,
        })
    }

    /// Admits a ticket and writes it to the file. An error means that the bridge must not answer.
    pub(crate) fn admit(&mut self, ticket: Ticket, now: u64) -> Result<Admission, StateError> {
        // Remembered even if the write fails, or a recording would work once the disk has room.
        let admission = self.filter.admit(ticket, now);
        if admission == Admission::Replay {
            return Ok(admission);
        }
        // Past this the file is rewritten from the filter.
        if self.entries + self.unwritten.len() <= MAX_ENTRIES {
            self.unwritten.push(encode(ticket));
        }
        self.catch_up().map(|()| admission)
    }

    /// Writes the tickets that the file lacks, so that a restart does not forget them.
    pub(crate) fn catch_up(&mut self) -> Result<(), StateError> {
        if self.unwritten.is_empty() {
            return Ok(());
        }
        if self.entries + self.unwritten.len() > MAX_ENTRIES {
            return self.compact();
        }
        // Seeking first writes over whatever a full disk left of the attempt before.
        let end = SeekFrom::Start(((1 + self.entries) * ENTRY_LEN) as u64);
        let entries = std::mem::take(&mut self.unwritten);
        let written = self.file().and_then(|file| {
            file.seek(end)?;
            file.write_all(entries.as_flattened())
        });
        if let Err(error) = written {
            self.unwritten = entries;
            return Err(StateError::io("write", &self.path)(error));
        }
        self.entries += entries.len();
        self.unsynced = true;
        Ok(())
    }

    pub(crate) fn tickets(&self) -> impl Iterator<Item = Ticket> {
        self.filter.tickets()
    }

    /// Drops expired tickets once an hour. `uptime` is the steady time since [`Self::open`].
    ///
    /// Returns a handle to sync, if there are new entries. They already survive `kill -9`, and the
    /// sync guards them against a power cut.
    pub(crate) fn maintain(
        &mut self,
        now: u64,
        uptime: Duration,
    ) -> Result<Option<File>, StateError> {
        if uptime >= self.next_expiry {
            self.next_expiry = uptime + EXPIRY_PERIOD;
            // A clock that jumps ahead and comes back must not empty the filter.
            self.filter
                .expire(now.min(self.opened_at + uptime.as_secs()));
            if self.filter.tickets().len() != self.entries {
                self.compact()?;
            }
        }
        Ok(std::mem::take(&mut self.unsynced)
            .then(|| self.file().and_then(|file| file.try_clone()).ok())
            .flatten())
    }

    fn file(&mut self) -> io::Result<&mut File> {
        let file = match self.file.take() {
            Some(file) => file,
            None => File::options().write(true).open(&self.path)?,
        };
        Ok(self.file.insert(file))
    }

    fn compact(&mut self) -> Result<(), StateError> {
        self.file = None;
        self.file = Some(rewrite(&self.path, &self.filter)?);
        self.entries = self.filter.tickets().len();
        self.unwritten = Vec::new();
        Ok(())
    }
}

/// Reads the contents of a replay log, skipping torn entries. `path` only names it in errors.
pub fn parse_replay_log(bytes: &[u8], path: &Path) -> Result<Vec<Ticket>, StateError> {
    let Some(entries) = bytes.strip_prefix(HEADER) else {
        return if HEADER.starts_with(bytes) {
            Ok(Vec::new())
        } else if let Some([b'2'..=b'9', ..]) = bytes.strip_prefix(b"schlep-replay ") {
            Err(StateError::LaterVersion(path.into()))
        } else {
            Err(StateError::DamagedLog(path.into()))
        };
    };
    Ok(entries.as_chunks().0.iter().filter_map(decode).collect())
}

fn rewrite(path: &Path, filter: &ReplayFilter) -> Result<File, StateError> {
    let entries: Vec<_> = [*HEADER]
        .into_iter()
        .chain(filter.tickets().map(encode))
        .collect();
    files::replace(path, entries.as_flattened())
}

fn encode(ticket: Ticket) -> [u8; ENTRY_LEN] {
    let mut entry = [0; ENTRY_LEN];
    entry[..8].copy_from_slice(&ticket.id.to_be_bytes());
    entry[8..12].copy_from_slice(&ticket.hour.to_be_bytes());
    let digest = Sha256::digest(&entry[..12]);
    entry[12..].copy_from_slice(&digest[..4]);
    entry
}

fn decode(entry: &[u8; ENTRY_LEN]) -> Option<Ticket> {
    let (id, rest) = entry.split_first_chunk()?;
    let ticket = Ticket {
        id: u64::from_be_bytes(*id),
        hour: u32::from_be_bytes(*rest.first_chunk()?),
    };
    (encode(ticket) == *entry).then_some(ticket)
}
