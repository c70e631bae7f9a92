//! Counts a bridge's sockets, and picks the held one to evict when descriptors run short.
//!
//! The choice looks at source and age alone. If it looked at what a peer had sent, the order of
//! the closes would tell a prober which of its guesses the bridge liked.

use std::cmp::Reverse;
use std::collections::{BTreeMap, BTreeSet};
use std::net::{IpAddr, Ipv6Addr};
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};
use std::time::Duration;

use tokio::sync::oneshot;
use tokio::time::Instant;

/// Bounds memory where descriptors do not.
const MOST_HELD: usize = 100_000;
/// Leaves new clients a way in even when sessions take nearly every descriptor.
const FEWEST_HELD: usize = 8;
/// A newcomer has at least this long to show its hello, however fast a flood arrives.
const MIN_AGE: Duration = Duration::from_millis(50);

pub(crate) struct Census {
    descriptors: usize,
    book: Mutex<Book>,
}

#[derive(Default)]
struct Book {
    live: usize,
    serial: u64,
    /// By source and then by age. Dropping the sender evicts.
    held: BTreeMap<(IpAddr, u64), (Instant, oneshot::Sender<()>)>,
    counts: BTreeMap<IpAddr, usize>,
    /// For each source: its count, its oldest serial, and itself. The last is next to lose one.
    ranking: BTreeSet<(usize, Reverse<u64>, IpAddr)>,
}

/// A held socket's place. `evicted` completes when the socket must close.
pub(crate) struct Held {
    census: Arc<Census>,
    key: (IpAddr, u64),
    pub(crate) evicted: oneshot::Receiver<()>,
}

/// A live session's place: two descriptors, and no eviction.
pub(crate) struct Live(Arc<Census>);

impl Census {
    /// `limit` is the process's limit on descriptors.
    pub(crate) fn new(limit: usize) -> Self {
        // For listeners, files, and sockets that are evicted but not yet closed.
        let reserve = (limit / 32).clamp(48, 512);
        Self {
            descriptors: limit.saturating_sub(reserve),
            book: Mutex::default(),
        }
    }

    pub(crate) fn hold(self: &Arc<Self>, peer: IpAddr) -> Held {
        let (evict, evicted) = oneshot::channel();
        let mut book = self.book();
        book.serial += 1;
        let key = (source(peer), book.serial);
        book.change(key, Some((Instant::now(), evict)));
        Held {
            census: self.clone(),
            key,
            evicted,
        }
    }

    pub(crate) fn enter(self: &Arc<Self>) -> Live {
        self.book().live += 1;
        Live(self.clone())
    }

    /// The numbers of live sessions and of held sockets.
    pub(crate) fn counts(&self) -> (usize, usize) {
        let book = self.book();
        (book.live, book.held.len())
    }

    /// Evicts until the held sockets are within their cap.
    pub(crate) async fn make_room(&self) {
        while let Some(old_enough) = self.evict_if_over_cap() {
            if old_enough > Instant::now() {
                tokio::time::sleep_until(old_enough).await;
            } else {
                // Lets the evicted socket close.
                tokio::task::yield_now().await;
            }
        }
    }

    /// Evicts one socket whatever the cap, for when the system has no descriptor left.
    pub(crate) fn evict_one(&self) -> bool {
        self.book()
            .evict()
            .is_some_and(|old_enough| old_enough <= Instant::now())
    }

    fn evict_if_over_cap(&self) -> Option<Instant> {
        let mut book = self.book();
        let cap = self
            .descriptors
            .saturating_sub(2 * book.live)
            .clamp(FEWEST_HELD, MOST_HELD);
        if book.held.len() > cap {
            book.evict()
        } else {
            None
        }
    }

    fn book(&self) -> MutexGuard<'_, Book> {
        self.book.lock().unwrap_or_else(PoisonError::into_inner)
    }
}

impl Book {
    /// Returns when the next in line is old enough, and evicts it if it already is.
    fn evict(&mut self) -> Option<Instant> {
        let &(_, Reverse(serial), source) = self.ranking.last()?;
        let old_enough = self.held.get(&(source, serial))?.0 + MIN_AGE;
        if old_enough <= Instant::now() {
            self.change((source, serial), None);
        }
        Some(old_enough)
    }

    /// Adds or removes an entry, and keeps its source's rank true.
    fn change(&mut self, key: (IpAddr, u64), entry: Option<(Instant, oneshot::Sender<()>)>) {
        let source = key.0;
        if let Some(rank) = self.rank(source) {
            self.ranking.remove(&rank);
        }
        let count = self.counts.remove(&source).unwrap_or(0);
        let count = match entry {
            Some(entry) => count + usize::from(self.held.insert(key, entry).is_none()),
            None => count - usize::from(self.held.remove(&key).is_some()),
        };
        if count > 0 {
            self.counts.insert(source, count);
        }
        self.ranking.extend(self.rank(source));
    }

    fn rank(&self, source: IpAddr) -> Option<(usize, Reverse<u64>, IpAddr)> {
        let count = *self.counts.get(&source)?;
        let (&(_, oldest), _) = self.held.range((source, 0)..).next()?;
        Some((count, Reverse(oldest), source))
    }
}

impl Drop for Held {
    fn drop(&mut self) {
        self.census.book().change(self.key, None);
    }
}

impl Drop for Live {
    fn drop(&mut self) {
        self.0.book().live -= 1;
    }
}

/// One site commonly has a whole IPv6 /48, so its addresses count as one source.
pub(crate) fn source(peer: IpAddr) -> IpAddr {
    match peer.to_canonical() {
        IpAddr::V6(address) => Ipv6Addr::from_bits(address.to_bits() & (u128::MAX << 80)).into(),
        address => address,
    }
}

#[cfg(test)]
mod tests {
    use tokio::sync::oneshot::error::TryRecvError;

    use super::*;

    fn evicted(held: &mut [Held]) -> Vec<usize> {
        (0..held.len())
            .filter(|&n| held[n].evicted.try_recv() == Err(TryRecvError::Closed))
            .collect()
    }

    #[tokio::test(start_paused = true)]
    async fn heaviest_source_loses_its_oldest_first() {
        let census = Arc::new(Census::new(48 + 10));
        let mut held = vec![census.hold("192.0.2.1".parse().unwrap())];
        held.extend((0..9).map(|n| census.hold(format!("2001:db8:1:{n}::1").parse().unwrap())));
        census.make_room().await;
        assert!(evicted(&mut held).is_empty());

        held.push(census.hold("::ffff:192.0.2.2".parse().unwrap()));
        let asked = Instant::now();
        census.make_room().await;
        assert_eq!(evicted(&mut held), [1]);
        assert!(asked.elapsed() >= MIN_AGE);

        let _session = census.enter();
        census.make_room().await;
        assert_eq!(evicted(&mut held), [1, 2, 3]);
        assert_eq!(census.counts(), (1, 8));
    }

    #[tokio::test]
    async fn closed_sockets_leave_nothing_behind() {
        let census = Arc::new(Census::new(1000));
        drop(
            (0..100u8)
                .map(|n| census.hold([192, 0, 2, n % 7].into()))
                .collect::<Vec<_>>(),
        );
        let book = census.book();
        assert!(book.held.is_empty() && book.counts.is_empty() && book.ranking.is_empty());
    }
}
