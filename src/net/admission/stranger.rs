//! A connection that has no session: read everything, say nothing, and close when the peer does.

use std::future::{pending, poll_fn};
use std::net::IpAddr;
use std::num::NonZeroU64;
use std::time::Duration;

use tokio::io::AsyncWriteExt;
use tokio::time::Instant;

use super::census::Place;
use super::doorkeeper::{Door, Doorkeeper};
use crate::net::Socket;
use crate::net::buffer::Buffer;
use crate::net::metrics::{Metrics, Outcome};
use crate::session::{Caller, Screening, screen};
use crate::state::unix_time;

/// What is kept of a connection's first bytes while the doorkeeper looks at them.
const KEPT: usize = 2048;
const DISCARD_SIZE: usize = 64 * 1024;

pub(crate) struct Stranger<S> {
    socket: S,
    held: Place,
    idle_timeout: Option<Duration>,
    last_arrival: Instant,
    received: u64,
}

/// The peer has closed, or the socket was evicted or idle for too long.
pub(crate) struct Gone;

enum Verdict {
    NeedMore(usize),
    Admit(Box<Caller>),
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
        }
    }

    /// Gives up the place among the held sockets.
    pub(crate) fn into_socket(self) -> S {
        self.socket
    }

    /// Reads until the first bytes are judged. A caller comes with the bytes after its hello.
    pub(crate) async fn screen(
        &mut self,
        peer: IpAddr,
        doorkeeper: &Doorkeeper,
        metrics: &Metrics,
    ) -> Result<Option<(Box<Caller>, Vec<u8>)>, Gone> {
        let mut bytes = Vec::new();
        let mut needed = Screening::FIRST_LOOK;
        let outcome = loop {
            while bytes.len() < needed {
                self.read(Some(&mut bytes))
                    .await
                    .inspect_err(|_| metrics.count(Outcome::Short))?;
            }
            let seen = bytes[..bytes.len().min(Screening::LIMIT)].to_vec();
            // Boxed, so that a held probe does not go on paying for it.
            let mut verdict = Box::pin(doorkeeper.ask(peer, move |door| judge(door, &seen)));
            let verdict = loop {
                tokio::select! {
                    biased;
                    verdict = &mut verdict => break verdict,
                    read = self.read(Some(&mut bytes)) => read.inspect_err(|_| metrics.count(Outcome::Short))?,
                }
            };
            match verdict {
                Some(Verdict::NeedMore(more)) => needed = more,
                Some(Verdict::Admit(caller)) => break Some(caller),
                Some(Verdict::Ignore) | None => break None,
            }
        };
        Ok(outcome.map(|caller| {
            let rest = bytes.split_off(caller.consumed());
            (caller, rest)
        }))
    }

    /// Discards whatever arrives, for as long as the peer likes. With `close_every`, the bridge
    /// sends its FIN at that byte, where any failure of a hello has shown.
    pub(crate) async fn hold(&mut self, mut close_every: Option<NonZeroU64>) {
        loop {
            if close_every
                .take_if(|every| self.received >= every.get())
                .is_some()
            {
                let _ = self.socket.shutdown().await;
            }
            if self.read(None).await.is_err() {
                return;
            }
            tokio::task::yield_now().await;
        }
    }

    /// Reads once, into `keep` or into nothing.
    async fn read(&mut self, mut keep: Option<&mut Vec<u8>>) -> Result<(), Gone> {
        let limit = keep.as_ref().map_or(DISCARD_SIZE, |kept| KEPT - kept.len());
        let arrival = poll_fn(|cx| {
            let mut buffer = Buffer::default();
            let outcome = buffer.poll_fill(cx, &mut self.socket, limit);
            if let Some(kept) = &mut keep {
                kept.extend_from_slice(buffer.contents());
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
        Screening::Caller(caller) if door.admit(caller.ticket()) => return Verdict::Admit(caller),
        Screening::Caller(_) => {}
        Screening::Stale(ticket) => door.note_stale(ticket),
        Screening::Garbage => door.note_garbage(),
    }
    Verdict::Ignore
}
