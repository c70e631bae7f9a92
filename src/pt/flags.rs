//! The single-dash flags of PT 2.x and obfs4proxy, in the syntax of Go's `flag` package.

use std::collections::BTreeMap;
use std::ffi::{OsStr, OsString};

/// Flags that stand alone, or take `=true` or `=false`.
const SWITCHES: [&str; 9] = [
    "transparent",
    "udp",
    "showVersion",
    "client",
    "server",
    "exit-on-stdin-close",
    "enableLogging",
    "unsafeLogging",
    "version",
];

const VALUED: [&str; 22] = [
    "ptversion",
    "state",
    "transport",
    "transports",
    "mode",
    "options",
    "optionsFile",
    "proxy",
    "proxylistenaddr",
    "proxylistenhost",
    "proxylistenport",
    "bindaddr",
    "bindhost",
    "bindport",
    "target",
    "targethost",
    "targetport",
    "orport",
    "extorport",
    "authcookie",
    "ipcLogLevel",
    "logLevel",
];

/// obfsproxy needed this word and obfs4proxy ignores it, so it lingers in many a torrc.
pub(super) const LEGACY_WORD: &str = "managed";

/// The flags of one command line. The last use of a flag wins, unless that would lose options.
#[derive(Debug, Default)]
pub struct Flags {
    values: BTreeMap<&'static str, OsString>,
    /// The first mistake. Parsing goes on past it, because the error must be reported in the
    /// version that a later flag may offer.
    pub error: Option<String>,
}

impl Flags {
    /// Parses the arguments that follow the program's name.
    pub fn parse(args: &[OsString]) -> Self {
        let mut flags = Self::default();
        let mut args = args.iter();
        while let Some(arg) = args.next() {
            if let Err(error) = flags.take(arg, &mut args) {
                flags.error.get_or_insert(error);
            }
        }
        flags
    }

    /// Whether the flag is on, or has a value that is not empty.
    pub fn has(&self, name: &str) -> bool {
        self.get(name).is_some()
    }

    /// The flag's value, unless it is empty.
    pub fn get(&self, name: &str) -> Option<&OsStr> {
        debug_assert!(known(name).is_some(), "{name}");
        let value = self.values.get(name)?;
        (!value.is_empty()).then_some(value)
    }

    fn take<'a>(
        &mut self,
        arg: &OsStr,
        rest: &mut impl Iterator<Item = &'a OsString>,
    ) -> Result<(), String> {
        if arg == LEGACY_WORD || arg == "--" {
            return Ok(());
        }
        // The text is not repeated: it may be a proxy's password that lost its flag.
        let (name, inline) = split(arg).ok_or("an argument is not a flag; write -NAME VALUE")?;
        let name = known(name).ok_or_else(|| unknown(name))?;
        let value = match (SWITCHES.contains(&name), inline) {
            (true, None | Some("1" | "t" | "T" | "true" | "True" | "TRUE")) => "1".into(),
            (true, Some("0" | "f" | "F" | "false" | "False" | "FALSE")) => OsString::new(),
            (true, Some(_)) => return Err(format!("-{name} takes no value but true or false")),
            (false, Some(value)) => value.into(),
            (false, None) => rest.next().ok_or(format!("-{name} needs a value"))?.clone(),
        };
        match self.values.insert(name, value.clone()) {
            Some(earlier) if name.starts_with("options") && earlier != value => {
                Err(format!("-{name} is given twice; put all options in one"))
            }
            _ => Ok(()),
        }
    }
}

/// Splits `-name`, `--name` or `-name=value`.
pub(super) fn split(arg: &OsStr) -> Option<(&str, Option<&str>)> {
    let flag = arg.to_str()?.strip_prefix('-')?;
    let flag = flag.strip_prefix('-').unwrap_or(flag);
    Some(match flag.split_once('=') {
        Some((name, value)) => (name, Some(value)),
        None => (flag, None),
    })
}

pub(super) fn known(name: &str) -> Option<&'static str> {
    names().find(|known| *known == name)
}

fn names() -> impl Iterator<Item = &'static str> {
    SWITCHES.into_iter().chain(VALUED)
}

fn unknown(name: &str) -> String {
    let name: String = name.chars().take(40).collect();
    let distance = |known: &str| strsim::osa_distance(&name.to_lowercase(), &known.to_lowercase());
    match names().min_by_key(|known| distance(known)) {
        Some(near) if distance(near) <= 3 => format!("unknown flag -{name}; did you mean -{near}?"),
        _ => format!("unknown flag -{name}"),
    }
}
