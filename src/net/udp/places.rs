//! Decides which strangers get one of the lobby's places.
//!
//! One source gets only a share of them, however many ports it sends from. A real client can have
//! the same source as a flood, behind a NAT. But it starts each attempt from a new port and with a
//! knock, so part of each limit is kept for addresses that have not failed a screening.

use std::collections::{HashMap, HashSet};
use std::net::{IpAddr, SocketAddr};

use crate::session::fair::source;

/// The places in all, and those of one source.
const LIMITS: (usize, usize) = (24, 8);
/// The same for an address that has failed.
const LIMITS_AFTER_FAILURE: (usize, usize) = (16, 4);
/// With this many failed addresses, all are forgotten.
const MAX_FAILED: usize = 1 << 14;

#[derive(Default)]
pub(super) struct Places {
    taken: usize,
    by_source: HashMap<IpAddr, usize>,
    failed: HashSet<SocketAddr>,
}

impl Places {
    pub(super) fn has_room(&self, from: SocketAddr) -> bool {
        let (in_all, per_source) = match self.failed.contains(&from) {
            true => LIMITS_AFTER_FAILURE,
            false => LIMITS,
        };
        let held = self.by_source.get(&source(from.ip()));
        self.taken < in_all && held.is_none_or(|held| *held < per_source)
    }

    pub(super) fn take(&mut self, from: SocketAddr) {
        self.taken += 1;
        *self.by_source.entry(source(from.ip())).or_default() += 1;
    }

    /// Frees a place that [`Self::take`] gave.
    pub(super) fn release(&mut self, from: SocketAddr, admitted: bool) {
        self.taken -= 1;
        let source = source(from.ip());
        if let Some(held @ 2..) = self.by_source.remove(&source) {
            self.by_source.insert(source, held - 1);
        }
        if !admitted {
            if self.failed.len() == MAX_FAILED {
                self.failed.clear();
            }
            self.failed.insert(from);
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn address(text: &str) -> SocketAddr {
        text.parse().unwrap()
    }

    /// Takes every place that it can get, and returns their number.
    fn flood(places: &mut Places, addresses: &[SocketAddr]) -> usize {
        let enters = |from: &&SocketAddr| {
            places
                .has_room(**from)
                .then(|| places.take(**from))
                .is_some()
        };
        addresses.iter().filter(enters).count()
    }

    fn fail(places: &mut Places, from: SocketAddr) {
        places.take(from);
        places.release(from, false);
    }

    #[test]
    fn one_source_leaves_places_for_others() {
        let mut places = Places::default();
        let ports: Vec<_> = (1..100)
            .map(|n| address(&format!("192.0.2.1:{n}")))
            .collect();
        let site: Vec<_> = (1..100)
            .map(|n| address(&format!("[2001:db8:1:{n}::1]:1")))
            .collect();
        assert_eq!(
            (flood(&mut places, &ports), flood(&mut places, &site)),
            (8, 8)
        );
        assert!(places.has_room(address("192.0.2.2:1")));
    }

    #[test]
    fn new_port_gets_in_beside_a_flood_from_its_own_host_or_from_many() {
        for hosts in [1, 50] {
            let mut places = Places::default();
            let flooders: Vec<_> = (0..1000)
                .map(|n| address(&format!("192.0.2.{}:{n}", n % hosts)))
                .collect();
            flooders.iter().for_each(|from| fail(&mut places, *from));
            assert!(flood(&mut places, &flooders) > 0);
            assert!(places.has_room(address("192.0.2.0:5000")));
        }
    }

    #[test]
    fn memory_is_bounded() {
        let mut places = Places::default();
        for n in 0..MAX_FAILED as u32 + 10 {
            fail(&mut places, (n.to_be_bytes(), 1).into());
        }
        assert_eq!(
            (places.taken, places.by_source.len(), places.failed.len()),
            (0, 0, 10)
        );
    }
}
