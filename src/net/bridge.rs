//! A bridge: accepts connections, holds the probes, and forwards the sessions.

use std::io;
use std::net::{IpAddr, Ipv4Addr, SocketAddr};
use std::path::Path;
use std::sync::Arc;
use std::time::Duration;

use futures::future::OptionFuture;
use tokio::net::TcpListener;
use tokio::time::Instant;

use super::admission::{Census, Doorkeeper, Place, Stranger};
use super::driver::{Attachment, Driver};
use super::metrics::{self, Metrics, Outcome};
use super::process::os_rng;
use super::users::{Clerk, Users, meter};
use super::{
    App, Link, ListenError, Socket, Target, listen, mux, preflight, raise_descriptor_limit,
};
use crate::handshake::Cert;
use crate::logging::Scrubbed;
use crate::options::ServerOptions;
use crate::session::budget::{Budget, Share};
use crate::session::fair::source;
use crate::session::{Caller, Session, SessionError};
use crate::shape::{Schedule, Time};
use crate::state::{Claim, StateDir, StateError, UsageFile};

const UPSTREAM_TIMEOUT: Duration = Duration::from_secs(30);

/// A running bridge. Clones share its keys, replay filter and limits.
#[derive(Clone)]
pub struct Bridge(pub(super) Arc<Shared>);

pub(super) struct Shared {
    pub(super) options: ServerOptions,
    pub(super) users: Arc<Users>,
    /// Dropped before the doorkeeper, which holds the directory.
    _clerk: Clerk,
    pub(super) doorkeeper: Doorkeeper,
    pub(super) metrics: Arc<Metrics>,
    pub(super) census: Arc<Census>,
    pub(super) budget: Budget,
    pub(super) state: StateDir,
    first_cert: Cert,
}

impl Bridge {
    /// Takes the state directory, making it and a first key if need be, and raises the process's
    /// limit on descriptors.
    pub fn open(state: &Path, options: ServerOptions) -> Result<Self, StateError> {
        let state = StateDir::new(state);
        Self::with_claim(state.claim()?, state.usage(), state, options)
    }

    pub(super) fn with_claim(
        mut claim: Claim,
        usage: UsageFile,
        state: StateDir,
        options: ServerOptions,
    ) -> Result<Self, StateError> {
        let (users, clerk) = Users::open(&state, usage)?;
        let metrics = Arc::new(Metrics::with_users(users.clone()));
        let listed = users.clone();
        claim.1.users_key = Box::new(move || listed.identity());
        let store = options.replay_store.as_deref();
        let doorkeeper = Doorkeeper::start(&state, claim, store, metrics.clone())?;
        let census = Arc::new(Census::new(raise_descriptor_limit()));
        let first_cert = state.newest_cert()?;
        Ok(Self(Arc::new(Shared {
            budget: Budget::new(&options),
            options,
            users,
            _clerk: clerk,
            doorkeeper,
            metrics,
            census,
            state,
            first_cert,
        })))
    }

    /// The options that a client needs, starting with the newest cert.
    pub fn client_args(&self) -> Vec<(String, String)> {
        let cert = self
            .0
            .state
            .newest_cert()
            .unwrap_or_else(|_| self.0.first_cert.clone());
        [
            vec![("cert".into(), cert.to_string())],
            self.0.options.wire.client_pairs(),
        ]
        .concat()
    }

    /// Writes `schlep_bridgeline.txt` for a bridge that listens on `address`, and returns the line.
    /// A wildcard address, which no client could dial, becomes `<ADDRESS>`.
    pub fn publish(&self, address: SocketAddr) -> Result<String, StateError> {
        self.publish_as(&address.into())
    }

    /// [`Self::publish`] for an address that may be a host name.
    pub fn publish_as(&self, address: &Target) -> Result<String, StateError> {
        let line = self.line(address);
        self.0.state.write_bridge_line(&line).map(|()| line)
    }

    pub(super) fn line(&self, address: &Target) -> String {
        let mut line = match address
            .socket_addr()
            .is_some_and(|a| a.ip().is_unspecified())
        {
            true => format!("Bridge schlep <ADDRESS>:{}", address.port()),
            false => format!("Bridge schlep {address}"),
        };
        line.extend(
            self.client_args()
                .iter()
                .map(|(key, value)| format!(" {key}={value}")),
        );
        line
    }

