//! `schlep client`

use std::net::SocketAddr;
use std::sync::Arc;
use std::time::Duration;

use anyhow::{Result, anyhow, ensure};
use clap::{ArgGroup, Args};
use tokio::time::timeout;

use super::address;
use super::lines::{Lines, Source};
use super::stdio::{self, Stdio};
use crate::net::mux::Pool;
use crate::net::roster::Roster;
use crate::net::udp::{Port, UdpClient};
use crate::net::{self, App, Link};
use crate::state::last_bridge;

const EXAMPLES: &str = "\
With several lines, the client keeps to one bridge while it works, and goes on to the next when it
does not connect. It follows changes to --line-file. With mux=on, all connections share one session.

Examples:
  schlep client --listen 127.0.0.1:2222 'Bridge schlep 192.0.2.1:8443 cert=CERT'
  schlep client --listen 2222 --line-file bridge.txt shape=adaptive
  schlep client --listen 1080 --line-file bridge.txt mux=on
  schlep client --udp --listen 51820 --line-file bridge.txt
  ssh -o ProxyCommand='schlep client --stdio --line-file bridge.txt' user@host";

/// How often a UDP client looks at its file. Over TCP, each connection does.
const FILE_POLL: Duration = Duration::from_secs(1);
/// A session that closes by agreement is gone well within this.
const PROMPT_CLOSE: Duration = Duration::from_secs(1);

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
    lines: Lines,
}

impl Client {
    pub(super) async fn run(self) -> Result<()> {
        ensure!(
            !(self.stdio && self.lines.reads_stdin()),
            "with --stdio, standard input carries the data; give --line-file a file"
        );
        let source = self.lines.read(self.udp)?;
        match self.listen {
            Some(address) if self.udp => serve_udp(address, source).await,
            Some(address) => serve(&[address], source).await,
            None => carry_stdio(source).await,
        }
    }
}

fn announce(address: SocketAddr) {
    if !address.ip().to_canonical().is_loopback() {
        log::warn!(
            "other machines can use the tunnel at {address}; a port alone after --listen keeps it private"
        );
    }
    log::info!("listening on {address}");
}

fn roster_of(source: &mut Source) -> Result<Arc<Roster>> {
    let roster = Arc::default();
    source.fill(&roster).map(|()| roster)
}

pub(super) async fn serve(addresses: &[SocketAddr], mut source: Source) -> Result<()> {
    let roster = roster_of(&mut source)?;
    net::raise_descriptor_limit();
    let listeners = addresses.iter().copied().map(net::listen);
    let listeners = listeners.collect::<Result<Vec<_>, _>>()?;
    for listener in &listeners {
        announce(listener.local_addr()?);
    }
    let pool = Arc::new(Pool::default());
    loop {
        let mut app = net::accept_app(&listeners).await;
        // A failure to connect must not look like an empty reply.
        app.reset_on_drop(true);
        source.refresh(&roster);
        let (pool, roster, dialer) = (pool.clone(), roster.clone(), source.dialer.clone());
        tokio::spawn(async move { pool.carry(app, &roster, &dialer).await });
    }
}

async fn serve_udp(address: SocketAddr, mut source: Source) -> Result<()> {
    let roster = roster_of(&mut source)?;
    let client = UdpClient::among(roster.clone())?;
    let port = Port::bind(address)?;
    announce(port.address());
    tokio::spawn(async move {
        loop {
            tokio::time::sleep(FILE_POLL).await;
            source.refresh(&roster);
        }
    });
    match client.serve(port).await? {}
}

async fn carry_stdio(source: Source) -> Result<()> {
    let outcome = relay_stdio(source).await;
    // To exit now would close a wire at a time that a censor can provoke and recognise. So the user
    // hears first, and each session, a race's losers included, closes on its random timer.
    if timeout(PROMPT_CLOSE, Link::all_closed()).await.is_err() {
        if let Err(error) = &outcome {
            log::error!("{error}");
        }
        let _ = stdio::close_stdout();
        Link::all_closed().await;
    }
    outcome
}

async fn relay_stdio(mut source: Source) -> Result<()> {
    let roster = roster_of(&mut source)?;
    let routes = roster.routes();
    let named = |id: String| routes.iter().find(|route| route.id == id);
    let recalled = last_bridge::recall().into_iter().find_map(named);
    recalled.inspect(|route| roster.worked(route));
    let stdio = Stdio::new()?;
    let connected = roster.connect(&source.dialer, false).await;
    let (route, link) = connected.map_err(|unreached| anyhow!("{unreached}"))?;
    if recalled
        .or(routes.first())
        .is_some_and(|first| first.id != route.id)
    {
        last_bridge::remember(&route.id);
    }
    let fails_early = link.fails_early();
    let outcome = link.relay(stdio).await;
    // The next run starts one line further on, so that it comes to each in turn.
    let mut onward = routes.iter().cycle().skip_while(|r| r.id != route.id);
    if let Some(next) = onward.nth(1)
        && outcome.is_err()
        && fails_early.await
        && next.id != route.id
    {
        last_bridge::remember(&next.id);
    }
    Ok(outcome?)
}
