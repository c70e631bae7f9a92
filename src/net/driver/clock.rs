//! A timer whose lateness does not depend on traffic.
//!
//! tokio's timer waits a whole number of milliseconds from whenever the runtime last woke. So the
//! fraction by which it is late is steady in silence and random under traffic, and half a second
//! of a clocked shape shows which it was. This thread sleeps to absolute times, and sees no socket.

use std::collections::BTreeMap;
use std::pin::Pin;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::atomic::{AtomicBool, AtomicU64};
use std::sync::{Condvar, LazyLock, Mutex, MutexGuard};
use std::task::{Context, Poll, Waker};
use std::time::Duration;

use tokio::time::{Instant, Sleep};

use crate::lock::lock;
use crate::net::nap;

/// `None` if no thread could be started.
static CLOCK: LazyLock<Option<Clock>> = LazyLock::new(|| {
    let thread = std::thread::Builder::new().name("clock".into());
    thread.spawn(|| CLOCK.as_ref().map(Clock::run)).ok()?;
    Some(Clock::new())
});

/// This many alarms in each millisecond take a good part of a core.
const CROWD: u64 = 24;
/// The milliseconds over which alarms are counted.
const CENSUS: u64 = 100;

/// Milliseconds since the clock began, then a serial number. Sessions that share a millisecond
/// share a wake-up.
type Slot = (u64, u64);

struct Clock {
    epoch: std::time::Instant,
    alarms: Mutex<Alarms>,
    earlier: Condvar,
    /// Every alarm before this millisecond has rung. It changes only under the lock.
    rung_until: AtomicU64,
    crowded: AtomicBool,
}

#[derive(Default)]
struct Alarms {
    waiting: BTreeMap<Slot, Waker>,
    serial: u64,
}

impl Clock {
    fn new() -> Self {
        Self {
            epoch: std::time::Instant::now(),
            alarms: Mutex::default(),
            earlier: Condvar::new(),
            rung_until: AtomicU64::new(0),
            crowded: AtomicBool::new(false),
        }
    }

    fn has_rung(&self, (tick, _): Slot) -> bool {
        tick < self.rung_until.load(Relaxed)
    }

    fn alarms(&self) -> MutexGuard<'_, Alarms> {
        lock(&self.alarms)
    }

    fn run(&self) {
        let (mut counted_from, mut count) = (0, 0);
        loop {
            let mut alarms = self.alarms();
            let now = self.epoch.elapsed();
            let first = alarms.waiting.first_key_value();
            let due = first.map_or(Duration::MAX, |((tick, _), _)| Duration::from_millis(*tick));
            let left = due.saturating_sub(now);
            if !nap::waitable(left).is_zero() {
                drop(self.earlier.wait_timeout(alarms, nap::waitable(left)));
            } else if !left.is_zero() {
                drop(alarms);
                nap::sleep(left);
            } else {
                let next = now.as_millis() as u64 + 1;
                let later = alarms.waiting.split_off(&(next, 0));
                let ringing = std::mem::replace(&mut alarms.waiting, later);
                self.rung_until.store(next, Relaxed);
                drop(alarms);
                count += ringing.len() as u64;
                if next - counted_from >= CENSUS {
                    self.crowded
                        .store(count >= CROWD * (next - counted_from), Relaxed);
                    (counted_from, count) = (next, 0);
                }
                ringing.into_values().for_each(Waker::wake);
            }
        }
    }

    fn set(&self, deadline: Instant, waker: Waker) -> Slot {
        let offset = deadline.into_std().saturating_duration_since(self.epoch);
        let mut alarms = self.alarms();
        alarms.serial += 1;
        let tick = offset.as_nanos().div_ceil(1_000_000) as u64;
        let slot = (tick.max(self.rung_until.load(Relaxed)), alarms.serial);
        let first = alarms.waiting.first_key_value();
        if first.is_none_or(|(first, _)| slot < *first) {
            self.earlier.notify_one();
        }
        alarms.waiting.insert(slot, waker);
        slot
    }
}

/// The one timer of a task, which must always poll it with the same waker.
pub(super) struct Timer {
    clock: Option<&'static Clock>,
    alarm: Option<(Instant, Slot)>,
    fallback: Option<Pin<Box<Sleep>>>,
}

impl Timer {
    pub(super) fn new() -> Self {
        // Unit tests need tokio's timer, which can be paused.
        Self::on(CLOCK.as_ref().filter(|_| !cfg!(test)))
    }

    fn on(clock: Option<&'static Clock>) -> Self {
        Self {
            clock,
            alarm: None,
            fallback: None,
        }
    }

    /// Whether the process has so many clocked sessions that they should save work.
    pub(super) fn is_crowded(&self) -> bool {
        #[cfg(test)]
        if super::tests::CROWDED.get() {
            return true;
        }
        self.clock.is_some_and(|clock| clock.crowded.load(Relaxed))
    }

    pub(super) fn poll_until(&mut self, cx: &mut Context<'_>, deadline: Instant) -> Poll<()> {
        let Some(clock) = self.clock else {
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
                if clock.has_rung(slot) {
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
        if let Some((clock, (_, slot))) = self.clock.zip(self.alarm.take())
            && !clock.has_rung(slot)
        {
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

#[cfg(test)]
mod tests {
    use std::future::poll_fn;

    use super::*;

    /// A clock without its thread, so that nothing rings unless the test says so.
    fn stopped() -> &'static Clock {
        Box::leak(Box::new(Clock::new()))
    }

    #[test]
    fn task_that_traffic_wakes_still_waits_for_the_ring() {
        let (clock, due) = (stopped(), Instant::now());
        let mut timer = Timer::on(Some(clock));
        let cx = &mut Context::from_waker(Waker::noop());
        assert!(timer.poll_until(cx, due).is_pending() && timer.poll_until(cx, due).is_pending());
        clock.rung_until.store(u64::MAX, Relaxed);
        assert!(timer.poll_until(cx, due).is_ready());
    }

    #[test]
    fn timer_keeps_one_alarm_and_leaves_none() {
        let clock = stopped();
        let mut timer = Timer::on(Some(clock));
        for hours in 1..10 {
            let due = Instant::now() + Duration::from_secs(3600 * hours);
            assert!(
                timer
                    .poll_until(&mut Context::from_waker(Waker::noop()), due)
                    .is_pending()
            );
            assert_eq!(clock.alarms().waiting.len(), 1);
        }
        drop(timer);
        assert!(clock.alarms().waiting.is_empty());
    }

    #[tokio::test]
    async fn earlier_alarm_rings_while_the_thread_sleeps_for_a_later_one() {
        let [mut late, mut early] = [(); 2].map(|()| Timer::on(CLOCK.as_ref()));
        let far = Instant::now() + Duration::from_secs(3600);
        for _ in 0..5 {
            let near = Instant::now() + Duration::from_millis(3);
            let ring = poll_fn(|cx| {
                assert!(late.poll_until(cx, far).is_pending());
                early.poll_until(cx, near)
            });
            assert!(
                tokio::time::timeout(Duration::from_secs(60), ring)
                    .await
                    .is_ok()
            );
            assert!(Instant::now() >= near);
        }
    }
}
