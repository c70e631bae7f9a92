//! Remembers openings, so that a censor who recorded one cannot make the bridge answer again.

use std::collections::{BTreeSet, HashSet, VecDeque};

use crate::fep::Key;

/// How far a client's clock may be off, in seconds: more than any mistake of time zone.
pub const CLOCK_TOLERANCE: u64 = 26 * HOUR;

const HOUR: u64 = 3600;

/// What the filter keeps of one authenticated opening.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Ticket {
    pub(crate) id: u64,
    /// The client's clock, in whole hours so that a stored ticket is no record of who came when.
    pub(crate) hour: u32,
}

impl Ticket {
    /// The ticket of an opening. It is an `Err` if the client's clock is too far from `now`.
    pub(crate) fn new(ck1: &Key, client_time: u64, now: u64) -> Result<Self, Self> {
        let id = ck1.expand(&[b"schlep replay"]);
        let ticket = |hour: u64| Self {
            id: u64::from_be_bytes(std::array::from_fn(|i| id.as_bytes()[i])),
            hour: u32::try_from(hour).unwrap_or(u32::MAX),
        };
        // A stale hour is rounded away from now, or its ticket could push out one that was answered.
        if client_time.abs_diff(now) <= CLOCK_TOLERANCE {
            Ok(ticket(client_time / HOUR))
        } else if client_time > now {
            Err(ticket(client_time.div_ceil(HOUR)))
        } else {
            Err(ticket((client_time / HOUR).saturating_sub(1)))
        }
    }

    fn is_early(self, now: u64) -> bool {
        u64::from(self.hour) * HOUR > now + CLOCK_TOLERANCE
    }

    /// A time after which the opening no longer passes.
    pub(crate) fn expiry(self) -> u64 {
        (u64::from(self.hour) + 1) * HOUR + CLOCK_TOLERANCE
    }

    pub(crate) fn has_expired(self, now: u64) -> bool {
        self.expiry() < now
    }
}

/// What the filter made of a ticket.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Admission {
    /// Not seen before.
    Fresh,
    /// Not seen before, and the filter was so full that it forgot a ticket that was still valid.
    Displaced,
    /// Seen before: treat the connection as garbage.
    Replay,
}

/// A bounded set of tickets.
pub struct ReplayFilter {
    ids: HashSet<u64>,
    oldest_first: VecDeque<Ticket>,
    /// The hours and ids of tickets whose time has yet to pass. They may not expire for centuries,
    /// and were never answered, so they get only the room that the others leave.
    early: BTreeSet<(u32, u64)>,
    capacity: usize,
}

impl ReplayFilter {
    /// A filter that holds at most `capacity` tickets.
    pub fn new(capacity: usize) -> Self {
        Self {
            ids: HashSet::new(),
            oldest_first: VecDeque::new(),
            early: BTreeSet::new(),
            capacity,
        }
    }

    /// Records a ticket. `now` is in seconds since 1970.
    pub fn admit(&mut self, ticket: Ticket, now: u64) -> Admission {
        if self.ids.contains(&ticket.id) {
            return Admission::Replay;
        }
        self.ripen(now);
        self.ids.insert(ticket.id);
        if ticket.is_early(now) {
            self.early.insert((ticket.hour, ticket.id));
        } else {
            self.oldest_first.push_back(ticket);
        }
        if self.ids.len() <= self.capacity {
            return Admission::Fresh;
        }
        if let Some((_, id)) = self.early.pop_last() {
            self.ids.remove(&id);
        } else if let Some(oldest) = self.oldest_first.pop_front() {
            self.ids.remove(&oldest.id);
            if !oldest.has_expired(now) {
                return Admission::Displaced;
            }
        }
        Admission::Fresh
    }

    /// Forgets the tickets whose time no longer passes at `now`.
    pub fn expire(&mut self, now: u64) {
        self.ripen(now);
        self.oldest_first
            .retain(|ticket| !(ticket.has_expired(now) && self.ids.remove(&ticket.id)));
    }