    /// Starts serving Prometheus metrics and the health check, if the options ask for them.
    pub async fn serve_metrics(&self) -> Result<(), ListenError> {
        let Some(port) = self.0.options.metrics else {
            return Ok(());
        };
        let ip = self.0.options.metrics_ip;
        let address = (ip.unwrap_or(Ipv4Addr::LOCALHOST.into()), port).into();
        let listener = listen(address)?;
        preflight::public_metrics(address);
        tokio::spawn(metrics::serve(
            listener,
            self.0.metrics.clone(),
            self.0.census.clone(),
        ));
        Ok(())
    }

    /// Accepts connections for ever. For each client that completes the handshake, `upstream` gets
    /// its address and gives the stream to forward to. With `mux=on`, it does so for each connection.
    /// Its future is dropped after 30 s, or sooner if a full bridge has no place for it.
    pub async fn serve<F, A>(
        &self,
        listener: TcpListener,
        upstream: impl Fn(SocketAddr) -> F + Send + Sync + 'static,
    ) where
        F: Future<Output = io::Result<A>> + Send + 'static,
        A: App,
    {
        let upstream = Arc::new(upstream);
        let _listening = self.0.metrics.health.listening();
        loop {
            // The kernel's queue is not fair, so newcomers wait there for the doorkeeper only if
            // the alternative is to be evicted before their turn.
            if self.0.census.is_cramped() {
                self.0.doorkeeper.ready().await;
            }
            self.0.census.room_to_accept().await;
            let (socket, peer) = match listener.accept().await {
                Ok(accepted) => accepted,
                Err(error) => {
                    self.recover(&error).await;
                    continue;
                }
            };
            let _ = socket.set_nodelay(true);
            let mut peer = SocketAddr::new(peer.ip().to_canonical(), peer.port());
            let mut stranger = self.stranger(socket, peer.ip(), Instant::now());
            let (bridge, upstream) = (self.clone(), upstream.clone());
            tokio::spawn(async move {
                let Shared {
                    options,
                    census,
                    metrics,
                    ..
                } = &*bridge.0;
                if options.balancers.include(peer.ip()) {
                    match stranger.introduce(peer, census, metrics).await {
                        Ok(Some(client)) => peer = client,
                        Ok(None) => return stranger.hold(options.wire.close_every).await,
                        Err(_) => return,
                    }
                }
                let Some((mut caller, rest)) = bridge.screen(&mut stranger, peer.ip()).await else {
                    return;
                };
                caller.may_mux = !options.refuse_mux;
                let socket = stranger.into_socket();
                // Boxed, so that the task of a probe stays small.
                Box::pin(async move {
                    if let Some(link) = bridge.admit(caller, rest, socket, peer.ip(), None).await {
                        bridge.forward(link, peer, || upstream(peer)).await;
                    }
                })
                .await;
            });
        }
    }

    /// Runs the bridge's side of one connection. On TCP, set `TCP_NODELAY` first. Only
    /// [`Self::serve`] reads a PROXY header.
    ///
    /// For a probe this returns only when the peer closes, so give each call a task of its own and
    /// no timeout: dropping it would close the socket, which tells the prober something.
    pub async fn accept(&self, socket: impl Socket) -> io::Result<Link> {
        self.accept_unnamed(socket, None).await
    }

    /// [`Self::accept`], with the caller's own schedule for the writes of the bridge. Its time
    /// counts from the client's hello.
    pub async fn accept_with_schedule(
        &self,
        socket: impl Socket,
        schedule: Box<dyn Schedule>,
    ) -> io::Result<Link> {
        self.accept_unnamed(socket, Some(schedule)).await
    }

    async fn accept_unnamed(
        &self,
        socket: impl Socket,
        schedule: Option<Box<dyn Schedule>>,
    ) -> io::Result<Link> {
        let peer = Ipv4Addr::UNSPECIFIED.into();
        self.0.census.room_to_accept().await;
        let mut stranger = self.stranger(socket, peer, Instant::now());
        let link = async {
            let (caller, rest) = self.screen(&mut stranger, peer).await?;
            self.admit(caller, rest, stranger.into_socket(), peer, schedule)
                .await
        };
        link.await.ok_or_else(|| {
            io::Error::new(
                io::ErrorKind::ConnectionAborted,
                "the peer completed no handshake",
            )
        })
    }

