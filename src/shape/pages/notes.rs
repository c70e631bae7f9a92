//! Small messages outside a round.
//!
//! A load begins with a few small exchanges, whose number and times differ from site to site. So a
//! message leaves at once only if it comes alone. One that follows within a beat waits for the end
//! of the beat, and starts a murmur: notes on the clock, with or without data, for whole beats.
//! Only a side's own data starts or prolongs a murmur.

use std::mem::take;
use std::time::Duration;

use super::Time;

/// Holds one Tor cell with the overhead of TLS and of a record.
pub(super) const NOTE: usize = 600;
pub(super) const NOTE_GAP: Duration = Duration::from_millis(100);
const NOTES_PER_BEAT: u32 = 6;
/// Longer than most round trips through Tor, and shorter than the gaps between its padding cells.
pub(super) const BEAT: Duration = NOTE_GAP.saturating_mul(NOTES_PER_BEAT);
/// The most that may come at once and still leave in notes.
const SMALL: usize = 3 * NOTE;
/// The most that may gather, as fast typing does during a pause.
const GATHERED: usize = 12 * NOTE;

#[derive(Default)]
pub(super) struct Notes {
    /// Unless a murmur is on, data waits for this.
    pub(super) pause: Time,
    /// The last write was a lone note, and began the pause.
    was_lone: bool,
    /// The backlog that the last note left behind.
    left_over: usize,
    /// The notes that the murmur has yet to write in this beat.
    left: u32,
    /// The backlog has been too large for notes. A round follows only when the beat is over, so
    /// that its start does not show when that was.
    outgrown: bool,
    /// The murmur has had data in this beat, and so goes on for another.
    lively: bool,
}

impl Notes {
    /// Ends any murmur, and holds data back.
    pub(super) fn paused(until: Time) -> Self {
        Self {
            pause: until,
            ..Self::default()
        }
    }

    /// Whether a write is due even without a backlog.
    pub(super) fn is_running(&self) -> bool {
        self.left > 0 || self.outgrown
    }

    /// Whether the write that is due is a note. If not, it is time for a round.
    pub(super) fn write(&mut self, now: Time, backlog: usize) -> bool {
        let waited = !self.is_running() && now < self.pause + NOTE_GAP;
        let large = backlog > GATHERED || (!waited && backlog > self.left_over + SMALL);
        let follows = take(&mut self.was_lone) && waited;
        if !self.is_running() && (follows || (backlog > NOTE && !large)) {
            self.left = NOTES_PER_BEAT;
        }
        self.outgrown |= large;
        self.left_over = backlog.saturating_sub(NOTE);
        if self.left > 0 {
            self.lively |= backlog > 0;
            self.left -= 1;
            if self.left == 0 && take(&mut self.lively) && !self.outgrown {
                self.left = NOTES_PER_BEAT;
            }
        } else if self.outgrown {
            *self = Self::default();
            return false;
        } else {
            (self.pause, self.was_lone) = (now + BEAT, true);
        }
        true
    }
}
