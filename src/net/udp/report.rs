//! Tells the user of dropped messages, once for each cause rather than once for each message.

use std::time::Duration;

use crate::session::datagram::{Drops, MESSAGE_OVERHEAD};
use crate::shape::Time;

const SUMMARY_PERIOD: Duration = Duration::from_secs(60);

#[derive(Default)]
pub(super) struct DropReport {
    /// The limit that the latest warning gave.
    warned: Option<usize>,
    too_large: u64,
    backed_up: u64,
    next_summary: Option<Time>,
}

impl DropReport {
    pub(super) fn add(&mut self, now: Time, drops: Drops) {
        if drops.too_large > 0 && self.warned.replace(drops.largest) != Some(drops.largest) {
            log::warn!(
                "dropping messages that are too large: the largest that fits is {} bytes; lower \
                 the application's packet size, or raise mtu (with shape=constant, size) to \
                 {MESSAGE_OVERHEAD} more than it",
                drops.largest
            );
        }
        self.too_large += drops.too_large;
        self.backed_up += drops.backed_up;
        if self.next_summary.is_some_and(|due| due <= now) {
            self.next_summary = None;
            log::info!(
                "messages dropped so far: {} too large, {} backed up",
                self.too_large,
                self.backed_up
            );
        } else if drops != Drops::default() {
            self.next_summary.get_or_insert(now + SUMMARY_PERIOD);
        }
    }
}
