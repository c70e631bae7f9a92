//! `schlep users`

use std::time::{Duration, UNIX_EPOCH};

use anyhow::{Context, Result, ensure};
use clap::{Args, Subcommand};
use serde_json::json;

use super::bridge_line::Handout;
use super::{keys, process};
use crate::options;
use crate::state::{StateDir, StateError, User, unix_time};
use crate::text;

const EXAMPLES: &str = "\
A running bridge follows each change at once.

Examples:
  schlep users add Alice --state ~/.schlep --expires 30d --rate 2M
  schlep users list --state ~/.schlep --json
  schlep users set Alice --state ~/.schlep --expires never
  schlep users remove Alice --state ~/.schlep";

/// In bytes per second.
const RATES: std::ops::RangeInclusive<u64> = 1000..=100_000_000_000;
const LONGEST_LIFE: Duration = Duration::from_secs(100 * 366 * 86_400);

/// Give people Bridge lines of their own, which can expire, be limited and be withdrawn
#[derive(Args)]
#[command(after_help = EXAMPLES)]
pub(super) struct Users {
    #[command(subcommand)]
    action: Action,
    #[command(flatten)]
    state: keys::StateFlag,
}

#[derive(Subcommand)]
enum Action {
    /// Add a user and print their Bridge line
    Add {
        /// Any text of up to 64 characters. Put -- before one that starts with a dash
        name: String,
        #[command(flatten)]
        limits: Limits,
        #[command(flatten)]
        handout: Handout,
    },
    /// Print each user's expiry, rate, bytes carried and name, oldest first
    List {
        /// Print a JSON array
        #[arg(long)]
        json: bool,
    },
    /// Print a user's Bridge line again
    Line {
        /// The user's name
        name: String,
        #[command(flatten)]
        handout: Handout,
    },
    /// Change a user's expiry or rate. Their line stays the same
    Set {
        /// The user's name
        name: String,
        #[command(flatten)]
        limits: Limits,
    },
    /// Withdraw a user's line, end their sessions and forget their totals
    Remove {
        /// The user's name
        name: String,
    },
}

#[derive(Args)]
struct Limits {
    /// When the line stops working: a time from now such as 30d, a last day such as 2031-12-31, or never
    #[arg(long, value_name = "TIME", value_parser = expiry)]
    expires: Option<Limit>,
    /// The most bytes per second each way, over all of their sessions, such as 2M or 16Mbit, or none
    #[arg(long, value_name = "BYTES", value_parser = rate)]
    rate: Option<Limit>,
}

/// A value, or `None` to lift the limit.
#[derive(Clone, Copy)]
struct Limit(Option<u64>);

impl Users {
    pub(super) fn run(self) -> Result<()> {
        let state = self.state.required()?;
        match self.action {
            Action::Add {
                name,
                limits,
                handout,
            } => {
                // First, so that nobody is added whose line cannot be made.
                let line = handout.line(&state)?;
                let [expires, rate] = [limits.expires, limits.rate].map(|given| given?.0);
                let cert = state.add_user(&name, expires, rate)?;
                log::info!("added {}", describe(&name, expires, rate));
                handout.print(line, Some(&cert))
            }
            Action::List { json } => list(&state, json),
            Action::Line { name, handout } => {
                let line = handout.line(&state)?;
                let list = state.users()?;
                let list = list.ok_or_else(|| StateError::NoSuchUser(name.clone()))?;
                let user = &list.users[list.position(&name)?];
                if user.has_expired(unix_time()) {
                    log::warn!("this line has expired; `schlep users set --expires` renews it");
                }
                handout.print(line, Some(&list.cert(user)))
            }
            Action::Set { name, limits } => set(&state, &name, &limits),
            Action::Remove { name } => {
                state.edit_users(|list| Ok(list.users.remove(list.position(&name)?)))?;
                process::print(format!("removed {}", text::shown(&name)))
            }
        }
    }
}

fn set(state: &StateDir, name: &str, limits: &Limits) -> Result<()> {
    ensure!(
        limits.expires.or(limits.rate).is_some(),
        "say what to change, with --expires or --rate"
    );
    let changed = state.edit_users(|list| {
        let at = list.position(name)?;
        let user = &mut list.users[at];
        user.expires = limits.expires.map_or(user.expires, |limit| limit.0);
        user.rate = limits.rate.map_or(user.rate, |limit| limit.0);
        Ok(describe(name, user.expires, user.rate))
    })?;
    process::print(format!("changed {changed}"))
}

