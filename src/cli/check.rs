//! `schlep check`

use std::fmt::Display;
use std::process::ExitCode;
use std::sync::Arc;
use std::time::{Duration, Instant};

use anyhow::{Context, Result};
use clap::Args;
use tokio::sync::Semaphore;
use tokio::task::JoinSet;
use tokio::time::timeout;

use super::lines::Lines;
use super::process;
use crate::logging::one_line;
use crate::net::roster::{Route, UPSTREAM_PATIENCE};
use crate::net::udp::{CheckError, UdpClient};
use crate::net::{self, DialError, Dialer, Link};
use crate::options;
use crate::session::SessionError;

const EXAMPLES: &str = "\
Exit codes, with the stage that the output names:
  0  ok        the bridge answered and reached its upstream
  3  line      the Bridge line is wrong
  4  route     the address cannot be reached
  5  refused   nothing listens on the port
  6  silent    something listens, but does not answer to this cert
  7  upstream  the bridge answered, but what lies behind it is down
  8  closed    the connection was cut
  9  options   the bridge answered, but refused the shape or the version

With several lines, each gets a row, and the code is that of the first that failed.

Examples:
  schlep check 'Bridge schlep 192.0.2.1:8443 cert=CERT'
  schlep check --json --timeout 10s --line-file bridge.txt";

/// How many bridges are tested at once.
const AT_ONCE: usize = 8;
/// A slow shape may need minutes to close on its schedule, which a check does not wait for.
const CLOSE_PATIENCE: Duration = Duration::from_secs(10);

/// Test bridges, and say at which stage each fails and what to try
#[derive(Args)]
#[command(after_help = EXAMPLES)]
pub(super) struct Check {
    #[command(flatten)]
    lines: Lines,
    /// Test a bridge that runs with --udp. Its upstream is not tested
    #[arg(long, conflicts_with = "proxy")]
    udp: bool,
    /// Print a JSON object for each line, with ok, stage, exit_code, message and elapsed_ms
    #[arg(long)]
    json: bool,
    /// How long to wait at each stage, such as 10s
    #[arg(long, value_name = "TIME", value_parser = patience)]
    timeout: Option<Duration>,
}

/// Where a check ended. The numbers are exit codes; 1 and 2 mean that no check was made.
#[derive(Clone, Copy, Debug, PartialEq)]
enum Stage {
    Ok = 0,
    Line = 3,
    Route,
    Refused,
    Silent,
    Upstream,
    Closed,
    Options,
}

struct Verdict {
    stage: Stage,
    message: String,
}

impl Check {
    pub(super) async fn run(self) -> Result<ExitCode> {
        let (routes, dialer) = match self.lines.read(self.udp) {
            Ok(source) => (source.routes, source.dialer),
            Err(error) => (vec![Err(error)], Dialer::default()),
        };
        let several = routes.len() > 1;
        let (check, turns) = (Arc::new(self), Arc::new(Semaphore::new(AT_ONCE)));
        let start = |route: Result<Arc<Route>>| {
            let address = route.as_ref().ok().map(|route| route.target.to_string());
            let (check, turns, dialer) = (check.clone(), turns.clone(), dialer.clone());
            let test = async move {
                let _turn = turns.acquire().await;
                let (start, mut link) = (Instant::now(), None);
                let verdict = match check.probe(route, dialer, &mut link).await {
                    Ok(()) if check.udp => Stage::Ok.because("the bridge answered"),
                    Ok(()) => Stage::Ok.because("the bridge answered and reached its upstream"),
                    Err(verdict) => verdict,
                };
                (verdict, start.elapsed(), link.map(|link| link.closed()))
            };
            (address, tokio::spawn(test))
        };
        let tests: Vec<_> = routes.into_iter().map(start).collect();
        let (mut first_failure, mut closings) = (None, JoinSet::new());
        for (number, (address, test)) in (1..).zip(tests) {
            let (verdict, elapsed, closed) = test.await?;
            check.print(several.then_some((number, address)), &verdict, elapsed)?;
            first_failure =
                first_failure.or(Some(verdict.stage).filter(|stage| *stage != Stage::Ok));
            closings.extend(closed);
        }
        let _ = timeout(CLOSE_PATIENCE, closings.join_all()).await;
        Ok(ExitCode::from(first_failure.unwrap_or(Stage::Ok) as u8))
    }