    fn stranger<S: Socket>(&self, socket: S, peer: IpAddr, last_arrival: Instant) -> Stranger<S> {
        Stranger::new(
            socket,
            self.0.census.hold(peer),
            self.0.options.wire.idle_timeout,
            last_arrival,
        )
    }

    /// A caller and the bytes after its hello. Any other stranger is held until it is gone.
    async fn screen<S: Socket>(
        &self,
        stranger: &mut Stranger<S>,
        peer: IpAddr,
    ) -> Option<(Box<Caller>, Vec<u8>)> {
        let Shared {
            options,
            doorkeeper,
            metrics,
            ..
        } = &*self.0;
        let close_every = options.wire.close_every;
        let screened = stranger.screen(peer, close_every, doorkeeper, metrics);
        if let Some(caller) = screened.await.ok()? {
            return Some(caller);
        }
        stranger.hold(close_every).await;
        None
    }

    async fn admit<S: Socket>(
        &self,
        caller: Box<Caller>,
        rest: Vec<u8>,
        socket: S,
        peer: IpAddr,
        schedule: Option<Box<dyn Schedule>>,
    ) -> Option<Link> {
        let link = self.start_session(*caller, rest, socket, peer, schedule);
        let link = link.established().await;
        self.0.metrics.count(match link {
            Ok(_) => Outcome::Established,
            Err(
                SessionError::NoAnswer
                | SessionError::HungUp
                | SessionError::Truncated
                | SessionError::Idle
                | SessionError::Aborted,
            ) => Outcome::Unfinished,
            Err(SessionError::OverBudget { .. }) => Outcome::OverBudget,
            Err(SessionError::Full) => Outcome::Full,
            Err(_) => Outcome::Refused,
        });
        link.ok()
    }

    /// `None` for a caller whose terms the session is going to refuse anyway.
    fn find_room(
        &self,
        caller: &Caller,
        peer: IpAddr,
    ) -> Result<Option<(Place, Option<Share>)>, SessionError> {
        let Some(shape) = caller.shape(&self.0.options.wire) else {
            return Ok(None);
        };
        let share = self.0.budget.claim(source(peer), &shape)?;
        let place = self.0.census.enter(peer).ok_or(SessionError::Full)?;
        Ok(Some((place, share)))
    }

    fn start_session<S: Socket>(
        &self,
        mut caller: Caller,
        mut rest: Vec<u8>,
        socket: S,
        peer: IpAddr,
        schedule: Option<Box<dyn Schedule>>,
    ) -> Link {
        let room = self.find_room(&caller, peer).unwrap_or_else(|refusal| {
            log::warn!(
                "refused a client for lack of max-padding or of descriptors, and told it: {refusal}"
            );
            caller.refusal = Some(refusal);
            None
        });
        let admitted = room.is_some();
        // A refusal must not take the place of a session.
        let (mut place, share) = room.unwrap_or_else(|| (self.0.census.hold(peer), None));
        let account = caller.user().map(|user| self.0.users.account(user));
        caller.user_rate = account.as_ref().and_then(|account| account.outbound.rate());
        let mut session = Session::bridge(caller, &self.0.options.wire, Time::ZERO, os_rng());
        if let Some(schedule) = schedule {
            session.set_schedule(schedule);
        }
        let (mut driver, handle) = Driver::new(session, socket);
        driver.receive(&mut rest);
        driver.metrics = Some(self.0.metrics.clone());
        let bridge = self.clone();
        driver.keeper = Some(Box::new(move |socket, last_arrival| {
            let mut stranger = bridge.stranger(socket, peer, last_arrival);
            tokio::spawn(async move { stranger.hold(None).await });
        }));
        let metrics = self.0.metrics.clone();
        // Boxed, so that other sessions do not pay for them.
        let share = share.map(Box::new);
        let dismissed = account.clone().map(|account| Box::pin(account.closed()));
        tokio::spawn(async move {
            tokio::select! {
                biased;
                Some(()) = OptionFuture::from(dismissed) => {}
                _ = async move {
                    let parting = driver.run().await;
                    drop(share);
                    OptionFuture::from(parting).await
                } => {}
                _ = &mut place.evicted => metrics.note_displaced(admitted.into()),
            }
            drop(place);
        });
        Link(meter(handle, account))
    }

