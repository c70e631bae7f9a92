//! The commands of the `schlep` binary. This is not part of the library's interface.

mod address;
mod arguments;
mod bridge_line;
mod check;
mod client;
mod keys;
mod lines;
mod manual;
mod plugin;
mod process;
mod server;
mod shape;
mod stdio;
mod users;

use std::ffi::OsString;
use std::path::PathBuf;
use std::process::ExitCode;

use anyhow::Result;
use clap::{CommandFactory, FromArgMatches, Parser, Subcommand};
use log::LevelFilter;

use crate::logging;

const EXAMPLES: &str = "\
Examples:
  An SSH tunnel. On the server, which prints a Bridge line:
    schlep server --listen '[::]:8443' --forward 127.0.0.1:22 --state ~/.schlep
  On the client:
    ssh -o ProxyCommand=\"schlep client --stdio 'BRIDGE LINE'\" user@host

  With Tor, tor runs schlep itself. In a client's torrc:
    UseBridges 1
    ClientTransportPlugin schlep exec /usr/bin/schlep
    Bridge schlep 192.0.2.1:8443 FINGERPRINT cert=CERT
  In a bridge's torrc:
    ServerTransportPlugin schlep exec /usr/bin/schlep
    ServerTransportListenAddr schlep [::]:8443";

/// A fully encrypted transport, for Tor or for any other service
///
/// Every byte looks random, every write has the size that a schedule chose, and a bridge stays
/// silent towards anyone without its cert. Started by tor, Arti or ptadapter, schlep is a managed
/// transport. It then needs no command, and accepts -enableLogging, -logLevel and -unsafeLogging.
/// Started by Shadowsocks, it is a plugin, whose options are `server;state=DIR` or `cert=CERT`.
#[derive(Parser)]
#[command(name = "schlep", version, after_help = EXAMPLES, arg_required_else_help = true)]
struct Cli {
    #[command(subcommand)]
    command: Command,
    /// Log each connection
    #[arg(short, long, global = true, help_heading = "Logging")]
    verbose: bool,
    /// Let clients' addresses into the log
    #[arg(long, global = true, help_heading = "Logging")]
    unsafe_logging: bool,
}

#[derive(Subcommand)]
enum Command {
    Server(server::Server),
    Client(client::Client),
    Check(check::Check),
    BridgeLine(bridge_line::Show),
    Keys(keys::Keys),
    Users(users::Users),
    /// Learn a profile or a persona from a capture, or preview what a shape costs
    #[command(subcommand, after_help = shape::EXAMPLES)]
    Shape(shape::ShapeCommand),
    /// Print a shell's completion script
    #[command(after_help = "Example:\n  source <(schlep completions bash)")]
    Completions {
        /// The shell that will read the script
        shell: clap_complete::Shell,
    },
    /// Write the man pages into a directory
    #[command(hide = true)]
    Man {
        directory: PathBuf,
    },
}

/// Runs the command that `args` name. They follow the program's name.
pub fn run(args: &[OsString]) -> ExitCode {
    if plugin::wanted(args) {
        let has = |flag: &str| args.iter().any(|arg| arg == flag);
        let run = || plugin::run().map(|()| ExitCode::SUCCESS);
        return logged(has("-v") || has("--verbose"), has("--unsafe-logging"), run);
    }
    let mut command = arguments::with_home_paths(Cli::command());
    let matches = command.try_get_matches_from_mut([&["schlep".into()], args].concat());
    let cli = matches
        .and_then(|matches| Cli::from_arg_matches(&matches))
        .unwrap_or_else(|error| error.exit());
    logged(cli.verbose, cli.unsafe_logging, || cli.command.run())
}

fn logged(verbose: bool, unsafe_logging: bool, run: impl FnOnce() -> Result<ExitCode>) -> ExitCode {
    logging::set_unsafe(unsafe_logging);
    let _ = logging::init_stderr(if verbose {
        LevelFilter::Debug
    } else {
        LevelFilter::Info
    });
    let outcome = run();
    logging::flush();
    outcome.unwrap_or_else(|error| {
        process::report(&error);
        ExitCode::FAILURE
    })
}

impl Command {
    fn run(self) -> Result<ExitCode> {
        match self {
            Self::Check(check) => return process::block_on(check.run()),
            Self::Server(server) => process::until_stopped(server.run()),
            Self::Client(client) => process::until_stopped(client.run()),
            Self::BridgeLine(show) => show.run(),
            Self::Keys(keys) => keys.run(),
            Self::Users(users) => users.run(),
            Self::Shape(command) => shape::run(command),
            Self::Completions { shell } => manual::print_completions(shell),
            Self::Man { directory } => manual::write_pages(&directory),
        }
        .map(|()| ExitCode::SUCCESS)
    }
}
