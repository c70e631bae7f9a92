//! The thread of one end of a tunnel, and its wait for sockets and deadlines.

use std::io;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::{Duration, Instant};

use mio::net::UdpSocket;
use mio::{Events, Interest, Poll, Token, Waker};
use tokio::sync::oneshot;

use crate::net::nap;
use crate::shape::Time;

/// Datagrams read from one socket before the others, and the clock, get a turn.
pub(super) const BATCH: usize = 64;
/// Holds any datagram, so that one too large is seen as such and never cut short.
pub(super) const BUFFER: usize = 1 << 16;
/// Sockets have the ids above this one.
const WAKER: Token = Token(0);

pub(super) struct Reactor {
    poll: Poll,
    events: Events,
    /// The sockets that may have something to read. The system names each only once until it has
    /// been read dry.
    ready: Vec<u32>,
    pub(super) waker: Arc<Waker>,
    stopped: Arc<AtomicBool>,
    start: Instant,
}

struct Stopper(Arc<AtomicBool>, Arc<Waker>);

impl Drop for Stopper {
    fn drop(&mut self) {
        self.0.store(true, Ordering::Release);
        let _ = self.1.wake();
    }
}

impl Reactor {
    /// Runs `work` on a new thread. If this future is dropped, its next wait fails.
    pub(super) async fn run<T: Send + 'static>(
        work: impl FnOnce(Self) -> io::Result<T> + Send + 'static,
    ) -> io::Result<T> {
        let poll = Poll::new()?;
        let reactor = Self {
            waker: Arc::new(Waker::new(poll.registry(), WAKER)?),
            poll,
            events: Events::with_capacity(256),
            ready: Vec::new(),
            stopped: Arc::default(),
            start: Instant::now(),
        };
        let _stopper = Stopper(reactor.stopped.clone(), reactor.waker.clone());
        let (done, outcome) = oneshot::channel();
        let thread = std::thread::Builder::new().name("udp".into());
        thread.spawn(move || drop(done.send(work(reactor))))?;
        outcome.await.map_err(io::Error::other)?
    }

    pub(super) fn now(&self) -> Time {
        self.start.elapsed()
    }

    pub(super) fn watch(&self, socket: &mut UdpSocket, id: u32) -> io::Result<()> {
        let token = Token(id as usize);
        self.poll
            .registry()
            .register(socket, token, Interest::READABLE)
    }

    /// Keeps a socket that has not been read dry in line for the next turn.
    pub(super) fn again(&mut self, id: u32) {
        self.ready.push(id);
    }

    /// Waits for `deadline`, a wake-up or a datagram, and puts the sockets to read in `ready`.
    pub(super) fn wait(&mut self, deadline: Option<Time>, ready: &mut Vec<u32>) -> io::Result<()> {
        let left = match self.ready.is_empty() {
            true => deadline.map(|deadline| deadline.saturating_sub(self.now())),
            false => Some(Duration::ZERO),
        };
        // Polling rounds up to a millisecond, and traffic would cut that delay short: the jitter
        // of a clocked shape would show when the tunnel is busy. So the last fraction is slept.
        let whole = left.map(|left| Duration::from_millis(nap::waitable(left).as_millis() as u64));
        match self.poll.poll(&mut self.events, whole) {
            Err(error) if error.kind() != io::ErrorKind::Interrupted => return Err(error),
            _ => {}
        }
        if let Some(left) = left.filter(|_| whole == Some(Duration::ZERO) && self.events.is_empty())
        {
            nap::sleep(left);
        }
        if self.stopped.load(Ordering::Acquire) {
            return Err(io::ErrorKind::Interrupted.into());
        }
        let tokens = self.events.iter().map(mio::event::Event::token);
        ready.clear();
        ready.append(&mut self.ready);
        ready.extend(
            tokens
                .filter(|token| *token != WAKER)
                .map(|token| token.0 as u32),
        );
        ready.sort_unstable();
        ready.dedup();
        Ok(())
    }
}
