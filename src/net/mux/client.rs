//! A client's side: which session a local connection joins, and how long a session lasts.
//!
//! A client cannot know that its session's records no longer open, and must not guess it from
//! silence. So every session stops taking connections at a time drawn at its start. That bounds what
//! tampering costs, and looks the same without it. Only a local connection ever starts a session.

use std::future::poll_fn;
use std::ops::Range;
use std::pin::Pin;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::SeqCst};
use std::task::{Context, Poll, ready};
use std::time::Duration;

use rand::RngExt;
use tokio::sync::{Mutex, OwnedSemaphorePermit, Semaphore, mpsc};
use tokio::task::JoinSet;
use tokio::time::{Instant, Sleep, sleep};
use yamux::{Connection, Mode};

use super::pipe::Appetite;
use super::{CLIENT_STREAMS, Pipe, connection, stream};
use crate::net::process::os_rng;
use crate::net::roster::{Roster, Route};
use crate::net::{App, Dialer, Link};
use crate::session::SessionError;

/// In milliseconds: how long a session takes new connections, and how long it lasts without any.
const TERM: Range<u64> = 300_000..600_000;
const IDLE: Range<u64> = 30_000..90_000;

fn draw(range: Range<u64>) -> Duration {
    Duration::from_millis(os_rng().random_range(range))
}

/// Finds a session for each local connection.
#[derive(Default)]
pub(crate) struct Pool(Mutex<State>);

#[derive(Default)]
struct State {
    sessions: Vec<(Arc<Route>, Shared)>,
    /// The line whose session, the latest, could not be shared. The next is not worth waiting for.
    plain: Option<String>,
    failed_at: Option<Instant>,
}

impl Pool {
    /// Carries `app` in a shared session if the Bridge line and the bridge allow, or else in its own.
    pub(crate) async fn carry(&self, app: impl App, roster: &Roster, dialer: &Dialer) {
        // Boxed, so that the handshake's state is not kept for the life of the connection.
        if let Some((link, app)) = Box::pin(self.place(Box::new(app), roster, dialer)).await {
            report(link.relay_boxed(app).await);
        }
    }

    /// Gives `app` back if it is to have a session of its own.
    async fn place(
        &self,
        mut app: Box<dyn App>,
        roster: &Roster,
        dialer: &Dialer,
    ) -> Option<(Link, Box<dyn App>)> {
        let (arrived, mut state) = (Instant::now(), self.0.lock().await);
        let routes = roster.routes();
        let is_listed = |route: &Route| routes.iter().any(|listed| listed.id == route.id);
        state.sessions.retain(|(route, shared)| {
            let is_open = is_listed(route) && shared.is_open();
            if !is_open && shared.upstream_down.load(SeqCst) {
                roster.leave(route);
            }
            is_open
        });
        for (_, shared) in &state.sessions {
            app = shared.offer(app)?;
        }
        // Connections that waited for one handshake share its failure.
        if state.failed_at.is_some_and(|at| at > arrived) {
            return None;
        }
        let shares = state.plain.is_none() && routes.iter().any(|route| route.options.mux);
        let mut turn = shares.then_some(state);
        let connected = roster.connect(dialer, true).await;
        let Ok((route, link)) = connected.map_err(|unreached| log::warn!("{unreached}")) else {
            if let Some(state) = &mut turn {
                state.failed_at = Some(Instant::now());
            }
            return None;
        };
        let mut state = match turn {
            Some(state) => state,
            None => self.0.lock().await,
        };
        if !link.is_mux() {
            let is_news = state.plain.replace(route.id.clone()).as_ref() != Some(&route.id);
            if is_news && route.options.mux {
                log::warn!(
                    "{route} is too old for mux=on, or has turned it off; each connection gets a \
                     plain session of its own"
                );
            }
            return Some((link, app));
        }
        let shared = Shared::start(link);
        shared.offer(app);
        state.plain = None;
        state.sessions.push((route, shared));
        None
    }
}

fn report(outcome: Result<(), SessionError>) {
    match outcome {
        Ok(()) => log::debug!("a connection ended"),
        Err(error) => log::warn!("{error}"),
    }
}

type Guest = (Box<dyn App>, OwnedSemaphorePermit);

