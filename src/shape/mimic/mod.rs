//! The `mimic` shape: sizes and gaps drawn from a model of other traffic.

use std::time::Duration;

use super::{Direction, Rng, Schedule, Size, Time};

mod file;
mod model;
mod table;
#[cfg(test)]
mod tests;

pub(crate) use table::{GAPS, SIZES, Table};

/// A model of traffic: for each direction, a distribution of write sizes and one of gaps.
///
/// It has two forms that say exactly the same: a readable file ([`Profile::parse`] and `Display`),
/// and a word short enough for a Bridge line ([`Profile::from_model`] and [`Profile::to_model`]).
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Profile {
    up: Side,
    down: Side,
}

/// The model of one direction.
#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) struct Side {
    /// In bytes.
    pub sizes: Table,
    /// In milliseconds.
    pub gaps: Table,
}

/// Why a profile or a model was refused.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
#[non_exhaustive]
pub enum ProfileError {
    /// The file has nothing but space and comments.
    #[error("the profile is empty; make one with `schlep shape learn CAPTURE -o PROFILE`")]
    Empty,
    /// The file is a packet capture.
    #[error(
        "this is a packet capture, not a profile; turn it into one with `schlep shape learn CAPTURE -o PROFILE`"
    )]
    Capture,
    /// The file is something else.
    #[error(
        "this is not a profile, which starts with `schlep-profile 1`; make one with `schlep shape learn CAPTURE -o PROFILE`"
    )]
    NotAProfile,
    /// The file is over [`Profile::MAX_FILE`].
    #[error(
        "a profile has at most {} bytes, and this file has more; make one with `schlep shape learn CAPTURE -o PROFILE`",
        Profile::MAX_FILE
    )]
    TooLarge,
    /// The format's version is not one that this build reads.
    #[error("the profile has format version {0}, and this schlep reads version 1; upgrade schlep")]
    Version(u32),
    /// The file stops before its last line.
    #[error("the profile is cut off: its last line, `end`, is missing; copy it or learn it again")]
    CutOff,
    /// A word of the file is out of place.
    #[error("line {line} of the profile: {problem}")]
    Syntax {
        /// Counted from 1.
        line: usize,
        /// What stands there, and what should.
        problem: String,
    },
    /// A table is missing or too long, or has a value out of range.
    #[error("the profile's `{name}` needs 1 to {entries} values, each from 1 to {max}")]
    Table {
        /// The table's name in the file.
        name: &'static str,
        /// The most values allowed.
        entries: usize,
        /// The largest value allowed.
        max: u16,
    },
    /// The mean rate of a direction is out of range.
    #[error(
        "the profile sends {rate} bytes a second {direction}, outside the allowed {} to {}; change its gaps",
        Profile::MIN_RATE,
        Profile::MAX_RATE
    )]
    Rate {
        /// `up` or `down`.
        direction: &'static str,
        /// Bytes per second.
        rate: u64,
    },
    /// The compact form does not decode, or fails its checksum.
    #[error("the model is damaged or cut off; copy the whole Bridge line again")]
    DamagedModel,
}

/// The tables in the order of both forms.
const TABLES: [(&str, table::Limits); 4] = [
    ("up-sizes", SIZES),
    ("up-gaps", GAPS),
    ("down-sizes", SIZES),
    ("down-gaps", GAPS),
];

impl Profile {
    /// The size of the largest profile file, in bytes.
    pub const MAX_FILE: usize = 64 * 1024;
    /// The lowest mean rate in bytes per second. Below it a handshake would time out.
    pub const MIN_RATE: u64 = 250;
    /// The highest mean rate in bytes per second, which bounds what a peer's model can make us send.
    pub const MAX_RATE: u64 = 10_000_000;

    /// The one gate for files, models and learned tables. `values` are in the order of [`TABLES`].
    pub(crate) fn from_tables(mut values: [Vec<u16>; 4]) -> Result<Self, ProfileError> {
        let mut table = |index: usize| {
            let (name, limits) = TABLES[index];
            Table::new(std::mem::take(&mut values[index]), limits).ok_or(ProfileError::Table {
                name,
                entries: limits.entries,
                max: limits.max,
            })
        };
        let profile = Self {
            up: Side {
                sizes: table(0)?,
                gaps: table(1)?,
            },
            down: Side {
                sizes: table(2)?,
                gaps: table(3)?,
            },
        };
        for (direction, side) in [("up", &profile.up), ("down", &profile.down)] {
            let rate = side.mean_rate();
            if !(Self::MIN_RATE..=Self::MAX_RATE).contains(&rate) {
                return Err(ProfileError::Rate { direction, rate });
            }
        }
        Ok(profile)
    }

    fn tables(&self) -> [&Table; 4] {
        [
            &self.up.sizes,
            &self.up.gaps,
            &self.down.sizes,
            &self.down.gaps,
        ]
    }

    pub(crate) fn side(&self, direction: Direction) -> &Side {
        match direction {
            Direction::Up => &self.up,
            Direction::Down => &self.down,
        }
    }

    /// A schedule that samples the model, with its first write at `start`.
    pub fn schedule(&self, direction: Direction, start: Time, rng: Rng) -> Box<dyn Schedule> {
        Box::new(Sampler {
            side: self.side(direction).clone(),
            due: start,
            not_before: start,
            rng,
        })
    }

    /// Bytes per second on the wire, idle or busy.
    pub fn mean_rate(&self, direction: Direction) -> u64 {
        self.side(direction).mean_rate()
    }
}

impl Side {
    fn mean_rate(&self) -> u64 {
        (self.sizes.mean() * 1000.0 / self.gaps.mean()).round() as u64
    }
}

/// Timers fire this late without any stall. Dropping slots for it would thin out every train of
/// closely spaced writes.
const TIMER_SLACK: Duration = Duration::from_millis(10);
/// Even a late write waits this long after the last, or the kernel would join the two.
const LEAST_GAP: Duration = Duration::from_micros(500);

struct Sampler {
    side: Side,
    due: Time,
    not_before: Time,
    rng: Rng,
}

impl Schedule for Sampler {
    fn deadline(&self, _backlog: usize) -> Option<Time> {
        Some(self.due.max(self.not_before))
    }

    fn next_write(&mut self, now: Time, _backlog: usize) -> Size {
        let size = self.side.sizes.draw(&mut self.rng);
        // Gaps count from the deadline, so that a busy host does not drift, and slots that a stall
        // swallowed are dropped, never made up for. Only the last second of a stall is walked.
        self.not_before = now + LEAST_GAP;
        let stalled = now > self.due + TIMER_SLACK;
        let longest = Duration::from_millis(GAPS.max.into());
        self.due = self.due.max(now.saturating_sub(longest));
        loop {
            self.due += Duration::from_millis(self.side.gaps.draw(&mut self.rng).into());
            if !stalled || self.due > now {
                return Size::Paced(size.into());
            }
        }
    }

    /// A second of traffic, within reason.
    fn queue_limit(&self) -> usize {
        (self.side.mean_rate() as usize).clamp(2 * 1024, 128 * 1024)
    }
}
