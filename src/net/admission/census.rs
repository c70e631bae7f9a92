//! Counts a bridge's sockets, and picks the one to evict when descriptors run short.
//!
//! The choice looks at source and age alone. If it looked at what a peer had sent, the order of
//! the closes would tell a prober which of its guesses the bridge liked.

use std::net::{IpAddr, Ipv4Addr};
use std::sync::{Arc, Mutex, MutexGuard};
use std::time::Duration;

use futures::future::OptionFuture;
use tokio::sync::{Notify, oneshot};
use tokio::time::Instant;

use crate::lock::lock;
use crate::session::fair::{Roster, Seat, source};

/// Bounds memory where descriptors do not.
const MOST_HELD: usize = 100_000;
/// Leaves new clients a way in even when sessions take nearly every descriptor.
const FEWEST_HELD: usize = 8;
/// With fewer descriptors than this there are none to keep for other sources, and it is first come,
/// first served.
const CRAMPED: usize = 512;
/// A newcomer has at least this long to show its hello, however fast a flood arrives.
const MIN_AGE: Duration = Duration::from_millis(50);

pub(crate) struct Census {
    descriptors: usize,
    reserve: usize,
    most_live: usize,
    book: Mutex<Book>,
    closed: Notify,
}

/// Dropping a sender evicts.
#[derive(Default)]
struct Book {
    serial: u64,
    /// The descriptors of all places. An evicted one keeps its own until its task has run, and on a
    /// busy machine the accept loop may run for long before that.
    open: usize,
    /// How many of the live places are streams of a shared session.
    streams: usize,
    live: Roster<oneshot::Sender<()>>,
    held: Roster<(Instant, oneshot::Sender<()>)>,
}

/// The place of a held socket, or of a session with its two. `evicted` completes when it must close.
/// Drop it after the sockets.
pub(crate) struct Place {
    census: Arc<Census>,
    seat: Seat,
    descriptors: usize,
    is_stream: bool,
    pub(crate) evicted: oneshot::Receiver<()>,
}

impl Census {
    /// `limit` is the process's limit on descriptors.
    pub(crate) fn new(limit: usize) -> Self {
        // For listeners, files, and sockets that are evicted but not yet closed.
        let reserve = (limit / 32).clamp(48, 512);
        let descriptors = limit.saturating_sub(reserve);
        Self {
            descriptors,
            reserve,
            // Each takes a port towards the upstream, and sharing must begin before those run out.
            most_live: descriptors.div_ceil(2).min(ephemeral_ports() / 8 * 7),
            book: Mutex::default(),
            closed: Notify::new(),
        }
    }

    pub(crate) fn is_cramped(&self) -> bool {
        self.descriptors < CRAMPED
    }

    pub(crate) fn hold(self: &Arc<Self>, peer: IpAddr) -> Place {
        let mut book = self.book();
        let (place, evict) = self.place(&mut book, peer, 1);
        book.held.set(place.seat, Some((Instant::now(), evict)));
        place
    }

    /// A place for a session. Once all are taken, it is another source's, or none.
    pub(crate) fn enter(self: &Arc<Self>, peer: IpAddr) -> Option<Place> {
        let mut book = self.book();
        // A library's caller names no peer, and its streams may take no descriptor.
        if self.is_spent(&book) && !peer.is_unspecified() {
            let seat = book.live.yielding_to(source(peer))?;
            book.live.set(seat, None);
        }
        let (place, evict) = self.place(&mut book, peer, 2);
        book.live.set(place.seat, Some(evict));
        Some(place)
    }

    /// Whether even a source without a session would be refused.
    pub(crate) fn is_full(&self) -> bool {
        let (book, nobody) = (self.book(), Ipv4Addr::UNSPECIFIED.into());
        self.is_spent(&book) && book.live.yielding_to(nobody).is_none()
    }

    fn is_spent(&self, book: &Book) -> bool {
        book.live.len() >= self.most_live && !self.is_cramped()
    }

