//! `schlep client`

use std::net::SocketAddr;
use std::sync::Arc;

use anyhow::{Context, Result, ensure};
use clap::{ArgGroup, Args};
use tokio::io::AsyncWriteExt;

use super::address;
use super::arguments::{Line, Remote};
use super::stdio::Stdio;
use crate::net::udp::{Port, UdpClient};
use crate::net::{self, App, Connecting, DialError};
use crate::session::SessionError;

const EXAMPLES: &str = "\
Examples:
  schlep client --listen 127.0.0.1:2222 'Bridge schlep 192.0.2.1:8443 cert=CERT'
  schlep client --listen 2222 --line-file bridge.txt shape=adaptive
  schlep client --udp --listen 51820 --line-file bridge.txt
  ssh -o ProxyCommand='schlep client --stdio --line-file bridge.txt' user@host";

/// Carry local connections to the service behind a bridge
#[derive(Args)]
#[command(after_help = EXAMPLES, group = ArgGroup::new("entrance").required(true))]
pub(super) struct Client {
    /// Where to listen. A port alone means 127.0.0.1
    #[arg(long, value_name = "ADDR", value_parser = address::local, group = "entrance")]
    listen: Option<SocketAddr>,
    /// Carry standard input and output instead, as ssh's ProxyCommand needs
    #[arg(long, group = "entrance")]
    stdio: bool,
    /// Carry UDP over UDP, to a bridge that runs with --udp
    #[arg(long, conflicts_with_all = ["stdio", "proxy"])]
    udp: bool,
    #[command(flatten)]
    line: Line,
}

impl Client {
    pub(super) async fn run(self) -> Result<()> {
        ensure!(
            !(self.stdio && self.line.reads_stdin()),
            "with --stdio, standard input carries the data; give --line-file a file"
        );
        let remote = self.line.read()?;
        match self.listen {
            Some(address) if self.udp => serve_udp(address, &remote).await,
            Some(address) => serve(address, Arc::new(remote)).await,
            None => carry_stdio(&remote).await,
        }
    }
}

async fn dial(remote: &Remote) -> Result<Connecting> {
    let socket = remote
        .dialer
        .dial(&remote.target)
        .await
        .context("cannot reach the bridge")?;
    Ok(net::connect(socket, &remote.options))
}

async fn carry(remote: &Remote, app: impl App) -> Result<()> {
    Ok(dial(remote).await?.await?.relay(app).await?)
}

async fn serve(address: SocketAddr, remote: Arc<Remote>) -> Result<()> {
    net::raise_descriptor_limit();
    let listener = net::listen(address)?;
    log::info!("listening on {}", listener.local_addr()?);
    loop {
        let mut app = net::accept_app(&listener).await;
        // A failure to connect must not look like an empty reply.
        app.reset_on_drop(true);
        let remote = remote.clone();
        tokio::spawn(async move {
            match carry(&remote, app).await {
                Ok(()) => log::debug!("a connection ended"),
                Err(error) => log::warn!("{error:#}"),
            }
        });
    }
}

async fn serve_udp(address: SocketAddr, remote: &Remote) -> Result<()> {
    let addresses = remote.target.resolve().await.map_err(DialError::Lookup)?;
    let client = UdpClient::new(addresses, &remote.options)?;
    let port = Port::bind(address)?;
    log::info!("listening on {}", port.address());
    match client.serve(port).await? {}
}

async fn carry_stdio(remote: &Remote) -> Result<()> {
    let stdio = Stdio::new()?;
    let connecting = dial(remote).await?;
    let closed = connecting.closed();
    let outcome = async { connecting.await?.relay(stdio).await }.await;
    if let Err(error @ SessionError::NoAnswer) = outcome {
        // To exit now would close the wire at a fixed time, which a censor can provoke and
        // recognise. So the user hears first, and the session closes on its random timer.
        log::error!("{error}");
        let _ = Stdio::new()?.shutdown().await;
    }
    closed.await;
    Ok(outcome?)
}
