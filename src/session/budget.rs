//! A bridge's budget for padding, shared among sources.
//!
//! A running session never loses its shape, so room for a latecomer must be kept beforehand. A
//! source that already has padding must leave as much free as it has, up to a quarter of the budget.

use std::collections::HashMap;
use std::net::IpAddr;
use std::sync::{Arc, Mutex};

use super::SessionError;
use crate::lock::lock;
use crate::options::ServerOptions;
use crate::shape::{Direction, Shape};

/// Half of a port of 100 Mbit/s.
const DEFAULT: u64 = 6_000_000;
/// A write takes the processor as long however small it is.
const LEAST_PER_WRITE: f64 = 500.0;

#[derive(Clone)]
pub(crate) struct Budget {
    total: u64,
    /// The operator's own shape, unless the operator has set the budget too.
    exempt: Option<Shape>,
    ledger: Arc<Mutex<Ledger>>,
}

#[derive(Default)]
struct Ledger {
    taken: u64,
    by_source: HashMap<IpAddr, u64>,
}

/// One session's part of the budget, until it is dropped.
pub(crate) struct Share {
    ledger: Arc<Mutex<Ledger>>,
    source: IpAddr,
    cost: u64,
}

impl Budget {
    pub(crate) fn new(options: &ServerOptions) -> Self {
        // An operator who raises `max-rate` means such a shape to work.
        let default = DEFAULT.max(options.wire.max_rate / 3 * 4);
        Self {
            total: options.max_padding.unwrap_or(default),
            exempt: options
                .wire
                .shape
                .clone()
                .filter(|_| options.max_padding.is_none()),
            ledger: Arc::default(),
        }
    }

    pub(crate) fn claim(
        &self,
        source: IpAddr,
        shape: &Shape,
    ) -> Result<Option<Share>, SessionError> {
        let load = shape.cost(Direction::Down).padding;
        let cost = load
            .with_headers()
            .max((load.writes * LEAST_PER_WRITE) as u64);
        if cost == 0 || self.exempt.as_ref() == Some(shape) {
            return Ok(None);
        }
        let mut ledger = lock(&self.ledger);
        let own = ledger.by_source.get(&source).copied().unwrap_or(0);
        let room = (self.total - ledger.taken).saturating_sub(own.min(self.total / 4));
        if cost > room {
            // The exact figure would be a gauge of who else is connected.
            let room = room.checked_ilog2().map_or(0, |bits| 1 << bits);
            return Err(SessionError::OverBudget { room });
        }
        ledger.taken += cost;
        ledger.by_source.insert(source, own + cost);
        Ok(Some(Share {
            ledger: self.ledger.clone(),
            source,
            cost,
        }))
    }
}

impl Drop for Share {
    fn drop(&mut self) {
        let mut ledger = lock(&self.ledger);
        ledger.taken -= self.cost;
        if let Some(own) = ledger
            .by_source
            .remove(&self.source)
            .filter(|own| *own > self.cost)
        {
            ledger.by_source.insert(self.source, own - self.cost);
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn options(words: &str) -> ServerOptions {
        let pairs = words.split(' ').filter_map(|word| word.split_once('='));
        let pairs: Vec<_> = pairs
            .map(|(key, value)| (key.into(), value.into()))
            .collect();
        ServerOptions::parse(&pairs).unwrap()
    }

    /// Opens sessions from one host until one is refused, or there are 1,000.
    fn fill(budget: &Budget, host: u8, shape: &str) -> Vec<Option<Share>> {
        let shape = options(shape).wire.shape.unwrap();
        let claim = |_| budget.claim([192, 0, 2, host].into(), &shape).ok();
        (0..1000).map_while(claim).collect()
    }

    #[test]
    fn one_source_leaves_room_for_others_and_all_stay_within_the_total() {
        let budget = Budget::new(&options("max-padding=10M"));
        let shape = "shape=constant size=934 interval=10ms";
        let shares: Vec<_> = (0..8).map(|host| fill(&budget, host, shape)).collect();
        let counts: Vec<_> = shares.iter().map(Vec::len).collect();
        assert_eq!(counts, [75, 13, 6, 3, 2, 1, 0, 0]);
        drop(shares);
        assert!(lock(&budget.ledger).by_source.is_empty());
        assert_eq!(fill(&budget, 9, shape).len(), 75);
    }

    #[test]
    fn default_spares_the_operators_shape_and_admits_what_max_rate_does() {
        let count = |bridge: &str, shape| fill(&Budget::new(&options(bridge)), 1, shape).len();
        assert_eq!(count("shape=constant", "shape=constant"), 1000);
        assert_eq!(count("shape=constant max-padding=6M", "shape=constant"), 71);
        assert_eq!(count("max-padding=0", "shape=random"), 1000);
        assert_eq!(count("", "shape=pages"), 36);
        assert_eq!(count("", "shape=constant size=1 interval=1ms"), 9);
        assert_eq!(count("", "shape=constant size=4000 interval=1ms"), 1);
        assert_eq!(
            count("max-rate=61M", "shape=constant size=60000 interval=1ms"),
            1
        );
    }
}
