//! A logger for the `log` crate that is safe to leave on: it hides addresses, limits floods, and
//! never makes a caller wait.
//!
//! Callers only put messages on a bounded queue. A thread of its own writes them, so a full pipe
//! costs messages and never stalls a schedule.

mod limit;
#[cfg(test)]
mod tests;

use std::fmt;
use std::io::{self, Write};
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering::Relaxed};
use std::sync::mpsc::{self, Receiver, RecvTimeoutError, SyncSender};
use std::sync::{Arc, Mutex, MutexGuard};
use std::time::{Duration, Instant};

use log::{Level, LevelFilter, Log, Metadata, Record};

use limit::Limiter;

use crate::lock::lock;

const QUEUE: usize = 256;
const MAX_CHARS: usize = 1000;
const TICK: Duration = Duration::from_secs(60);
/// A reader that has stopped must not delay the exit for longer than this.
const FLUSH_PATIENCE: Duration = Duration::from_millis(300);

static UNSAFE: AtomicBool = AtomicBool::new(false);

/// Something that identifies a user or a bridge. Prints as `[scrubbed]` unless [`set_unsafe`] says
/// otherwise.
#[derive(Clone, Copy)]
pub struct Scrubbed<T>(pub T);

impl<T: fmt::Display> fmt::Display for Scrubbed<T> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        if UNSAFE.load(Relaxed) {
            self.0.fmt(f)
        } else {
            f.write_str("[scrubbed]")
        }
    }
}

impl<T: fmt::Display> fmt::Debug for Scrubbed<T> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        fmt::Display::fmt(self, f)
    }
}

/// Lets [`Scrubbed`] values through to the log, or hides them again.
pub fn set_unsafe(on: bool) {
    UNSAFE.store(on, Relaxed);
}

/// Sends this crate's messages of `level` and worse to `sink`, which runs on the logging thread and
/// may block. A message is one line without control characters.
///
/// Each call site may log 20 messages at once and then one a minute, which tells how many were
/// suppressed. Call [`flush`] before the process exits. Fails if a logger is already installed.
pub fn init(level: LevelFilter, sink: impl FnMut(Level, &str) + Send + 'static) -> io::Result<()> {
    log::set_boxed_logger(Box::new(Logger::start(sink)?)).map_err(io::Error::other)?;
    log::set_max_level(level);
    Ok(())
}

/// Calls [`init`] with a sink that writes lines such as `warning: text` to standard error.
pub fn init_stderr(level: LevelFilter) -> io::Result<()> {
    init(level, |level, message| {
        let name = match level {
            Level::Error => "error",
            Level::Warn => "warning",
            Level::Info => "info",
            Level::Debug | Level::Trace => "debug",
        };
        // Unlike `eprintln!`, this does not panic on a closed pipe.
        let _ = io::stderr().write_all(format!("{name}: {message}\n").as_bytes());
    })
}

/// Waits briefly for queued messages, and the counts of suppressed ones, to be written.
pub fn flush() {
    log::logger().flush();
}

enum Job {
    Write(Level, String),
    Flush(SyncSender<()>),
}

#[derive(Default)]
struct Counts {
    limiter: Mutex<Limiter>,
    /// Messages that found the queue full.
    lost: AtomicU64,
}

struct Logger {
    queue: SyncSender<Job>,
    counts: Arc<Counts>,
}

impl Logger {
    fn start(sink: impl FnMut(Level, &str) + Send + 'static) -> io::Result<Self> {
        let (queue, jobs) = mpsc::sync_channel(QUEUE);
        let counts = Arc::<Counts>::default();
        let shared = counts.clone();
        std::thread::Builder::new()
            .name("log".into())
            .spawn(move || write_jobs(&jobs, &shared, sink))?;
        Ok(Self { queue, counts })
    }
}

impl Log for Logger {
    fn enabled(&self, metadata: &Metadata<'_>) -> bool {
        // Other crates do not scrub what they log.
        metadata.target().starts_with(env!("CARGO_CRATE_NAME"))
    }

    fn log(&self, record: &Record<'_>) {
        if !self.enabled(record.metadata()) {
            return;
        }
        let site = (record.file_static(), record.line(), record.level());
        let message = one_line(&record.args().to_string());
        let admitted = self.counts.limiter().admit(site, message);
        if let Some(message) = admitted {
            let job = Job::Write(record.level(), message);
            if self.queue.try_send(job).is_err() {
                self.counts.lost.fetch_add(1, Relaxed);
            }
        }
    }

    fn flush(&self) {
        let (done, wait) = mpsc::sync_channel(1);
        if self.queue.try_send(Job::Flush(done)).is_ok() {
            let _ = wait.recv_timeout(FLUSH_PATIENCE);
        }
    }
}

impl Counts {
    fn limiter(&self) -> MutexGuard<'_, Limiter> {
        lock(&self.limiter)
    }

    fn report(&self, sink: &mut impl FnMut(Level, &str)) {
        // The sink may block, so the lock is released first.
        let summaries = self.limiter().tick();
        for (level, summary) in summaries {
            sink(level, &summary);
        }
        let lost = self.lost.swap(0, Relaxed);
        if lost > 0 {
            let message = format!("{lost} messages were lost because the log was not being read");
            sink(Level::Warn, &message);
        }
    }
}

fn write_jobs(jobs: &Receiver<Job>, counts: &Counts, mut sink: impl FnMut(Level, &str)) {
    let mut last_tick = Instant::now();
    loop {
        match jobs.recv_timeout(TICK.saturating_sub(last_tick.elapsed())) {
            Ok(Job::Write(level, message)) => sink(level, &message),
            Ok(Job::Flush(done)) => {
                counts.report(&mut sink);
                let _ = done.send(());
            }
            Err(RecvTimeoutError::Timeout) => {}
            Err(RecvTimeoutError::Disconnected) => return,
        }
        if last_tick.elapsed() >= TICK {
            counts.report(&mut sink);
            last_tick = Instant::now();
        }
    }
}

/// Keeps text that came from a user or a peer from forging a line or steering a terminal.
pub(crate) fn one_line(text: &str) -> String {
    let clean = |c: char| match c {
        '\n' | '\r' | '\t' => ' ',
        c if c.is_control() => '?',
        c => c,
    };
    text.chars().take(MAX_CHARS).map(clean).collect()
}
