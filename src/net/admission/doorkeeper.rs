//! The one thread that screens openings and keeps the replay log.
//!
//! Anyone can make a bridge do X25519. Doing it here keeps a flood away from live sessions, and
//! leaves a connection's own task free to answer a FIN equally fast whatever came before it.

use std::fs::File;
use std::net::{IpAddr, Ipv4Addr};
use std::path::Path;
use std::sync::{Arc, Condvar, Mutex, MutexGuard, PoisonError};
use std::time::{Duration, Instant};

use tokio::sync::{Notify, oneshot};

use super::queue::{Position, Queue};
use super::store::Store;
use crate::handshake::{Admission, Identity, Ticket};
use crate::lock::lock;
use crate::net::health::Fault;
use crate::net::metrics::{Metrics, Outcome};
use crate::state::{Claim, KeyWatch, ReplayLog, StateDir, StateError, unix_time};

/// A longer queue than this is a flood's.
const SHORT_QUEUE: usize = 32;
const MAINTENANCE_PERIOD: Duration = Duration::from_secs(5);

type Job = Box<dyn FnOnce(&mut Door) + Send>;

pub(crate) struct Doorkeeper {
    desk: Arc<Desk>,
    thread: Option<std::thread::JoinHandle<()>>,
}

struct Desk {
    /// `None` tells the thread to end.
    jobs: Mutex<Option<Queue<Job>>>,
    arrived: Condvar,
    shortened: Notify,
}

/// Takes a job back if its caller gives up during a flood, which bounds the queue by the census.
struct Waiting<'d>(&'d Desk, Position);

/// What a job can use.
pub(crate) struct Door {
    keys: KeyWatch,
    log: ReplayLog,
    store: Option<Store>,
    metrics: Arc<Metrics>,
}

impl Doorkeeper {
    /// Keeps the claim on the state directory until this is dropped.
    pub(crate) fn start(
        state: &StateDir,
        (claim, keys, log): Claim,
        replay_store: Option<&Path>,
        metrics: Arc<Metrics>,
    ) -> Result<Self, StateError> {
        let desk = Arc::new(Desk {
            jobs: Mutex::new(Some(Queue::new())),
            arrived: Condvar::new(),
            shortened: Notify::new(),
        });
        let queue = desk.clone();
        let refill = move || {
            queue.push(Ipv4Addr::UNSPECIFIED.into(), Box::new(Door::refill_store));
        };
        let store = replay_store.map(|file| Store::start(file, metrics.clone(), refill));
        let door = Door {
            keys,
            log,
            store: store.transpose()?,
            metrics,
        };
        let queue = desk.clone();
        let thread = std::thread::Builder::new()
            .name("doorkeeper".into())
            .spawn(move || door.work(&queue, claim))
            .map_err(|error| StateError::Io {
                action: "start a thread for",
                path: state.path().into(),
                error,
            })?;
        Ok(Self {
            desk,
            thread: Some(thread),
        })
    }

    /// Runs `job` on the thread in `peer`'s turn. Outside a flood it runs even if the caller gives
    /// up, so that its opening is recorded.
    pub(crate) async fn ask<T: Send + 'static>(
        &self,
        peer: IpAddr,
        job: impl FnOnce(&mut Door) -> T + Send + 'static,
    ) -> Option<T> {
        let (answer, answered) = oneshot::channel();
        let job = move |door: &mut Door| drop(answer.send(job(door)));
        let _waiting = Waiting(&self.desk, self.desk.push(peer, Box::new(job))?);
        answered.await.ok()
    }

    /// Queues `job`. The caller bounds their number.
    pub(crate) fn tell(&self, peer: IpAddr, job: impl FnOnce(&mut Door) + Send + 'static) {
        self.desk.push(peer, Box::new(job));
    }

    /// Waits until the queue is short.
    pub(crate) async fn ready(&self) {
        while self
            .desk
            .jobs()
            .as_ref()
            .is_some_and(|jobs| jobs.len() > SHORT_QUEUE)
        {
            self.desk.shortened.notified().await;
        }
    }
}

impl Drop for Doorkeeper {
    fn drop(&mut self) {
        let left = self.desk.jobs().take();
        drop(left);
        self.desk.arrived.notify_one();
        let _ = self.thread.take().map(std::thread::JoinHandle::join);
    }
}