fn describe(name: &str, expires: Option<u64>, rate: Option<u64>) -> String {
    let expires = expires.map_or("for good".into(), |at| format!("until {}", keys::date(at)));
    let rate = rate.map_or("any rate".into(), |rate| format!("up to {}/s", size(rate)));
    format!("{}: valid {expires}, at {rate}", text::shown(name))
}

fn list(state: &StateDir, json: bool) -> Result<()> {
    // An empty list must not hide a mistaken directory.
    state.keys()?;
    let users = state.users()?.map_or_else(Vec::new, |list| list.users);
    let files = [state.usage().read()?, state.udp_usage().read()?];
    let rows = users.iter().map(|user| {
        let id = user.token.id();
        let found = files.iter().filter_map(|totals| totals.get(&id));
        let add = |[up, down]: [u64; 2], more: &[u64; 2]| {
            [up.saturating_add(more[0]), down.saturating_add(more[1])]
        };
        (user, found.fold([0; 2], add))
    });
    let unix_now = unix_time();
    if json {
        let rows = rows.map(|(user, [up, down])| {
            json!({
                "name": user.name,
                "expires": user.expires.map(keys::date),
                "expired": user.has_expired(unix_now),
                "rate": user.rate,
                "bytes": up.saturating_add(down),
                "bytes_up": up,
                "bytes_down": down,
            })
        });
        return process::print(serde_json::Value::from_iter(rows));
    }
    let heading = line(["EXPIRES", "RATE", "UP", "DOWN", "NAME"].map(String::from));
    let rows = rows.map(|(user, totals)| row(user, totals, unix_now));
    process::print(rows.fold(heading, |table, row| table + "\n" + &row))
}

fn row(user: &User, [up, down]: [u64; 2], unix_now: u64) -> String {
    let expires = match user.expires {
        Some(_) if user.has_expired(unix_now) => "expired".into(),
        Some(at) => keys::date(at),
        None => "never".into(),
    };
    let rate = user.rate.map_or("none".into(), |rate| size(rate) + "/s");
    line([expires, rate, size(up), size(down), text::shown(&user.name)])
}

/// The name comes last, where neither its width nor its direction can disturb a column.
fn line([expires, rate, up, down, name]: [String; 5]) -> String {
    format!("{expires:<20}  {rate:>10}  {up:>8}  {down:>8}  {name}")
}

fn size(bytes: u64) -> String {
    let units = [(1e12, "TB"), (1e9, "GB"), (1e6, "MB"), (1e3, "kB")];
    match units.into_iter().find(|(unit, _)| bytes as f64 >= *unit) {
        Some((unit, name)) => format!("{:.1} {name}", bytes as f64 / unit),
        None => format!("{bytes} B"),
    }
}

fn expiry(typed: &str) -> Result<Limit> {
    const EXPECTED: &str =
        "give a time with its unit such as 30d or 12h, a last day such as 2031-12-31, or never";
    let text = text::plain(typed);
    let (text, now) = (text.trim(), Duration::from_secs(unix_time()));
    if text.eq_ignore_ascii_case("never") {
        return Ok(Limit(None));
    }
    let dated = [text, &format!("{text}T23:59:59Z")]
        .into_iter()
        .find_map(|text| humantime::parse_rfc3339(text).ok());
    let life = match dated.and_then(|date| date.duration_since(UNIX_EPOCH).ok()) {
        Some(date) => date.saturating_sub(now),
        None => {
            // Someone who types `3M` means months, and would get minutes.
            ensure!(!text.ends_with('M'), "count months in days, as in 90d");
            options::duration(&text.to_ascii_lowercase()).context(EXPECTED)?
        }
    };
    ensure!(
        (Duration::from_secs(1)..=LONGEST_LIFE).contains(&life),
        "it must lie between a second and 100 years from now"
    );
    Ok(Limit(Some((now + life).as_secs())))
}

fn rate(typed: &str) -> Result<Limit> {
    let text = options::lower(typed.trim());
    if ["none", "off", "unlimited"].contains(&&*text) {
        return Ok(Limit(None));
    }
    let rate = options::rate(&text).filter(|rate| RATES.contains(rate));
    let expected = "give bytes per second from 1k to 100G, as in 2M, or bits as in 16Mbit, or none";
    Ok(Limit(Some(rate.context(expected)?)))
}
