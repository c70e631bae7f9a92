//! Waking on time where the system's waits end only at its ticks.
//!
//! Windows ends a wait that an event can interrupt at one of its ticks, 15.6 ms apart. A clocked
//! shape would move onto that grid, lose writes, and be more punctual when traffic wakes it. A plain
//! sleep has a precise timer there, so the last stretch is slept, in naps between looks at events.

use std::time::Duration;

/// How late a wait may end.
const TICK: Duration = Duration::from_millis(if cfg!(windows) { 17 } else { 0 });
const NAP: Duration = Duration::from_millis(1);

/// For how long to wait for an event when a deadline is `left` away. If that is zero, [`sleep`].
pub(super) fn waitable(left: Duration) -> Duration {
    left.saturating_sub(TICK)
}

/// Sleeps towards a deadline that is `left` away, but not so long that an event would suffer.
pub(super) fn sleep(left: Duration) {
    std::thread::sleep(left.min(NAP));
}

#[cfg(all(test, windows))]
mod tests {
    use super::*;

    #[test]
    fn no_wait_outlasts_its_deadline_on_the_grid_of_ticks() {
        const GRID: u128 = 15_625;
        for start in (0..GRID).step_by(625) {
            for left in (0..100_000).step_by(137).map(Duration::from_micros) {
                let wait = waitable(left).as_micros();
                let end = (start + wait).next_multiple_of(GRID);
                assert!(wait == 0 || end <= start + left.as_micros());
            }
        }
    }
}
