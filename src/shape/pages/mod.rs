//! The `pages` shape: silence, small messages on their own, and rounds of a few lengths.
//!
//! | Write | From | When |
//! |---|---|---|
//! | Note | Either side | A few cells are waiting, and no round is on |
//! | Round | The bridge | More is waiting, or it hears a call |
//! | Echo | The client | It has heard bytes: one for every six. This is its half of a round |
//! | Call | The client | More than a few cells are waiting, and no round is on |
//! | Round | The client | An upload is waiting. The bridge hears it as one call after another |
//!
//! The sides need not agree on any state, so no delay or stall can set them at odds. The echo
//! follows from the count of bytes that an observer has just seen, and so tells nothing. The bridge
//! knows how much echo it is due and never takes that for a call, so neither keeps the other going.

use std::ops::RangeInclusive;
use std::time::Duration;

use self::notes::{BEAT, NOTE, NOTE_GAP, Notes};
use self::round::Round;
use super::{Direction, Schedule, Size, Time};

mod notes;
mod round;
#[cfg(test)]
mod tests;

/// The time between the writes of a round or an echo.
const TICK: Duration = Duration::from_millis(25);
pub(super) const TICKS_PER_SECOND: u64 = 40;

/// Bytes per second that pass for notes: twice their pace, so that jitter does not add up.
const QUIET_RATE: f64 = 12_000.0;
/// Bytes this far ahead of that are a round or a call.
const LOUD: usize = 4 * NOTE;
/// Loud even if a slow path spreads it out, and some of it counts as echo.
const CALL: usize = 7 * NOTE;
/// A client sends no note or call for this long after a call or a sign of a round. In a gap that
/// the path made, one would show that data was waiting.
const HOLD: Duration = Duration::from_secs(1);

/// An echo is a multiple of this, so that its sizes do not depend on how TCP cut the round.
const ECHO: usize = 500;
/// The bridge's bytes for each byte of echo.
const ECHO_RATIO: usize = 6;
/// More than the requests of a page add up to while they wait for the echo.
const UPLOAD: usize = 96_000;

/// The settings of the `pages` shape.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Pages {
    rate: u64,
    top_rate: u64,
}

impl Default for Pages {
    fn default() -> Self {
        Self {
            rate: 120_000,
            top_rate: 2_880_000,
        }
    }
}

impl Pages {
    /// What either rate may be, in bytes per second. A slower round could pass for notes.
    pub const RATES: RangeInclusive<u64> = 40_000..=10_000_000;
    /// What the length of a round tells an observer, unless it outlasts the longest.
    pub const LEAK_BITS: u32 = round::STAGES.len().next_power_of_two().ilog2();

    /// Rounds that start at `rate` and never exceed `top_rate`, if both are within
    /// [`Self::RATES`] and in that order.
    pub fn new(rate: u64, top_rate: u64) -> Option<Self> {
        (Self::RATES.contains(&rate) && Self::RATES.contains(&top_rate) && rate <= top_rate)
            .then_some(Self { rate, top_rate })
    }

    /// Bytes per second at the start of a round.
    pub fn rate(&self) -> u64 {
        self.rate
    }

    /// The limit on the bytes per second of a long round.
    pub fn top_rate(&self) -> u64 {
        self.top_rate
    }

    /// Bytes per second in the last stage of a round.
    pub(super) fn peak_rate(&self) -> u64 {
        self.largest_write() as u64 * TICKS_PER_SECOND
    }

    fn largest_write(&self) -> usize {
        round::size(self, round::STAGES.len() - 1)
    }

    /// A schedule that is idle at `start`.
    pub(super) fn schedule(&self, direction: Direction, start: Time) -> Box<dyn Schedule> {
        let side = Side {
            settings: *self,
            next: start,
            notes: Notes::default(),
            round: None,
            unechoed: 0,
            ear: Ear::default(),
        };
        match direction {
            Direction::Up => Box::new(Client(side)),
            Direction::Down => Box::new(Bridge(side)),
        }
    }
}

/// Tells the peer's rounds and calls from its notes, by the count of bytes alone.
#[derive(Default)]
struct Ear {
    /// How far the peer was ahead of [`QUIET_RATE`], in bytes, at `heard`.
    lead: usize,
    heard: Option<Time>,
    /// Until then a round may be on.
    hold: Time,
}

impl Ear {
    fn silence(&self, now: Time) -> Duration {
        self.heard
            .map_or(Duration::MAX, |heard| now.saturating_sub(heard))
    }

    /// Returns whether the peer is loud.
    fn hear(&mut self, now: Time, bytes: usize) -> bool {
        let quiet = self.silence(now).as_secs_f64() * QUIET_RATE;
        self.lead = self.lead.saturating_sub(quiet as usize) + bytes;
        self.heard = Some(now);
        let loud = self.lead > LOUD;
        if loud {
            (self.lead, self.hold) = (0, now + HOLD);
        }
        loud
    }
}

/// What the client and the bridge both keep.
struct Side {
    settings: Pages,
    /// No write leaves before this.
    next: Time,
    notes: Notes,
    round: Option<Round>,
    /// The bridge's bytes that the client has yet to echo. Every byte from the client pays for
    /// some, and both sides count alike.
    unechoed: usize,
    ear: Ear,
}

