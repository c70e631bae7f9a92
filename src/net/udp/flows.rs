//! A bounded table of flows, each found by its key or by its id.

use std::collections::HashMap;
use std::hash::Hash;
use std::net::IpAddr;
use std::time::Duration;

use crate::options::WireOptions;
use crate::session::datagram::Client;
use crate::shape::Time;

/// The ids below this one are free for an end's own sockets.
const FIRST_ID: u32 = 16;

pub(super) struct Flows<K, V> {
    ids: HashMap<K, u32>,
    entries: HashMap<u32, Flow<K, V>>,
    /// Ids only count up, so a late reply to a flow that is gone cannot reach another.
    next_id: u32,
    capacity: usize,
    idle_timeout: Duration,
    next_sweep: Time,
}

pub(super) struct Flow<K, V> {
    source: IpAddr,
    pub(super) key: K,
    pub(super) value: V,
    pub(super) last_used: Time,
}

impl<K: Copy + Eq + Hash, V> Flows<K, V> {
    pub(super) fn new(capacity: usize, options: &WireOptions) -> Self {
        Self {
            ids: HashMap::new(),
            entries: HashMap::new(),
            next_id: FIRST_ID,
            capacity,
            idle_timeout: options.idle_timeout.unwrap_or(Client::IDLE_TIMEOUT),
            next_sweep: Time::ZERO,
        }
    }

    pub(super) fn get(&mut self, id: u32) -> Option<&mut Flow<K, V>> {
        self.entries.get_mut(&id)
    }

    /// The flow of `key`, which `open` makes from its id if there is none.
    ///
    /// In a full table, within the source that has the most flows, the `owner` with the most loses
    /// those that it used longest ago.
    pub(super) fn find_or_open<O: Eq + Hash>(
        &mut self,
        now: Time,
        (source, key): (IpAddr, K),
        owner: impl Fn(&K) -> O,
        open: impl FnOnce(u32) -> Option<V>,
    ) -> Option<(u32, &V)> {
        let id = match self.ids.get(&key) {
            Some(id) => *id,
            None => {
                if self.entries.len() >= self.capacity {
                    self.evict(owner);
                }
                let id = self.fresh_id();
                let flow = Flow {
                    source,
                    key,
                    value: open(id)?,
                    last_used: now,
                };
                self.entries.insert(id, flow);
                self.ids.insert(key, id);
                id
            }
        };
        let flow = self.entries.get_mut(&id)?;
        flow.last_used = now;
        Some((id, &flow.value))
    }

    pub(super) fn clear(&mut self) {
        self.ids.clear();
        self.entries.clear();
    }

    /// When [`Self::sweep`] is due.
    pub(super) fn deadline(&self) -> Option<Time> {
        (!self.entries.is_empty()).then_some(self.next_sweep)
    }

    /// Forgets the idle flows, if it is time to look for them.
    pub(super) fn sweep(&mut self, now: Time) {
        if now >= self.next_sweep {
            let idle_timeout = self.idle_timeout;
            self.next_sweep = now + idle_timeout / 8;
            self.entries
                .retain(|_, flow| now < flow.last_used + idle_timeout);
            self.ids.retain(|_, id| self.entries.contains_key(id));
        }
    }

    /// Takes an eighth at a time, so that a run of new flows does not cost a search each.
    fn evict<O: Eq + Hash>(&mut self, owner: impl Fn(&K) -> O) {
        let mut owners: HashMap<O, Vec<(Time, u32)>> = HashMap::new();
        let mut sources: HashMap<IpAddr, usize> = HashMap::new();
        for flow in self.entries.values() {
            *sources.entry(flow.source).or_default() += 1;
        }
        let heaviest = sources
            .into_iter()
            .max_by_key(|(_, count)| *count)
            .map(|(source, _)| source);
        for (id, flow) in self
            .entries
            .iter()
            .filter(|(_, flow)| Some(flow.source) == heaviest)
        {
            owners
                .entry(owner(&flow.key))
                .or_default()
                .push((flow.last_used, *id));
        }
        let mut flows = owners
            .into_values()
            .max_by_key(Vec::len)
            .unwrap_or_default();
        flows.sort_unstable();
        for (_, id) in &flows[..flows.len().div_ceil(8)] {
            if let Some(flow) = self.entries.remove(id) {
                self.ids.remove(&flow.key);
            }
        }
    }

    fn fresh_id(&mut self) -> u32 {
        loop {
            let id = self.next_id;
            self.next_id = id.checked_add(1).unwrap_or(FIRST_ID);
            if !self.entries.contains_key(&id) {
                return id;
            }
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn open(flows: &mut Flows<(char, u32), ()>, seconds: u64, key: (char, u32)) -> u32 {
        let source = [192, 0, 2, key.0.is_uppercase().into()].into();
        let found = flows.find_or_open(
            Time::from_secs(seconds),
            (source, key),
            |key| key.0,
            |_| Some(()),
        );
        found.unwrap().0
    }

    #[test]
    fn full_table_takes_from_the_heaviest_owner_and_spares_its_busy_flows() {
        let mut flows = Flows::new(64, &WireOptions::default());
        let (light, busy) = (open(&mut flows, 0, ('a', 0)), open(&mut flows, 0, ('b', 0)));
        for n in 1..1000 {
            open(&mut flows, n.into(), ('b', n));
            assert_eq!(open(&mut flows, n.into(), ('b', 0)), busy);
            assert!(flows.entries.len() <= 64 && flows.ids.len() <= 64);
        }
        assert!(flows.get(light).is_some());
    }

    #[test]
    fn source_gains_nothing_by_spreading_its_flows_over_many_tunnels() {
        let mut flows = Flows::new(16, &WireOptions::default());
        let honest = [0, 1, 2].map(|n| open(&mut flows, 0, ('a', n)));
        for tunnel in 'A'..='Z' {
            open(&mut flows, 1, (tunnel, 0));
        }
        assert!(honest.iter().all(|id| flows.get(*id).is_some()));
    }

    #[test]
    fn idle_flow_expires_and_its_id_is_not_used_again() {
        let mut flows = Flows::new(64, &WireOptions::default());
        let (idle, used) = (
            open(&mut flows, 0, ('a', 0)),
            open(&mut flows, 100, ('a', 1)),
        );
        flows.sweep(Time::from_secs(181));
        assert!(flows.get(idle).is_none() && flows.get(used).is_some());
        assert!(open(&mut flows, 182, ('a', 0)) > used);
    }
}
