//! `schlep server`

use std::net::SocketAddr;
use std::path::PathBuf;

use anyhow::{Context, Result};
use clap::Args;

use super::address::{self, Public};
use super::{arguments, bridge_line, process};
use crate::net::{self, Bridge, Dialer, Target};
use crate::state;

const EXAMPLES: &str = "\
Common options:
  shape=random|constant|adaptive|mimic|off   how writes are sized and timed
  size=BYTES interval=TIME                   with shape=constant
  profile=FILE                               with shape=mimic
  max-rate=BYTES                             the most per second that a client's shape may cost
  metrics=PORT                               serve Prometheus metrics on 127.0.0.1

Examples:
  schlep server --listen '[::]:8443' --forward 127.0.0.1:22 --state ~/.schlep
  schlep server --listen 8443 --forward localhost:80 --state s shape=constant size=1400 interval=10ms";

/// Offer a service through schlep, and print the Bridge line for it
#[derive(Args)]
#[command(after_help = EXAMPLES)]
pub(super) struct Server {
    /// Where to listen. [::]:PORT, or the port alone, takes both IPv4 and IPv6
    #[arg(long, value_name = "ADDR", value_parser = address::everywhere)]
    listen: SocketAddr,
    /// The service that clients reach, as HOST:PORT
    #[arg(long, value_name = "ADDR")]
    forward: Target,
    /// The directory for the keys, made on first start. Keep it, and the line stays valid
    #[arg(long, value_name = "DIR")]
    state: PathBuf,
    /// The address to put in the Bridge line, if clients dial another than --listen
    #[arg(long, value_name = "IP[:PORT]", value_parser = Public::parse)]
    public_address: Option<Public>,
    /// Options, as in tor's ServerTransportOptions
    #[arg(value_name = "KEY=VALUE", value_parser = arguments::pair)]
    options: Vec<(String, String)>,
}

impl Server {
    pub(super) async fn run(self) -> Result<()> {
        let bridge = Bridge::open(&self.state, state::server_options(&self.options)?)?;
        let listener = net::listen(self.listen)?;
        self.announce(&bridge, listener.local_addr()?).await?;
        let forward = self.forward;
        let upstream = move |_| {
            let forward = forward.clone();
            async move { Ok(Dialer::default().dial(&forward).await?) }
        };
        bridge.serve(listener, upstream).await;
        Ok(())
    }

    /// Starts the metrics, then prints the line, so that whoever reads it finds everything ready.
    async fn announce(&self, bridge: &Bridge, bound: SocketAddr) -> Result<()> {
        bridge
            .serve_metrics()
            .await
            .context("cannot serve metrics")?;
        let public = self
            .public_address
            .map_or(bound, |public| public.or_port(bound.port()));
        let line = bridge_line::addressed(&bridge.publish(public)?, None)?;
        log::info!("listening on {bound} and forwarding to {}", self.forward);
        process::print(line)
    }
}
