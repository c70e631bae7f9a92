//! The options of a client and of a bridge.

use std::net::IpAddr;
use std::path::PathBuf;
use std::time::Duration;

use super::cluster::{self, Balancers};
use super::pairs::Pairs;
use super::{OptionError, WireOptions, shape, values, wire};
use crate::handshake::Cert;

pub(super) const CLIENT_KEYS: &[&[&str]] = &[
    &["cert", "handshake-timeout", "mux"],
    shape::KEYS,
    wire::KEYS,
];

/// What a client takes from a Bridge line.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct ClientOptions {
    /// `cert`.
    pub cert: Cert,
    /// The options that a bridge has too.
    pub wire: WireOptions,
    /// `handshake-timeout`. The default depends on the shape.
    pub handshake_timeout: Option<Duration>,
    /// `mux=on`. It applies only where a command listens for many connections.
    pub(crate) mux: bool,
}

impl ClientOptions {
    /// The defaults for a bridge with this cert.
    pub fn new(cert: Cert) -> Self {
        Self {
            cert,
            wire: WireOptions::default(),
            handshake_timeout: None,
            mux: false,
        }
    }

    /// Reads the options of a Bridge line, and returns a warning for each unknown one: a line from
    /// a later release may hold some.
    pub fn parse(pairs: &[(String, String)]) -> Result<(Self, Vec<String>), OptionError> {
        let mut pairs = borrow(pairs)?;
        let cert = pairs.take("cert").filter(|cert| !cert.is_empty());
        let options = Self {
            cert: cert.ok_or(OptionError::MissingCert)?.parse()?,
            wire: WireOptions::take(&mut pairs)?,
            handshake_timeout: wire::timeout(&mut pairs, "handshake-timeout")?,
            mux: pairs.switch("mux")?.unwrap_or(false),
        };
        let unknown = pairs.unknown(CLIENT_KEYS);
        Ok((
            options,
            unknown.map(|error| format!("ignoring {error}")).collect(),
        ))
    }

    /// Refuses an unknown name among options that the user typed, which no later release wrote.
    pub(crate) fn check_names(typed: &[(String, String)]) -> Result<(), OptionError> {
        let mut pairs = borrow(typed)?;
        for key in CLIENT_KEYS.concat() {
            pairs.take(key);
        }
        pairs.unknown(CLIENT_KEYS).next().map_or(Ok(()), Err)
    }

    /// Refuses only an unknown name that looks like a slip for a known one.
    pub(crate) fn check_slip(option: &(String, String)) -> Result<(), OptionError> {
        match Self::check_names(std::slice::from_ref(option)) {
            Err(OptionError::Unknown { hint, .. }) if !hint.ends_with('?') => Ok(()),
            checked => checked,
        }
    }
}

/// What an operator sets on a bridge.
#[derive(Clone, Debug, Default)]
#[non_exhaustive]
pub struct ServerOptions {
    /// The options that a client has too.
    pub wire: WireOptions,
    /// `metrics`: the port for Prometheus and the health check.
    pub metrics: Option<u16>,
    /// The address before that port. The default is loopback.
    pub(crate) metrics_ip: Option<IpAddr>,
    /// `max-padding`: the padding that all sessions together may cost, in bytes per second. The
    /// default counts only shapes other than the bridge's own.
    pub max_padding: Option<u64>,
    /// `mux=off`: no client may put many connections in one session.
    pub refuse_mux: bool,
    /// `replay-store`: the file with the URL.
    pub(crate) replay_store: Option<PathBuf>,
    /// `proxy-protocol` and `proxy-from`.
    pub(crate) balancers: Balancers,
}

impl ServerOptions {
    /// Reads a bridge's options. `profile` names a file, so for it use
    /// [`state::server_options`](crate::state::server_options).
    pub fn parse(pairs: &[(String, String)]) -> Result<Self, OptionError> {
        let mut pairs = borrow(pairs)?;
        if let Some(key) = ["cert", "handshake-timeout"]
            .into_iter()
            .find(|key| pairs.has(key))
        {
            return Err(OptionError::Conflict(format!(
                "option {key} belongs in a client's Bridge line; remove it from the bridge's options"
            )));
        }
        let metrics = cluster::metrics(&mut pairs)?;
        let options = Self {
            wire: WireOptions::take(&mut pairs)?,
            metrics: metrics.map(|address| address.port()),
            metrics_ip: metrics.map(|address| address.ip()),
            replay_store: cluster::replay_store(&mut pairs)?,
            balancers: Balancers::take(&mut pairs)?,
            max_padding: pairs.read(
                "max-padding",
                "a rate such as 6MB/s for bytes or 48Mb/s for bits",
                values::rate,
            )?,
            refuse_mux: pairs.switch("mux")? == Some(false),
        };
        if let (Some(shape), Some(_)) = (&options.wire.shape, &options.wire.persona)
            && !shape.has_persona()
        {
            return Err(OptionError::Conflict(format!(
                "shape={} holds from the first byte and has no use for a persona; remove one of them",
                shape.name()
            )));
        }
        match pairs
            .unknown(&[
                shape::KEYS,
                wire::KEYS,
                cluster::KEYS,
                &["profile", "metrics", "max-padding", "mux"],
            ])
            .next()
        {
            Some(error) => Err(error),
            None => Ok(options),
        }
    }
}

fn borrow(pairs: &[(String, String)]) -> Result<Pairs<'_>, OptionError> {
    Pairs::new(
        pairs
            .iter()
            .map(|(key, value)| (key.as_str(), value.as_str())),
    )
}
