//! `schlep keys`

use std::path::PathBuf;
use std::time::{Duration, UNIX_EPOCH};

use anyhow::{Context, Result};
use clap::{Args, Subcommand};

use super::{bridge_line, process};
use crate::state::{StateDir, StoredKey};

const EXAMPLES: &str = "\
A running bridge follows each change at once, and drops no session.

Example, to withdraw a line that has leaked:
  schlep keys rotate --state ~/.schlep
  schlep keys list --state ~/.schlep
  schlep keys retire --state ~/.schlep ID";

/// The end of the year 9999, after which a date cannot be written.
const LAST_SECOND: u64 = 253_402_300_799;

/// Add, list and withdraw a bridge's keys. Each key has its own cert
#[derive(Args)]
#[command(after_help = EXAMPLES)]
pub(super) struct Keys {
    #[command(subcommand)]
    action: Action,
    #[command(flatten)]
    state: StateFlag,
}

// It may stand before or after the action, and clap cannot require such a flag.
#[derive(Args)]
pub(super) struct StateFlag {
    /// The bridge's state directory, which is required. Under tor it is pt_state in the DataDirectory
    #[arg(long, value_name = "DIR", global = true)]
    state: Option<PathBuf>,
}

impl StateFlag {
    pub(super) fn required(self) -> Result<StateDir> {
        let state = self.state.map(StateDir::new);
        state.context("name the bridge's state directory with --state DIR")
    }
}

#[derive(Subcommand)]
enum Action {
    /// Add a key and print its Bridge line. The older lines go on working
    Rotate,
    /// Print each key's id, date and cert, oldest first
    List,
    /// Withdraw a key, so that its Bridge line opens no new session
    Retire {
        /// The key's id, or its cert
        #[arg(value_name = "ID")]
        id: String,
    },
}

impl Keys {
    pub(super) fn run(self) -> Result<()> {
        let state = self.state.required()?;
        match self.action {
            Action::Rotate => rotate(&state),
            Action::List => state
                .keys()?
                .iter()
                .try_for_each(|key| process::print(row(key))),
            Action::Retire { id } => {
                let key = state.retire(id.trim())?;
                process::print(format!("retired key {}", key.identity.id()))
            }
        }
    }
}

fn rotate(state: &StateDir) -> Result<()> {
    let key = state.rotate()?;
    log::info!(
        "added key {}; the older keys work until you retire them",
        key.identity.id()
    );
    match bridge_line::complete(state, None) {
        Ok(line) => process::print(line),
        // The key is there all the same, and a failure would invite a second rotation.
        Err(error) => {
            log::warn!("cannot print the whole line: {error:#}");
            process::print(row(&key))
        }
    }
}

pub(super) fn date(unix_time: u64) -> String {
    let time = UNIX_EPOCH + Duration::from_secs(unix_time.min(LAST_SECOND));
    humantime::format_rfc3339_seconds(time).to_string()
}

fn row(key: &StoredKey) -> String {
    let created = date(key.created);
    format!(
        "{}  {created}  cert={}",
        key.identity.id(),
        key.identity.cert()
    )
}
