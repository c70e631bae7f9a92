//! The managed proxy: schlep as a child of tor, Arti, ptadapter or a PT 2.x parent.
//!
//! [`run`] is the whole process. On Unix, `transport` offers schlep to other programs through
//! the traits of the `ptrs` crate.

// The hidden modules are public for the fuzz targets only, and are no part of the API.
#[doc(hidden)]
pub mod args;
mod client;
#[doc(hidden)]
pub mod config;
mod control;
#[doc(hidden)]
pub mod extorport;
mod flags;
mod launch;
mod log_sink;
mod server;
mod shutdown;
#[doc(hidden)]
pub mod socks;
#[cfg(unix)]
pub mod transport;
mod udp;
#[doc(hidden)]
pub mod version;

use std::ffi::OsString;
use std::process::ExitCode;

pub(crate) use shutdown::orphaned;

/// The transport's name in a torrc and in control lines.
const NAME: &str = "schlep";
const VARIABLE_PREFIX: &str = "TOR_PT_";

/// Whether this process was started as a managed proxy. `args` follow the program's name.
///
/// A subcommand, `--help` and `--version` keep their meaning whatever the environment holds.
pub fn wanted(args: &[OsString]) -> bool {
    let managed = std::env::vars_os().any(|(name, value)| {
        name.to_string_lossy().starts_with(VARIABLE_PREFIX) && !value.is_empty()
    });
    let Some(first) = args.first().map(|first| first.to_string_lossy()) else {
        return managed;
    };
    let mut names = args
        .iter()
        .filter_map(|arg| flags::known(flags::split(arg)?.0));
    match &*first {
        "-h" | "-help" | "--help" | "-V" | "--version" => false,
        flags::LEGACY_WORD | "-v" => managed,
        // Go takes two dashes too, but `--server` alone is more likely a mistyped subcommand.
        flag if flag.starts_with("--") => managed || names.any(|n| n.starts_with("transport")),
        flag if flag.starts_with('-') => managed || names.next().is_some(),
        _ => false,
    }
}

/// Runs the managed proxy until its parent ends it. `args` follow the program's name.
pub fn run(args: &[OsString]) -> ExitCode {
    let inputs = config::Inputs::new(args, std::env::vars_os());
    if inputs.flags.has("version") || inputs.flags.has("showVersion") {
        control::print_program_version();
        return ExitCode::SUCCESS;
    }
    launch::launch(&inputs).into()
}
