//! Plays one side of a persona, and then hands over to the shape's own schedule.

use std::collections::VecDeque;
use std::time::Duration;

use rand::RngExt;

use super::compose::{RECORD, REQUEST};
use super::{Flight, Persona};
use crate::shape::{Direction, Rng, Schedule, Size, Time};

/// No handshake has this much waiting.
const BULK: usize = 10_000;
/// A driver tops up a queue that is half empty, and half must show a backlog that ends the opening.
const QUEUE_LIMIT: usize = 64 * 1024;
/// The most that options add to a first flight.
const OPTIONS: usize = 1000;
/// After so many time-outs the peer is taken to play no script.
const MISSES: u8 = 2;

/// One write, and the flight of the peer that it answers.
#[derive(Default)]
struct Step {
    after: Flight,
    pause: Duration,
    /// 0 for the client's last step, which only waits for the bridge's last flight.
    size: usize,
    /// A backlog above `room` makes the write `stretch` longer.
    room: usize,
    stretch: usize,
    /// How long to wait for any of `after`. It outlasts the round trip of a slow path. A third of
    /// it is the wait for the rest, which a peer that follows no script never sends.
    timeout: Duration,
}

/// What is left of one side's script. It knows how many bytes arrive, and nothing else of them.
pub(crate) struct Turns {
    steps: VecDeque<Step>,
    /// When this side last wrote.
    wrote: Time,
    /// The bytes that count towards the flight that is awaited.
    credit: usize,
    /// When that flight began to arrive, and when it was whole.
    began: Option<Time>,
    whole: Option<Time>,
    /// The most that this side and the peer can still send within the script.
    own_rest: usize,
    peer_rest: usize,
    misses: u8,
}

impl Turns {
    /// Draws one connection's sizes and pauses.
    pub(crate) fn new(persona: &Persona, direction: Direction, start: Time, rng: &mut Rng) -> Self {
        let first = usize::from(direction == Direction::Down);
        let mut steps = VecDeque::new();
        // A censor can withhold flights to see the time-outs, so they too are the bridge's own.
        let least = 1300 + (persona.most(0) + persona.most(1)) as u64 % 1200;
        let timeout = |rng: &mut Rng| Duration::from_millis(rng.random_range(least..least + 500));
        let mut step = Step::default();
        for (index, flight) in persona.flights.iter().enumerate() {
            if index % 2 != first {
                (step.after, step.timeout) = (*flight, timeout(rng));
                step.after.spread += if index == 0 { OPTIONS as u16 } else { 0 };
                continue;
            }
            let pause = Duration::from_millis(flight.pause.into());
            step.pause = pause.mul_f64(rng.random_range(0.75..1.25));
            step.room = flight.size.saturating_sub(2 * RECORD).max(REQUEST).into();
            step.stretch = flight.stretch.into();
            let size = rng.random_range(flight.size.into()..=flight.most());
            let head = usize::from(flight.head);
            for size in [head, size - head].into_iter().filter(|size| *size > 0) {
                let step = std::mem::take(&mut step);
                steps.push_back(Step { size, ..step });
            }
        }
        if direction == Direction::Up {
            steps.push_back(step);
        }
        let most = [persona.most(0) + OPTIONS, persona.most(1)];
        Self {
            steps,
            wrote: start,
            credit: 0,
            began: None,
            whole: (direction == Direction::Up).then_some(start),
            own_rest: most[first],
            peer_rest: most[1 - first],
            misses: 0,
        }
    }

    /// On a client: makes room for the hello's options, and returns the size of the first flight.
    pub(crate) fn lengthen_first(&mut self, options: usize) -> usize {
        self.steps[0].size += options;
        self.steps[0].size
    }

    /// On a client: sends the first `len` bytes ahead, with a gap that keeps their packet apart.
    pub(crate) fn lead_with(&mut self, len: usize, gap: Duration) {
        (self.steps[0].size, self.steps[0].pause) = (self.steps[0].size - len, gap);
        self.steps.push_front(Step {
            size: len,
            ..Step::default()
        });
    }

    /// A backlog ends the opening only if the script could not carry it, so that the peer hears
    /// more than the script holds and ends its own.
    fn is_bulk(&self, backlog: usize) -> bool {
        backlog > self.own_rest.max(BULK)
    }

    fn deadline(&self) -> Option<Time> {
        let step = self.steps.front()?;
        Some(match (self.whole, self.began) {
            (Some(_), _) if step.pause.is_zero() => Time::ZERO,
            (Some(whole), _) => whole + step.pause,
            (None, Some(began)) => began + step.timeout / 3,
            (None, None) => self.wrote + step.timeout,
        })
    }

