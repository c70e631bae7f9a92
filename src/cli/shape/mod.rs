//! `schlep shape`: learning a profile, and previewing what a shape costs.

use std::fs::{self, File};
use std::io::{self, Read};
use std::path::Path;

use anyhow::{Context, Result, ensure};
use clap::Subcommand;

use crate::shape::{Profile, ProfileError};

mod learn;
mod preview;
mod wires;

pub const EXAMPLES: &str = "\
Examples:
  schlep shape preview shape=adaptive
  schlep shape learn call.pcapng -o call.profile";

#[derive(Debug, Subcommand)]
pub enum ShapeCommand {
    /// Build a profile for shape=mimic, or a persona, from a pcap or pcapng file
    #[command(after_help = learn::EXAMPLES)]
    Learn(learn::Arguments),
    /// Show what a shape costs and how a bridge opens, without touching the network
    #[command(after_help = preview::EXAMPLES)]
    Preview(preview::Arguments),
}

pub fn run(command: ShapeCommand) -> Result<()> {
    match command {
        ShapeCommand::Learn(arguments) => learn::run(&arguments, &mut io::stdout().lock()),
        ShapeCommand::Preview(arguments) => preview::run(arguments, &mut io::stdout().lock()),
    }
}

/// At most `limit` bytes and one more, so that a parser can tell that the file is too long.
fn read(path: &Path, limit: usize) -> io::Result<Vec<u8>> {
    let mut bytes = Vec::new();
    File::open(path)?
        .take(limit as u64 + 1)
        .read_to_end(&mut bytes)?;
    Ok(bytes)
}

/// Never replaces a capture or a trace named by a slip.
fn save(path: &Path, text: &str) -> Result<()> {
    if path.is_file() {
        let start = read(path, 4096).unwrap_or_default();
        let lines = &start[..start
            .iter()
            .rposition(|&byte| byte == b'\n')
            .unwrap_or(start.len())];
        ensure!(
            Profile::parse(&start) != Err(ProfileError::Capture)
                && crate::preview::Trace::parse(lines).is_err(),
            "{path:?} is a capture or a trace, and would be lost; name another file to write"
        );
    }
    if fs::symlink_metadata(path).is_ok_and(|old| !old.is_file()) {
        return fs::write(path, text).with_context(|| format!("cannot write {path:?}"));
    }
    replace(path, text)
}

/// Replaces the file whole or not at all. A link is replaced, not followed.
fn replace(path: &Path, text: &str) -> Result<()> {
    let draft = path.with_extension(format!("{}.tmp", std::process::id()));
    let saved = fs::write(&draft, text).and_then(|()| fs::rename(&draft, path));
    if saved.is_err() {
        let _ = fs::remove_file(&draft);
    }
    saved.with_context(|| format!("cannot write {path:?}"))
}
