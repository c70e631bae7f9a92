//! Who holds how many of a bridge's places, so that the source with the most gives way first.

use std::cmp::Reverse;
use std::collections::{BTreeMap, BTreeSet};
use std::net::{IpAddr, Ipv6Addr};

/// One site commonly has a whole IPv6 /48, so its addresses count as one source.
pub(crate) fn source(peer: IpAddr) -> IpAddr {
    match peer.to_canonical() {
        IpAddr::V6(address) => Ipv6Addr::from_bits(address.to_bits() & (u128::MAX << 80)).into(),
        address => address,
    }
}

/// A source, and a serial number that rises with time.
pub(crate) type Seat = (IpAddr, u64);

pub(crate) struct Roster<V> {
    seats: BTreeMap<Seat, V>,
    counts: BTreeMap<IpAddr, usize>,
    /// For each source: its count, its oldest serial, and itself. The last is the heaviest.
    ranking: BTreeSet<(usize, Reverse<u64>, IpAddr)>,
}

impl<V> Default for Roster<V> {
    fn default() -> Self {
        Self {
            seats: BTreeMap::new(),
            counts: BTreeMap::new(),
            ranking: BTreeSet::new(),
        }
    }
}

impl<V> Roster<V> {
    pub(crate) fn len(&self) -> usize {
        self.seats.len()
    }

    /// Fills or frees a seat, and keeps its source's rank true.
    pub(crate) fn set(&mut self, seat: Seat, value: Option<V>) {
        let source = seat.0;
        if let Some(rank) = self.rank(source) {
            self.ranking.remove(&rank);
        }
        let count = self.counts.remove(&source).unwrap_or(0);
        let count = match value {
            Some(value) => count + usize::from(self.seats.insert(seat, value).is_none()),
            None => count - usize::from(self.seats.remove(&seat).is_some()),
        };
        if count > 0 {
            self.counts.insert(source, count);
        }
        self.ranking.extend(self.rank(source));
    }

    pub(crate) fn oldest_of_heaviest(&self) -> Option<(Seat, &V)> {
        let &(_, Reverse(serial), source) = self.ranking.last()?;
        Some(((source, serial), self.seats.get(&(source, serial))?))
    }

    /// The seat that `newcomer` may take when all are full: the newest of the heaviest source, if
    /// that would still have as many. So two sources never take turns at evicting each other.
    pub(crate) fn yielding_to(&self, newcomer: IpAddr) -> Option<Seat> {
        let &(count, _, source) = self.ranking.last()?;
        let (&newest, _) = self.seats.range(..=(source, u64::MAX)).next_back()?;
        (count > 1 + self.counts.get(&newcomer).unwrap_or(&0)).then_some(newest)
    }

    fn rank(&self, source: IpAddr) -> Option<(usize, Reverse<u64>, IpAddr)> {
        let count = *self.counts.get(&source)?;
        let (&(_, oldest), _) = self.seats.range((source, 0)..).next()?;
        Some((count, Reverse(oldest), source))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn freed_seats_leave_nothing_behind() {
        let mut roster = Roster::default();
        for value in [Some(()), None] {
            for n in 0..100u8 {
                roster.set(([192, 0, 2, n % 7].into(), n.into()), value);
            }
        }
        assert!(roster.len() == 0 && roster.counts.is_empty() && roster.ranking.is_empty());
    }
}
