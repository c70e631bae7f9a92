//! A bridge's sessions, found by address, by tunnel and by deadline.

use std::collections::{BTreeSet, HashMap};
use std::hash::Hash;
use std::net::{IpAddr, Ipv4Addr};

use rand::CryptoRng;

use super::answer::Answer;
use super::plan::Plan;
use super::{Drops, Entropy, Knock, TunnelId};
use crate::handshake::{Ticket, Token};
use crate::options::{OptionError, WireOptions};
use crate::session::SessionError;
use crate::session::budget::{Budget, Share};
use crate::session::fair::Roster;
use crate::shape::{Direction, Time};

/// The most sessions that a bridge holds. A further client displaces one of a source that has more,
/// or gets silence.
pub const MAX_SESSIONS: usize = 1024;
/// The most handshakes under way. The oldest of the source that has the most makes room.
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
    /// Handshakes whose shape did not fit in `max-padding`.
    pub over_budget: u64,
    /// Sessions that were ended to make room for another source's.
    pub displaced: u64,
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
    sessions: Roster<Option<Share>>,
    handshakes: Roster<()>,
    source_of: fn(A) -> IpAddr,
    budget: Option<Budget>,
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
            sessions: Roster::default(),
            handshakes: Roster::default(),
            source_of: |_| Ipv4Addr::UNSPECIFIED.into(),
            budget: None,
            timers: BTreeSet::new(),
            tally: Tally::default(),
            scratch: Vec::new(),
            wire: Vec::new(),
            entropy: Box::new(entropy),
        })
    }

    /// Shares the sessions, and this budget, among the sources of the addresses.
    pub(crate) fn share(&mut self, budget: Budget, source_of: fn(A) -> IpAddr) {
        (self.budget, self.source_of) = (Some(budget), source_of);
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
        if let Some(Err(refusal)) = tunnel.map(|tunnel| self.establish(from, serial, tunnel)) {
            if let Some(entry) = self.entries.get_mut(&serial) {
                (entry.answer.tunnel, entry.answer.refusal) = (None, refusal);
            }
            self.close(Some(serial));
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
        let source = (self.source_of)(from);
        if self.is_full() && self.sessions.yielding_to(source).is_none() {
            self.tally.turned_away += 1;
            return;
        }
        self.close(self.handshaking.get(&from).copied());
        if self.handshaking.len() >= MAX_HANDSHAKES {
            self.close(
                self.handshakes
                    .oldest_of_heaviest()
                    .map(|(seat, ())| seat.1),
            );
        }
        let answer = Box::new(Answer::new(
            knock,
            &self.plan,
            now,
            (self.budget.clone(), source),
        ));
        self.serial += 1;
        let entry = Entry {
            answer,
            address: from,
            timer: Time::MAX,
        };
        self.entries.insert(self.serial, entry);
        self.handshaking.insert(from, self.serial);
        self.handshakes.set((source, self.serial), Some(()));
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

    /// Ends the sessions and handshakes of the named users who are `barred`.
    pub(crate) fn dismiss(&mut self, barred: impl Fn(Token) -> bool) {
        let ending = self.entries.iter().filter_map(|(serial, entry)| {
            barred(entry.answer.knock.cert.token?).then_some(*serial)
        });
        for serial in ending.collect::<Vec<_>>() {
            self.close(Some(serial));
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

    fn is_full(&self) -> bool {
        self.established.len() >= self.max_sessions
    }

    /// Makes a session of a finished handshake. Only now is its address proven, so only now may it
    /// take anything from another.
    fn establish(
        &mut self,
        from: A,
        serial: u64,
        tunnel: TunnelId,
    ) -> Result<(), Option<SessionError>> {
        // A straggler from an attempt that the client gave up must not end its successor.
        if self.tunnels.get(&tunnel).is_some_and(|live| *live > serial) {
            return Err(None);
        }
        self.close(self.established.get(&from).copied());
        self.close(self.tunnels.get(&tunnel).copied());
        let share = self.entries.get(&serial).ok_or(None)?.answer.claim()?;
        let source = (self.source_of)(from);
        if self.is_full() {
            let (_, displaced) = self
                .sessions
                .yielding_to(source)
                .ok_or(SessionError::Full)?;
            self.close(Some(displaced));
            self.tally.displaced += 1;
        }
        self.handshaking.remove(&from);
        self.handshakes.set((source, serial), None);
        self.established.insert(from, serial);
        self.sessions.set((source, serial), Some(share));
        self.tunnels.insert(tunnel, serial);
        self.tally.established += 1;
        Ok(())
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
        let seat = ((self.source_of)(entry.address), serial);
        self.sessions.set(seat, None);
        self.handshakes.set(seat, None);
        if let Some(tunnel) = entry.answer.tunnel {
            self.established.remove(&entry.address);
            self.tunnels.remove(&tunnel);
            return;
        }
        self.handshaking.remove(&entry.address);
        *match entry.answer.refusal {
            None => &mut self.tally.unfinished,
            Some(SessionError::Full) => &mut self.tally.turned_away,
            Some(SessionError::OverBudget { .. }) => &mut self.tally.over_budget,
            Some(_) => &mut self.tally.refused,
        } += 1;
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
