//! A UDP bridge: gives each flow of each tunnel a socket of its own towards the upstream.

use std::convert::Infallible;
use std::io::{self, ErrorKind};
use std::net::SocketAddr;
use std::path::Path;

use mio::net::UdpSocket;

use super::entropy::SystemRng;
use super::flows::Flows;
use super::lobby::Lobby;
use super::peer::Peer;
use super::port::{self, Port};
use super::reactor::{BATCH, BUFFER, Reactor};
use super::report::DropReport;
use super::upstream::Upstream;
use crate::net::metrics::{Metrics, Outcome};
use crate::net::users::REVIEW_PERIOD;
use crate::net::{Bridge, ListenError, Target, raise_descriptor_limit};
use crate::options::ServerOptions;
use crate::session::datagram::{Knock, MAX_SESSIONS, Switchboard, TunnelId, check_options};
use crate::session::fair::source;
use crate::shape::Time;
use crate::state::{StateDir, StateError};

const WIRE: u32 = 1;
const MAX_FLOWS: usize = 8192;
/// For the port, the state directory and the metrics.
const SPARE_DESCRIPTORS: usize = 48;

/// A bridge for datagrams. It can share its state directory, and so its certs, with a [`Bridge`].
pub struct UdpBridge {
    bridge: Bridge,
    board: Switchboard<Peer>,
}

impl UdpBridge {
    /// Takes the state directory, making it and a first key if need be.
    pub fn open(state: &Path, mut options: ServerOptions) -> Result<Self, StateError> {
        for warning in check_options(&options.wire)? {
            log::warn!("{warning}");
        }
        if options.balancers.are_named() {
            log::warn!("ignoring proxy-protocol, which applies only without --udp");
        }
        // Keeps it out of the Bridge line.
        options.wire.close_every = None;
        let state = StateDir::new(state);
        let mut board = Switchboard::new(options.wire.clone(), SystemRng)?;
        let bridge = Bridge::with_claim(state.claim_for_udp()?, state.udp_usage(), state, options)?;
        board.share(bridge.0.budget.clone(), |peer: Peer| {
            source(peer.address.ip())
        });
        Ok(Self { bridge, board })
    }

    /// As [`Bridge::publish`]. If a stream bridge uses the directory, the file stays that bridge's.
    pub fn publish(&self, address: SocketAddr) -> Result<String, StateError> {
        self.publish_as(&address.into())
    }

    /// As [`Bridge::publish_as`].
    pub fn publish_as(&self, address: &Target) -> Result<String, StateError> {
        match self.bridge.0.state.has_served_streams() {
            true => Ok(self.bridge.line(address)),
            false => self.bridge.publish_as(address),
        }
    }

    /// As [`Bridge::serve_metrics`].
    pub async fn serve_metrics(&self) -> Result<(), ListenError> {
        self.bridge.serve_metrics().await
    }

    /// Forwards the clients on `port` to `upstream`. It returns only if the system fails.
    pub async fn serve(self, port: Port, upstream: SocketAddr) -> io::Result<Infallible> {
        self.serve_target(port, upstream.into()).await
    }

    /// [`Self::serve`] for an upstream that may be a host name, which it follows to new addresses.
    pub async fn serve_target(self, mut port: Port, upstream: Target) -> io::Result<Infallible> {
        let upstream = Upstream::follow(upstream).await;
        let descriptors = raise_descriptor_limit().saturating_sub(SPARE_DESCRIPTORS);
        let flows = Flows::new(descriptors.clamp(8, MAX_FLOWS), &self.bridge.0.options.wire);
        Reactor::run(move |reactor| {
            reactor.watch(&mut port.socket, WIRE)?;
            let exchange = Exchange {
                bridge: self.bridge,
                board: self.board,
                lobby: Lobby::new(reactor.waker.clone()),
                reactor,
                port,
                upstream,
                flows,
                report: DropReport::default(),
                next_review: Time::ZERO,
            };
            exchange.run()
        })
        .await
    }
}

struct Exchange {
    bridge: Bridge,
    board: Switchboard<Peer>,
    lobby: Lobby,
    reactor: Reactor,
    port: Port,
    upstream: Upstream,
    /// Kept by tunnel, so the upstream sees the same port after a client has moved.
    flows: Flows<(TunnelId, u32), UdpSocket>,
    report: DropReport,
    /// When to look for sessions of users who are no longer let in.
    next_review: Time,
}

impl Exchange {
    fn run(mut self) -> io::Result<Infallible> {
        let (mut buffer, mut ready) = (vec![0; BUFFER], Vec::new());
        loop {
            let deadlines = self
                .board
                .deadline()
                .into_iter()
                .chain(self.flows.deadline());
            self.reactor.wait(deadlines.min(), &mut ready)?;
            if self.upstream.has_moved() {
                self.flows.clear();
            }
            self.review();
            for &id in &ready {
                let now = self.write();
                let dry = match id {
                    WIRE => self.read_wire(now, &mut buffer),
                    id => self.read_upstream(now, id, &mut buffer),
                };
                if !dry {
                    self.reactor.again(id);
                }
            }
            let now = self.write();
            for (from, knock, followers) in self.lobby.verdicts() {
                if let Some(knock) = knock {
                    self.board.admit(now, from, knock);
                }
                // Never to the lobby, or a flood would take back each place as it came free.
                for datagram in followers {
                    self.offer(now, from, &datagram);
                }
            }
            self.flows.sweep(now);
            self.account(now);
        }
    }

