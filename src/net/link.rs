//! The handle to a running session, and the client's way to start one.

use std::pin::Pin;

use tokio::sync::watch;

use super::driver::{Attachment, Driver, Handle, Status};
use super::process::{SESSIONS, os_rng};
use super::users::{Account, meter};
use super::{App, Socket, Stream};
use crate::options::ClientOptions;
use crate::session::{Session, SessionError};
use crate::shape::Schedule;
use crate::state::unix_time;

/// A session whose handshake is done, waiting for its application.
///
/// The session runs in a task of its own, which keeps to the schedule and closes by the close rule
/// whatever becomes of this handle. Dropping it aborts the session.
pub struct Link(pub(super) Handle);

/// A client's handshake that is under way. Await it for the [`Link`].
#[must_use = "dropping it aborts the session"]
pub struct Connecting(Link);

/// Starts a client's handshake over `socket`, inside a runtime. On TCP, set `TCP_NODELAY` first.
pub fn connect(socket: impl Socket, options: &ClientOptions) -> Connecting {
    start(
        Session::client(options, unix_time(), os_rng()),
        socket,
        options,
    )
}

/// [`connect`], with the caller's own schedule for the writes of the client.
pub fn connect_with_schedule(
    socket: impl Socket,
    options: &ClientOptions,
    schedule: Box<dyn Schedule>,
) -> Connecting {
    let mut session = Session::client(options, unix_time(), os_rng());
    session.set_schedule(schedule);
    start(session, socket, options)
}

/// [`connect`], asking for a session that many connections share if `mux`.
pub(super) fn connect_asking(
    socket: impl Socket,
    options: &ClientOptions,
    mux: bool,
) -> Connecting {
    start(
        Session::client_asking(options, mux, unix_time(), os_rng()),
        socket,
        options,
    )
}

fn start(session: Session, socket: impl Socket, options: &ClientOptions) -> Connecting {
    let (driver, handle) = Driver::new(session, socket);
    tokio::spawn(async { driver.run().await.map(tokio::spawn) });
    Connecting(Link(meter(handle, options.cert.token.map(Account::own))))
}

impl Connecting {
    /// As [`Link::closed`]. A session whose handshake fails also closes in its own time.
    pub fn closed(&self) -> impl Future<Output = ()> + Send + use<> {
        self.0.closed()
    }
}

impl IntoFuture for Connecting {
    type Output = Result<Link, SessionError>;
    type IntoFuture = Pin<Box<dyn Future<Output = Self::Output> + Send>>;

    fn into_future(self) -> Self::IntoFuture {
        Box::pin(self.0.established())
    }
}

impl Link {
    /// Carries `app` through the session, and returns when it has been closed.
    pub async fn relay(self, app: impl App) -> Result<(), SessionError> {
        self.relay_boxed(Box::new(app)).await
    }

    pub(super) async fn relay_boxed(self, app: Box<dyn App>) -> Result<(), SessionError> {
        let mut status = self.attach(Ok(app));
        let done = status.wait_for(|status| status.app_done).await;
        match done.map(|status| (status.error, status.whole)) {
            Ok((Some(error), _)) => Err(error),
            Ok((None, true)) => Ok(()),
            _ => Err(SessionError::Aborted),
        }
    }

    /// Turns the session into a stream to read and write.
    pub fn into_stream(self) -> Stream {
        Stream::new(self)
    }

    /// On a client: waits until the bridge has reached its upstream.
    pub async fn upstream(&mut self) -> Result<(), SessionError> {
        self.reach(|status| status.upstream_ready).await
    }

    /// Completes when the session is over. Await it before the process exits, or the connection
    /// would close ahead of its schedule.
    pub fn closed(&self) -> impl Future<Output = ()> + Send + use<> {
        closed(self.0.status.clone())
    }

    /// On a client: whether the path or the bridge ends the session before the upstream is reached.
    pub(crate) fn fails_early(&self) -> impl Future<Output = bool> + Send + use<> {
        use SessionError::{Idle, Stalled, Truncated, UpstreamDown};
        let mut status = self.0.status.clone();
        async move {
            let word = status.wait_for(|status| status.upstream_ready || status.error.is_some());
            word.await.is_ok_and(|status| {
                !status.upstream_ready
                    && matches!(
                        status.error,
                        Some(Idle | Stalled | Truncated | UpstreamDown)
                    )
            })
        }
    }

    /// Completes when this process has no session left.
    pub(crate) async fn all_closed() {
        SESSIONS.closed().await;
    }

    pub(super) fn is_mux(&self) -> bool {
        self.0.status.borrow().mux
    }

    pub(super) async fn established(mut self) -> Result<Self, SessionError> {
        self.reach(|status| status.established).await.map(|()| self)
    }

    pub(super) fn attach(self, mut attachment: Attachment) -> watch::Receiver<Status> {
        if let Ok(app) = &mut attachment {
            app.reset_on_drop(true);
        }
        let _ = self.0.attach.send(attachment);
        self.0.status
    }

    async fn reach(&mut self, reached: fn(&Status) -> bool) -> Result<(), SessionError> {
        match self
            .0
            .status
            .wait_for(|status| reached(status) || status.error.is_some())
            .await
        {
            Ok(status) if reached(&status) => Ok(()),
            outcome => Err(outcome
                .ok()
                .and_then(|status| status.error)
                .unwrap_or(SessionError::Aborted)),
        }
    }
}

pub(super) async fn closed(mut status: watch::Receiver<Status>) {
    while status.changed().await.is_ok() {}
}
