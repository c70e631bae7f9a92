//! What the parent asks for, read from flags and `TOR_PT_*` variables. Touches no socket.

mod inputs;
mod roles;

use std::net::{IpAddr, Ipv4Addr, Ipv6Addr};
use std::path::PathBuf;

use log::LevelFilter;

pub use inputs::Inputs;
pub use roles::{ClientConfig, ServerConfig, Upstream};

use super::NAME;
pub use super::udp::Framing;
use super::version::Version;
use crate::net::{Dialer, Proxy, ProxyUriError};

/// Flags that mean nothing to a client, and those that mean nothing to a server.
const SERVER_FLAGS: [&str; 6] = [
    "bindaddr",
    "bindhost",
    "bindport",
    "orport",
    "extorport",
    "authcookie",
];
const CLIENT_FLAGS: [&str; 4] = [
    "proxy",
    "proxylistenaddr",
    "proxylistenhost",
    "proxylistenport",
];

/// A complete and consistent configuration.
#[derive(Debug)]
pub struct Config {
    /// The only directory that may be written.
    pub state: PathBuf,
    /// The names of the transports asked for, known or not.
    pub transports: Vec<String>,
    /// How applications reach the tunnel.
    pub mode: Mode,
    /// Opens outgoing connections.
    pub dialer: Dialer,
    /// Whether `dialer` has an upstream proxy, which the parent wants confirmed.
    pub proxied: bool,
    /// Client or server.
    pub role: Role,
}

/// The settings of one side.
#[derive(Debug)]
pub enum Role {
    /// Listens for applications.
    Client(ClientConfig),
    /// Listens for clients.
    Server(ServerConfig),
}

/// What the application speaks to the client.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Mode {
    /// SOCKS5, which names the bridge and its arguments for each connection.
    Socks5,
    /// Plain TCP.
    TransparentTcp,
    /// Datagrams, carried inside the stream.
    Udp(Framing),
}

/// Where messages go.
#[derive(Debug)]
pub struct LogConfig {
    /// The level of `LOG` lines.
    pub parent: LevelFilter,
    /// The level of the log file.
    pub file: LevelFilter,
    /// Whether addresses are shown.
    pub unscrubbed: bool,
    /// Whether the parent shows standard error as well as `LOG` lines.
    pub parent_reads_stderr: bool,
}

/// Why the configuration is unusable.
#[derive(Debug, thiserror::Error)]
pub enum ConfigError {
    /// Reported as `ENV-ERROR`.
    #[error("{0}")]
    Env(String),
    /// Reported as `PROXY-ERROR`.
    #[error(transparent)]
    Proxy(#[from] ProxyUriError),
}

fn refuse<T>(text: impl Into<String>) -> Result<T, ConfigError> {
    Err(ConfigError::Env(text.into()))
}

impl Config {
    /// Reads and checks everything, before any listener starts.
    pub fn read(inputs: &Inputs, version: Version) -> Result<Self, ConfigError> {
        if let Some(error) = &inputs.flags.error {
            return refuse(error);
        }
        let server = is_server(inputs, version)?;
        let transports = transports(inputs, server)?;
        let state = match inputs.get("state", "STATE_LOCATION") {
            Some(state) => state.path()?,
            None if version == Version::V1 => return refuse("TOR_PT_STATE_LOCATION is not set"),
            None => ".".into(),
        };
        let mode = Mode::read(inputs, version)?;
        let role = if server {
            Role::Server(ServerConfig::read(inputs, version, mode)?)
        } else {
            Role::Client(ClientConfig::read(inputs, mode)?)
        };

        let mut dialer = Dialer::default();
        for source in sources(inputs)? {
            dialer = dialer.with_source(source);
        }
        let proxy = inputs.get("proxy", "PROXY").filter(|_| !server);
        if let Some(uri) = &proxy {
            dialer = dialer.with_proxy(uri.text()?.parse::<Proxy>()?);
        }
        Ok(Self {
            state,
            transports,
            mode,
            dialer,
            proxied: proxy.is_some(),
            role,
        })
    }

    /// Whether the parent asked for this transport.
    pub fn requested(&self) -> bool {
        let ours = |name: &String| name.eq_ignore_ascii_case(NAME) || name == "*";
        self.transports.iter().any(ours)
    }
}

impl Mode {
    /// The name in `-mode` and in the `CMETHOD` line.
    pub fn name(self) -> &'static str {
        match self {
            Self::Socks5 => "socks5",
            Self::TransparentTcp => "transparent-TCP",
            Self::Udp(Framing::Length) => "transparent-UDP",
            Self::Udp(Framing::Stun) => "STUN",
        }
    }

