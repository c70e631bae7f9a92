//! The `schlep` binary: a managed proxy when a parent such as tor starts it, else a command.

use std::ffi::OsString;
use std::process::ExitCode;

fn main() -> ExitCode {
    let args: Vec<OsString> = std::env::args_os().skip(1).collect();
    if schlep::pt::wanted(&args) {
        schlep::pt::run(&args)
    } else {
        schlep::cli::run(&args)
    }
}
