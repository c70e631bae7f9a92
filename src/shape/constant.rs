//! The same write at every tick.

use std::time::Duration;

use super::{Direction, Schedule, Size, Time};

/// Timers fire up to this late without any stall.
const TIMER_SLACK: Duration = Duration::from_millis(2);

/// One direction of the `constant` shape.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Pace {
    size: usize,
    interval: Duration,
}

impl Pace {
    /// The sizes that a write may have.
    pub const SIZES: std::ops::RangeInclusive<usize> = 1..=65_535;
    /// The times that may lie between writes. A longer one could outlast the timers of the close.
    pub const INTERVALS: std::ops::RangeInclusive<Duration> =
        Duration::from_millis(1)..=Duration::from_secs(10);

    /// `size` bytes every `interval`, if both are within their limits.
    pub fn new(size: usize, interval: Duration) -> Option<Self> {
        (Self::SIZES.contains(&size) && Self::INTERVALS.contains(&interval))
            .then_some(Self { size, interval })
    }

    /// The bytes of each write.
    pub fn size(self) -> usize {
        self.size
    }

    /// The time between writes.
    pub fn interval(self) -> Duration {
        self.interval
    }

    /// Bytes per second, rounded up.
    pub fn rate(self) -> u64 {
        (self.size as u64 * 1_000_000_000).div_ceil(self.interval.as_nanos() as u64)
    }

    pub(super) fn schedule(self, start: Time) -> Box<dyn Schedule> {
        Box::new(Ticks {
            pace: self,
            next: start,
        })
    }
}

impl Default for Pace {
    fn default() -> Self {
        Self {
            size: 1200,
            interval: Duration::from_millis(20),
        }
    }
}

/// The settings of the `constant` shape.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Constant {
    /// From the client to the bridge.
    pub up: Pace,
    /// From the bridge to the client.
    pub down: Pace,
}

impl Constant {
    /// The pace of one direction.
    pub fn pace(&self, direction: Direction) -> Pace {
        match direction {
            Direction::Up => self.up,
            Direction::Down => self.down,
        }
    }
}

struct Ticks {
    pace: Pace,
    next: Time,
}

impl Schedule for Ticks {
    fn deadline(&self, _backlog: usize) -> Option<Time> {
        Some(self.next)
    }

    fn next_write(&mut self, now: Time, _backlog: usize) -> Size {
        // Ticks stay on the grid of the first, so lateness never adds up. Those that a stall
        // swallowed are dropped, because making up for them would be a burst.
        let interval = self.pace.interval;
        let late = now.saturating_sub(self.next + TIMER_SLACK) + interval / 2;
        let missed = u32::try_from(late.as_nanos() / interval.as_nanos()).unwrap_or(u32::MAX);
        self.next += interval + interval * missed;
        Size::Paced(self.pace.size)
    }

    fn queue_limit(&self) -> usize {
        (2 * self.pace.size)
            .max(self.pace.rate() as usize / 10)
            .clamp(1024, 256 * 1024)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn ms(n: u64) -> Duration {
        Duration::from_millis(n)
    }

    #[test]
    fn late_timers_cause_no_drift() {
        for interval in [1, 3, 20] {
            let mut schedule = Pace::new(100, ms(interval)).unwrap().schedule(ms(7));
            for tick in 0..10_000 {
                let due = schedule.deadline(tick as usize).unwrap();
                assert_eq!(due, ms(7 + tick * interval));
                let late = Duration::from_micros(tick * 37 % 2000);
                assert_eq!(
                    schedule.next_write(due + late, tick as usize),
                    Size::Paced(100)
                );
            }
        }
    }

    #[test]
    fn stall_is_followed_by_no_burst() {
        for stall in 0..2000 {
            let mut schedule = Pace::new(100, ms(20)).unwrap().schedule(Time::ZERO);
            schedule.next_write(ms(stall), 1 << 20);
            let next = schedule.deadline(1 << 20).unwrap();
            assert!(
                (ms(stall + 8)..=ms(stall + 30)).contains(&next),
                "{stall}: {next:?}"
            );
            assert_eq!(next.as_micros() % 20_000, 0);
        }
    }
}