    fn read(inputs: &Inputs, version: Version) -> Result<Self, ConfigError> {
        // shapeshifter-dispatcher had these two before it had `-mode`.
        let switched = match (inputs.flags.has("transparent"), inputs.flags.has("udp")) {
            (true, true) => Some(Self::Udp(Framing::Length)),
            (true, false) => Some(Self::TransparentTcp),
            (false, true) => Some(Self::Udp(Framing::Stun)),
            (false, false) => None,
        };
        let Some(setting) = inputs.flag("mode") else {
            return match switched {
                Some(_) if version == Version::V1 => {
                    refuse("-transparent and -udp need version 2 or 2.2; version 1 has only socks5")
                }
                _ => Ok(switched.unwrap_or(Self::Socks5)),
            };
        };
        let name = setting.text()?;
        let udp = [Framing::Length, Framing::Stun].map(Self::Udp);
        let mut modes = [Self::Socks5, Self::TransparentTcp].into_iter().chain(udp);
        match modes.find(|mode| mode.name().eq_ignore_ascii_case(name)) {
            Some(mode) if switched.is_some_and(|other| other != mode) => {
                setting.refuse("disagrees with -transparent or -udp; give -mode alone")
            }
            Some(mode) if mode == Self::Socks5 || version != Version::V1 => Ok(mode),
            Some(_) => setting.refuse("version 1 has only socks5; offer version 2 or 2.2"),
            None => setting.refuse("must be socks5, transparent-TCP, transparent-UDP or STUN"),
        }
    }
}

impl LogConfig {
    /// Reads the logging flags.
    pub fn read(inputs: &Inputs, version: Version) -> Result<Self, ConfigError> {
        let level = |flag, default| match inputs.flag(flag) {
            None => Ok(default),
            Some(setting) if setting.text()?.eq_ignore_ascii_case("none") => Ok(LevelFilter::Off),
            Some(setting) => setting.parse_as("NONE, ERROR, WARN, INFO or DEBUG"),
        };
        let detail = level("logLevel", LevelFilter::Info)?;
        let ipc = level("ipcLogLevel", LevelFilter::Off)?;
        let to_file = inputs.flags.has("enableLogging");
        Ok(Self {
            parent: match version {
                // tor filters for itself, and its log is where people look for a failure.
                Version::V1 => detail.max(LevelFilter::Info),
                Version::V2 => LevelFilter::Off,
                Version::V2_2 => ipc,
            },
            file: if to_file { detail } else { LevelFilter::Off },
            unscrubbed: inputs.flags.has("unsafeLogging"),
            parent_reads_stderr: version == Version::V1 && inputs.look_like_arti(),
        })
    }
}

fn is_server(inputs: &Inputs, version: Version) -> Result<bool, ConfigError> {
    inputs.exclusive(&["client", "server"])?;
    let flags = &inputs.flags;
    let first_of = |names: &[&'static str]| names.iter().copied().find(|name| flags.has(name));
    let listed = |variable| inputs.variable(variable).is_some();
    let server = match (listed("CLIENT_TRANSPORTS"), listed("SERVER_TRANSPORTS")) {
        _ if flags.has("client") || flags.has("server") => flags.has("server"),
        (true, true) => {
            return refuse("TOR_PT_CLIENT_TRANSPORTS and TOR_PT_SERVER_TRANSPORTS are both set");
        }
        // Before 2.2 no flag names the role, and only a server's other flags show it.
        (false, false) => version != Version::V2_2 && first_of(&SERVER_FLAGS).is_some(),
        (_, server) => server,
    };
    match first_of(if server { &CLIENT_FLAGS } else { &SERVER_FLAGS }) {
        Some(flag) if server => refuse(format!("-{flag} is for a client, and this is a server")),
        Some(flag) => refuse(format!("-{flag} is for a server; add -server")),
        None => Ok(server),
    }
}

fn transports(inputs: &Inputs, server: bool) -> Result<Vec<String>, ConfigError> {
    inputs.exclusive(&["transport", "transports"])?;
    let variable = match server {
        true => "SERVER_TRANSPORTS",
        false => "CLIENT_TRANSPORTS",
    };
    let single = inputs.flag("transport");
    let Some(list) = single.or_else(|| inputs.get("transports", variable)) else {
        return refuse(
            "no transport is named; set TOR_PT_CLIENT_TRANSPORTS or TOR_PT_SERVER_TRANSPORTS, \
             or pass -transports schlep",
        );
    };
    let names: Vec<String> = list.items()?.map(str::to_owned).collect();
    if inputs.flags.has("transport") && names.len() > 1 {
        return list.refuse("takes one name; use -transports for a list");
    }
    Ok(names)
}

fn sources(inputs: &Inputs) -> Result<Vec<IpAddr>, ConfigError> {
    let mut sources = Vec::new();
    if let Some(setting) = inputs.variable("OUTBOUND_BIND_ADDRESS_V4") {
        sources.push(setting.parse_as::<Ipv4Addr>("an IPv4 address")?.into());
    }
    if let Some(setting) = inputs.variable("OUTBOUND_BIND_ADDRESS_V6") {
        match inputs::unbracketed(setting.text()?).parse::<Ipv6Addr>() {
            Ok(ip) => sources.push(ip.into()),
            Err(_) => return setting.refuse("must be an IPv6 address, such as [2001:db8::4]"),
        }
    }
    Ok(sources)
}
