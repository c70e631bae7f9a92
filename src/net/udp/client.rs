//! A UDP client: carries each local sender as a flow of one tunnel.

use std::convert::Infallible;
use std::io::{self, ErrorKind};
use std::net::SocketAddr;
use std::sync::Arc;
use std::time::Duration;

use mio::net::UdpSocket;

use super::destination::{Destination, Move};
use super::entropy::SystemRng;
use super::flows::Flows;
use super::peer::Peer;
use super::port::{self, Port};
use super::reactor::{BATCH, BUFFER, Reactor};
use super::report::DropReport;
use crate::net::DialError;
use crate::net::roster::Roster;
use crate::options::{ClientOptions, OptionError};
use crate::session::SessionError;
use crate::session::datagram::{Client, check_options};
use crate::shape::Time;
use crate::state::unix_time;

const WIRE: u32 = 1;
const LOCAL: u32 = 2;
const MAX_SENDERS: usize = 4096;
/// How often a busy client makes sure that its bridge is still listed.
const REVIEW: Duration = Duration::from_millis(250);
/// The handshakes that a check tries, unless `handshake-timeout` bounds it.
const CHECK_ATTEMPTS: u64 = 3;

/// Why a check of a UDP bridge failed.
#[derive(Debug, thiserror::Error)]
#[non_exhaustive]
pub enum CheckError {
    /// This host cannot send to the bridge.
    #[error(
        "cannot reach the bridge's address: {0}; check the address and this computer's network"
    )]
    Route(#[from] io::Error),
    /// The bridge's host says that the port is closed.
    #[error(
        "nothing listens on that UDP port; check the port, and that the bridge runs with --udp"
    )]
    Refused,
    /// The handshake failed.
    #[error(transparent)]
    Session(#[from] SessionError),
}

/// The client's end of a UDP tunnel.
pub struct UdpClient {
    client: Client,
    options: ClientOptions,
    destination: Destination,
    /// Whether `destination` has been told that the latest attempt worked.
    confirmed: bool,
    /// The socket of the latest attempt, if one could be made, and that attempt's number.
    socket: Option<UdpSocket>,
    dialled: u64,
    /// The latest failure of a socket. Anyone can forge ICMP, so it changes nothing on the wire once
    /// a bridge has answered. Before that, it only ends the wait for one that has an alternative.
    trouble: Option<io::Error>,
    wire: Vec<u8>,
}

impl UdpClient {
    /// A client of the bridge at `addresses`, which it tries in turn until one works.
    pub fn new(addresses: Vec<SocketAddr>, options: &ClientOptions) -> Result<Self, OptionError> {
        for warning in check_options(&options.wire)? {
            log::warn!("{warning}");
        }
        Self::towards(Destination::fixed(addresses), options)
    }

    /// A client of whichever bridge in `roster` works. Call it inside a runtime.
    pub(crate) fn among(roster: Arc<Roster>) -> Result<Self, OptionError> {
        let first = roster.choose(&[]).ok_or(OptionError::MissingCert)?.route;
        Self::towards(Destination::among(roster, first.clone()), &first.options)
    }

    fn towards(destination: Destination, options: &ClientOptions) -> Result<Self, OptionError> {
        Ok(Self {
            client: Client::new(options.clone(), SystemRng)?,
            options: options.clone(),
            destination,
            confirmed: false,
            socket: None,
            dialled: 0,
            trouble: None,
            wire: Vec::new(),
        })
    }

    /// Carries what is sent to `port`, and returns each reply to its sender. It returns only if the
    /// system fails.
    pub async fn serve(self, port: Port) -> io::Result<Infallible> {
        Reactor::run(move |reactor| self.relay(reactor, port)).await
    }

    /// Completes one handshake with the bridge.
    pub async fn check(self) -> Result<(), CheckError> {
        Reactor::run(move |reactor| Ok(self.shake_hands(reactor))).await?
    }

    fn relay(mut self, mut reactor: Reactor, mut port: Port) -> io::Result<Infallible> {
        reactor.watch(&mut port.socket, LOCAL)?;
        let mut senders = Flows::<Peer, ()>::new(MAX_SENDERS, &self.options.wire);
        let (mut buffer, mut ready) = (vec![0; BUFFER], Vec::new());
        let (mut report, mut next_review) = (DropReport::default(), Time::ZERO);
        loop {
            let deadlines = self.client.deadline().into_iter().chain(senders.deadline());
            reactor.wait(deadlines.min(), &mut ready)?;
            let now = reactor.now();
            if now >= next_review {
                next_review = now + REVIEW;
                if let Some(change) = self.destination.review() {
                    self.follow(now, change);
                }
            }
            for &id in &ready {
                let now = reactor.now();
                let dry = match id {
                    LOCAL => self.read_senders(&reactor, &port, &mut senders, &mut buffer),
                    _ => self.read_wire(now, &mut buffer, |flow, message| {
                        if let Some(sender) = senders.get(flow) {
                            sender.last_used = now;
                            port.send(sender.key, message);
                        }
                    }),
                };
                if !dry {
                    reactor.again(id);
                }
            }
            let now = reactor.now();
            self.finish_lookup(&reactor);
            self.write(&reactor, now);
            senders.sweep(now);
            report.add(now, self.client.take_drops());
            if let Some(error) = self.failure(now) {
                log::warn!("{error}");
            }
        }
    }

