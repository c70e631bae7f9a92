//! No shaping: the paper's `p < 0`.

use super::{BULK_QUEUE, Schedule, Size, Time};

pub(super) struct Off;

impl Schedule for Off {
    fn deadline(&self, backlog: usize) -> Option<Time> {
        (backlog > 0).then_some(Time::ZERO)
    }

    fn next_write(&mut self, _now: Time, _backlog: usize) -> Size {
        Size::Unshaped
    }

    fn queue_limit(&self) -> usize {
        BULK_QUEUE
    }
}
