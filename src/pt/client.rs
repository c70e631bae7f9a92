//! The client: takes connections from the parent and carries each to a bridge.

use std::io;
use std::sync::{Arc, Mutex};

use tokio::io::AsyncWriteExt;
use tokio::net::{TcpStream, UdpSocket};
use tokio::task::JoinHandle;

use super::args::Pairs;
use super::config::{ClientConfig, Config, Mode};
use super::control::{Control, MethodError};
use super::socks::{self, Code, Request, SocksError};
use super::udp;
use crate::logging::Scrubbed;
use crate::net::{self, App, DialError, Dialer, Link, Target};
use crate::options::{ClientOptions, OptionError};
use crate::session::{SessionError, forecast};
use crate::shape::Shape;

/// Binds the listener, reports it, and serves it from a task of its own.
pub(super) async fn start(
    config: &Config,
    client: &ClientConfig,
    control: Control,
) -> Result<JoinHandle<()>, MethodError> {
    let unusable = |error: io::Error| {
        format!(
            "cannot listen on {}: {error}; choose another -proxylistenaddr",
            client.listen
        )
    };
    let dialer = config.dialer.clone();
    let route = match &client.bridge {
        Some(bridge) => Some(Arc::new(Route {
            dialer: dialer.clone(),
            bridge: bridge.clone(),
            options: parse_options(&client.options)?,
        })),
        None => None,
    };
    let address;
    let task = if let (Mode::Udp(framing), Some(route)) = (config.mode, route.clone()) {
        let socket = UdpSocket::bind(client.listen).await.map_err(unusable)?;
        address = socket.local_addr().map_err(unusable)?;
        tokio::spawn(udp::listen(socket, framing, move || {
            let route = route.clone();
            async move { route.open().await.ok().map(Link::into_stream) }
        }))
    } else {
        let listener = net::listen(client.listen)?;
        address = listener.local_addr().map_err(unusable)?;
        let shared = Arc::new((dialer, client.options.clone()));
        let listeners = [listener];
        tokio::spawn(async move {
            loop {
                let app = net::accept_app(&listeners).await;
                match &route {
                    Some(route) => drop(tokio::spawn(serve_transparent(app, route.clone()))),
                    None => drop(tokio::spawn(serve_socks(app, shared.clone()))),
                }
            }
        })
    };
    control.cmethod(config.mode.name(), address);
    if client.unused_target {
        log::warn!(
            "ignoring -target, since SOCKS names the bridge; add -mode transparent-TCP to use it"
        );
    }
    if !address.ip().is_loopback() {
        log::warn!("the listener is not on loopback, so other machines can use it");
    }
    Ok(task)
}

async fn serve_transparent(mut app: TcpStream, route: Arc<Route>) {
    match route.open().await {
        Ok(link) => route.relay(link, app).await,
        // A reset, so that the application does not take the failure for an empty reply.
        Err(_) => app.reset_on_drop(true),
    }
}

async fn serve_socks(mut app: TcpStream, shared: Arc<(Dialer, Pairs)>) {
    let (dialer, defaults) = &*shared;
    let route = match read_route(&mut app, dialer, defaults).await {
        Ok(route) => route,
        Err(answer) => return socks::refuse(app, &answer).await,
    };
    // Boxed, so that the handshake's state is not kept for the life of the connection.
    match Box::pin(route.open()).await {
        Ok(link) => {
            // If this fails so does the relay, which ends the session by the close rule.
            let _ = app.write_all(&socks::reply(Code::Success)).await;
            route.relay(link, app).await;
        }
        Err(code) => socks::refuse(app, &socks::reply(code)).await,
    }
}

/// Reads a SOCKS request. A failure is logged, and returned as the answer to send.
async fn read_route(
    app: &mut TcpStream,
    dialer: &Dialer,
    defaults: &Pairs,
) -> Result<Route, Vec<u8>> {
    let refuse = |error: SocksError| {
        match error {
            SocksError::Io(_) => log::debug!("a SOCKS request ended early: {error}"),
            _ => log::warn!("refused a SOCKS request: {error}"),
        }
        error.answer()
    };
    let request = Request::read(app).await.map_err(refuse)?;
    let own = |key: &str| {
        request
            .pairs
            .iter()
            .any(|(k, _)| k.eq_ignore_ascii_case(key))
    };
    let defaults = defaults.iter().filter(|(key, _)| !own(key));
    let pairs: Pairs = defaults.chain(&request.pairs).cloned().collect();
    let options = parse_options(&pairs)
        .inspect_err(|error| log::warn!("cannot use the Bridge line: {error}"));
    if request.json && options.is_err() {
        return Err(socks::reply(Code::JsonWrongValues).into());
    }
    Ok(Route {
        bridge: request.target(app).await.map_err(refuse)?,
        options: options.or(Err(socks::reply(Code::Failure)))?,
        dialer: dialer.clone(),
    })
}

pub(super) fn parse_options(pairs: &[(String, String)]) -> Result<ClientOptions, OptionError> {
    let (options, warnings) = ClientOptions::parse(pairs)?;
    for warning in warnings {
        log::warn!("in the Bridge line: {warning}");
    }
    warn_once_if_slow(&options);
    Ok(options)
}

/// A parent gives the line anew for each connection, and a forecast costs a few handshakes.
fn warn_once_if_slow(options: &ClientOptions) {
    static LATEST: Mutex<Option<Shape>> = Mutex::new(None);
    let is_new = |shape: &Shape| {
        LATEST
            .lock()
            .is_ok_and(|mut latest| latest.replace(shape.clone()).as_ref() != Some(shape))
    };
    if options.wire.shape.as_ref().is_some_and(is_new) {
        let wire = options.wire.clone();
        std::thread::spawn(move || {
            forecast::too_slow_for_arti(&wire).inspect(|warning| log::warn!("{warning}"))
        });
    }
}

/// The way to one bridge.
struct Route {
    dialer: Dialer,
    bridge: Target,
    options: ClientOptions,
}

impl Route {
    /// Dials and shakes hands. A failure is logged, and returned as its SOCKS code.
    async fn open(&self) -> Result<Link, Code> {
        let bridge = Scrubbed(&self.bridge);
        let wire = self.dialer.dial(&self.bridge).await.map_err(|error| {
            log::warn!("cannot connect to bridge {bridge}: {error}");
            match error {
                DialError::NoRoute(cause) if cause.kind() != io::ErrorKind::HostUnreachable => {
                    Code::NetworkUnreachable
                }
                DialError::NoRoute(_) | DialError::Lookup(_) => Code::HostUnreachable,
                DialError::Refused => Code::Refused,
                DialError::TimedOut => Code::TimedOut,
                _ => Code::Failure,
            }
        })?;
        let link = net::connect(wire, &self.options).await.map_err(|error| {
            log::warn!("no session with bridge {bridge}: {error}");
            match error {
                SessionError::NoAnswer => Code::TimedOut,
                _ => Code::Failure,
            }
        })?;
        log::debug!("connected to bridge {bridge}");
        Ok(link)
    }

    async fn relay(&self, link: Link, app: TcpStream) {
        let bridge = Scrubbed(&self.bridge);
        match link.relay(app).await {
            // tor ends many a healthy connection with a reset.
            Ok(()) | Err(SessionError::Aborted) => log::debug!("session with {bridge} ended"),
            Err(error) => log::warn!("session with bridge {bridge} failed: {error}"),
        }
    }
}
