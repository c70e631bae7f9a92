//! The allowance of each call site. It has no clock: the logging thread calls `tick`.

use std::collections::HashMap;

use log::Level;

/// How many messages a call site may log at once. It regains one for each quiet tick.
pub(super) const BURST: u32 = 20;

/// File, line and level. The source code bounds the number of these.
pub(super) type Site = (Option<&'static str>, Option<u32>, Level);

#[derive(Default)]
pub(super) struct Limiter(HashMap<Site, Allowance>);

#[derive(Default)]
struct Allowance {
    used: u32,
    suppressed: u64,
    latest: String,
}

impl Limiter {
    /// Returns the message if it may be written now.
    pub(super) fn admit(&mut self, site: Site, message: String) -> Option<String> {
        let allowance = self.0.entry(site).or_default();
        if allowance.used < BURST {
            allowance.used += 1;
            return Some(message);
        }
        allowance.suppressed += 1;
        allowance.latest = message;
        None
    }

    /// Returns one summary for each site that had messages suppressed since the last tick.
    pub(super) fn tick(&mut self) -> Vec<(Level, String)> {
        let mut summaries = Vec::new();
        for ((.., level), allowance) in &mut self.0 {
            match std::mem::take(&mut allowance.suppressed) {
                0 => allowance.used = allowance.used.saturating_sub(1),
                count => {
                    let latest = std::mem::take(&mut allowance.latest);
                    let summary = format!("{count} similar messages suppressed; last: {latest}");
                    summaries.push((*level, summary));
                }
            }
        }
        summaries
    }
}
