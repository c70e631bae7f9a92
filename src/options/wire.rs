//! The options that both roles have, and the part of them that the hellos carry.

use std::num::NonZeroU64;
use std::time::Duration;

use rand::CryptoRng;

use super::pairs::Pairs;
use super::{OptionError, shape, shape_pairs, values};
use crate::handshake::opening::SALT_LEN;
use crate::handshake::prefix::{PRINTABLE_LEN, Prefix};
use crate::handshake::{Cert, Token};
use crate::shape::{Persona, Shape};

pub(super) const KEYS: &[&str] = &[
    "persona",
    "prefix",
    "close",
    "close-every",
    "idle-timeout",
    "max-rate",
    "mtu",
];

/// The opening and the longest hello must fit before the first boundary.
const CLOSE_EVERY: std::ops::RangeInclusive<u64> = 1000..=1_000_000_000;
const DEFAULT_CLOSE_EVERY: Option<NonZeroU64> = NonZeroU64::new(10_000);

/// How one side behaves on the wire.
#[derive(Clone, Debug, PartialEq)]
#[non_exhaustive]
pub struct WireOptions {
    /// `shape` and its settings. A bridge with none uses `random`; a client follows the bridge.
    pub shape: Option<Shape>,
    /// `prefix=printable`.
    pub printable_prefix: bool,
    /// `prefix=persona`.
    pub persona_prefix: bool,
    /// `persona`: a learned opening, in place of the one that the cert gives.
    pub persona: Option<Persona>,
    /// `close=boundary`, with the value of `close-every`.
    pub close_every: Option<NonZeroU64>,
    /// `idle-timeout`.
    pub idle_timeout: Option<Duration>,
    /// `max-rate`: the most that the peer may make this side send, in bytes per second, with
    /// the headers of each write.
    pub max_rate: u64,
    /// `mtu`: the largest datagram of a UDP tunnel.
    pub mtu: Option<usize>,
}

impl Default for WireOptions {
    fn default() -> Self {
        Self {
            shape: None,
            printable_prefix: false,
            persona_prefix: false,
            persona: None,
            close_every: None,
            idle_timeout: None,
            // Admits any shape of 4 MB/s with its headers.
            max_rate: 4_100_000,
            mtu: None,
        }
    }
}

impl WireOptions {
    pub(super) fn take(pairs: &mut Pairs) -> Result<Self, OptionError> {
        let shape = shape::take(pairs)?;
        let prefix = pairs.read(
            "prefix",
            "none, printable or persona",
            |value| match value {
                "none" | "off" => Some(("none", 0)),
                "printable" => Some(("printable", PRINTABLE_LEN)),
                "persona" => Some(("persona", SALT_LEN)),
                _ => None,
            },
        )?;
        let (prefix, needs) = prefix.unwrap_or(("none", 0));
        if let Some(Shape::Constant(constant)) = &shape
            && constant.up.size() < needs
        {
            return Err(OptionError::Conflict(format!(
                "prefix={prefix} needs a first packet of {needs} bytes; raise size or remove the \
                 prefix"
            )));
        }
        let close_every = match (
            switch(pairs, "close", "boundary", "never")?,
            close_every(pairs)?,
        ) {
            (true, every) => every.or(DEFAULT_CLOSE_EVERY),
            (false, None) => None,
            (false, Some(_)) => {
                return Err(OptionError::Conflict(
                    "option close-every works only with close=boundary; add that or remove it"
                        .into(),
                ));
            }
        };
        let idle_timeout = timeout(pairs, "idle-timeout")?;
        let max_rate = pairs.read(
            "max-rate",
            "a rate such as 2MB/s for bytes or 16Mb/s for bits",
            values::rate,
        )?;
        let mtu = pairs.read("mtu", "a number of bytes from 256 to 65507", |value| {
            values::bytes(value)
                .filter(|mtu| (256..=65_507).contains(mtu))
                .map(|mtu| mtu as usize)
        })?;
        let max_rate = max_rate.unwrap_or(Self::default().max_rate);
        Ok(Self {
            shape,
            printable_prefix: prefix == "printable",
            persona_prefix: prefix == "persona",
            persona: persona(pairs)?,
            close_every,
            idle_timeout,
            max_rate,
            mtu,
        })
    }

    /// What a bridge with these options adds to its Bridge line, after the cert.
    pub fn client_pairs(&self) -> Vec<(String, String)> {
        let shape = self.shape.as_ref().filter(|shape| **shape != Shape::Random);
        let mut pairs = shape.map(shape_pairs).unwrap_or_default();
        let mut add = |key: &str, value: &dyn ToString| pairs.push((key.into(), value.to_string()));
        if let Some(persona) = &self.persona {
            add("persona", persona);
        }
        if self.persona_prefix {
            add("prefix", &"persona");
        } else if self.printable_prefix {
            add("prefix", &"printable");
        }
        if let Some(every) = self.close_every {
            add("close", &"boundary");
            add("close-every", &every);
        }
        if let Some(mtu) = self.mtu {
            add("mtu", &mtu);
        }
        pairs
    }