    /// Leaves any session in `link`, to be closed after the verdict is out.
    async fn probe(
        &self,
        route: Result<Arc<Route>>,
        mut dialer: Dialer,
        link: &mut Option<Link>,
    ) -> Result<(), Verdict> {
        let route = route.map_err(|error| Stage::Line.because(error))?;
        let mut options = route.options.clone();
        if let Some(limit) = self.timeout {
            dialer = dialer.with_timeout(limit);
            options.handshake_timeout = Some(limit);
        }
        if self.udp {
            let addresses = route.target.resolve().await.map_err(DialError::Lookup)?;
            let client = UdpClient::new(addresses, &options);
            return Ok(client
                .map_err(|error| Stage::Line.because(error))?
                .check()
                .await?);
        }
        let socket = dialer.dial(&route.target).await?;
        let link = link.insert(net::connect(socket, &options).await?);
        let stalled =
            "the bridge answered, but did not reach its upstream in time; tell its operator";
        let reached = timeout(self.timeout.unwrap_or(UPSTREAM_PATIENCE), link.upstream()).await;
        Ok(reached.map_err(|_| Stage::Upstream.because(stalled))??)
    }

    /// `row` is the line's number and address, if it is one of several.
    fn print(
        &self,
        row: Option<(usize, Option<String>)>,
        Verdict { stage, message }: &Verdict,
        elapsed: Duration,
    ) -> Result<()> {
        let name = format!("{stage:?}").to_lowercase();
        let (ok, elapsed_ms) = (*stage == Stage::Ok, elapsed.as_millis() as u64);
        if self.json {
            let mut object = serde_json::json!({
                "ok": ok,
                "stage": name,
                "exit_code": *stage as u8,
                "message": message,
                "elapsed_ms": elapsed_ms,
            });
            if let Some((number, address)) = row {
                (object["line"], object["address"]) = (number.into(), address.into());
            }
            return process::print(object);
        }
        let row = row.map_or(String::new(), |(number, address)| {
            format!("{number:2}  {:21}  ", address.as_deref().unwrap_or("-"))
        });
        match ok {
            true => process::print(format!("{row}ok: {message} in {elapsed_ms} ms")),
            false => process::print(format!("{row}failed ({name}): {message}")),
        }
    }
}

impl Stage {
    fn because(self, reason: impl Display) -> Verdict {
        Verdict {
            stage: self,
            message: one_line(&format!("{reason:#}")),
        }
    }
}

impl From<DialError> for Verdict {
    fn from(error: DialError) -> Self {
        match error {
            DialError::Refused => Stage::Refused,
            _ => Stage::Route,
        }
        .because(error)
    }
}

impl From<CheckError> for Verdict {
    fn from(error: CheckError) -> Self {
        match error {
            CheckError::Route(_) => Stage::Route.because(error),
            CheckError::Refused => Stage::Refused.because(error),
            CheckError::Session(error) => error.into(),
        }
    }
}

impl From<SessionError> for Verdict {
    fn from(error: SessionError) -> Self {
        use SessionError::*;
        match error {
            NoAnswer | Idle => Stage::Silent.because(format!(
                "{NoAnswer}. Ask for the current Bridge line, check the date, or try another network"
            )),
            UpstreamDown | Stalled | Full => Stage::Upstream.because(error),
            Version | ShapeRefused { .. } | OverBudget { .. } | OptionsRefused | ShapeImposed => Stage::Options.because(error),
            _ => Stage::Closed.because(error),
        }
    }
}

fn patience(text: &str) -> Result<Duration> {
    let time = text
        .parse()
        .map(Duration::from_secs)
        .ok()
        .or_else(|| options::duration(&text.trim().to_lowercase()));
    let range = Duration::from_millis(1)..=Duration::from_secs(3600);
    time.filter(|time| range.contains(time))
        .context("write a time from 1ms to 1h, such as 10s")
}
