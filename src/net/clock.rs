//! A timer whose lateness does not depend on traffic.
//!
//! tokio's timer waits a whole number of milliseconds from whenever the runtime last woke. So the
//! fraction by which it is late is steady in silence and random under traffic, and half a second
//! of a clocked shape shows which it was. This thread sleeps to absolute times, and sees no socket.

use std::collections::BTreeMap;
use std::io;
use std::pin::Pin;
use std::sync::{Condvar, Mutex, MutexGuard, OnceLock, PoisonError};
use std::task::{Context, Poll, Waker};
use std::time::Duration;

use tokio::time::{Instant, Sleep};

static CLOCK: OnceLock<Clock> = OnceLock::new();

/// Milliseconds since the clock began, then a serial number. Sessions that share a millisecond
/// share a wake-up.
type Slot = (u64, u64);

struct Clock {
    epoch: std::time::Instant,
    alarms: Mutex<Alarms>,
    earlier: Condvar,
}

#[derive(Default)]
struct Alarms {
    waiting: BTreeMap<Slot, Waker>,
    serial: u64,
}

/// Starts the thread. Without it, as under a paused test clock, timers are tokio's.
pub(super) fn start() -> io::Result<()> {
    if CLOCK.get().is_none() {
        let thread = std::thread::Builder::new().name("clock".into());
        thread.spawn(|| CLOCK.wait().run())?;
        CLOCK.get_or_init(|| Clock {
            epoch: std::time::Instant::now(),
            alarms: Mutex::default(),
            earlier: Condvar::new(),
        });
    }
    Ok(())
}

impl Clock {
    fn alarms(&self) -> MutexGuard<'_, Alarms> {
        self.alarms.lock().unwrap_or_else(PoisonError::into_inner)
    }

    fn run(&self) {
        loop {
            let mut alarms = self.alarms();
            let now = self.epoch.elapsed();
            let first = alarms.waiting.first_key_value();
            let due = first.map_or(Duration::MAX, |((tick, _), _)| Duration::from_millis(*tick));
            if due > now {
                drop(self.earlier.wait_timeout(alarms, due - now));
            } else {
                let later = alarms.waiting.split_off(&(now.as_millis() as u64 + 1, 0));
                let ringing = std::mem::replace(&mut alarms.waiting, later);
                drop(alarms);
                ringing.into_values().for_each(Waker::wake);
            }
        }
    }

    fn set(&self, deadline: Instant, waker: Waker) -> Slot {
        let offset = deadline.into_std().saturating_duration_since(self.epoch);
        let mut alarms = self.alarms();
        alarms.serial += 1;
        let slot = (offset.as_nanos().div_ceil(1_000_000) as u64, alarms.serial);
        let first = alarms.waiting.first_key_value();
        if first.is_none_or(|(first, _)| slot < *first) {
            self.earlier.notify_one();
        }
        alarms.waiting.insert(slot, waker);
        slot
    }
}

/// The one timer of a task, which must always poll it with the same waker.
#[derive(Default)]
pub(super) struct Timer {
    alarm: Option<(Instant, Slot)>,
    fallback: Option<Pin<Box<Sleep>>>,
}

impl Timer {
    pub(super) fn poll_until(&mut self, cx: &mut Context<'_>, deadline: Instant) -> Poll<()> {
        let Some(clock) = CLOCK.get() else {
            let new = || Box::pin(tokio::time::sleep_until(deadline));
            let sleep = self.fallback.get_or_insert_with(new);
            if sleep.deadline() != deadline {
                sleep.as_mut().reset(deadline);
            }
            return sleep.as_mut().poll(cx);
        };
        match self.alarm {
            // Only the thread's own ring counts, or a task that traffic woke would be earlier.
            Some((set_for, slot)) if set_for == deadline => {
                if Instant::now() >= deadline && !clock.alarms().waiting.contains_key(&slot) {
                    return Poll::Ready(());
                }
            }
            _ => {
                self.cancel();
                self.alarm = Some((deadline, clock.set(deadline, cx.waker().clone())));
            }
        }
        Poll::Pending
    }

    fn cancel(&mut self) {
        if let Some((clock, (_, slot))) = CLOCK.get().zip(self.alarm.take()) {
            let waker = clock.alarms().waiting.remove(&slot);
            // Dropping a waker may drop a task, and its timer with it, so the lock goes first.
            drop(waker);
        }
    }
}

impl Drop for Timer {
    fn drop(&mut self) {
        self.cancel();
    }
}