impl Desk {
    fn jobs(&self) -> MutexGuard<'_, Option<Queue<Job>>> {
        lock(&self.jobs)
    }

    fn push(&self, peer: IpAddr, job: Job) -> Option<Position> {
        let position = self.jobs().as_mut()?.push(peer, job);
        self.arrived.notify_one();
        Some(position)
    }

    /// The next job, if one comes within `patience`. `None` is the end.
    fn next(&self, patience: Duration) -> Option<Option<Job>> {
        let is_empty =
            |jobs: &mut Option<Queue<Job>>| jobs.as_ref().is_some_and(|jobs| jobs.len() == 0);
        let waited = self
            .arrived
            .wait_timeout_while(self.jobs(), patience, is_empty);
        let job = waited
            .unwrap_or_else(PoisonError::into_inner)
            .0
            .as_mut()?
            .pop();
        self.shortened.notify_one();
        Some(job)
    }
}

impl Drop for Waiting<'_> {
    fn drop(&mut self) {
        if let Some(jobs) = self
            .0
            .jobs()
            .as_mut()
            .filter(|jobs| jobs.len() > SHORT_QUEUE)
        {
            jobs.remove(self.1);
        }
    }
}

impl Door {
    /// The valid identities, newest first.
    pub(crate) fn identities(&mut self) -> &[Identity] {
        self.keys.identities()
    }

    /// Tells `verdict` whether the bridge may answer the opening that has this ticket. With a replay
    /// store that comes later, from another thread.
    pub(crate) fn admit(&mut self, ticket: Ticket, verdict: impl FnOnce(bool) + Send + 'static) {
        match (self.record(ticket), &self.store) {
            (Ok(()), Some(store)) => store.claim(ticket, Some(Box::new(verdict))),
            (Ok(()), None) => verdict(true),
            (Err(refusal), store) => {
                // What this bridge could not answer, no other may answer to a recording.
                if let (Outcome::Unrecorded, Some(store)) = (refusal, store) {
                    store.claim(ticket, None);
                }
                self.metrics.count(refusal);
                verdict(false);
            }
        }
    }

    /// Enters a ticket in the bridge's own filter and log.
    fn record(&mut self, ticket: Ticket) -> Result<(), Outcome> {
        match self.log.admit(ticket, unix_time()) {
            Ok(Admission::Fresh) => {}
            Ok(Admission::Displaced) => log::warn!(
                "the replay filter is full and is forgetting its oldest entries; only a holder \
                 of the Bridge line can fill it, so consider `schlep keys rotate` and `retire`, or \
                 `schlep users remove`"
            ),
            Ok(Admission::Replay) => return Err(Outcome::Replay),
            Err(error) => {
                log::error!("answering no new client until the replay log can be written: {error}");
                self.metrics.health.set(Fault::Log, true);
                return Err(Outcome::Unrecorded);
            }
        }
        self.metrics.health.set(Fault::Log, false);
        Ok(())
    }

    fn refill_store(&mut self) {
        if let Some(store) = &self.store {
            store.refill(self.log.tickets().collect());
        }
    }

    /// Counts an opening that was authentic but out of its time, and remembers it if it could
    /// still pass.
    pub(crate) fn note_stale(&mut self, ticket: Ticket) {
        if !ticket.has_expired(unix_time())
            && !matches!(self.record(ticket), Err(Outcome::Replay))
            && let Some(store) = &self.store
        {
            store.claim(ticket, None);
        }
        log::info!(
            "ignored an old recording, an expired user, or a client whose clock is more than 26 hours from ours"
        );
        self.metrics.count(Outcome::Stale);
    }

    /// Counts an opening that no key opened.
    pub(crate) fn note_garbage(&self) {
        self.metrics.count(Outcome::Garbage);
    }

    fn work(mut self, desk: &Desk, _claim: File) {
        let started = Instant::now();
        let mut maintained = started;
        let mut syncing: Option<std::thread::JoinHandle<_>> = None;
        while let Some(job) = desk.next(MAINTENANCE_PERIOD) {
            if let Some(job) = job {
                job(&mut self);
            }
            if maintained.elapsed() < MAINTENANCE_PERIOD
                || syncing.as_ref().is_some_and(|sync| !sync.is_finished())
            {
                continue;
            }
            maintained = Instant::now();
            // A load balancer sends no client to a bridge that is ill, so none would find it well.
            let is_behind = self.log.catch_up().is_err();
            self.metrics.health.set(Fault::Log, is_behind);
            match self.log.maintain(unix_time(), started.elapsed()) {
                // A slow disk must not hold up handshakes.
                Ok(Some(file)) => {
                    syncing = std::thread::Builder::new()
                        .spawn(move || file.sync_data())
                        .ok()
                }
                Ok(None) => {}
                Err(error) => log::error!("{error}"),
            }
        }
    }
}
