//! The server: runs a bridge, and hands each authenticated client to the parent.

use std::io;
use std::net::SocketAddr;
use std::path::Path;
use std::sync::Arc;
use std::time::Duration;

use log::Level;
use tokio::net::TcpStream;
use tokio::task::JoinHandle;

use super::config::{Config, Mode, ServerConfig, Upstream};
use super::control::{self, Control, MethodError};
use super::extorport::{self, Cookie, ExtOrError};
use super::{NAME, udp};
use crate::net::preflight::{self, Preflight};
use crate::net::{self, App, Bridge, Dialer, Plain};
use crate::state;

const EXTORPORT_DEADLINE: Duration = Duration::from_secs(10);

/// Opens the bridge, reports it, and serves it from a task of its own.
pub(super) async fn start(
    config: &Config,
    server: &ServerConfig,
    control: Control,
) -> Result<JoinHandle<()>, MethodError> {
    let options = state::server_options(&server.options)?;
    if options.wire.mtu.is_some() {
        log::warn!("ignoring mtu, which applies only to `schlep server --udp`");
    }
    let preflight = Preflight::before_opening(&config.state, &options.wire);
    let bridge = Bridge::open(&config.state, options)?;
    // tor's own first start is no cause for a warning, and ptadapter shows only standard error.
    let notice = |text: String| {
        control.log(Level::Info, &text);
        control::tell_operator(&format!("{NAME}: {text}"));
    };
    preflight.keys().into_iter().for_each(notice);
    let listener = net::listen(server.listen)?;
    let address = listener.local_addr()?;
    bridge.serve_metrics().await?;
    // The file is a convenience. Clients who have the line already should not lose their bridge.
    if let Err(error) = bridge.publish(address) {
        log::warn!("{error}");
    }
    control.smethod(address, &bridge.client_args())?;

    preflight::loopback_only(address, format!("port {}", address.port()))
        .into_iter()
        .for_each(notice);
    preflight.shape();

    let upstream = &server.upstream;
    let datagrams = matches!(config.mode, Mode::Udp(_));
    tokio::spawn(preflight::upstream(
        config.dialer.clone(),
        upstream.target.clone(),
        datagrams,
    ));
    let remote = |address: SocketAddr| !address.ip().to_canonical().is_loopback();
    if upstream.cookie_file.is_some() && upstream.target.socket_addr().is_some_and(remote) {
        log::warn!("the Extended ORPort is not on loopback, so clients' addresses cross a network");
    }
    let parent = Arc::new(Parent {
        dialer: config.dialer.clone().resetting(),
        upstream: upstream.clone(),
    });
    let mode = config.mode;
    Ok(tokio::spawn(async move {
        if let Mode::Udp(framing) = mode {
            let forward = move |_| {
                let parent = parent.clone();
                async move {
                    let target = &parent.upstream.target;
                    let stream = udp::forward(&parent.dialer, target, framing).await;
                    stream.map(Plain)
                }
            };
            bridge.serve(listener, forward).await
        } else {
            let connect = move |client| parent.clone().connect(client);
            bridge.serve(listener, connect).await
        }
    }))
}

struct Parent {
    dialer: Dialer,
    upstream: Upstream,
}

impl Parent {
    async fn connect(self: Arc<Self>, client: SocketAddr) -> io::Result<TcpStream> {
        let target = &self.upstream.target;
        let cookie_file = self.upstream.cookie_file.as_deref();
        let connected = async {
            let mut stream = self.dialer.dial(target).await?;
            if let Some(cookie_file) = cookie_file {
                let introduced = introduce(&mut stream, cookie_file, client).await;
                // A reset could discard the byte that declines. But a parent that is merely late
                // would take a clean close for an empty stream.
                let is_late = |error: &io::Error| error.kind() == io::ErrorKind::TimedOut;
                introduced.inspect_err(|error| stream.reset_on_drop(is_late(error)))?;
            }
            Ok(stream)
        };
        connected.await.map_err(|error: io::Error| {
            let port = cookie_file.map_or("ORPort", |_| "Extended ORPort");
            io::Error::new(error.kind(), format!("{port} {target}: {error}"))
        })
    }
}

async fn introduce(stream: &mut TcpStream, cookie: &Path, client: SocketAddr) -> io::Result<()> {
    let cookie = Cookie::read(cookie).map_err(io::Error::other)?;
    let mut nonce = [0; 32];
    getrandom::fill(&mut nonce).map_err(|error| io::Error::other(error.to_string()))?;
    let exchange = extorport::introduce(stream, &cookie, &nonce, client);
    let result = tokio::time::timeout(EXTORPORT_DEADLINE, exchange).await;
    result
        .map_err(|_| io::Error::new(io::ErrorKind::TimedOut, ExtOrError::TimedOut))?
        .map_err(io::Error::other)
}
