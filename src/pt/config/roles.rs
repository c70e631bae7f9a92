//! The settings that belong to a client alone or to a server alone.

use std::collections::BTreeMap;
use std::fs::File;
use std::io::Read;
use std::net::{Ipv4Addr, SocketAddr};
use std::path::{Path, PathBuf};

use super::inputs::{Setting, unbracketed};
use super::{ConfigError, Inputs, Mode, refuse};
use crate::net::Target;
use crate::options::ClientOptions;
use crate::pt::NAME;
use crate::pt::args::{self, ArgsError, Pairs};
use crate::pt::version::Version;
use crate::text;

/// A client's settings.
#[derive(Debug)]
pub struct ClientConfig {
    /// Where applications connect.
    pub listen: SocketAddr,
    /// The one bridge of a transparent mode. `None` exactly when SOCKS names the bridges.
    pub bridge: Option<Target>,
    /// Whether a bridge was named although SOCKS names them.
    pub unused_target: bool,
    /// Arguments for every connection.
    pub options: Pairs,
}

/// A server's settings.
#[derive(Debug)]
pub struct ServerConfig {
    /// Where clients connect.
    pub listen: SocketAddr,
    /// Where their traffic goes.
    pub upstream: Upstream,
    /// This transport's options.
    pub options: Pairs,
}

/// The receiver of the decoded traffic.
#[derive(Clone, Debug)]
pub struct Upstream {
    /// Its address.
    pub target: Target,
    /// Set if the address is an Extended ORPort.
    pub cookie_file: Option<PathBuf>,
}

impl ClientConfig {
    pub(super) fn read(inputs: &Inputs, mode: Mode) -> Result<Self, ConfigError> {
        inputs.exclusive(&["proxylistenaddr", "proxylistenhost"])?;
        let listen = match (
            socket(inputs, "proxylisten")?,
            inputs.flag("proxylistenaddr"),
        ) {
            (Some(address), _) => address,
            (None, Some(setting)) => {
                match crate::text::listen_address(setting.text()?, Ipv4Addr::LOCALHOST.into()) {
                    Some(address) => address,
                    None => return setting.refuse("must be IP:PORT, such as 127.0.0.1:1080"),
                }
            }
            (None, None) => (Ipv4Addr::LOCALHOST, 0).into(),
        };
        let target = target(inputs, inputs.flag("target"))?;
        let unused_target = mode == Mode::Socks5 && target.is_some();
        let bridge = match (mode, target) {
            (Mode::Socks5, _) => None,
            (_, Some(bridge)) => Some(bridge),
            (_, None) => {
                let mode = mode.name();
                return refuse(format!(
                    "-mode {mode} needs the bridge in -target HOST:PORT"
                ));
            }
        };
        let options = options(inputs, inputs.flag("options"), args::parse_client_options)?;
        ClientOptions::check_names(&options)
            .or_else(|error| refuse(format!("-options: {error}")))?;
        Ok(Self {
            listen,
            bridge,
            unused_target,
            options,
        })
    }
}

impl ServerConfig {
    pub(super) fn read(inputs: &Inputs, version: Version, mode: Mode) -> Result<Self, ConfigError> {
        let listen = match bind_address(inputs)? {
            Some(address) => address,
            None if version != Version::V2_2 => (Ipv4Addr::UNSPECIFIED, 0).into(),
            None => return refuse("version 2.2 needs a bind address: -bindaddr schlep-IP:PORT"),
        };
        let upstream = upstream(inputs)?;
        if matches!(mode, Mode::Udp(_)) && upstream.cookie_file.is_some() {
            return refuse("an Extended ORPort cannot take datagrams; use -target HOST:PORT");
        }
        let inline = inputs.get("options", "SERVER_TRANSPORT_OPTIONS");
        Ok(Self {
            listen,
            upstream,
            options: options(inputs, inline, args::parse_server_options)?,
        })
    }
}

fn bind_address(inputs: &Inputs) -> Result<Option<SocketAddr>, ConfigError> {
    inputs.exclusive(&["bindaddr", "bindhost"])?;
    if let Some(address) = socket(inputs, "bind")? {
        if !inputs.flags.has("transport") {
            return refuse("-bindhost and -bindport need -transport schlep");
        }
        return Ok(Some(address));
    }
    let Some(list) = inputs.get("bindaddr", "SERVER_BINDADDR") else {
        return Ok(None);
    };
    let mut addresses = BTreeMap::new();
    for entry in list.items()? {
        let read = |address: &str| match list.is_typed() {
            true => crate::text::listen_address(address, Ipv4Addr::UNSPECIFIED.into()),
            false => address.parse().ok(),
        };
        let Some((name, Some(address))) = entry.split_once('-').map(|(n, a)| (n, read(a))) else {
            return list.refuse("each entry must be NAME-IP:PORT, such as schlep-0.0.0.0:4443");
        };
        let name = if list.check(args::is_ours(name))? {
            NAME
        } else {
            name
        };
        if addresses.insert(name, address).is_some() {
            return list.refuse(format!("{name} has two addresses; give one"));
        }
    }
    Ok(addresses.remove(NAME))
}