    /// A place for one stream of a shared session, which counts as much as a session.
    pub(crate) fn enter_stream(self: &Arc<Self>, peer: IpAddr) -> Option<Place> {
        let mut place = self.enter(peer)?;
        place.is_stream = true;
        self.book().streams += 1;
        Some(place)
    }

    fn place(
        self: &Arc<Self>,
        book: &mut Book,
        peer: IpAddr,
        descriptors: usize,
    ) -> (Place, oneshot::Sender<()>) {
        let (evict, evicted) = oneshot::channel();
        book.serial += 1;
        book.open += descriptors;
        let seat = (source(peer), book.serial);
        (
            Place {
                census: self.clone(),
                seat,
                descriptors,
                is_stream: false,
                evicted,
            },
            evict,
        )
    }

    /// The numbers of live sessions and of held sockets.
    pub(crate) fn counts(&self) -> (usize, usize) {
        let book = self.book();
        (
            book.live.len().saturating_sub(book.streams),
            book.held.len(),
        )
    }

    /// Waits until the held sockets are within their cap, and those that have yet to close take
    /// little of the reserve.
    pub(crate) async fn room_to_accept(&self) {
        self.make_room(|excess, within_cap| within_cap && excess <= self.reserve / 8)
            .await;
    }

    /// Waits until there is a descriptor for a session's upstream. It may draw on more of the reserve
    /// than a newcomer, so the accept loop cannot take the room that it waits for.
    pub(crate) async fn room_to_dial(&self) {
        self.make_room(|excess, _| excess <= self.reserve / 4).await;
    }

    async fn make_room(&self, suffices: impl Fn(usize, bool) -> bool) {
        loop {
            let closed = self.closed.notified();
            let (excess, old_enough) = self.evict_down_to_cap();
            if suffices(excess, old_enough.is_none()) {
                return;
            }
            tokio::select! {
                () = closed => {}
                Some(()) = OptionFuture::from(old_enough.map(tokio::time::sleep_until)) => {}
            }
        }
    }

    /// Evicts one socket whatever the cap, for when the system has no descriptor left.
    pub(crate) fn evict_one(&self) -> bool {
        self.book().evict().is_ok()
    }

    /// Returns how many descriptors too many are still open, and when the next socket that has to go
    /// is old enough.
    fn evict_down_to_cap(&self) -> (usize, Option<Instant>) {
        let mut book = self.book();
        let of_sessions = 2 * book.live.len();
        let cap = self.descriptors.saturating_sub(of_sessions);
        let cap = cap.clamp(FEWEST_HELD, MOST_HELD);
        let old_enough = (cap..book.held.len()).find_map(|_| book.evict().err());
        (
            book.open.saturating_sub(of_sessions + cap),
            old_enough.flatten(),
        )
    }

    fn book(&self) -> MutexGuard<'_, Book> {
        lock(&self.book)
    }
}

/// How many connections the system can have open to one address and port.
fn ephemeral_ports() -> usize {
    let linux = || {
        let range = std::fs::read_to_string("/proc/sys/net/ipv4/ip_local_port_range").ok()?;
        let mut ends = range.split_whitespace().map(str::parse::<usize>);
        let (first, last) = (ends.next()?.ok()?, ends.next()?.ok()?);
        (last + 1).checked_sub(first)
    };
    // The default of Windows and macOS.
    linux().unwrap_or(16_384)
}

impl Book {
    /// Evicts the next in line. Otherwise it says when that is old enough, if there is one.
    fn evict(&mut self) -> Result<(), Option<Instant>> {
        let (seat, (since, _)) = self.held.oldest_of_heaviest().ok_or(None)?;
        let old_enough = *since + MIN_AGE;
        if old_enough > Instant::now() {
            return Err(Some(old_enough));
        }
        self.held.set(seat, None);
        Ok(())
    }
}

impl Drop for Place {
    fn drop(&mut self) {
        let mut book = self.census.book();
        book.streams -= usize::from(self.is_stream);
        book.held.set(self.seat, None);
        book.live.set(self.seat, None);
        book.open -= self.descriptors;
        drop(book);
        self.census.closed.notify_waiters();
    }
}

#[cfg(test)]
mod tests {
    use std::pin::pin;

