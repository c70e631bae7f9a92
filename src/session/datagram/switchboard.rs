//! A bridge's sessions, found by address, by tunnel and by deadline.

use std::collections::{BTreeSet, HashMap};
use std::hash::Hash;

use rand::CryptoRng;

use super::answer::Answer;
use super::plan::Plan;
use super::{Drops, Entropy, Knock, TunnelId};
use crate::handshake::Ticket;
use crate::options::{OptionError, WireOptions};
use crate::shape::{Direction, Time};

/// The most sessions that a bridge holds. Further clients get silence.
pub const MAX_SESSIONS: usize = 1024;
/// The most handshakes under way. The oldest makes room for another.
pub(super) const MAX_HANDSHAKES: usize = 256;

/// What has happened on a bridge.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub struct Tally {
    /// Handshakes that were completed.
    pub established: u64,
    /// Handshakes whose version or options were refused.
    pub refused: u64,
    /// Handshakes that stopped halfway.
    pub unfinished: u64,
    /// Clients that found [`MAX_SESSIONS`] sessions open.
    pub turned_away: u64,
    /// Messages towards clients that were dropped.
    pub drops: Drops,
}

/// The bridge's side of all tunnels on one socket. `A` is a client's address.
pub struct Switchboard<A> {
    options: WireOptions,
    plan: Plan,
    entries: HashMap<u64, Entry<A>>,
    pub(super) max_sessions: usize,
    serial: u64,
    /// An address can have one of each, so that a knock, which proves no address, ends no session.
    established: HashMap<A, u64>,
    handshaking: HashMap<A, u64>,
    tunnels: HashMap<TunnelId, u64>,
    timers: BTreeSet<(Time, u64)>,
    tally: Tally,
    scratch: Vec<u8>,
    wire: Vec<u8>,
    entropy: Entropy,
}

struct Entry<A> {
    answer: Box<Answer>,
    address: A,
    /// Its time in `timers`. That may be too early, which spares busy sessions the updates.
    timer: Time,
}

impl<A: Copy + Eq + Hash> Switchboard<A> {
    /// A bridge with no sessions.
    ///
    /// Every handshake draws its secrets from `entropy`, which should be the operating system. A
    /// seeded generator would give all past keys to whoever reads its state.
    pub fn new(
        options: WireOptions,
        entropy: impl CryptoRng + Send + 'static,
    ) -> Result<Self, OptionError> {
        Ok(Self {
            plan: Plan::of(&options, Direction::Down)?,
            options,
            entries: HashMap::new(),
            max_sessions: MAX_SESSIONS,
            serial: 0,
            established: HashMap::new(),
            handshaking: HashMap::new(),
            tunnels: HashMap::new(),
            timers: BTreeSet::new(),
            tally: Tally::default(),
            scratch: Vec::new(),
            wire: Vec::new(),
            entropy: Box::new(entropy),
        })
    }

    /// Takes a datagram, and passes the tunnel, flow and bytes of each new message to `deliver`.
    ///
    /// Returns whether it belongs to a session. If not, it may be a knock.
    pub fn receive(
        &mut self,
        now: Time,
        from: A,
        datagram: &[u8],
        mut deliver: impl FnMut(TunnelId, u32, &[u8]),
    ) -> bool {
        let mut offer = |board: &mut Self, serial: Option<u64>| {
            let entry = board.entries.get_mut(&serial?)?;
            let (input, terms) = (
                (datagram, &mut board.scratch),
                (&board.options, &board.plan),
            );
            let known = entry
                .answer
                .receive(now, input, terms, &mut board.entropy, &mut deliver);
            known.then_some(entry.answer.tunnel)
        };
        if offer(self, self.established.get(&from).copied()).is_some() {
            return true;
        }
        let serial = self.handshaking.get(&from).copied();
        let (Some(serial), Some(tunnel)) = (serial, offer(self, serial)) else {
            return false;
        };
        if let Some(tunnel) = tunnel {
            // A straggler from an attempt that the client gave up must not end its successor.
            if self.tunnels.get(&tunnel).is_some_and(|live| *live > serial) {
                if let Some(entry) = self.entries.get_mut(&serial) {
                    entry.answer.tunnel = None;
                }
                self.close(Some(serial));
                return true;
            }
            self.handshaking.remove(&from);
            self.close(self.established.get(&from).copied());
            self.close(self.tunnels.get(&tunnel).copied());
            self.established.insert(from, serial);
            self.tunnels.insert(tunnel, serial);
            self.tally.established += 1;
        }
        self.set_timer(serial);
        true
    }