    /// The size of the write that is due, if the script has one.
    fn next_write(&mut self, now: Time, backlog: usize) -> Option<usize> {
        let step = self.steps.pop_front().filter(|step| step.size > 0)?;
        self.misses += u8::from(self.whole.is_none());
        if self.misses == MISSES || self.is_bulk(backlog) {
            return None;
        }
        let size = step.size + if backlog > step.room { step.stretch } else { 0 };
        self.own_rest = self.own_rest.saturating_sub(size);
        self.credit = self.credit.saturating_sub(step.after.longest());
        (self.wrote, self.began, self.whole) = (now, None, None);
        self.count(now, 0);
        Some(size)
    }

    fn count(&mut self, now: Time, bytes: usize) {
        self.credit += bytes;
        if self.credit > 0 {
            self.began.get_or_insert(now);
        }
        let after = self
            .steps
            .front()
            .map(|step| step.after)
            .unwrap_or_default();
        // The tail of a stretched flight must not pass for the next one.
        let stretch = if self.credit > after.most() {
            after.stretch
        } else {
            0
        };
        let is_whole = self.credit >= usize::from(after.size) + usize::from(stretch);
        self.whole = self.whole.or(Some(now)).filter(|_| is_whole);
    }

    /// If these bytes end the opening, how many of them lie beyond it.
    fn hear(&mut self, now: Time, bytes: usize) -> Option<usize> {
        self.count(now, bytes);
        let step = self.steps.front()?;
        if step.size == 0 && self.whole.is_some() {
            return Some(self.credit.saturating_sub(step.after.most()));
        }
        let beyond = bytes.saturating_sub(self.peer_rest);
        self.peer_rest -= bytes - beyond;
        (beyond > 0).then_some(beyond)
    }
}

/// A schedule behind an opening, if it has one.
pub(crate) struct Opened {
    turns: Option<Box<Turns>>,
    /// Its time counts from `since`.
    then: Box<dyn Schedule>,
    since: Time,
}

impl Opened {
    /// `then` must start at [`Time::ZERO`]. That stands for the end of `turns`, or else for `start`.
    pub(crate) fn new(turns: Option<Turns>, then: Box<dyn Schedule>, start: Time) -> Self {
        Self {
            turns: turns.map(Box::new),
            then,
            since: start,
        }
    }

    /// Changes to another shape. The opening goes on only if that shape has one too.
    pub(crate) fn change(&mut self, then: Box<dyn Schedule>, opens: bool, now: Time) {
        self.turns.take_if(|_| !opens);
        (self.then, self.since) = (then, now);
    }

    /// Whether the opening is still on.
    pub(crate) fn is_opening(&self) -> bool {
        self.turns.is_some()
    }

    fn end(&mut self, now: Time) {
        (self.turns, self.since) = (None, now);
    }

    fn shift(&self, time: Time) -> Time {
        if time.is_zero() {
            time
        } else {
            time + self.since
        }
    }
}

impl Schedule for Opened {
    fn deadline(&self, backlog: usize) -> Option<Time> {
        match &self.turns {
            Some(turns) if turns.is_bulk(backlog) => Some(Time::ZERO),
            Some(turns) => turns.deadline(),
            None => self.then.deadline(backlog).map(|due| self.shift(due)),
        }
    }

    fn next_write(&mut self, now: Time, backlog: usize) -> Size {
        let mut unplayed = 0;
        if let Some(turns) = &mut self.turns {
            if turns.is_bulk(backlog) {
                unplayed = turns.own_rest;
            }
            let size = turns.next_write(now, backlog);
            if size.is_none() || turns.steps.is_empty() {
                self.end(now);
            }
            if let Some(size) = size {
                return Size::Paced(size);
            }
        }
        // The peer takes that much for the script, and its schedule would miss a paced write.
        let now = now.saturating_sub(self.since);
        match self.then.next_write(now, backlog) {
            Size::Paced(size) => Size::Paced(unplayed + size),
            size => size,
        }
    }

    fn hear(&mut self, now: Time, mut bytes: usize) {
        if let Some(turns) = &mut self.turns {
            let Some(beyond) = turns.hear(now, bytes) else {
                return;
            };
            bytes = beyond;
            self.end(now);
        }
        self.then.hear(now.saturating_sub(self.since), bytes);
    }

    fn rests_from(&self) -> Option<Time> {
        self.then.rests_from().map(|time| self.shift(time))
    }

    fn queue_limit(&self) -> usize {
        match self.turns {
            Some(_) => self.then.queue_limit().max(QUEUE_LIMIT),
            None => self.then.queue_limit(),
        }
    }
}
