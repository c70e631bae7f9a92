//! A Shadowsocks plugin (SIP003): `schlep server` or `schlep client`, set up by the environment.

use std::ffi::OsString;
use std::net::{SocketAddr, UdpSocket};
use std::path::Path;

use anyhow::{Context, Result, bail, ensure};

use super::address::Public;
use super::lines::Source;
use super::server::Server;
use super::{client, process};
use crate::net::Target;
use crate::options::{BridgeLine, ClientOptions};
use crate::pt::{self, args};
use crate::text;

/// The host and port on the censor's side of the plugin, and those on the side of Shadowsocks.
const REMOTE: [&str; 2] = ["SS_REMOTE_HOST", "SS_REMOTE_PORT"];
const LOCAL: [&str; 2] = ["SS_LOCAL_HOST", "SS_LOCAL_PORT"];
const OPTIONS: &str = "SS_PLUGIN_OPTIONS";
/// shadowsocks-libev passes the last on to every plugin. It is ignored.
const FLAGS: [&str; 4] = ["-v", "--verbose", "--unsafe-logging", "--fast-open"];
const USAGE: &str = "a server's plugin options are server;state=DIR, and a client's cert=CERT";

/// Whether Shadowsocks started this process. A command keeps its meaning in any environment.
pub(super) fn wanted(args: &[OsString]) -> bool {
    let is_set = |name: &&str| std::env::var_os(name).is_some_and(|value| !value.is_empty());
    [REMOTE, LOCAL].concat().iter().any(is_set)
        && args.iter().all(|arg| FLAGS.iter().any(|flag| arg == flag))
}

pub(super) fn run() -> Result<()> {
    let orphaned = pt::orphaned();
    process::until_stopped(async {
        tokio::select! {
            outcome = start() => outcome,
            () = orphaned => Ok(()),
        }
    })
}

async fn start() -> Result<()> {
    let (remote, local) = (targets(REMOTE)?, targets(LOCAL)?);
    let options = std::env::var_os(OPTIONS).unwrap_or_default();
    let mut options = args::parse_plugin_options(options.as_encoded_bytes())
        .with_context(|| format!("the plugin options ({OPTIONS}) are wrong"))?;
    match take(&mut options, "server")?.as_deref() {
        None => connect(remote, local, options).await,
        Some("" | "true" | "1") => serve(remote, local, options).await,
        Some(_) => bail!("the option server takes no value; {USAGE}"),
    }
}

async fn serve(remote: Vec<Target>, local: Vec<Target>, mut options: args::Pairs) -> Result<()> {
    let state = take(&mut options, "state")?.filter(|state| !state.is_empty());
    let state = state.with_context(|| format!("no directory is named for the keys; {USAGE}"))?;
    let public = take(&mut options, "public-address")?;
    let public = public.as_deref().map(Public::parse).transpose();
    let mut listen = listening(&remote).await?;
    let server = Server {
        listen: listen.remove(0),
        forward: local[0].clone(),
        state: text::expand_home(Path::new(&state))?,
        public_address: public.context("bad value for option public-address")?,
        udp: false,
        options,
        also_listen: listen,
        is_plugin: true,
    };
    server.run().await
}

async fn connect(remote: Vec<Target>, local: Vec<Target>, mut options: args::Pairs) -> Result<()> {
    let has_cert = options
        .iter()
        .any(|(key, _)| key.eq_ignore_ascii_case("cert"));
    ensure!(has_cert && take(&mut options, "state")?.is_none(), USAGE);
    // A later release may have written these, so only a near miss is refused.
    options.iter().try_for_each(ClientOptions::check_slip)?;
    let line = |target: &Target| BridgeLine {
        address: target.to_string(),
        fingerprint: None,
        pairs: options.clone(),
    };
    let source = Source::of(remote.iter().map(line))?;
    client::serve(&listening(&local).await?, source).await
}

/// Takes out an option that only a plugin has.
fn take(options: &mut args::Pairs, name: &str) -> Result<Option<String>> {
    let mut values: Vec<_> = options
        .extract_if(.., |(key, _)| key.eq_ignore_ascii_case(name))
        .map(|(_, value)| value)
        .collect();
    values.dedup();
    ensure!(
        values.len() < 2,
        "option {name} is given twice with different values; keep one"
    );
    Ok(values.pop())
}

/// At least one. Shadowsocks joins several hosts with `|`.
fn targets([host, port]: [&str; 2]) -> Result<Vec<Target>> {
    let read = |name| {
        let value = std::env::var(name).ok().filter(|value| !value.is_empty());
        value.with_context(|| format!("{name} is not set; Shadowsocks must give it to its plugin"))
    };
    let number = read(port)?.trim().parse().ok().filter(|port| *port != 0);
    let number = number.with_context(|| format!("{port} must be a number from 1 to 65535"))?;
    let target = |name: &str| Target::new(name.trim(), number);
    let targets: Result<Vec<_>, _> = read(host)?.split('|').map(target).collect();
    let targets = targets.with_context(|| format!("{host} is wrong"))?;
    let most = BridgeLine::MAX_LINES;
    ensure!(targets.len() <= most, "{host} has over {most} hosts");
    Ok(targets)
}

/// The addresses to bind for `hosts`: at least one, and none that another covers.
async fn listening(hosts: &[Target]) -> Result<Vec<SocketAddr>> {
    let mut addresses = Vec::new();
    for host in hosts {
        let found = host.resolve().await;
        let mut found = found.with_context(|| format!("cannot look up {host}"))?;
        // A name may also stand for addresses that this machine lacks, as localhost does for ::1.
        let is_own = |address: &SocketAddr| UdpSocket::bind((address.ip(), 0)).is_ok();
        if found.iter().any(is_own) {
            found.retain(is_own);
        }
        addresses.extend(found);
    }
    ensure!(!addresses.is_empty(), "there is no address to listen on");
    Ok(uncovered(addresses))
}

/// `[::]` takes IPv4 too, so the usual pair of it and `0.0.0.0` would collide.
fn uncovered(mut addresses: Vec<SocketAddr>) -> Vec<SocketAddr> {
    addresses.sort();
    addresses.dedup();
    let covers = |wide: &SocketAddr, other: &SocketAddr| {
        wide != other && wide.ip().is_unspecified() && (wide.is_ipv6() || other.is_ipv4())
    };
    let is_needed = |address: &SocketAddr| !addresses.iter().any(|wide| covers(wide, address));
    addresses.iter().copied().filter(is_needed).collect()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn wildcard_replaces_the_addresses_that_it_covers() {
        let parse = |list: &str| list.split(' ').map(|a| a.parse().unwrap()).collect();
        for (given, bound) in [
            ("[::]:1 0.0.0.0:1 [::1]:1", "[::]:1"),
            ("[::1]:1 127.0.0.1:1 0.0.0.0:1 [::1]:1", "0.0.0.0:1 [::1]:1"),
        ] {
            assert_eq!(uncovered(parse(given)), parse(bound));
        }
    }
}