    pub(crate) fn tickets(&self) -> impl ExactSizeIterator<Item = Ticket> {
        let early = self.early.iter().map(|&(hour, id)| Ticket { id, hour });
        let all: Vec<_> = self.oldest_first.iter().copied().chain(early).collect();
        all.into_iter()
    }

    /// From when its time passes, an early ticket is like any other.
    fn ripen(&mut self, now: u64) {
        while let Some(&(hour, id)) = self.early.first()
            && !(Ticket { id, hour }).is_early(now)
        {
            self.early.pop_first();
            self.oldest_first.push_back(Ticket { id, hour });
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const NOW: u64 = 1_800_000_123;

    fn ticket(n: u8, client_time: u64, now: u64) -> Option<Ticket> {
        Ticket::new(&Key::from_bytes([n; 32]), client_time, now).ok()
    }

    #[test]
    fn clock_may_be_26_hours_off_either_way() {
        for (time, passes) in [
            (NOW - CLOCK_TOLERANCE, true),
            (NOW + CLOCK_TOLERANCE, true),
            (NOW - CLOCK_TOLERANCE - 1, false),
            (NOW + CLOCK_TOLERANCE + 1, false),
            (u64::MAX, false),
        ] {
            assert_eq!(ticket(1, time, NOW).is_some(), passes);
        }
    }

    #[test]
    fn ticket_is_kept_while_its_time_passes() {
        for time in [NOW - CLOCK_TOLERANCE, NOW, NOW + CLOCK_TOLERANCE] {
            let mut filter = ReplayFilter::new(10);
            assert_eq!(
                filter.admit(ticket(1, time, NOW).unwrap(), NOW),
                Admission::Fresh
            );
            for now in (NOW..NOW + 60 * HOUR).step_by(601) {
                filter.expire(now);
                if let Some(again) = ticket(1, time, now) {
                    assert_eq!(filter.admit(again, now), Admission::Replay);
                }
            }
            assert_eq!(filter.tickets().len(), 0);
        }
    }

    #[test]
    fn hellos_from_the_future_push_out_no_real_ticket_and_take_no_room_from_one() {
        let mut filter = ReplayFilter::new(3);
        let early = |n: u8| {
            let time = NOW + u64::from(n) * 100 * HOUR;
            Ticket::new(&Key::from_bytes([n; 32]), time, NOW).unwrap_err()
        };
        let real = [1, 2, 3].map(|n| ticket(n, NOW, NOW).unwrap());
        for real in real {
            for n in 10..50 {
                assert_ne!(filter.admit(early(n), NOW), Admission::Displaced);
            }
            // The one that will pass soonest is the last to go.
            assert!(filter.tickets().any(|kept| kept == early(10)));
            assert_eq!(filter.admit(real, NOW), Admission::Fresh);
        }
        filter.admit(early(10), NOW);
        assert_eq!(filter.tickets().collect::<Vec<_>>(), real);

        filter.expire(NOW + 100 * HOUR);
        filter.admit(early(10), NOW + 100 * HOUR);
        assert_eq!(
            filter.admit(early(10), NOW + 1000 * HOUR),
            Admission::Replay
        );
        filter.expire(NOW + 1100 * HOUR);
        assert_eq!(filter.tickets().len(), 0);
    }

    #[test]
    fn hello_that_is_stale_by_a_second_is_early_or_has_expired() {
        let stale = |time| Ticket::new(&Key::from_bytes([1; 32]), time, NOW).unwrap_err();
        assert!(stale(NOW + CLOCK_TOLERANCE + 1).is_early(NOW));
        assert!(stale(NOW - CLOCK_TOLERANCE - 1).has_expired(NOW));
    }

    #[test]
    fn full_filter_forgets_the_oldest_and_says_so() {
        let mut filter = ReplayFilter::new(2);
        let mut admit = |n| filter.admit(ticket(n, NOW, NOW).unwrap(), NOW);
        use Admission::*;
        assert_eq!(
            [1, 2, 3, 2, 3, 1].map(&mut admit),
            [Fresh, Fresh, Displaced, Replay, Replay, Displaced]
        );
    }
}
