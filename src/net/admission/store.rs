//! The replay store: a Redis in which bridges that have one key claim each opening.
//!
//! It stands behind a bridge's own filter and never in its place, so whatever Redis forgets or
//! says, a bridge answers nothing twice. A thread of its own talks to it, and nobody waits for that.
//!
//! ```text
//! schlep:1:ID           an opening, by its ticket in hex, until no bridge could still accept it
//! schlep:1:bridge:ID    a running bridge, which by missing this key learns that Redis has forgotten
//! ```

use std::convert::Infallible;
use std::io;
use std::path::Path;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::SeqCst};
use std::time::Duration;

use rand::RngExt;
use tokio::sync::mpsc::{self, error::TrySendError};
use tokio::time::{sleep, timeout};

use super::redis::{Redis, Url};
use crate::handshake::Ticket;
use crate::net::health::Fault;
use crate::net::metrics::{Metrics, Outcome};
use crate::net::process::os_rng;
use crate::state::{StateError, read_setting, unix_time};

/// How many openings may wait for Redis, and how many go in one exchange.
const BATCH: usize = 1024;
const PATIENCE: Duration = Duration::from_secs(5);
/// How often an idle connection is tested, and a lost one tried again.
const PULSE: Duration = Duration::from_millis(500);
const DAY: u64 = 86_400;
/// Another bridge's clock may be this far behind ours, and it accepts a ticket that much longer.
const SKEW: u64 = DAY;
/// A ticket from the future would otherwise stay for centuries.
const LONGEST_STAY: u64 = 30 * DAY;

/// Hears whether the bridge may answer an opening. It must not block.
type Verdict = Box<dyn FnOnce(bool) + Send>;

enum Request {
    Claim(Ticket, Option<Verdict>),
    Refill(Vec<Ticket>),
}

/// The way to the thread, which ends when this is dropped.
pub(super) struct Store {
    requests: mpsc::Sender<Request>,
    /// Set when a claim found no room in the queue. A refill makes up for it.
    overflowed: Arc<AtomicBool>,
    metrics: Arc<Metrics>,
}

impl Store {
    /// `file` holds the URL. `connected` must lead to a call of [`Self::refill`].
    pub(super) fn start(
        file: &Path,
        metrics: Arc<Metrics>,
        connected: impl Fn() + Send + 'static,
    ) -> Result<Self, StateError> {
        let failed = |action| StateError::io(action, file);
        let url = read_setting(file, "read the replay-store file")?.parse::<Url>();
        let url = url.map_err(|why| failed("use the replay-store file")(io::Error::other(why)))?;
        // One more, so that claims always leave room for a refill.
        let (requests, queue) = mpsc::channel(BATCH + 1);
        metrics.health.set(Fault::Store, true);
        let overflowed = Arc::<AtomicBool>::default();
        let clerk = Clerk {
            overflowed: overflowed.clone(),
            url,
            queue,
            batch: Vec::new(),
            metrics: metrics.clone(),
            complaint: None,
        };
        let runtime = tokio::runtime::Builder::new_current_thread()
            .enable_all()
            .build();
        runtime
            .and_then(|runtime| {
                let thread = std::thread::Builder::new().name("replay-store".into());
                thread.spawn(move || runtime.block_on(clerk.work(connected)))
            })
            .map_err(failed("start a thread for"))?;
        Ok(Self {
            requests,
            overflowed,
            metrics,
        })
    }

    /// Records a ticket, and tells `verdict` whether no other bridge had.
    pub(super) fn claim(&self, ticket: Ticket, verdict: Option<Verdict>) {
        let claim = Request::Claim(ticket, verdict);
        let sent = match self.requests.capacity() {
            0 | 1 => Err(claim),
            _ => (self.requests.try_send(claim)).map_err(TrySendError::into_inner),
        };
        if let Err(claim) = sent {
            log::warn!("ignored a client, because {BATCH} are waiting for the replay store");
            self.overflowed.store(true, SeqCst);
            claim.refuse(&self.metrics);
        }
    }

    /// Records all that the bridge has seen, which Redis may have lost or never heard of.
    ///
    /// It queues behind the claims for these tickets, so no client is taken for its own replay.
    pub(super) fn refill(&self, tickets: Vec<Ticket>) {
        let _ = self.requests.try_send(Request::Refill(tickets));
    }
}

impl Request {
    fn refuse(self, metrics: &Metrics) {
        if let Self::Claim(_, Some(verdict)) = self {
            metrics.count(Outcome::Unrecorded);
            verdict(false);
        }
    }
}