/// The way into a shared session.
pub(super) struct Shared {
    guests: mpsc::UnboundedSender<Guest>,
    /// Closed once the bridge has refused a stream, so that the next connection may find another.
    seats: Arc<Semaphore>,
    upstream_down: Arc<AtomicBool>,
    until: Instant,
}

impl Shared {
    pub(super) fn start(link: Link) -> Self {
        let (pipe, end, appetite) = Pipe::new();
        let (guests, arrivals) = mpsc::unbounded_channel();
        let seats = Arc::new(Semaphore::new(CLIENT_STREAMS));
        let upstream_down = Arc::<AtomicBool>::default();
        let host = Host {
            upstream_down: upstream_down.clone(),
            connection: connection(pipe, Mode::Client),
            appetite,
            arrivals,
            waiting: None,
            streams: JoinSet::new(),
            idle: None,
        };
        tokio::spawn(host.run());
        tokio::spawn(async move {
            if let Err(error) = link.relay(end).await {
                log::warn!("a shared session ended: {error}");
            }
        });
        Self {
            guests,
            seats,
            upstream_down,
            until: Instant::now() + draw(TERM),
        }
    }

    pub(super) fn is_open(&self) -> bool {
        Instant::now() < self.until && !self.seats.is_closed() && !self.guests.is_closed()
    }

    /// Gives `app` back if there is no room for it.
    pub(super) fn offer(&self, app: Box<dyn App>) -> Option<Box<dyn App>> {
        match self.seats.clone().try_acquire_owned() {
            Ok(seat) => self.guests.send((app, seat)).err().map(|unsent| unsent.0.0),
            Err(_) => Some(app),
        }
    }
}

/// The task of a shared session.
struct Host {
    connection: Connection<Pipe>,
    appetite: Appetite,
    upstream_down: Arc<AtomicBool>,
    arrivals: mpsc::UnboundedReceiver<Guest>,
    /// A guest for which yamux has no stream yet.
    waiting: Option<Guest>,
    streams: JoinSet<()>,
    idle: Option<Pin<Box<Sleep>>>,
}

impl Host {
    async fn run(mut self) {
        poll_fn(|cx| self.poll(cx)).await;
        self.streams.detach_all();
        self.arrivals.close();
        // This passes on what the last streams left queued.
        let _ = poll_fn(|cx| self.connection.poll_close(cx)).await;
    }

    /// Ready when the session has ended, or should.
    fn poll(&mut self, cx: &mut Context<'_>) -> Poll<()> {
        let is_last = self.take_guests(cx);
        while let Poll::Ready(inbound) = self.connection.poll_next_inbound(cx) {
            // A bridge opens no streams, so one that comes is dropped.
            if !matches!(inbound, Some(Ok(_))) {
                return Poll::Ready(());
            }
        }
        while let Poll::Ready(Some(_)) = self.streams.poll_join_next(cx) {}
        if !self.streams.is_empty() || self.waiting.is_some() {
            return Poll::Pending;
        }
        if is_last {
            return Poll::Ready(());
        }
        let idle = self.idle.get_or_insert_with(|| Box::pin(sleep(draw(IDLE))));
        ready!(idle.as_mut().poll(cx));
        // One more round takes in whoever has just arrived.
        self.arrivals.close();
        cx.waker().wake_by_ref();
        Poll::Pending
    }

    /// Gives each guest a stream. Returns whether no more can come.
    fn take_guests(&mut self, cx: &mut Context<'_>) -> bool {
        loop {
            if self.waiting.is_none() {
                match self.arrivals.poll_recv(cx) {
                    Poll::Ready(Some(guest)) => (self.waiting, self.idle) = (Some(guest), None),
                    arrival => return arrival.is_ready(),
                }
            }
            let Poll::Ready(stream) = self.connection.poll_new_outbound(cx) else {
                return false;
            };
            let (Ok(stream), Some((app, seat))) = (stream, self.waiting.take()) else {
                return true;
            };
            let carried = stream::carry(stream, app, self.appetite.clone());
            let upstream_down = self.upstream_down.clone();
            self.streams.spawn(async move {
                let (outcome, parting) = carried.await;
                parting.map(tokio::spawn);
                upstream_down.fetch_or(outcome == Err(SessionError::UpstreamDown), SeqCst);
                if let Err(SessionError::UpstreamDown | SessionError::Full) = outcome {
                    seat.semaphore().close();
                }
                report(outcome);
            });
        }
    }
}
