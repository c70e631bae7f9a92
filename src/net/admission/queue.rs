//! A queue in which sources take turns, so that one source's flood delays only itself.
//!
//! IPv6 sites take turns with each other and with IPv4 addresses, and the /64s of a site share its
//! turns. So a /64 cannot hold up its neighbour, and a site gains nothing from having many.

use std::collections::BTreeMap;
use std::net::IpAddr;

use crate::session::fair::source;

/// A source, the /64 within it, and a serial number.
pub(super) type Position = (IpAddr, u16, u64);

pub(super) struct Queue<T> {
    waiting: BTreeMap<Position, T>,
    serial: u64,
    last_source: Option<IpAddr>,
    /// For each source that still waits, the /64 that had its last turn.
    last_subnet: BTreeMap<IpAddr, u16>,
}

impl<T> Queue<T> {
    pub(super) fn new() -> Self {
        Self {
            waiting: BTreeMap::new(),
            serial: 0,
            last_source: None,
            last_subnet: BTreeMap::new(),
        }
    }

    pub(super) fn len(&self) -> usize {
        self.waiting.len()
    }

    pub(super) fn push(&mut self, peer: IpAddr, item: T) -> Position {
        let subnet = match peer.to_canonical() {
            IpAddr::V4(_) => 0,
            IpAddr::V6(address) => address.segments()[3],
        };
        self.serial += 1;
        let position = (source(peer), subnet, self.serial);
        self.waiting.insert(position, item);
        position
    }

    pub(super) fn pop(&mut self) -> Option<T> {
        let next = self
            .last_source
            .and_then(|last| self.first_from((last, u16::MAX, u64::MAX)));
        let first = next.or_else(|| self.waiting.keys().next().copied())?;
        let source = first.0;
        let last = self.last_subnet.get(&source);
        let next = last.and_then(|&last| self.first_from((source, last, u64::MAX)));
        let position = next.filter(|next| next.0 == source).unwrap_or(first);
        self.last_source = Some(source);
        self.last_subnet.insert(source, position.1);
        self.remove(position)
    }

    pub(super) fn remove(&mut self, position: Position) -> Option<T> {
        let (item, source) = (self.waiting.remove(&position), position.0);
        if self
            .first_from((source, 0, 0))
            .is_none_or(|next| next.0 != source)
        {
            self.last_subnet.remove(&source);
        }
        item
    }

    fn first_from(&self, position: Position) -> Option<Position> {
        self.waiting.range(position..).next().map(|(next, _)| *next)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// How many of a flood of 5,000 are served ahead of a client that comes after it.
    fn ahead(flood: fn(u16) -> String, client: &str) -> usize {
        let mut queue = Queue::new();
        for n in 0..5000 {
            queue.push(flood(n).parse().unwrap(), false);
        }
        queue.pop();
        queue.push(client.parse().unwrap(), true);
        let order: Vec<_> = std::iter::from_fn(|| queue.pop()).collect();
        assert!(order.len() == 5000 && queue.last_subnet.is_empty());
        order.iter().position(|is_client| *is_client).unwrap()
    }

    #[test]
    fn flood_from_an_address_a_subnet_or_a_site_takes_one_turn() {
        assert!(ahead(|_| "192.0.2.1".into(), "192.0.2.0") <= 1);
        assert!(ahead(|_| "::ffff:192.0.2.1".into(), "::ffff:192.0.2.2") <= 1);
        assert!(ahead(|n| format!("2001:db8:1:5::{n}"), "2001:db8:1:4::1") <= 1);
        assert!(ahead(|n| format!("2001:db8:1:{n}::1"), "2001:db8::1") <= 1);
        assert_eq!(ahead(|_| "192.0.2.1".into(), "192.0.2.1"), 4999);
    }
}