    fn review(&mut self) {
        let (now, users) = (self.reactor.now(), &self.bridge.0.users);
        if now >= self.next_review {
            self.next_review = now + REVIEW_PERIOD;
            self.board.dismiss(|user| !users.account(user).is_open());
        }
    }

    /// Sends what is due, and returns the time.
    fn write(&mut self) -> Time {
        let (now, metrics) = (self.reactor.now(), &self.bridge.0.metrics);
        self.board.write(now, transmit(&self.port, metrics));
        now
    }

    /// Returns whether the socket has been read dry.
    fn read_wire(&mut self, now: Time, buffer: &mut [u8]) -> bool {
        for _ in 0..BATCH {
            match self.port.receive(buffer) {
                Ok((len, from)) => self.receive(now, from, &buffer[..len]),
                Err(error) if error.kind() == ErrorKind::WouldBlock => return true,
                // Windows reports ICMP errors here.
                Err(_) => {}
            }
        }
        false
    }

    fn receive(&mut self, now: Time, from: Peer, datagram: &[u8]) {
        if !self.offer(now, from, datagram)
            && !self.lobby.follow(from, datagram)
            && datagram.len() >= Knock::MIN_LEN
        {
            let doorkeeper = &self.bridge.0.doorkeeper;
            self.lobby
                .enter(doorkeeper, from, datagram, || self.board.ticket(from));
        }
    }

    /// Returns whether the datagram belongs to a session.
    fn offer(&mut self, now: Time, from: Peer, datagram: &[u8]) -> bool {
        let (metrics, users) = (&self.bridge.0.metrics, &self.bridge.0.users);
        let known =
            self.board
                .receive(now, from, datagram, |tunnel, flow, message| {
                    if let Some(account) = tunnel.user().map(|user| users.account(user)) {
                        if !account.inbound.has_room() {
                            return;
                        }
                        account.inbound.charge(message.len());
                    }
                    let open =
                        |id| {
                            let dialled = self.upstream.address().and_then(port::dial).and_then(
                                |mut socket| self.reactor.watch(&mut socket, id).map(|()| socket),
                            );
                            dialled
                                .map_err(|error| upstream_failed(metrics, &error))
                                .ok()
                        };
                    let found = self.flows.find_or_open(
                        now,
                        (source(from.address.ip()), (tunnel, flow)),
                        |key| key.0,
                        open,
                    );
                    match found.map(|(_, socket)| port::send(socket, message)) {
                        Some(Err(error)) if error.kind() != ErrorKind::WouldBlock => {
                            upstream_failed(metrics, &error);
                        }
                        _ => {}
                    }
                    metrics.received.add(0, message.len());
                });
        if known {
            metrics.received.add(datagram.len(), 0);
        }
        known
    }

    fn read_upstream(&mut self, now: Time, id: u32, buffer: &mut [u8]) -> bool {
        let (Some(flow), metrics) = (self.flows.get(id), &self.bridge.0.metrics) else {
            return true;
        };
        let user = flow.key.0.user();
        let account = user.map(|user| self.bridge.0.users.account(user));
        let lane = account.as_ref().map(|account| &account.outbound);
        for _ in 0..BATCH {
            match flow.value.recv(buffer) {
                Ok(_) if lane.is_some_and(|lane| !lane.has_room()) => {}
                Ok(len) => {
                    let transmit = transmit(&self.port, metrics);
                    // An upstream that talks to a client who has left must not keep the flow.
                    if self.board.send(now, flow.key, &buffer[..len], transmit) {
                        flow.last_used = now;
                        metrics.sent.add(0, len);
                        lane.and_then(|lane| lane.charge(len));
                    }
                }
                Err(error) if error.kind() == ErrorKind::WouldBlock => return true,
                Err(error) => upstream_failed(metrics, &error),
            }
        }
        false
    }

    fn account(&mut self, now: Time) {
        let (shared, tally) = (&self.bridge.0, self.board.take_tally());
        shared.metrics.set_datagram_sessions(self.board.sessions());
        shared.metrics.note_displaced(tally.displaced);
        for (outcome, count) in [
            (Outcome::Established, tally.established),
            (Outcome::Refused, tally.refused),
            (Outcome::OverBudget, tally.over_budget),
            (Outcome::Full, tally.turned_away),
            (Outcome::Unfinished, tally.unfinished),
        ] {
            (0..count).for_each(|_| shared.metrics.count(outcome));
        }
        if tally.turned_away > 0 {
            log::warn!(
                "ignored a client, because {MAX_SESSIONS} sessions are open and its address has its share"
            );
        }
        shared.metrics.note_drops(tally.drops);
        self.report.add(now, tally.drops);
    }
}

fn transmit(port: &Port, metrics: &Metrics) -> impl FnMut(Peer, &[u8]) {
    move |to, datagram| {
        metrics.sent.add(datagram.len(), 0);
        port.send(to, datagram);
    }
}

fn upstream_failed(metrics: &Metrics, error: &io::Error) {
    log::warn!("a client sent a message, but the upstream is unreachable: {error}");
    metrics.note_upstream_failure();
}