impl Side {
    /// A write that an arrival sets off waits for the clock. Sent at once, its time would show how
    /// long the arrival took to open.
    fn wait_after_arrival(&mut self, now: Time) {
        self.next = self.next.max(now + TICK / 2);
    }

    fn start_round(&mut self, now: Time) {
        if self.round.is_none() {
            (self.round, self.next) = (Some(Round::default()), now);
            self.notes = Notes::paused(self.ear.hold);
        }
    }

    fn is_running(&self) -> bool {
        self.round.is_some() || self.notes.is_running()
    }

    /// Whether the write that is due is a note.
    fn note(&mut self, now: Time, backlog: usize) -> bool {
        if !self.notes.is_running() {
            self.next = now;
        }
        let is_note = self.notes.write(now, backlog);
        if is_note {
            self.tick(now, NOTE_GAP);
        }
        is_note
    }

    /// The size of the next write of this side's round, if one is on.
    fn round_write(&mut self, now: Time, backlog: usize) -> Option<usize> {
        let (size, rest) = self.round.take()?.write(&self.settings, backlog);
        self.round = rest;
        self.tick(now, TICK);
        Some(size)
    }

    /// Keeps to the grid, so that lateness never adds up and a stall is followed by no burst.
    fn tick(&mut self, now: Time, gap: Duration) {
        let late = now.saturating_sub(self.next) + gap / 2;
        let missed = u32::try_from(late.as_nanos() / gap.as_nanos()).unwrap_or(u32::MAX);
        self.next += gap + gap * missed;
    }

    fn rests_from(&self) -> Option<Time> {
        (!self.is_running()).then_some(self.ear.hold)
    }

    /// A driver tops up a queue that is half empty, and half must show an upload or fill a write.
    fn queue_limit(&self) -> usize {
        2 * self.settings.largest_write().max(UPLOAD)
    }
}

struct Bridge(Side);

impl Schedule for Bridge {
    fn deadline(&self, backlog: usize) -> Option<Time> {
        if self.0.is_running() {
            Some(self.0.next)
        } else {
            (backlog > 0).then_some(self.0.next.max(self.0.notes.pause))
        }
    }

    fn next_write(&mut self, now: Time, backlog: usize) -> Size {
        let side = &mut self.0;
        if side.round.is_none() && !side.note(now, backlog) {
            side.start_round(now);
        }
        let size = side.round_write(now, backlog).unwrap_or(NOTE);
        side.unechoed = side.unechoed.saturating_add(size);
        Size::Paced(size)
    }

    fn hear(&mut self, now: Time, bytes: usize) {
        let side = &mut self.0;
        let beyond_echo = bytes.saturating_sub(side.unechoed / ECHO_RATIO);
        side.unechoed -= (bytes - beyond_echo) * ECHO_RATIO;
        // How long the first reply took would tell how far away its server is. Only a longer
        // silence starts a pause, so that arrivals cannot hold data back for ever.
        if side.ear.silence(now) >= 2 * BEAT {
            side.notes.pause = side.notes.pause.max(now + BEAT);
        }
        if side.ear.hear(now, beyond_echo) && side.round.is_none() {
            side.wait_after_arrival(now);
            side.start_round(side.next);
        }
    }

    fn rests_from(&self) -> Option<Time> {
        self.0.rests_from()
    }

    fn queue_limit(&self) -> usize {
        self.0.queue_limit()
    }
}

struct Client(Side);

impl Client {
    fn echo(&self) -> usize {
        let due = self.0.unechoed / ECHO_RATIO;
        due.min(self.0.settings.largest_write()) / ECHO * ECHO
    }

    fn is_ticking(&self) -> bool {
        self.0.is_running() || self.echo() > 0
    }
}

impl Schedule for Client {
    fn deadline(&self, backlog: usize) -> Option<Time> {
        if self.is_ticking() || backlog > UPLOAD {
            Some(self.0.next)
        } else {
            (backlog > 0).then_some(self.0.next.max(self.0.notes.pause))
        }
    }

    fn next_write(&mut self, now: Time, backlog: usize) -> Size {
        let (echo, held) = (self.echo(), now < self.0.notes.pause);
        let side = &mut self.0;
        if backlog > UPLOAD {
            side.start_round(now);
        }
        let size = if let Some(size) = side.round_write(now, backlog) {
            size
        } else if echo > 0 && !side.is_running() && (held || backlog == 0) {
            side.tick(now, TICK);
            echo
        } else if side.note(now, backlog) {
            NOTE
        } else {
            (side.next, side.ear.hold) = (now + TICK, now + HOLD);
            side.notes = Notes::paused(side.ear.hold);
            CALL
        };
        let size = size.max(echo);
        side.unechoed = side.unechoed.saturating_sub(size * ECHO_RATIO);
        Size::Paced(size)
    }

    fn hear(&mut self, now: Time, bytes: usize) {
        let was_ticking = self.is_ticking();
        if self.0.ear.hear(now, bytes) {
            self.0.notes = Notes::paused(self.0.ear.hold);
        }
        self.0.unechoed = self.0.unechoed.saturating_add(bytes);
        if self.is_ticking() && !was_ticking {
            self.0.wait_after_arrival(now);
        }
    }

    fn rests_from(&self) -> Option<Time> {
        self.0.rests_from()
    }

    fn queue_limit(&self) -> usize {
        self.0.queue_limit()
    }
}
