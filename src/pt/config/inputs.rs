//! Flags and variables as one source of settings, each of which knows its name for errors.

use std::collections::BTreeMap;
use std::ffi::{OsStr, OsString};
use std::fmt::Display;
use std::path::{Path, PathBuf};
use std::str::FromStr;

use super::{ConfigError, refuse};
use crate::net::Target;
use crate::pt::VARIABLE_PREFIX;
use crate::pt::flags::Flags;

/// The command line and the environment.
pub struct Inputs {
    /// The flags.
    pub flags: Flags,
    /// By name without the prefix.
    variables: BTreeMap<String, OsString>,
}

/// A value that is not empty. Errors name the setting and leave out the value, which may be secret.
pub(super) struct Setting<'a> {
    name: String,
    value: &'a OsStr,
}

impl Inputs {
    /// Takes the arguments after the program's name, and the whole environment.
    pub fn new(args: &[OsString], env: impl IntoIterator<Item = (OsString, OsString)>) -> Self {
        // Real parents set empty variables where they mean none.
        let variables = env.into_iter().filter(|(_, value)| !value.is_empty());
        let short = |name: OsString| Some(name.to_str()?.strip_prefix(VARIABLE_PREFIX)?.to_owned());
        Self {
            flags: Flags::parse(args),
            variables: variables
                .filter_map(|(name, value)| Some((short(name)?, value)))
                .collect(),
        }
    }

    /// The parent's list of versions.
    pub fn offer(&self) -> Option<String> {
        let offer = self.get("ptversion", "MANAGED_TRANSPORT_VER")?;
        Some(offer.value.to_string_lossy().into_owned())
    }

    /// Whether the end of standard input is an order to exit.
    pub fn exit_on_stdin_close(&self) -> bool {
        self.get("exit-on-stdin-close", "EXIT_ON_STDIN_CLOSE")
            .is_some_and(|setting| setting.value == "1")
    }

    /// Arti names the state directory after the program, where tor names it `pt_state`.
    pub(super) fn look_like_arti(&self) -> bool {
        let state = self.variables.get("STATE_LOCATION").map(Path::new);
        let program = std::env::args_os().next().map(PathBuf::from);
        let names = state
            .and_then(Path::file_stem)
            .zip(program.as_deref().and_then(Path::file_stem));
        names.is_some_and(|(state, program)| state == program)
    }

    /// The flag or, without it, the variable.
    pub(super) fn get(&self, flag: &str, variable: &str) -> Option<Setting<'_>> {
        self.flag(flag).or_else(|| self.variable(variable))
    }

    pub(super) fn flag(&self, name: &str) -> Option<Setting<'_>> {
        Some(Setting {
            value: self.flags.get(name)?,
            name: format!("-{name}"),
        })
    }

    pub(super) fn variable(&self, name: &str) -> Option<Setting<'_>> {
        Some(Setting {
            value: self.variables.get(name)?,
            name: format!("{VARIABLE_PREFIX}{name}"),
        })
    }

    /// Fails if more than one of the flags is given.
    pub(super) fn exclusive(&self, flags: &[&str]) -> Result<(), ConfigError> {
        let mut given = flags.iter().filter(|name| self.flags.has(name));
        match (given.next(), given.next()) {
            (Some(a), Some(b)) => refuse(format!("-{a} and -{b} exclude each other; give one")),
            _ => Ok(()),
        }
    }

    /// The pair of flags `-STEMhost` and `-STEMport`.
    pub(super) fn host_and_port(
        &self,
        stem: &str,
    ) -> Result<Option<(Setting<'_>, u16)>, ConfigError> {
        let flag = |part| self.flag(&format!("{stem}{part}"));
        match (flag("host"), flag("port")) {
            (Some(host), Some(port)) => Ok(Some((host, port.parse_as("a port number")?))),
            (None, None) => Ok(None),
            _ => refuse(format!("-{stem}host and -{stem}port need each other")),
        }
    }
}

impl<'a> Setting<'a> {
    pub(super) fn path(&self) -> Result<PathBuf, ConfigError> {
        self.check(crate::text::expand_home(self.value.as_ref()))
    }

    /// A person types a flag. A variable comes from a parent, which must keep to the specification.
    pub(super) fn is_typed(&self) -> bool {
        self.name.starts_with('-')
    }

    pub(super) fn target(&self) -> Result<Target, ConfigError> {
        self.check(match self.is_typed() {
            true => Target::or_local(self.text()?),
            false => self.text()?.parse(),
        })
    }

    pub(super) fn text(&self) -> Result<&'a str, ConfigError> {
        match self.value.to_str() {
            Some(text) => Ok(text.trim()),
            None => self.refuse("must be UTF-8"),
        }
    }

    pub(super) fn items(&self) -> Result<impl Iterator<Item = &'a str> + use<'a>, ConfigError> {
        Ok(self.text()?.split(',').map(str::trim))
    }

    pub(super) fn parse_as<T: FromStr>(&self, expected: &str) -> Result<T, ConfigError> {
        let parsed = self.text()?.parse();
        parsed.or_else(|_| self.refuse(format!("must be {expected}")))
    }

    /// Puts this setting's name before an error.
    pub(super) fn check<T>(&self, result: Result<T, impl Display>) -> Result<T, ConfigError> {
        result.or_else(|error| self.refuse(error))
    }

    pub(super) fn refuse<T>(&self, fault: impl Display) -> Result<T, ConfigError> {
        refuse(format!("{}: {fault}", self.name))
    }
}

pub(super) fn unbracketed(host: &str) -> &str {
    let inner = host.strip_prefix('[').and_then(|h| h.strip_suffix(']'));
    inner.unwrap_or(host)
}