struct Clerk {
    url: Url,
    overflowed: Arc<AtomicBool>,
    queue: mpsc::Receiver<Request>,
    /// The requests that Redis has yet to answer.
    batch: Vec<Request>,
    metrics: Arc<Metrics>,
    /// The last error logged, until Redis works again.
    complaint: Option<String>,
}

impl Clerk {
    async fn work(mut self, connected: impl Fn()) {
        while !self.queue.is_closed() {
            let Err(error) = self.serve(&connected).await;
            self.metrics.health.set(Fault::Store, true);
            let error = error.to_string();
            if self.complaint.as_ref() != Some(&error) && !self.queue.is_closed() {
                log::error!("answering no new client until the replay store works: {error}");
            }
            self.complaint = Some(error);
            let queued = std::iter::from_fn(|| self.queue.try_recv().ok());
            for request in self.batch.drain(..).chain(queued.take(BATCH + 1)) {
                request.refuse(&self.metrics);
            }
            sleep(PULSE).await;
        }
    }

    async fn serve(&mut self, connected: impl Fn()) -> io::Result<Infallible> {
        let mut redis = in_time(Redis::connect(&self.url)).await?;
        let marker = format!("schlep:1:bridge:{:016x}", os_rng().random::<u64>());
        redis.push(&["SET", &marker, "", "EX", "60"]);
        in_time(redis.run()).await?;
        connected();
        self.metrics.health.set(Fault::Store, false);
        if self.complaint.take().is_some() {
            log::warn!("the replay store works again");
        }
        let mut refill = Vec::new();
        while !self.queue.is_closed() {
            let wait = PULSE * u32::from(refill.is_empty());
            let _ = timeout(wait, self.queue.recv_many(&mut self.batch, BATCH)).await;
            let now = unix_time();
            for request in &mut self.batch {
                match request {
                    Request::Claim(ticket, _) => push(&mut redis, *ticket, now),
                    Request::Refill(tickets) => refill = std::mem::take(tickets),
                }
            }
            for ticket in refill.drain(refill.len().saturating_sub(BATCH)..) {
                push(&mut redis, ticket, now);
            }
            // Last, so that it vouches for all the answers before it.
            redis.push(&["SET", &marker, "", "EX", "60", "XX"]);
            let replies = in_time(redis.run()).await?;
            if replies.last() != Some(&true) {
                return Err(io::Error::other("it has lost its keys"));
            }
            let verdicts = self.batch.drain(..).filter_map(|request| match request {
                Request::Claim(_, verdict) => Some(verdict),
                Request::Refill(_) => None,
            });
            for (verdict, is_first) in verdicts.zip(replies) {
                let Some(verdict) = verdict else { continue };
                if !is_first {
                    self.metrics.count(Outcome::Replay);
                }
                verdict(is_first);
            }
            // Not during a refill, or a flood would keep it from reaching the older tickets.
            if refill.is_empty() && self.overflowed.swap(false, SeqCst) {
                connected();
            }
        }
        Err(io::Error::other("the bridge has stopped"))
    }
}

async fn in_time<T>(exchange: impl Future<Output = io::Result<T>>) -> io::Result<T> {
    let late = |_| Err(io::Error::other("it does not answer in time"));
    timeout(PATIENCE, exchange).await.unwrap_or_else(late)
}

fn push(redis: &mut Redis, ticket: Ticket, now: u64) {
    let key = format!("schlep:1:{:016x}", ticket.id);
    redis.push(&["SET", &key, "", "EX", &stay(ticket, now).to_string(), "NX"]);
}

/// For how many seconds Redis is to keep a ticket. As a span, it does not need Redis's clock to be
/// right.
fn stay(ticket: Ticket, now: u64) -> u64 {
    (ticket.expiry() + SKEW)
        .saturating_sub(now)
        .clamp(1, LONGEST_STAY)
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::fep::Key;
    use crate::handshake::CLOCK_TOLERANCE;

    #[test]
    fn ticket_stays_while_a_bridge_a_day_behind_would_accept_it() {
        let (key, now) = (Key::from_bytes([1; 32]), 1_800_000_123);
        for time in (now - CLOCK_TOLERANCE..now + 20 * DAY).step_by(599) {
            let (Ok(ticket) | Err(ticket)) = Ticket::new(&key, time, now);
            let gone = now + stay(ticket, now);
            assert!(gone - DAY > time + CLOCK_TOLERANCE && gone.is_multiple_of(3600));
        }
        let never = Ticket::new(&key, u64::MAX, now).unwrap_err();
        assert_eq!(stay(never, now), LONGEST_STAY);
    }
}