    use tokio::sync::oneshot::error::TryRecvError;
    use tokio::time::timeout;

    use super::*;

    fn evicted(held: &mut [Place]) -> Vec<usize> {
        (0..held.len())
            .filter(|&n| held[n].evicted.try_recv() == Err(TryRecvError::Closed))
            .collect()
    }

    #[tokio::test(start_paused = true)]
    async fn heaviest_source_loses_its_oldest_first() {
        let census = Arc::new(Census::new(48 + 10));
        let mut held = vec![census.hold("192.0.2.1".parse().unwrap())];
        held.extend((0..9).map(|n| census.hold(format!("2001:db8:1:{n}::1").parse().unwrap())));
        census.room_to_accept().await;
        assert!(evicted(&mut held).is_empty());

        held.push(census.hold("::ffff:192.0.2.2".parse().unwrap()));
        let asked = Instant::now();
        census.room_to_accept().await;
        assert_eq!(evicted(&mut held), [1]);
        assert!(asked.elapsed() >= MIN_AGE);

        let _session = census.enter("192.0.2.3".parse().unwrap());
        census.room_to_dial().await;
        assert_eq!(evicted(&mut held), [1, 2, 3]);
        assert_eq!(census.counts(), (1, 8));
    }

    async fn ends(wait: impl Future) -> bool {
        timeout(Duration::from_secs(60), wait).await.is_ok()
    }

    #[tokio::test(start_paused = true)]
    async fn flood_waits_for_evicted_sockets_to_close_and_a_dial_does_not_wait_behind_it() {
        let (census, mut open) = (Arc::new(Census::new(48 + 100)), Vec::new());
        while open.len() < 148 && ends(census.room_to_accept()).await {
            open.push(census.hold([192, 0, 2, 1].into()));
        }
        assert_eq!((open.len(), evicted(&mut open).len()), (107, 7));
        assert!(ends(census.room_to_dial()).await);

        let mut accept = pin!(census.room_to_accept());
        assert!(!ends(&mut accept).await);
        open.remove(0);
        assert!(ends(accept).await);
    }

    #[tokio::test(start_paused = true)]
    async fn dial_waits_for_displaced_sessions_to_close() {
        let census = Arc::new(Census::new(48 + 600));
        let enter = |host: u8| census.enter([192, 0, 2, host].into());
        let mut displaced: Vec<_> = std::iter::from_fn(|| enter(1)).collect();
        // Their 22 descriptors are two more than `FEWEST_HELD` and a quarter of the reserve.
        let _newcomers: Vec<_> = (0..11).map(|_| enter(2).unwrap()).collect();
        let mut dial = pin!(census.room_to_dial());
        assert!(!ends(&mut dial).await);
        displaced.pop();
        assert!(ends(dial).await);
    }

    #[test]
    fn source_cannot_take_every_port_towards_the_upstream() {
        let census = Arc::new(Census::new(1 << 20));
        let enter = |host: u8| census.enter_stream([192, 0, 2, host].into());
        let first: Vec<_> = std::iter::from_fn(|| enter(1)).collect();
        assert!((ephemeral_ports() / 2..ephemeral_ports()).contains(&first.len()));
        assert!(enter(2).is_some());
    }

    #[test]
    fn source_may_take_every_session_until_another_comes() {
        let census = Arc::new(Census::new(48 + 600));
        let fill = |host: u8| -> Vec<_> {
            std::iter::from_fn(|| census.enter([192, 0, 2, host].into())).collect()
        };
        let mut first = fill(1);
        assert!(first.len() == 300 && !census.is_full());
        let second = fill(2);
        assert_eq!((second.len(), fill(1).len()), (150, 0));
        assert_eq!(evicted(&mut first), (150..300).collect::<Vec<_>>());
        drop((first, second));
        assert_eq!(census.counts(), (0, 0));

        let one_each = (1..=300u32).map(|n| census.enter(n.to_be_bytes().into()));
        let mut one_each: Vec<_> = one_each.collect();
        assert!(census.is_full() && fill(1).is_empty());
        one_each.pop();
        assert!(!census.is_full());
    }
}
