//! `schlep bridge-line`

use std::fs::File;
use std::io::{self, IsTerminal, Read};
use std::path::PathBuf;

use anyhow::{Context, Result, bail};
use clap::Args;
use qrcode::render::unicode::Dense1x2;
use qrcode::{EcLevel, QrCode};

use super::address::Public;
use super::process;
use crate::handshake::Cert;
use crate::options::BridgeLine;
use crate::state::StateDir;
use crate::text;

const EXAMPLES: &str = "\
Examples:
  sudo schlep bridge-line --state /var/lib/tor/pt_state
  schlep bridge-line --state ~/.schlep --public-address 192.0.2.1 --qr";

const MAX_FINGERPRINT_FILE: u64 = 1024;

/// Print a bridge's line, with tor's fingerprint if it lies beside the state directory
#[derive(Args)]
#[command(after_help = EXAMPLES)]
pub(super) struct Show {
    /// The bridge's state directory. Under tor it is pt_state in the DataDirectory
    #[arg(long, value_name = "DIR")]
    state: PathBuf,
    #[command(flatten)]
    handout: Handout,
}

// How a line is printed.
#[derive(Args)]
pub(super) struct Handout {
    /// The address to put in the line, if clients dial another than the bridge listens on
    #[arg(long, value_name = "HOST[:PORT]", value_parser = Public::parse)]
    public_address: Option<Public>,
    /// Also show the line as a QR code
    #[arg(long)]
    qr: bool,
}

impl Show {
    pub(super) fn run(self) -> Result<()> {
        let line = self.handout.line(&StateDir::new(self.state))?;
        self.handout.print(line, None)
    }
}

impl Handout {
    pub(super) fn line(&self, state: &StateDir) -> Result<BridgeLine> {
        complete(state, self.public_address.clone())
    }

    /// Prints `line`, with a user's `own` cert in place of the bridge's.
    pub(super) fn print(&self, mut line: BridgeLine, own: Option<&Cert>) -> Result<()> {
        if let Some(own) = own {
            line.pairs.retain(|(key, _)| key != "cert");
            line.pairs.insert(0, ("cert".into(), own.to_string()));
        }
        let line = line.to_string();
        if self.qr {
            process::print(qr_code(&line)?)?;
        }
        process::print(line)
    }
}

/// The line of the bridge that keeps `state`, ready to hand out.
pub(super) fn complete(state: &StateDir, public: Option<Public>) -> Result<BridgeLine> {
    let mut line = addressed(&state.read_bridge_line()?, public)?;
    match fingerprint(state) {
        Ok(fingerprint) => line.fingerprint = fingerprint,
        Err(error) => log::warn!("leaving out tor's fingerprint: {error}"),
    }
    Ok(line)
}

/// A line as the bridge stored it, with the `public` address, or with a guess for a placeholder.
pub(super) fn addressed(stored: &str, public: Option<Public>) -> Result<BridgeLine> {
    let address = stored.split(' ').nth(2).unwrap_or_default();
    let port = address
        .rsplit(':')
        .next()
        .and_then(|port| port.parse().ok());
    let line = match (
        public.or_else(|| address.starts_with('<').then(Public::guess)),
        port,
    ) {
        (Some(public), Some(port)) => {
            stored.replacen(address, &public.or_port(port).to_string(), 1)
        }
        _ => stored.to_owned(),
    };
    line.parse()
        .context("schlep_bridgeline.txt is damaged, and a restart of the bridge rewrites it")
}

fn fingerprint(state: &StateDir) -> Result<Option<String>> {
    let mut bytes = Vec::new();
    match File::open(state.path().join("../fingerprint")) {
        Err(error) if error.kind() == io::ErrorKind::NotFound => return Ok(None),
        file => file?.take(MAX_FINGERPRINT_FILE).read_to_end(&mut bytes)?,
    };
    // A nickname, then the digits, which old releases put in groups of four.
    let digits: String = text::plain(&text::decode(&bytes))
        .split_whitespace()
        .skip(1)
        .collect();
    if digits.len() != 40 || !digits.bytes().all(|digit| digit.is_ascii_hexdigit()) {
        bail!("the file beside the state directory is not as tor writes it");
    }
    Ok(Some(digits.to_ascii_uppercase()))
}

fn qr_code(line: &str) -> Result<String> {
    // A screen does not smudge, so the least correction gives the smallest code at no cost.
    let code = QrCode::with_error_correction_level(line, EcLevel::L)
        .ok()
        .context("the line is too long for a QR code")?;
    let picture = code.render::<Dense1x2>().build();
    if !io::stdout().is_terminal() {
        return Ok(picture);
    }
    // Black on white whatever the terminal's colours, since many scanners read no negative.
    let rows: Vec<String> = picture
        .lines()
        .map(|row| format!("\x1b[30;107m{row}\x1b[0m"))
        .collect();
    Ok(rows.join("\n"))
}
