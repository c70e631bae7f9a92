//! `schlep server`

use std::net::SocketAddr;
use std::path::PathBuf;
use std::time::Duration;

use anyhow::{Context, Result};
use clap::Args;

use super::address::{self, Public};
use super::{arguments, bridge_line, process};
use crate::net::preflight::{self, Preflight};
use crate::net::udp::{Port, UdpBridge};
use crate::net::{self, Bridge, Dialer, Target};
use crate::options::ServerOptions;
use crate::state::{self, StateError};

const NO_METRICS: &str = "cannot serve metrics";

/// The check of a distant upstream goes on after the line is printed.
const UPSTREAM_CHECK: Duration = Duration::from_secs(1);

const EXAMPLES: &str = "\
Common options:
  shape=NAME                                 random, pages, adaptive, constant, mimic or off
  rate=BYTES top-rate=BYTES                  with shape=pages
  size=BYTES interval=TIME                   with shape=constant
  profile=FILE                               a profile for shape=mimic, or a learned persona
  max-rate=BYTES                             the most per second that a client's shape may cost
  max-padding=BYTES                          the most per second that all sessions' padding may cost
  mtu=BYTES                                  with --udp, the largest datagram
  metrics=[IP:]PORT                          serve /metrics and /health, by default on 127.0.0.1
  replay-store=FILE                          a file with the URL of a Redis that bridges on one key share
  proxy-protocol=on proxy-from=IP+NET        read the PROXY header, by default only from loopback

Examples:
  schlep server --listen '[::]:8443' --forward 127.0.0.1:22 --state ~/.schlep
  schlep server --listen 8443 --forward localhost:80 --state s shape=constant size=1400 interval=10ms
  schlep server --udp --listen 8443 --forward 127.0.0.1:51820 --state ~/.schlep";

/// Offer a service through schlep, and print the Bridge line for it
#[derive(Args)]
#[command(after_help = EXAMPLES)]
pub(super) struct Server {
    /// Where to listen. [::]:PORT, or the port alone, takes both IPv4 and IPv6
    #[arg(long, value_name = "ADDR", value_parser = address::everywhere)]
    pub(super) listen: SocketAddr,
    /// The service that clients reach, as HOST:PORT. A port alone means 127.0.0.1
    #[arg(long, value_name = "ADDR", value_parser = Target::or_local)]
    pub(super) forward: Target,
    /// The directory for the keys, made on first start. Keep it, and the line stays valid
    #[arg(long, value_name = "DIR")]
    pub(super) state: PathBuf,
    /// The address to put in the Bridge line, if clients dial another than --listen
    #[arg(long, value_name = "HOST[:PORT]", value_parser = Public::parse)]
    pub(super) public_address: Option<Public>,
    /// Carry UDP over UDP, for WireGuard, DNS or QUIC. A stream bridge can use the same --state
    #[arg(long)]
    pub(super) udp: bool,
    /// Options, as in tor's ServerTransportOptions
    #[arg(value_name = "KEY=VALUE", value_parser = arguments::pair)]
    pub(super) options: Vec<(String, String)>,
    #[arg(skip)]
    pub(super) also_listen: Vec<SocketAddr>,
    #[arg(skip)]
    pub(super) is_plugin: bool,
}

impl Server {
    pub(super) async fn run(self) -> Result<()> {
        process::ignore_hangup()?;
        let options = state::server_options(&self.options)?;
        let preflight = Preflight::before_opening(&self.state, &options.wire);
        if self.udp {
            return self.run_udp(options, &preflight).await;
        }
        if options.wire.mtu.is_some() {
            log::warn!("ignoring mtu, which applies only with --udp");
        }
        let bridge = Bridge::open(&self.state, options)?;
        preflight.keys().inspect(|notice| log::warn!("{notice}"));
        preflight.shape();
        let listener = net::listen(self.listen)?;
        let others = self.also_listen.iter().copied().map(net::listen);
        let others = others.collect::<Result<Vec<_>, _>>()?;
        bridge.serve_metrics().await.context(NO_METRICS)?;
        self.announce(listener.local_addr()?, |public| bridge.publish_as(public))
            .await?;
        let forward = self.forward;
        let upstream = move |_| {
            let forward = forward.clone();
            async move { Ok(Dialer::default().resetting().dial(&forward).await?) }
        };
        for listener in others {
            let (bridge, upstream) = (bridge.clone(), upstream.clone());
            tokio::spawn(async move { bridge.serve(listener, upstream).await });
        }
        bridge.serve(listener, upstream).await;
        Ok(())
    }

    async fn run_udp(self, options: ServerOptions, preflight: &Preflight) -> Result<()> {
        let bridge = UdpBridge::open(&self.state, options)?;
        preflight.keys().inspect(|notice| log::warn!("{notice}"));
        let port = Port::bind(self.listen)?;
        bridge.serve_metrics().await.context(NO_METRICS)?;
        self.announce(port.address(), |public| bridge.publish_as(public))
            .await?;
        match bridge.serve_target(port, self.forward).await? {}
    }

    /// Prints the line. Call it last, so that whoever reads the line finds everything ready.
    async fn announce(
        &self,
        bound: SocketAddr,
        publish: impl FnOnce(&Target) -> Result<String, StateError>,
    ) -> Result<()> {
        let check = preflight::upstream(Dialer::default(), self.forward.clone(), self.udp);
        let _ = tokio::time::timeout(UPSTREAM_CHECK, tokio::spawn(check)).await;
        let public = match self.public_address.clone() {
            Some(public) => public.or_port(bound.port()),
            None => bound.into(),
        };
        preflight::loopback_only(bound, bound).inspect(|notice| log::warn!("{notice}"));
        let line = bridge_line::addressed(&publish(&public)?, None)?;
        log::info!("listening on {bound} and forwarding to {}", self.forward);
        if self.is_plugin {
            // No option's value holds a character that would need an escape.
            let pairs = line
                .pairs
                .iter()
                .map(|(key, value)| format!("{key}={value}"));
            let pairs = pairs.collect::<Vec<_>>().join(";");
            process::print(format!("Plugin options for clients: {pairs}"))?;
        }
        process::print(line)
    }
}