    fn shake_hands(mut self, mut reactor: Reactor) -> Result<(), CheckError> {
        let attempts = self.options.handshake_timeout.map_or(CHECK_ATTEMPTS, |_| 1);
        let (mut buffer, mut ready) = (vec![0; BUFFER], Vec::new());
        self.client.wake(reactor.now());
        while !self.client.is_established() {
            reactor.wait(self.client.deadline(), &mut ready)?;
            if !self.read_wire(reactor.now(), &mut buffer, |_, _| {}) {
                reactor.again(WIRE);
            }
            self.write(&reactor, reactor.now());
            if self.destination.len() <= 1
                && let Some(trouble) = self.trouble.take()
            {
                return Err(explain(trouble));
            }
            match self.failure(reactor.now()) {
                Some(CheckError::Session(error)) if error != SessionError::NoAnswer => {
                    return Err(error.into());
                }
                Some(error)
                    if self.client.attempts() >= attempts.max(self.destination.len() as u64)
                        || self.client.deadline().is_none() =>
                {
                    return Err(error);
                }
                _ => {}
            }
        }
        Ok(())
    }

    /// Returns whether the socket has been read dry.
    fn read_senders(
        &mut self,
        reactor: &Reactor,
        port: &Port,
        senders: &mut Flows<Peer, ()>,
        buffer: &mut [u8],
    ) -> bool {
        let now = reactor.now();
        for _ in 0..BATCH {
            match port.receive(buffer) {
                Ok((len, from)) => {
                    if let Some((flow, ())) =
                        senders.find_or_open(now, (from.address.ip(), from), |_| (), |_| Some(()))
                    {
                        self.destination.note_message();
                        self.client.send(now, flow, &buffer[..len]);
                        self.write(reactor, now);
                    }
                }
                Err(error) if error.kind() == ErrorKind::WouldBlock => return true,
                // Windows reports ICMP errors here.
                Err(_) => {}
            }
        }
        false
    }

    fn read_wire(
        &mut self,
        now: Time,
        buffer: &mut [u8],
        mut deliver: impl FnMut(u32, &[u8]),
    ) -> bool {
        for _ in 0..BATCH {
            match self.socket.as_ref().map(|socket| socket.recv(buffer)) {
                Some(Ok(len)) => self.client.receive(now, &buffer[..len], &mut deliver),
                Some(Err(error)) if error.kind() != ErrorKind::WouldBlock => {
                    self.trouble = Some(error);
                }
                _ => return true,
            }
        }
        false
    }

    fn write(&mut self, reactor: &Reactor, now: Time) {
        while self.client.write(now, unix_time, &mut self.wire) {
            if self.dialled != self.client.attempts() {
                (self.dialled, self.confirmed) = (self.client.attempts(), false);
                let address = self.destination.address(&reactor.waker);
                let dialled = address.map(|address| dial(reactor, address)).transpose();
                self.trouble = None;
                self.socket = dialled
                    .map_err(|error| self.trouble = Some(error))
                    .ok()
                    .flatten();
            }
            match self
                .socket
                .as_ref()
                .map(|socket| port::send(socket, &self.wire))
            {
                Some(Err(error)) if error.kind() != ErrorKind::WouldBlock => {
                    self.trouble = Some(error);
                }
                _ => {}
            }
        }
    }

    fn finish_lookup(&mut self, reactor: &Reactor) {
        match self.destination.take_lookup() {
            Some(Ok(())) => self.client.repeat(reactor.now()),
            Some(Err(error)) => {
                self.trouble = Some(io::Error::other(DialError::Lookup(error)));
                if self.client.deadline().is_some() {
                    self.destination.retry_lookup(&reactor.waker);
                }
            }
            None => {}
        }
    }

    /// Why the latest handshake failed, once. The next then goes elsewhere, if it can.
    fn failure(&mut self, now: Time) -> Option<CheckError> {
        if self.client.is_established() {
            self.trouble = None;
            if !std::mem::replace(&mut self.confirmed, true) {
                self.destination.worked();
            }
        }
        let hopeless = self.trouble.is_some()
            && self.client.is_unanswered()
            && self.destination.has_alternative();
        let error = self
            .client
            .take_error()
            .or(hopeless.then_some(SessionError::NoAnswer))?;
        let change = self.destination.failed();
        self.follow(now, change);
        Some(match (error, self.trouble.take()) {
            (SessionError::NoAnswer, Some(trouble)) => explain(trouble),
            (error, _) => error.into(),
        })
    }

    fn follow(&mut self, now: Time, Move { route, promising }: Move) {
        if let Some(Err(error)) = route.map(|route| self.client.redirect(&route.options)) {
            log::warn!("{error}");
        }
        if promising {
            self.client.restart(now);
        }
    }
}

fn dial(reactor: &Reactor, address: SocketAddr) -> io::Result<UdpSocket> {
    let mut socket = port::dial(address)?;
    reactor.watch(&mut socket, WIRE).map(|()| socket)
}

fn explain(trouble: io::Error) -> CheckError {
    match trouble.kind() {
        ErrorKind::ConnectionRefused | ErrorKind::ConnectionReset => CheckError::Refused,
        _ => trouble.into(),
    }
}
