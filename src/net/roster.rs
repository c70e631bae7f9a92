//! A client's bridges: which one to try next, and what has become of each.
//!
//! To touch every bridge would show them all to a censor, so a client keeps to one while it works.
//! Only a connection that is not yet made moves on. Nothing here hears how a session ended once the
//! bridge has reached its upstream, so tampering with its data cannot start another.

use std::fmt;
use std::sync::{Arc, Mutex, MutexGuard};
use std::time::Duration;

use rand::RngExt;
use sha2::{Digest, Sha256};
use tokio::time::{Instant, timeout};

use super::dial::race;
use super::process::os_rng;
use super::{DialError, Dialer, Link, Target, link};
use crate::lock::lock;
use crate::logging::Scrubbed;
use crate::options::{BridgeLine, ClientOptions};
use crate::session::{SessionError, forecast};

/// In milliseconds, how long a bridge has before the next joins in. It is drawn, since a fixed
/// delay between two addresses would mark the client.
const HEAD_START: std::ops::Range<u64> = 3600..4400;
/// Longer than a bridge waits for its upstream.
pub(crate) const UPSTREAM_PATIENCE: Duration = Duration::from_secs(45);
/// How long a bridge is left alone after a failure. It doubles from first to longest.
const FIRST_REST: Duration = Duration::from_secs(5);
const LONGEST_REST: Duration = Duration::from_secs(300);

/// One Bridge line, ready to dial.
pub(crate) struct Route {
    /// Its place among the lines, from 1.
    pub(crate) number: usize,
    /// A digest of the line, which tells nothing to anyone who lacks the cert.
    pub(crate) id: String,
    pub(crate) target: Target,
    pub(crate) options: ClientOptions,
}

impl Route {
    pub(crate) fn id_of(line: &BridgeLine) -> String {
        let digest = Sha256::digest(line.to_string());
        digest[..16]
            .iter()
            .map(|byte| format!("{byte:02x}"))
            .collect()
    }
}

impl fmt::Display for Route {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "bridge {} at {}", self.number, Scrubbed(&self.target))
    }
}

#[derive(Default)]
pub(crate) struct Roster(Arc<Mutex<State>>);

#[derive(Default)]
struct State {
    entries: Vec<Entry>,
    /// The latest bridge that worked.
    current: Option<Arc<Route>>,
}

struct Entry {
    route: Arc<Route>,
    /// How many times in a row it has failed, and when last.
    failed: Option<(u32, Instant)>,
}

impl Entry {
    /// When it failed, if it is still being left alone for that.
    fn resting_since(&self) -> Option<Instant> {
        let (count, at) = self.failed?;
        let rest = LONGEST_REST.min(FIRST_REST * (1 << (count - 1).min(16)));
        (at.elapsed() < rest).then_some(at)
    }
}

/// The bridge to try.
pub(super) struct Choice {
    pub(super) route: Arc<Route>,
    /// It failed a moment ago, and is chosen only because there is no other.
    pub(super) resting: bool,
    /// It is the one that worked last, and has not failed since.
    proven: bool,
}

impl Roster {
    /// Takes a new list. A line that stays keeps its record.
    pub(crate) fn replace(&self, routes: Vec<Arc<Route>>) {
        let mut state = self.state();
        let entry = |route: Arc<Route>| Entry {
            failed: state
                .entries
                .iter()
                .find(|old| old.route.id == route.id)
                .and_then(|old| old.failed),
            route,
        };
        state.entries = routes.into_iter().map(entry).collect();
    }

    pub(crate) fn routes(&self) -> Vec<Arc<Route>> {
        self.state()
            .entries
            .iter()
            .map(|entry| entry.route.clone())
            .collect()
    }

    /// The bridge that worked last; else the one with the fewest failures, in the order of the list;
    /// else the one that has rested longest.
    pub(super) fn choose(&self, except: &[Arc<Route>]) -> Option<Choice> {
        let state = self.state();
        let current = state.current.as_ref();
        let open = state
            .entries
            .iter()
            .filter(|entry| except.iter().all(|route| route.id != entry.route.id));
        let best = open.min_by_key(|entry| {
            (
                entry.resting_since(),
                current.is_none_or(|current| current.id != entry.route.id),
                // The same bridge, if its line has been edited.
                current.is_none_or(|current| current.target != entry.route.target),
                entry.failed.map(|(count, _)| count),
            )
        })?;
        Some(Choice {
            route: best.route.clone(),
            resting: best.resting_since().is_some(),
            proven: best.failed.is_none() && current.is_some_and(|it| it.id == best.route.id),
        })
    }

    pub(crate) fn worked(&self, route: &Arc<Route>) {
        self.record(route, |_| None);
        self.state().current = Some(route.clone());
    }

    pub(super) fn failed(&self, route: &Route) {
        self.record(route, |entry| {
            // Connections that fail side by side count once.
            let before = entry.failed.map_or(0, |(count, _)| count);
            Some((
                before + u32::from(entry.resting_since().is_none()),
                Instant::now(),
            ))
        });
    }

    /// For a bridge that did not reach its upstream: it is no longer the one to keep to.
    pub(super) fn leave(&self, route: &Route) {
        self.failed(route);
        self.state().current.take_if(|old| old.id == route.id);
    }