    /// The ticket of the latest knock admitted from this address. Its client sends more of them
    /// until it hears an answer, and those are no replays.
    pub fn ticket(&self, from: A) -> Option<Ticket> {
        let serial = self
            .handshaking
            .get(&from)
            .or(self.established.get(&from))?;
        Some(self.entries.get(serial)?.answer.knock.ticket)
    }

    /// Starts a session for a knock whose ticket the replay filter has admitted.
    pub fn admit(&mut self, now: Time, from: A, knock: Knock) {
        if self.established.len() >= self.max_sessions {
            self.tally.turned_away += 1;
            return;
        }
        self.close(self.handshaking.get(&from).copied());
        let open = self.established.len() + self.handshaking.len();
        if self.handshaking.len() >= MAX_HANDSHAKES || open >= self.max_sessions {
            self.close(self.handshaking.values().copied().min());
        }
        let answer = Box::new(Answer::new(knock, &self.plan, now));
        self.serial += 1;
        let entry = Entry {
            answer,
            address: from,
            timer: Time::MAX,
        };
        self.entries.insert(self.serial, entry);
        self.handshaking.insert(from, self.serial);
        self.set_timer(self.serial);
    }

    /// Queues a message for a tunnel, and passes what its shape sends at once to `transmit`.
    ///
    /// Returns whether the message was queued.
    pub fn send(
        &mut self,
        now: Time,
        (tunnel, flow): (TunnelId, u32),
        message: &[u8],
        mut transmit: impl FnMut(A, &[u8]),
    ) -> bool {
        let serial = self.tunnels.get(&tunnel).copied();
        let Some((serial, entry)) = serial.zip(serial.and_then(|id| self.entries.get_mut(&id)))
        else {
            self.tally.drops.backed_up += 1;
            return false;
        };
        let queued = entry.answer.queue.push(now, flow, message);
        self.run(now, serial, &mut transmit);
        queued
    }

    /// When [`Self::write`] is due.
    pub fn deadline(&self) -> Option<Time> {
        self.timers.first().map(|(time, _)| *time)
    }

    /// Passes each datagram that is due to `transmit`, and ends the sessions that have expired.
    pub fn write(&mut self, now: Time, mut transmit: impl FnMut(A, &[u8])) {
        while let Some(&(time, serial)) = self.timers.first()
            && time <= now
        {
            self.timers.pop_first();
            if let Some(entry) = self.entries.get_mut(&serial) {
                entry.timer = Time::MAX;
            }
            self.run(now, serial, &mut transmit);
        }
    }

    /// The number of established sessions.
    pub fn sessions(&self) -> usize {
        self.established.len()
    }

    /// What has happened since the last call.
    pub fn take_tally(&mut self) -> Tally {
        std::mem::take(&mut self.tally)
    }

    fn run(&mut self, now: Time, serial: u64, transmit: &mut impl FnMut(A, &[u8])) {
        let Some(entry) = self.entries.get_mut(&serial) else {
            return;
        };
        if entry.answer.expiry <= now {
            return self.close(Some(serial));
        }
        while entry.answer.deadline() <= now {
            if entry.answer.write(now, &mut self.wire) {
                transmit(entry.address, &self.wire);
            }
        }
        self.tally
            .drops
            .add(std::mem::take(&mut entry.answer.queue.drops));
        entry.set_timer(serial, &mut self.timers);
    }

    fn set_timer(&mut self, serial: u64) {
        if let Some(entry) = self.entries.get_mut(&serial) {
            entry.set_timer(serial, &mut self.timers);
        }
    }

    fn close(&mut self, serial: Option<u64>) {
        let Some((serial, entry)) = serial.and_then(|serial| self.entries.remove_entry(&serial))
        else {
            return;
        };
        self.timers.remove(&(entry.timer, serial));
        if let Some(tunnel) = entry.answer.tunnel {
            self.established.remove(&entry.address);
            self.tunnels.remove(&tunnel);
            return;
        }
        self.handshaking.remove(&entry.address);
        if entry.answer.refused {
            self.tally.refused += 1;
        } else {
            self.tally.unfinished += 1;
        }
    }
}

impl<A> Entry<A> {
    fn set_timer(&mut self, serial: u64, timers: &mut BTreeSet<(Time, u64)>) {
        let deadline = self.answer.deadline();
        if deadline < self.timer {
            timers.remove(&(self.timer, serial));
            timers.insert((deadline, serial));
            self.timer = deadline;
        }
    }
}
