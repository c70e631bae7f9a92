//! One stream that carries the datagrams of one sender, in both directions.

use std::io;
use std::net::SocketAddr;
use std::sync::Arc;
use std::time::Duration;

use tokio::io::{AsyncRead, AsyncWrite, AsyncWriteExt};
use tokio::net::UdpSocket;
use tokio::sync::{Notify, OwnedSemaphorePermit, Semaphore, mpsc};
use tokio::time::{Instant, timeout};

use super::Framing;

/// A tunnel ends after this long without a datagram either way, as a NAT's mapping would.
const IDLE: Duration = Duration::from_secs(120);
/// How many bytes may wait for the stream. Datagrams past that are dropped.
const QUEUE_BYTES: usize = 256 * 1024;
/// What a queued datagram costs beyond its bytes, so that empty ones are bounded too.
const QUEUE_OVERHEAD: usize = 64;

type Queued = (Vec<u8>, OwnedSemaphorePermit);

/// Puts datagrams into a tunnel.
pub(super) struct Inlet {
    framing: Framing,
    queue: mpsc::UnboundedSender<Queued>,
    room: Arc<Semaphore>,
    last_offer: Instant,
}

pub(super) struct Tunnel {
    framing: Framing,
    queue: mpsc::UnboundedReceiver<Queued>,
}

pub(super) fn new(framing: Framing) -> (Inlet, Tunnel) {
    let (sender, queue) = mpsc::unbounded_channel();
    let inlet = Inlet {
        framing,
        queue: sender,
        room: Arc::new(Semaphore::new(QUEUE_BYTES)),
        last_offer: Instant::now(),
    };
    (inlet, Tunnel { framing, queue })
}

impl Inlet {
    /// Queues the datagram, or drops it.
    pub(super) fn offer(&mut self, datagram: &[u8]) {
        self.last_offer = Instant::now();
        let Some(frame) = self.framing.frame(datagram) else {
            log::warn!("dropped a datagram that is not a STUN packet; use -mode transparent-UDP");
            return;
        };
        let cost = (frame.len() + QUEUE_OVERHEAD) as u32;
        if let Ok(permit) = self.room.clone().try_acquire_many_owned(cost) {
            let _ = self.queue.send((frame, permit));
        }
    }

    pub(super) fn last_offer(&self) -> Instant {
        self.last_offer
    }

    pub(super) fn is_closed(&self) -> bool {
        self.queue.is_closed()
    }
}

impl Tunnel {
    /// Runs until the stream ends or idles. Datagrams from the stream leave through `socket`, for
    /// `peer` or else for the address that the socket is connected to.
    pub(super) async fn carry(
        &mut self,
        stream: impl AsyncRead + AsyncWrite,
        socket: &UdpSocket,
        peer: Option<SocketAddr>,
    ) -> io::Result<()> {
        let (mut reader, mut writer) = tokio::io::split(stream);
        let activity = Notify::new();
        let inward = async {
            while let Some((frame, _room)) = self.queue.recv().await {
                writer.write_all(&frame).await?;
                activity.notify_one();
            }
            Ok(())
        };
        let outward = async {
            loop {
                let datagram = match self.framing.read(&mut reader).await {
                    Err(error) if error.kind() == io::ErrorKind::UnexpectedEof => return Ok(()),
                    read => read?,
                };
                // One refused or oversized datagram is a loss like any other.
                let _ = match peer {
                    Some(peer) => socket.send_to(&datagram, peer).await,
                    None => socket.send(&datagram).await,
                };
                activity.notify_one();
            }
        };
        let idle = async { while timeout(IDLE, activity.notified()).await.is_ok() {} };
        tokio::select! {
            result = inward => result,
            result = outward => result,
            () = idle => Ok(()),
        }
    }
}

#[cfg(test)]
mod tests {
    use tokio::time::sleep;

    use super::*;

    #[test]
    fn a_stalled_tunnel_queues_a_bounded_amount() {
        for size in [0, 1200, 65_507] {
            let (mut inlet, tunnel) = new(Framing::Length);
            (0..5000).for_each(|_| inlet.offer(&vec![0; size]));
            let cost = size + 2 + QUEUE_OVERHEAD;
            assert_eq!(tunnel.queue.len(), QUEUE_BYTES / cost);
        }
    }

    #[tokio::test(start_paused = true)]
    async fn a_tunnel_ends_two_minutes_after_its_last_datagram() {
        let (mut inlet, mut tunnel) = new(Framing::Length);
        let (stream, _far_end) = tokio::io::duplex(100);
        let socket = UdpSocket::bind("127.0.0.1:0").await.unwrap();
        let start = Instant::now();
        let (result, ()) = tokio::join!(tunnel.carry(stream, &socket, None), async {
            sleep(IDLE / 2).await;
            inlet.offer(b"late");
        });
        assert_eq!(start.elapsed(), IDLE / 2 + IDLE);
        result.unwrap();
    }
}
