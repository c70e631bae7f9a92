//! The one thread that screens openings and keeps the replay log.
//!
//! Anyone can make a bridge do X25519. Doing it here keeps a flood away from live sessions, and
//! leaves a connection's own task free to answer a FIN equally fast whatever came before it.

use std::fs::File;
use std::sync::{Arc, mpsc};
use std::time::{Duration, Instant};

use tokio::sync::{OwnedSemaphorePermit, Semaphore, oneshot};

use crate::handshake::{Admission, Identity, Ticket};
use crate::net::metrics::{Metrics, Outcome};
use crate::state::{Claim, KeyWatch, ReplayLog, StateDir, StateError, unix_time};

/// More jobs than this wait in their tasks, and hold up the accept loop.
const QUEUE: usize = 32;
const MAINTENANCE_PERIOD: Duration = Duration::from_secs(5);

type Job = Box<dyn FnOnce(&mut Door) + Send>;

pub(crate) struct Doorkeeper {
    jobs: Option<mpsc::Sender<(Job, OwnedSemaphorePermit)>>,
    room: Arc<Semaphore>,
    thread: Option<std::thread::JoinHandle<()>>,
}

/// What a job can use.
pub(crate) struct Door {
    keys: KeyWatch,
    log: ReplayLog,
    metrics: Arc<Metrics>,
}

impl Doorkeeper {
    /// Keeps the claim on the state directory until this is dropped.
    pub(crate) fn start(
        state: &StateDir,
        (claim, keys, log): Claim,
        metrics: Arc<Metrics>,
    ) -> Result<Self, StateError> {
        let (jobs, queue) = mpsc::channel();
        let thread = std::thread::Builder::new()
            .name("doorkeeper".into())
            .spawn(move || Door { keys, log, metrics }.work(&queue, claim))
            .map_err(|error| StateError::Io {
                action: "start a thread for",
                path: state.path().into(),
                error,
            })?;
        Ok(Self {
            jobs: Some(jobs),
            room: Arc::new(Semaphore::new(QUEUE)),
            thread: Some(thread),
        })
    }

    /// Runs `job` on the thread, even if the caller gives up: an opening must be recorded.
    pub(crate) async fn ask<T: Send + 'static>(
        &self,
        job: impl FnOnce(&mut Door) -> T + Send + 'static,
    ) -> Option<T> {
        let permit = self.room.clone().acquire_owned().await.ok()?;
        let (answer, answered) = oneshot::channel();
        let job = move |door: &mut Door| drop(answer.send(job(door)));
        self.jobs.as_ref()?.send((Box::new(job), permit)).ok()?;
        answered.await.ok()
    }

    /// Queues `job` if there is room, and says whether there was.
    pub(crate) fn offer(&self, job: impl FnOnce(&mut Door) + Send + 'static) -> bool {
        let permit = self.room.clone().try_acquire_owned().ok();
        let queue = self.jobs.as_ref().zip(permit);
        queue.is_some_and(|(jobs, permit)| jobs.send((Box::new(job), permit)).is_ok())
    }

    /// Waits until the queue has room.
    pub(crate) async fn ready(&self) {
        let _ = self.room.acquire().await;
    }
}

impl Drop for Doorkeeper {
    fn drop(&mut self) {
        self.jobs = None;
        let _ = self.thread.take().map(std::thread::JoinHandle::join);
    }
}

impl Door {
    /// The valid identities, newest first.
    pub(crate) fn identities(&mut self) -> &[Identity] {
        self.keys.identities()
    }

    /// Whether the bridge may answer the opening that has this ticket.
    pub(crate) fn admit(&mut self, ticket: Ticket) -> bool {
        let refusal = match self.log.admit(ticket, unix_time()) {
            Ok(Admission::Fresh) => return true,
            Ok(Admission::Displaced) => {
                log::warn!(
                    "the replay filter is full and is forgetting its oldest entries; only a holder \
                     of the Bridge line can fill it, so consider `schlep keys rotate` and `retire`"
                );
                return true;
            }
            Ok(Admission::Replay) => Outcome::Replay,
            Err(error) => {
                log::error!("answering no new client until the replay log can be written: {error}");
                Outcome::Unrecorded
            }
        };
        self.metrics.count(refusal);
        false
    }

    /// Counts an opening that was authentic but carried the wrong time, and remembers it if that
    /// time is yet to come.
    pub(crate) fn note_stale(&mut self, ticket: Ticket) {
        if !ticket.has_expired(unix_time())
            && let Err(error) = self.log.admit(ticket, unix_time())
        {
            log::error!("{error}");
        }
        log::info!(
            "ignored an old recording, or a client whose clock is more than 26 hours from ours"
        );
        self.metrics.count(Outcome::Stale);
    }

    /// Counts an opening that no key opened.
    pub(crate) fn note_garbage(&self) {
        self.metrics.count(Outcome::Garbage);
    }

    fn work(mut self, queue: &mpsc::Receiver<(Job, OwnedSemaphorePermit)>, _claim: File) {
        let started = Instant::now();
        let mut maintained = started;
        let mut syncing: Option<std::thread::JoinHandle<_>> = None;
        loop {
            match queue.recv_timeout(MAINTENANCE_PERIOD) {
                Ok((job, _permit)) => job(&mut self),
                Err(mpsc::RecvTimeoutError::Timeout) => {}
                Err(mpsc::RecvTimeoutError::Disconnected) => return,
            }
            if maintained.elapsed() < MAINTENANCE_PERIOD
                || syncing.as_ref().is_some_and(|sync| !sync.is_finished())
            {
                continue;
            }
            maintained = Instant::now();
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
