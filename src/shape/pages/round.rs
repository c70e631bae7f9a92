//! A run of writes whose sizes are all fixed beforehand. The data chooses only where it stops.

use super::{Pages, TICKS_PER_SECOND};

/// The writes after which a round may stop, each half as many again as the one before, and the
/// multiple of the first rate that leads up to each. The last stage repeats.
///
/// Writes are counted, not seconds, so a round has the same bytes on a path that stalls.
pub(super) const STAGES: [(u32, u64); 8] = [
    (180, 1),
    (270, 2),
    (405, 2),
    (608, 3),
    (912, 6),
    (1368, 12),
    (2052, 24),
    (3078, 24),
];

/// The last writes of a stage decide whether another follows. They span a round trip through Tor,
/// so that a load's own pauses seldom cut it in two.
const LAST_WRITES: u32 = 20;
/// Another follows if data filled more than one part in this many. So a trickle cannot keep a
/// round going, and a slow transfer cannot drive the rate far above its own.
const WORTHWHILE: usize = 4;
/// From this stage on, data must also have filled one part in [`EARNED`] of the whole stage. Or a
/// few well-timed bursts would hold a round at the top rate, of which a bridge's budget knows nothing.
const FIRST_LONG: usize = 3;
const EARNED: usize = 8;

/// The size of each write of a stage.
pub(super) fn size(settings: &Pages, stage: usize) -> usize {
    ((settings.rate * STAGES[stage].1).min(settings.top_rate) / TICKS_PER_SECOND) as usize
}

#[derive(Clone, Copy, Default)]
pub(super) struct Round {
    stage: usize,
    written: u32,
    /// The data in the stage's last writes.
    carried: usize,
    /// The bytes of the stage so far, and the data in them.
    sent: usize,
    filled: usize,
}

impl Round {
    /// The size of the next write, and the round if it goes on after that.
    pub(super) fn write(mut self, settings: &Pages, backlog: usize) -> (usize, Option<Self>) {
        let size = size(settings, self.stage);
        self.written += 1;
        self.sent += size;
        self.filled += backlog.min(size);
        let left = STAGES[self.stage].0 - self.written;
        if left < LAST_WRITES {
            self.carried += backlog.min(size);
        }
        if left > 0 {
            return (size, Some(self));
        }
        let busy = backlog > size || self.carried * WORTHWHILE > size * LAST_WRITES as usize;
        let earned = self.stage < FIRST_LONG || self.filled > self.sent / EARNED;
        let stage = (self.stage + 1).min(STAGES.len() - 1);
        let next = Self {
            stage,
            written: STAGES[stage - 1].0,
            ..Self::default()
        };
        (size, (busy && earned).then_some(next))
    }
}
