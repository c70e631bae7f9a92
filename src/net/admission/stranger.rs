//! A connection that has no session: read everything, say nothing, and close when the peer does.

use std::future::{pending, poll_fn};
use std::net::{IpAddr, SocketAddr};
use std::num::NonZeroU64;
use std::ops::RangeInclusive;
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
use crate::session::{Caller, Glimpse, Screening};
use crate::state::unix_time;

/// What is kept of a connection's first bytes while the doorkeeper looks at them.
const KEPT: usize = 2048;
/// The same for an authentic opening that awaits a later verdict. It is no more than `close-every`,
/// where garbage gets its FIN, but has room for any first flight.
const KEPT_OF_CALLER: RangeInclusive<usize> = 8 * 1024..=256 * 1024;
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
    NeedMore(usize, Box<Glimpse>),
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
        close_every: Option<NonZeroU64>,
        doorkeeper: &Doorkeeper,
        metrics: &Metrics,
    ) -> Result<Option<(Box<Caller>, Vec<u8>)>, Gone> {
        let boundary = close_every.and_then(|every| every.get().try_into().ok());
        let most = boundary.unwrap_or(usize::MAX);
        let most = most.clamp(*KEPT_OF_CALLER.start(), *KEPT_OF_CALLER.end());
        let (mut needed, mut glimpse) = (Screening::FIRST_LOOK, None);
        let (caller, is_fresh) = loop {
            while self.kept.len() < needed {
                let read = self.read(KEPT).await;
                read.inspect_err(|_| metrics.count(Outcome::Short))?;
            }
            let seen = self.kept[..self.kept.len().min(Screening::LIMIT)].to_vec();
            let most = glimpse.is_some().then_some(most);
            let asked = Box::pin(doorkeeper.ask(peer, move |door| judge(door, glimpse, &seen)));
            let verdict = self.read_until(asked, most).await;
            let verdict = verdict.inspect_err(|_| metrics.count(Outcome::Short))?;
            match verdict.flatten() {
                Some(Verdict::NeedMore(more, first)) => (needed, glimpse) = (more, Some(first)),
                Some(Verdict::Caller(caller, is_fresh)) => break (caller, is_fresh),
                Some(Verdict::Ignore) | None => return Ok(None),
            }
        };
        if self.read_until(is_fresh, Some(most)).await? != Some(Ok(true)) {
            return Ok(None);
        }
        let rest = std::mem::take(&mut self.kept).split_off(caller.consumed());
        Ok(Some((caller, rest)))
    }

    /// Reads on while a verdict is awaited. Only for the first, which garbage awaits too, may reading
    /// pause. Any later one is given up at `most` bytes instead, or a recording's FIN would be
    /// answered later than garbage's, by a wait that a prober can stretch with a flood.
    ///
    /// Box a large `verdict`, so that a held probe does not go on paying for it.
    async fn read_until<T>(
        &mut self,
        mut verdict: impl Future<Output = T> + Unpin,
        most: Option<usize>,
    ) -> Result<Option<T>, Gone> {
        while most.is_none_or(|most| self.kept.len() < most) {
            tokio::select! {
                biased;
                verdict = &mut verdict => return Ok(Some(verdict)),
                read = self.read(most.unwrap_or(KEPT)) => read?,
            }
        }
        log::info!("ignored an opening whose sender ran too far ahead of the bridge's verdict");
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
                // A library's socket may wait for its peer here.
                tokio::select! {
                    biased;
                    _ = self.socket.shutdown() => {}
                    _ = &mut self.held.evicted => return,
                }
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

/// A second look has the `glimpse` of the first, so that a recording costs no more X25519 than garbage.
fn judge(door: &mut Door, glimpse: Option<Box<Glimpse>>, bytes: &[u8]) -> Verdict {
    let identities = door.identities();
    let glimpse = glimpse.or_else(|| Glimpse::take(identities, bytes).map(Box::new));
    match glimpse.and_then(|found| Some((found.screen(identities, bytes, unix_time())?, found))) {
        Some((Screening::NeedMore(needed), glimpse)) => return Verdict::NeedMore(needed, glimpse),
        Some((Screening::Caller(caller), _)) => {
            let (verdict, is_fresh) = oneshot::channel();
            door.admit(caller.ticket(), |fresh| _ = verdict.send(fresh));
            return Verdict::Caller(caller, is_fresh);
        }
        Some((Screening::Stale(ticket), _)) => door.note_stale(ticket),
        Some((Screening::Garbage, _)) | None => door.note_garbage(),
    }
    Verdict::Ignore
}

#[cfg(test)]
mod tests {
    use std::net::Ipv4Addr;
    use std::sync::mpsc;

    use tokio::io::{AsyncReadExt, BufWriter, DuplexStream, duplex};
    use tokio::time::{sleep, timeout};

    use super::*;
    use crate::net::Bridge;
    use crate::net::process::os_rng;
    use crate::options::{ClientOptions, ServerOptions};
    use crate::session::Session;
    use crate::shape::{Shape, Time};

    /// Sends a real first flight in two parts, and then `more` bytes. Between the parts the
    /// doorkeeper gets stuck, until the sender that is returned is dropped.
    async fn second_look(close_every: u64, more: usize) -> (DuplexStream, mpsc::Sender<()>) {
        let (state, mut options) = (tempfile::tempdir().unwrap(), ServerOptions::default());
        options.wire.close_every = NonZeroU64::new(close_every);
        let bridge = Bridge::open(state.path(), options).unwrap();
        let mut options = ClientOptions::new(bridge.0.state.newest_cert().unwrap());
        options.wire.shape = Some(Shape::Off);
        let (mut flight, mut client) =
            (Vec::new(), Session::client(&options, unix_time(), os_rng()));
        client.write(Time::ZERO, &[], &mut flight);
        flight.resize(flight.len() + more, 0);

        let ((mut probe, socket), accepting) = (duplex(2 << 20), bridge.clone());
        tokio::spawn(async move { (accepting.accept(socket).await, state) });
        let (first, rest) = flight.split_at(Screening::FIRST_LOOK);
        probe.write_all(first).await.unwrap();
        sleep(Duration::from_millis(10)).await;
        let (peer, (release, stuck)) = (Ipv4Addr::UNSPECIFIED.into(), mpsc::channel());
        bridge.0.doorkeeper.ask(peer, |_| ()).await;
        bridge.0.doorkeeper.tell(peer, move |_| _ = stuck.recv());
        // The last handle to a bridge waits for its doorkeeper.
        tokio::spawn(async move { (pending::<()>().await, bridge) });
        probe.write_all(rest).await.unwrap();
        (probe, release)
    }

    async fn reply(probe: &mut DuplexStream) -> Option<usize> {
        let read = timeout(Duration::from_secs(20), probe.read(&mut [0])).await;
        read.ok().map(Result::unwrap)
    }

    #[tokio::test]
    async fn fin_is_answered_while_a_second_verdict_is_awaited() {
        for more in [0, KEPT, 1 << 20] {
            let (mut probe, _stuck) = second_look(0, more).await;
            probe.shutdown().await.unwrap();
            assert_eq!(reply(&mut probe).await, Some(0), "{more}");
        }
    }

    #[tokio::test]
    async fn boundary_is_kept_while_a_second_verdict_is_awaited() {
        let (mut probe, _stuck) = second_look(10_000, 10_000).await;
        assert_eq!(reply(&mut probe).await, Some(0));
    }

    #[tokio::test(start_paused = true)]
    async fn socket_that_cannot_shut_down_is_still_evicted() {
        let (census, (mut probe, socket)) = (Arc::new(Census::new(100)), duplex(1));
        let mut socket = BufWriter::new(socket);
        socket.write_all(b"never read").await.unwrap();
        probe.write_all(&[0]).await.unwrap();
        let held = census.hold(Ipv4Addr::UNSPECIFIED.into());
        let mut stranger = Stranger::new(socket, held, None, Instant::now());
        let holding = tokio::spawn(async move { stranger.hold(NonZeroU64::new(1)).await });
        sleep(Duration::from_secs(1)).await;
        assert!(!holding.is_finished() && census.evict_one());
        let ended = timeout(Duration::from_secs(1), holding).await;
        ended.unwrap().unwrap();
    }

    #[tokio::test]
    async fn client_that_sends_on_meanwhile_is_still_answered() {
        let (mut probe, stuck) = second_look(0, 100_000).await;
        sleep(Duration::from_millis(10)).await;
        drop(stuck);
        assert_eq!(reply(&mut probe).await, Some(1));
    }
}