    fn record(&self, route: &Route, outcome: impl Fn(&Entry) -> Option<(u32, Instant)>) {
        if let Some(entry) = self
            .state()
            .entries
            .iter_mut()
            .find(|entry| entry.route.id == route.id)
        {
            entry.failed = outcome(entry);
        }
    }

    fn state(&self) -> MutexGuard<'_, State> {
        lock(&self.0)
    }

    /// A session with the first bridge that gives one. The losers close in their own time.
    /// With `may_mux`, it asks for a shared session where the line says so.
    pub(crate) async fn connect(
        &self,
        dialer: &Dialer,
        may_mux: bool,
    ) -> Result<(Arc<Route>, Link), Unreached> {
        let several = self.state().entries.len() > 1;
        let (mut tried, mut all_rest) = (Vec::<Arc<Route>>::new(), false);
        let won = race(|| {
            if let Some(previous) = tried.last() {
                self.failed(previous);
            }
            // While all rest, a connection tries only one, or an eager application would sweep them.
            let choice = self.choose(&tried).filter(|_| !all_rest)?;
            all_rest = choice.resting && tried.is_empty();
            let Choice { route, proven, .. } = choice;
            if let Some(previous) = tried.last() {
                log::warn!("{previous} does not connect; trying {route}");
            }
            tried.push(route.clone());
            let drawn = Duration::from_millis(os_rng().random_range(HEAD_START));
            let head_start = drawn.max(forecast::handshake_allowance(&route.options.wire));
            let attempt = async move {
                let wary = several && !proven;
                let opened = open(&route, dialer, wary, may_mux && route.options.mux).await;
                if let Some(failure) = opened.as_ref().err().filter(|_| several) {
                    log::warn!("{route}: {failure}");
                }
                opened.map(|link| (route, link, proven))
            };
            Some((attempt, head_start))
        });
        let (route, link, proven) = won.await.map_err(Unreached)?;
        // A proven bridge has not yet reached its upstream, so this must not undo a `leave`.
        let current = self.state().current.clone();
        if !proven || current.is_some_and(|current| current.id == route.id) {
            self.worked(&route);
        }
        if proven && several {
            // The next connection goes elsewhere if this one's handshake fails at its last step.
            let (roster, route, fails) = (Self(self.0.clone()), route.clone(), link.fails_early());
            tokio::spawn(async move { fails.await.then(|| roster.leave(&route)) });
        }
        Ok((route, link))
    }
}

/// If `wary`, a bridge has not connected until its upstream has. That wait costs a round trip, and
/// the application's first message then misses its flight in the persona's script. So a bridge that
/// has just worked is spared it.
async fn open(route: &Route, dialer: &Dialer, wary: bool, mux: bool) -> Result<Link, Failure> {
    let socket = dialer.dial(&route.target).await?;
    let mut link = link::connect_asking(socket, &route.options, mux).await?;
    if wary {
        let patience = UPSTREAM_PATIENCE + forecast::handshake_allowance(&route.options.wire);
        let reached = timeout(patience, link.upstream()).await;
        reached.unwrap_or(Err(SessionError::UpstreamDown))?;
    }
    Ok(link)
}

#[derive(Debug, thiserror::Error)]
enum Failure {
    #[error("cannot reach the bridge: {0}")]
    Dial(#[from] DialError),
    #[error(transparent)]
    Session(#[from] SessionError),
}

/// No bridge gave a session.
pub(crate) struct Unreached(Vec<Failure>);

impl fmt::Display for Unreached {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match &self.0[..] {
            [only] => only.fmt(f),
            all => write!(
                f,
                "none of {} bridges connected; `schlep check` tests each",
                all.len()
            ),
        }
    }
}

#[cfg(test)]
pub(super) mod tests {
    use super::*;
    use crate::handshake::Identity;

    pub(in crate::net) fn routes(ports: &[u16]) -> Vec<Arc<Route>> {
        let route = |&port: &u16| Route {
            number: port.into(),
            id: port.to_string(),
            target: Target::new("127.0.0.1", port).unwrap(),
            options: ClientOptions::new(Identity::from_bytes(&[1; 64]).cert().clone()),
        };
        ports.iter().map(route).map(Arc::new).collect()
    }

    #[tokio::test(start_paused = true)]
    async fn keeps_to_what_worked_and_rests_the_dead_ever_longer() {
        let (roster, all) = (Roster::default(), routes(&[1, 2, 3]));
        let choice = || {
            roster
                .choose(&[])
                .map(|choice| (choice.route.number, choice.resting))
        };
        roster.replace(all.clone());
        assert_eq!(choice(), Some((1, false)));
        roster.failed(&all[0]);
        roster.worked(&all[1]);
        tokio::time::sleep(LONGEST_REST).await;
        roster.replace(routes(&[4, 1, 2, 3]));
        assert_eq!(choice(), Some((2, false)));

        roster.replace(routes(&[1]));
        for seconds in [10, 20, 40, 80, 160, 300, 300] {
            (0..9).for_each(|_| roster.failed(&all[0]));
            tokio::time::sleep(Duration::from_secs(seconds - 1)).await;
            assert_eq!(choice(), Some((1, true)));
            tokio::time::sleep(Duration::from_secs(1)).await;
            assert_eq!(choice(), Some((1, false)));
        }
    }
}
