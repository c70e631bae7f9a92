//! A connection that has no session: read everything, say nothing, and close when the peer does.

use std::future::{pending, poll_fn};
use std::net::{IpAddr, SocketAddr};
use std::num::NonZeroU64;
use std::sync::Arc;
use std::time::Duration;

use tokio::io::AsyncWriteExt;
use tokio::sync::oneshot;
use tokio::time::Instant;

use super::census::{Census, Place};
use super::doorkeeper::{Door, Doorkeeper};
use super::proxy_header::{self, Header};
use crate::net::Socket;
use crate::net::buffer::Buffer;
use crate::net::metrics::{Metrics, Outcome};
use crate::session::{Caller, Screening, screen};
use crate::state::unix_time;

/// What is kept of a connection's first bytes while the doorkeeper looks at them.
const KEPT: usize = 2048;
/// The same for an authentic opening, while the replay store is asked about it.
const KEPT_OF_CALLER: usize = 256 * 1024;
const READ_SIZE: usize = 64 * 1024;

pub(crate) struct Stranger<S> {
    socket: S,
    held: Place,
    idle_timeout: Option<Duration>,
    last_arrival: Instant,
    received: u64,
    kept: Vec<u8>,
}

/// The peer has closed, or the socket was evicted or idle for too long.
pub(crate) struct Gone;

enum Verdict {
    NeedMore(usize),
    /// Authentic, and fresh if the receiver says so.
    Caller(Box<Caller>, oneshot::Receiver<bool>),
    Ignore,
}

impl<S: Socket> Stranger<S> {
    pub(crate) fn new(
        socket: S,
        held: Place,
        idle_timeout: Option<Duration>,
        last_arrival: Instant,
    ) -> Self {
        Self {
            socket,
            held,
            idle_timeout,
            last_arrival,
            received: 0,
            kept: Vec::new(),
        }
    }

    /// Gives up the place among the held sockets.
    pub(crate) fn into_socket(self) -> S {
        self.socket
    }

    /// Reads the PROXY header of a load balancer at `peer`, and from then on counts as the client
    /// that it names. `None` is a bad header.
    pub(crate) async fn introduce(
        &mut self,
        peer: SocketAddr,
        census: &Arc<Census>,
        metrics: &Metrics,
    ) -> Result<Option<SocketAddr>, Gone> {
        loop {
            let read = self.read(KEPT).await;
            read.inspect_err(|_| metrics.count(Outcome::Short))?;
            match proxy_header::parse(&self.kept) {
                Header::Partial => {}
                Header::Bad => {
                    log::warn!(
                        "ignored a connection without a valid PROXY header; give the load balancer \
                         send-proxy-v2, or remove proxy-protocol=on"
                    );
                    metrics.count(Outcome::BadHeader);
                    return Ok(None);
                }
                Header::Whole(len, client) => {
                    let client = client.unwrap_or(peer);
                    self.kept.drain(..len);
                    self.received -= len as u64;
                    self.held = census.hold(client.ip());
                    return Ok(Some(client));
                }
            }
        }
    }

    /// Reads until the first bytes are judged. A caller comes with the bytes after its hello.
    pub(crate) async fn screen(
        &mut self,
        peer: IpAddr,
        doorkeeper: &Doorkeeper,
        metrics: &Metrics,
    ) -> Result<Option<(Box<Caller>, Vec<u8>)>, Gone> {
        let mut needed = Screening::FIRST_LOOK;
        let (caller, mut is_fresh) = loop {
            while self.kept.len() < needed {
                let read = self.read(KEPT).await;
                read.inspect_err(|_| metrics.count(Outcome::Short))?;
            }
            let seen = self.kept[..self.kept.len().min(Screening::LIMIT)].to_vec();
            // Boxed, so that a held probe does not go on paying for it.
            let mut verdict = Box::pin(doorkeeper.ask(peer, move |door| judge(door, &seen)));
            let verdict = loop {
                tokio::select! {
                    biased;
                    verdict = &mut verdict => break verdict,
                    read = self.read(KEPT) => read.inspect_err(|_| metrics.count(Outcome::Short))?,
                }
            };
            match verdict {
                Some(Verdict::NeedMore(more)) => needed = more,
                Some(Verdict::Caller(caller, is_fresh)) => break (caller, is_fresh),
                Some(Verdict::Ignore) | None => return Ok(None),
            }
        };
        // Reading never pauses here, even if the opening must be given up for that. Or a FIN after
        // a long replay would be answered later than one after garbage, by a trip to the store.
        while self.kept.len() < KEPT_OF_CALLER {
            tokio::select! {
                biased;
                is_fresh = &mut is_fresh => {
                    let rest = std::mem::take(&mut self.kept).split_off(caller.consumed());
                    return Ok((is_fresh == Ok(true)).then_some((caller, rest)));
                }
                read = self.read(KEPT_OF_CALLER) => read?,
            }
        }
        Ok(None)
    }

    /// Discards whatever arrives, for as long as the peer likes. With `close_every`, the bridge
    /// sends its FIN at that byte, where any failure of a hello has shown.
    pub(crate) async fn hold(&mut self, mut close_every: Option<NonZeroU64>) {
        self.kept = Vec::new();
        loop {
            if close_every
                .take_if(|every| self.received >= every.get())
                .is_some()
            {
                let _ = self.socket.shutdown().await;
            }
            if self.read(0).await.is_err() {
                return;
            }
            tokio::task::yield_now().await;
        }
    }

    /// Reads once, as far as `keep` kept bytes in all. With 0 it keeps nothing.
    async fn read(&mut self, keep: usize) -> Result<(), Gone> {
        let limit = match keep {
            0 => READ_SIZE,
            _ => READ_SIZE.min(keep - self.kept.len()),
        };
        let arrival = poll_fn(|cx| {
            let mut buffer = Buffer::default();
            let outcome = buffer.poll_fill(cx, &mut self.socket, limit);
            if keep > 0 {
                self.kept.extend_from_slice(buffer.contents());
            }
            buffer.clear();
            buffer.park();
            outcome
        });
        let idle_at = self.idle_timeout.map(|timeout| self.last_arrival + timeout);
        let idle = async {
            match idle_at {
                Some(deadline) => Box::pin(tokio::time::sleep_until(deadline)).await,
                None => pending().await,
            }
        };
        let len = tokio::select! {
            biased;
            _ = &mut self.held.evicted => 0,
            arrived = arrival, if limit > 0 => arrived.unwrap_or(0),
            () = idle => 0,
        };
        self.received += len as u64;
        self.last_arrival = Instant::now();
        if len > 0 { Ok(()) } else { Err(Gone) }
    }
}

fn judge(door: &mut Door, bytes: &[u8]) -> Verdict {
    match screen(door.identities(), bytes, unix_time()) {
        Screening::NeedMore(needed) => return Verdict::NeedMore(needed),
        Screening::Caller(caller) => {
            let (verdict, is_fresh) = oneshot::channel();
            door.admit(caller.ticket(), |fresh| _ = verdict.send(fresh));
            return Verdict::Caller(caller, is_fresh);
        }
        Screening::Stale(ticket) => door.note_stale(ticket),
        Screening::Garbage => door.note_garbage(),
    }
    Verdict::Ignore
}