    /// What a client's salt starts with. With `may_lead`, that may be a packet of its own.
    pub(crate) fn prefix(&self, cert: &Cert, may_lead: bool, rng: &mut impl CryptoRng) -> Prefix {
        match (self.persona_prefix, self.printable_prefix) {
            (true, _) => Prefix::persona(cert, may_lead),
            (false, true) => Prefix::printable(rng),
            (false, false) => Prefix::default(),
        }
    }

    /// The shape that a bridge uses for a client that asks for `asked`, or `None` to refuse.
    pub(crate) fn grant(&self, asked: Option<Shape>) -> Option<Shape> {
        match (asked, &self.shape) {
            (Some(asked), own) => {
                (own.as_ref() == Some(&asked) || asked.fits(self.max_rate)).then_some(asked)
            }
            // A line that names no shape promises its user at least the default one.
            (None, None | Some(Shape::Off)) => Some(Shape::Random),
            (None, own) => own.clone(),
        }
    }

    /// Whether a client goes along with the shape that the bridge chose.
    pub(crate) fn accepts(&self, chosen: &Shape) -> bool {
        match &self.shape {
            Some(asked) => asked == chosen,
            None => *chosen != Shape::Off && chosen.fits(self.max_rate),
        }
    }
}

fn switch(pairs: &mut Pairs, key: &'static str, on: &str, off: &str) -> Result<bool, OptionError> {
    let read = |value: &str| (value == on || value == off || value == "off").then_some(value == on);
    Ok(pairs
        .read(key, &format!("{on} or {off}"), read)?
        .unwrap_or(false))
}

fn persona(pairs: &mut Pairs) -> Result<Option<Persona>, OptionError> {
    let persona = pairs.take("persona").map(str::parse).transpose();
    persona.map_err(|error| OptionError::Conflict(format!("bad value for option persona: {error}")))
}

fn close_every(pairs: &mut Pairs) -> Result<Option<NonZeroU64>, OptionError> {
    pairs.read(
        "close-every",
        "a number of bytes from 1000 to 1G",
        |value| {
            values::bytes(value)
                .filter(|every| CLOSE_EVERY.contains(every))
                .and_then(NonZeroU64::new)
        },
    )
}

pub(super) fn timeout(
    pairs: &mut Pairs,
    key: &'static str,
) -> Result<Option<Duration>, OptionError> {
    let allowed = Duration::from_millis(100)..=Duration::from_secs(168 * 3600);
    pairs.read(key, "a time with its unit, from 100ms to 168h", |value| {
        values::duration(value).filter(|timeout| allowed.contains(timeout))
    })
}

/// The options in a hello.
#[derive(Clone, Debug, Default, PartialEq)]
pub(crate) struct Terms {
    /// The shape that the client asks for, or that the bridge chose.
    pub(crate) shape: Option<Shape>,
    /// The boundary that records towards the speaker must respect.
    pub(crate) close_every: Option<NonZeroU64>,
    /// The learned persona that the client plays.
    pub(crate) persona: Option<Persona>,
    /// The client asks that the data be yamux, or the bridge agrees.
    pub(crate) mux: bool,
    /// The token of a named user.
    pub(crate) user: Option<Token>,
    /// The bytes of data per second that the bridge takes from this user.
    pub(crate) user_rate: Option<u64>,
}

impl Terms {
    /// Reads the token alone, which must be checked whatever else the options hold.
    pub(crate) fn user_in(bytes: &[u8]) -> Option<Token> {
        let mut words = bytes.split(|byte| *byte == b' ');
        Token::decode(words.find_map(|word| word.strip_prefix(b"user="))?)
    }

    pub(crate) fn encode(&self) -> Vec<u8> {
        let mut pairs = self.shape.as_ref().map(shape_pairs).unwrap_or_default();
        pairs.extend(
            self.close_every
                .map(|every| ("close-every".into(), every.to_string())),
        );
        let persona = self.persona.as_ref();
        pairs.extend(persona.map(|persona| ("persona".into(), persona.to_string())));
        pairs.extend(self.mux.then(|| ("mux".into(), "1".into())));
        pairs.extend(self.user.map(|token| ("user".into(), token.encode())));
        let rate = self.user_rate;
        pairs.extend(rate.map(|rate| ("user-rate".into(), rate.to_string())));
        let words: Vec<_> = pairs
            .iter()
            .map(|(key, value)| format!("{key}={value}"))
            .collect();
        words.join(" ").into_bytes()
    }

    /// Words that a later release adds are skipped. A known one with a bad value is `None`.
    pub(crate) fn decode(bytes: &[u8]) -> Option<Self> {
        let text = String::from_utf8_lossy(bytes);
        let mut pairs = Pairs::new(text.split(' ').filter_map(|word| word.split_once('='))).ok()?;
        Some(Self {
            shape: shape::take(&mut pairs).ok()?,
            close_every: close_every(&mut pairs).ok()?,
            persona: persona(&mut pairs).ok()?,
            // Another value is a later release's multiplexer, which this one declines.
            mux: pairs.take("mux") == Some("1"),
            user: Self::user_in(bytes),
            user_rate: pairs.take("user-rate").and_then(|rate| rate.parse().ok()),
        })
    }
}