    async fn forward<F, A>(&self, link: Link, peer: SocketAddr, upstream: impl Fn() -> F)
    where
        F: Future<Output = io::Result<A>> + Send + 'static,
        A: App,
    {
        let dial = || self.clone().dial(peer, upstream());
        let enter = || self.0.census.enter_stream(peer.ip());
        // A dial that outlives its session needs a place of its own. Only a full bridge cancels it,
        // since a library's socket would close as cleanly as at the end of an empty stream.
        let no_place = async {
            link.closed().await;
            OptionFuture::from(enter().as_mut().map(|place| &mut place.evicted)).await
        };
        let dialled = tokio::select! {
            biased;
            dialled = dial() => dialled,
            _ = no_place => return,
        };
        match dialled {
            Ok(first) if link.is_mux() => {
                Box::pin(mux::serve(link, first, enter, dial, self.0.metrics.clone())).await;
            }
            dialled => drop(link.attach(dialled)),
        }
    }

    async fn dial<A: App>(
        self,
        peer: SocketAddr,
        upstream: impl Future<Output = io::Result<A>>,
    ) -> Attachment {
        self.0.census.room_to_dial().await;
        let dialled = tokio::time::timeout(UPSTREAM_TIMEOUT, upstream).await;
        match dialled.unwrap_or_else(|elapsed| Err(elapsed.into())) {
            Ok(app) => {
                log::debug!("forwarding a session from {}", Scrubbed(peer));
                Ok(Box::new(app))
            }
            Err(error) => {
                log::warn!("a client connected, but the upstream is unreachable: {error}");
                self.0.metrics.note_upstream_failure();
                Err(SessionError::UpstreamDown)
            }
        }
    }

    /// No error ends the accept loop, and none may make it spin.
    async fn recover(&self, error: &io::Error) {
        use io::ErrorKind::{ConnectionAborted, ConnectionReset, Interrupted};
        if matches!(
            error.kind(),
            ConnectionAborted | ConnectionReset | Interrupted
        ) {
            return;
        }
        let pause = if self.0.census.evict_one() {
            1
        } else {
            log::warn!(
                "cannot accept a connection: {error}; if this lasts, raise the limit on open files"
            );
            50
        };
        tokio::time::sleep(Duration::from_millis(pause)).await;
    }
}

#[cfg(test)]
mod tests {
    use std::future::pending;

    use tokio::net::TcpStream;
    use tokio::time::{sleep, timeout};

    use super::*;
    use crate::net::driver::tests::{options, seconds};
    use crate::shape::Shape;

    #[tokio::test(start_paused = true)]
    async fn dial_that_outlives_its_session_is_counted_and_can_be_displaced() {
        let state = tempfile::tempdir().unwrap();
        let mut bridge = Bridge::open(state.path(), ServerOptions::default()).unwrap();
        let census = Arc::new(Census::new(48 + 600));
        Arc::get_mut(&mut bridge.0).unwrap().census = census.clone();
        let peer = SocketAddr::from(([192, 0, 2, 1], 1));
        let _others: Vec<_> = (1..300).map(|_| census.enter(peer.ip())).collect();

        let session = Session::client(&options(Shape::Off), 0, os_rng());
        let (driver, handle) = Driver::new(session, tokio::io::duplex(1).0);
        drop(driver);
        let hanging = pending::<io::Result<TcpStream>>;
        let dial = tokio::spawn(async move { bridge.forward(Link(handle), peer, hanging).await });
        sleep(seconds(10)).await;
        assert!(!dial.is_finished() && census.enter(peer.ip()).is_none());

        let newcomer = census.enter([192, 0, 2, 2].into());
        assert!(newcomer.is_some());
        timeout(seconds(1), dial).await.unwrap().unwrap();
    }
}
