//! Listening sockets, with errors that say what to do.

use std::future::poll_fn;
use std::io;
use std::net::SocketAddr;
use std::task::Poll;
use std::time::Duration;

use socket2::{Domain, Socket, Type};
use tokio::net::{TcpListener, TcpStream};

/// The system lowers this to its own limit.
const BACKLOG: i32 = 4096;
/// An accept that fails for lack of descriptors would fail again at once.
const ACCEPT_PAUSE: Duration = Duration::from_millis(100);

/// An address could not be bound.
#[derive(Debug, thiserror::Error)]
#[error("cannot listen on {address}: {error}{}", self.remedy())]
pub struct ListenError {
    address: SocketAddr,
    error: io::Error,
}

impl ListenError {
    pub(super) fn at(address: SocketAddr) -> impl FnOnce(io::Error) -> Self {
        move |error| Self { address, error }
    }

    fn remedy(&self) -> &'static str {
        match self.error.kind() {
            io::ErrorKind::AddrInUse => {
                "; the port is in use, so stop the program that has it or choose another port"
            }
            io::ErrorKind::PermissionDenied if self.address.port() < 1024 => {
                "; a port below 1024 needs privileges, so choose a higher one or grant CAP_NET_BIND_SERVICE"
            }
            io::ErrorKind::AddrNotAvailable => {
                "; this machine has no such address, so use one of its own, 0.0.0.0 or [::]"
            }
            _ if self.address.is_ipv6() => {
                "; if this machine has no IPv6, use an IPv4 address such as 0.0.0.0"
            }
            _ => "",
        }
    }
}

/// Listens on `address`, and for `[::]` on IPv4 too. Call it inside a runtime.
pub fn listen(address: SocketAddr) -> Result<TcpListener, ListenError> {
    let listening = unbound(address, Type::STREAM).and_then(|socket| {
        // On Windows this option would let another program take the port over.
        #[cfg(unix)]
        socket.set_reuse_address(true)?;
        socket.bind(&address.into())?;
        socket.listen(BACKLOG)?;
        TcpListener::from_std(socket.into())
    });
    listening.map_err(ListenError::at(address))
}

/// The next application that connects to one of a client's listeners. No error ends the wait.
pub(crate) async fn accept_app(listeners: &[TcpListener]) -> TcpStream {
    loop {
        let any = poll_fn(|cx| {
            let mut polled = listeners.iter().map(|listener| listener.poll_accept(cx));
            polled.find(Poll::is_ready).unwrap_or(Poll::Pending)
        });
        match any.await {
            Ok((app, _)) => {
                let _ = app.set_nodelay(true);
                return app;
            }
            Err(error) => {
                log::warn!("cannot accept a local connection: {error}");
                tokio::time::sleep(ACCEPT_PAUSE).await;
            }
        }
    }
}

/// A non-blocking socket that suits `address`.
pub(super) fn unbound(address: SocketAddr, kind: Type) -> io::Result<Socket> {
    let socket = Socket::new(Domain::for_address(address), kind, None)?;
    if address.is_ipv6() {
        // Some systems have no dual stack, and IPv6 alone is then better than nothing.
        let _ = socket.set_only_v6(false);
    }
    socket.set_nonblocking(true)?;
    Ok(socket)
}
