//! schlep behind the traits of the `ptrs` crate, for programs that link their transports in.
//!
//! With these traits the caller opens every socket, so the builders' bind addresses have no effect.

use std::any::Any;
use std::io;
use std::net::{SocketAddrV4, SocketAddrV6};
use std::path::PathBuf;
use std::pin::Pin;
use std::sync::{Arc, OnceLock};
use std::time::Duration;

use ptrs::FutureResult;
use ptrs::args::Args;
use tokio::net::TcpStream;

use super::{NAME, args};
use crate::net::{self, Bridge, Socket, Stream};
use crate::options::{ClientOptions, OptionError, ServerOptions};
use crate::state;

type Opening<T> = Pin<FutureResult<T, io::Error>>;

/// The transport.
#[derive(Clone, Copy, Debug, Default)]
pub struct Schlep;

/// Carries streams to one bridge. It is its own builder: `options` takes a Bridge line's arguments,
/// and `timeout` limits the handshake.
#[derive(Clone, Default)]
pub struct Client {
    options: Option<ClientOptions>,
    timeout: Option<Duration>,
}

/// A bridge. It is its own builder, and needs `statefile_location`.
///
/// The state directory is opened at the first use, after which the settings are fixed. Clones and
/// builds share it. `timeout` has no effect, and callers must add none around `reveal`: closing on
/// a probe would tell the prober something.
#[derive(Clone, Default)]
pub struct Server {
    state: Option<PathBuf>,
    options: ServerOptions,
    bridge: Arc<OnceLock<Result<Bridge, String>>>,
}

impl<S: Socket + Sync> ptrs::PluggableTransport<S> for Schlep {
    type ClientBuilder = Client;
    type ServerBuilder = Server;

    fn name() -> String {
        NAME.into()
    }

    fn client_builder() -> Client {
        Client::default()
    }

    fn server_builder() -> Server {
        Server::default()
    }
}

/// What the two builder traits both demand, though `ptrs` gives them no common parent.
macro_rules! builder_basics {
    () => {
        fn method_name() -> String {
            NAME.into()
        }

        fn build(&self) -> Self {
            self.clone()
        }

        fn v4_bind_addr(&mut self, _: SocketAddrV4) -> io::Result<&mut Self> {
            Ok(self)
        }

        fn v6_bind_addr(&mut self, _: SocketAddrV6) -> io::Result<&mut Self> {
            Ok(self)
        }
    };
}

impl<S: Socket + Sync> ptrs::ClientBuilder<S> for Client {
    type Error = io::Error;
    type ClientPT = Self;
    type Transport = Schlep;

    builder_basics!();

    fn options(&mut self, args: &Args) -> io::Result<&mut Self> {
        self.options = Some(super::client::parse_options(&pairs(args)).map_err(invalid)?);
        Ok(self)
    }

    fn statefile_location(&mut self, _: &str) -> io::Result<&mut Self> {
        Ok(self)
    }

    fn timeout(&mut self, timeout: Option<Duration>) -> io::Result<&mut Self> {
        self.timeout = timeout;
        Ok(self)
    }
}

impl<S: Socket + Sync> ptrs::ClientTransport<S, io::Error> for Client {
    type OutRW = Stream;
    type OutErr = io::Error;
    type Builder = Self;

    fn establish(self, socket: Opening<S>) -> Opening<Stream> {
        Box::pin(async move {
            let mut options = self.options.ok_or(invalid(OptionError::MissingCert))?;
            options.handshake_timeout = self.timeout.or(options.handshake_timeout);
            let socket = without_nagle(socket.await?)?;
            Ok(net::connect(socket, &options).await?.into_stream())
        })
    }

    fn wrap(self, socket: S) -> Opening<Stream> {
        self.establish(Box::pin(async { Ok(socket) }))
    }

    fn method_name() -> String {
        NAME.into()
    }
}

impl Server {
    /// Opens the bridge if need be. Call it to learn of a failure early, since the traits' `build`
    /// and `get_client_params` cannot report one.
    pub fn bridge(&self) -> io::Result<&Bridge> {
        let Some(state) = &self.state else {
            return Err(invalid("a bridge needs a statefile_location for its keys"));
        };
        let open = || Bridge::open(state, self.options.clone()).map_err(|error| error.to_string());
        let opened = self.bridge.get_or_init(open).as_ref();
        opened.map_err(|error| io::Error::other(error.clone()))
    }

    /// Changed settings describe another bridge, which earlier clones must not share.
    fn reconfigure(&mut self) -> io::Result<&mut Self> {
        if let Some(Ok(_)) = self.bridge.get() {
            return Err(invalid("the bridge is running; set this before using it"));
        }
        self.bridge = Arc::default();
        Ok(self)
    }
}

impl<S: Socket + Sync> ptrs::ServerBuilder<S> for Server {
    type ServerPT = Self;
    type Error = io::Error;
    type Transport = Schlep;

    builder_basics!();

    fn options(&mut self, args: &Args) -> io::Result<&mut Self> {
        self.reconfigure()?.options = state::server_options(&pairs(args)).map_err(invalid)?;
        Ok(self)
    }

    /// Empty if [`Server::bridge`] fails.
    fn get_client_params(&self) -> String {
        let pairs = self.bridge().map(Bridge::client_args);
        args::encode_smethod(&pairs.unwrap_or_default())
    }

    fn statefile_location(&mut self, path: &str) -> io::Result<&mut Self> {
        self.reconfigure()?.state = Some(path.into());
        Ok(self)
    }

    fn timeout(&mut self, _: Option<Duration>) -> io::Result<&mut Self> {
        Ok(self)
    }
}

impl<S: Socket + Sync> ptrs::ServerTransport<S> for Server {
    type OutRW = Stream;
    type OutErr = io::Error;
    type Builder = Self;

    fn reveal(self, socket: S) -> Opening<Stream> {
        Box::pin(async move {
            let link = self.bridge()?.accept(without_nagle(socket)?).await?;
            Ok(link.into_stream())
        })
    }

    fn method_name() -> String {
        NAME.into()
    }
}

/// Code that is generic over transports does not know that Nagle's algorithm would merge writes
/// whose sizes a schedule chose.
fn without_nagle<S: Any>(socket: S) -> io::Result<S> {
    if let Some(tcp) = (&socket as &dyn Any).downcast_ref::<TcpStream>() {
        tcp.set_nodelay(true)?;
    }
    Ok(socket)
}

fn pairs(args: &Args) -> args::Pairs {
    args.iter()
        .flat_map(|(key, values)| values.iter().map(|value| (key.clone(), value.clone())))
        .collect()
}

fn invalid(error: impl ToString) -> io::Error {
    io::Error::new(io::ErrorKind::InvalidInput, error.to_string())
}

#[cfg(test)]
mod tests;