fn upstream(inputs: &Inputs) -> Result<Upstream, ConfigError> {
    let plain = inputs.flag("target").or(inputs.get("orport", "ORPORT"));
    let plain = target(inputs, plain)?;
    let Some(extended) = inputs.get("extorport", "EXTENDED_SERVER_PORT") else {
        let Some(target) = plain else {
            return refuse(
                "a server needs somewhere to send traffic; set TOR_PT_ORPORT or \
                 TOR_PT_EXTENDED_SERVER_PORT, or pass -orport HOST:PORT",
            );
        };
        let cookie_file = None;
        return Ok(Upstream {
            target,
            cookie_file,
        });
    };
    let Some(cookie_file) = inputs.get("authcookie", "AUTH_COOKIE_FILE") else {
        return extended.refuse("needs TOR_PT_AUTH_COOKIE_FILE or -authcookie");
    };
    Ok(Upstream {
        target: extended.target()?,
        cookie_file: Some(cookie_file.path()?),
    })
}

/// Reads `-targethost` with `-targetport`, or else `whole`.
fn target(inputs: &Inputs, whole: Option<Setting<'_>>) -> Result<Option<Target>, ConfigError> {
    inputs.exclusive(&["target", "orport", "targethost"])?;
    match (inputs.host_and_port("target")?, whole) {
        (Some((host, port)), _) => host.check(Target::new(host.text()?, port)).map(Some),
        (None, Some(whole)) => whole.target().map(Some),
        (None, None) => Ok(None),
    }
}

/// Reads `-STEMhost` with `-STEMport` as an address to listen on.
fn socket(inputs: &Inputs, stem: &str) -> Result<Option<SocketAddr>, ConfigError> {
    let Some((host, port)) = inputs.host_and_port(stem)? else {
        return Ok(None);
    };
    match unbracketed(host.text()?)
        .replace("localhost", "127.0.0.1")
        .parse()
    {
        Ok(ip) => Ok(Some(SocketAddr::new(ip, port))),
        Err(_) => host.refuse("must be an IP address"),
    }
}

fn options(
    inputs: &Inputs,
    inline: Option<Setting<'_>>,
    parse: fn(&str) -> Result<Pairs, ArgsError>,
) -> Result<Pairs, ConfigError> {
    inputs.exclusive(&["options", "optionsFile"])?;
    match (inputs.flag("optionsFile"), inline) {
        (Some(file), _) => {
            let text = file.check(read_options(&file.path()?))?;
            file.check(parse(&text))
        }
        (None, Some(inline)) => inline.check(parse(inline.text()?)),
        (None, None) => Ok(Pairs::new()),
    }
}

fn read_options(path: &Path) -> Result<String, String> {
    let mut bytes = Vec::new();
    let limit = args::MAX_TEXT as u64 + 1;
    match File::open(path).and_then(|file| file.take(limit).read_to_end(&mut bytes)) {
        Ok(length) if length <= args::MAX_TEXT => Ok(tidy(&text::decode(&bytes))),
        Ok(_) => Err(format!("the file exceeds {} bytes", args::MAX_TEXT)),
        Err(error) => Err(format!("cannot read {}: {error}", path.display())),
    }
}

/// Leaves out comments, and lets the items of a list stand one to a line.
fn tidy(file: &str) -> String {
    let blank = |c: char| c.is_whitespace() || c == '\u{1a}';
    let lines = file.lines().map(|line| line.trim_matches(blank));
    let lines = lines.filter(|line| {
        !(line.is_empty()
            || line.starts_with('#')
            || line.starts_with("//")
            || text::is_fence(line))
    });
    let lines: Vec<_> = lines.collect();
    if !lines.first().is_some_and(|first| first.starts_with('{')) {
        let items: Vec<_> = lines
            .iter()
            .map(|line| line.trim_end_matches(';'))
            .collect();
        return items.join(";");
    }
    // A word processor's quotes and a last comma are undone only if need be: a path may hold them.
    let json = lines.join("\n");
    match args::parse_json(json.as_bytes()) {
        Err(ArgsError::Json(_)) => {
            let plain = text::plain(&json);
            let pieces = plain
                .split('}')
                .map(|piece| piece.trim_end().trim_end_matches(','));
            pieces.collect::<Vec<_>>().join("}")
        }
        _ => json,
    }
}
