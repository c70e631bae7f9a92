//! The modes `transparent-UDP` and `STUN`, which carry an application's datagrams in the stream.

mod framing;
mod tunnel;

use std::collections::HashMap;
use std::io;
use std::net::{IpAddr, Ipv4Addr, Ipv6Addr, SocketAddr};
use std::sync::Arc;
use std::time::Duration;

use tokio::io::{AsyncRead, AsyncWrite, DuplexStream};
use tokio::net::UdpSocket;

pub use framing::Framing;
use tunnel::Inlet;

use crate::net::{DialError, Dialer, Target};

const MAX_DATAGRAM: usize = 65_535;
/// Each local sender has a tunnel of its own, so that replies find their way back.
const MAX_SENDERS: usize = 256;
/// A sender that has been quiet this long gives way to a new one, if there are that many.
const STALE: Duration = Duration::from_secs(5);
/// The least time between one sender's tunnels. A dead bridge or upstream would otherwise be
/// redialled for every datagram.
const REDIAL_PAUSE: Duration = Duration::from_secs(1);
const PIPE_BYTES: usize = 16 * 1024;

/// The client's end. Calls `open` for a stream at each new sender's first datagram.
pub(super) async fn listen<F, S>(socket: UdpSocket, framing: Framing, open: impl Fn() -> F)
where
    F: Future<Output = Option<S>> + Send + 'static,
    S: AsyncRead + AsyncWrite + Send,
{
    let socket = Arc::new(socket);
    let mut inlets = HashMap::<SocketAddr, Inlet>::new();
    let mut buffer = vec![0; MAX_DATAGRAM];
    loop {
        // Windows reports here that an earlier reply met a closed port.
        let Ok((length, sender)) = socket.recv_from(&mut buffer).await else {
            continue;
        };
        if let Some(inlet) = inlets.get_mut(&sender).filter(|inlet| !inlet.is_closed()) {
            inlet.offer(&buffer[..length]);
            continue;
        }
        inlets.retain(|_, inlet| !inlet.is_closed());
        if inlets.len() >= MAX_SENDERS {
            // A resolver uses each port once, and would otherwise fill the table for minutes.
            let stalest = inlets.iter().min_by_key(|(_, inlet)| inlet.last_offer());
            match stalest.filter(|(_, inlet)| inlet.last_offer().elapsed() >= STALE) {
                Some((&stalest, _)) => inlets.remove(&stalest),
                None => {
                    log::warn!(
                        "dropped a datagram: {MAX_SENDERS} other senders already have tunnels"
                    );
                    continue;
                }
            };
        }
        let (mut inlet, mut tunnel) = tunnel::new(framing);
        // The specification drops datagrams until the tunnel is up. But a resolver asks again from
        // a new port, which is a new sender, and so would never be answered.
        inlet.offer(&buffer[..length]);
        inlets.insert(sender, inlet);
        let (opening, socket) = (open(), socket.clone());
        tokio::spawn(async move {
            let pause = tokio::time::sleep(REDIAL_PAUSE);
            if let Some(stream) = opening.await
                && let Err(error) = tunnel.carry(stream, &socket, Some(sender)).await
            {
                log::warn!("a UDP tunnel failed: {error}");
            }
            pause.await;
        });
    }
}

/// The server's end. Returns a stream whose datagrams go to `target`, and which yields its replies.
pub(super) async fn forward(
    dialer: &Dialer,
    target: &Target,
    framing: Framing,
) -> io::Result<DuplexStream> {
    let socket = connect(dialer, target).await?;
    let (near, far) = tokio::io::duplex(PIPE_BYTES);
    tokio::spawn(async move {
        let (mut inlet, mut tunnel) = tunnel::new(framing);
        let replies = async {
            let mut buffer = vec![0; MAX_DATAGRAM];
            loop {
                match socket.recv(&mut buffer).await {
                    Ok(length) => inlet.offer(&buffer[..length]),
                    Err(error) => log::warn!("the UDP target is not taking datagrams: {error}"),
                }
            }
        };
        tokio::select! {
            _ = tunnel.carry(far, &socket, None) => {}
            () = replies => {}
        }
    });
    Ok(near)
}

/// A connected socket, so that nobody but the target can put datagrams into the tunnel.
async fn connect(dialer: &Dialer, target: &Target) -> io::Result<UdpSocket> {
    let addresses = target.resolve().await.map_err(DialError::Lookup)?;
    // UDP cannot tell which of a name's addresses listens, and IPv4 is the likelier.
    let address = addresses.into_iter().min_by_key(SocketAddr::is_ipv6);
    let address = address.ok_or(DialError::Lookup(io::ErrorKind::NotFound.into()))?;
    let any: IpAddr = match address {
        SocketAddr::V4(_) => Ipv4Addr::UNSPECIFIED.into(),
        SocketAddr::V6(_) => Ipv6Addr::UNSPECIFIED.into(),
    };
    let source = dialer.source_for(address.ip()).unwrap_or(any);
    let socket = UdpSocket::bind((source, 0)).await?;
    socket.connect(address).await?;
    Ok(socket)
}
