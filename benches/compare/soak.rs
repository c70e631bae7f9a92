//! Many short connections through one bridge: nothing may be left behind.

use std::time::Duration;

use anyhow::Result;

use crate::{
    plan::Plan,
    report::{Bound, Report},
    sessions::Batch,
    tunnel::{Contender, Tunnel},
};

const BATCH: usize = 250;
/// Longer than a session outlives its application.
const DRAIN: Duration = Duration::from_secs(120);
/// Keeps the sessions that linger after their close within the descriptor limit, and their peak,
/// which the allocator remembers, alike before both readings.
const MOST_DESCRIPTORS: usize = 4000;
/// The allowance for the replay filter, which remembers each connection up to its own bound.
const FILTER_BYTES: f64 = 64.0;
const GROWTH: &str = "Bridge: bytes gained per connection";
const LEAKED: &str = "Descriptors gained, both ends";

pub fn run(plan: &Plan, report: &mut Report) -> Result<()> {
    let [early, end] = plan.pick([10_000, 100_000], [2000, 10_000]);
    if !plan.contenders.contains(&Contender::Schlep) {
        return Ok(());
    }
    let tunnel = Tunnel::tcp(plan, Contender::Schlep)?;
    let _first = Batch::open(&tunnel, 1)?;
    let at_rest = tunnel.descriptors();
    let mut reading_after = |done: usize, more: usize| -> Result<(f64, f64)> {
        for _ in 0..more / BATCH {
            Batch::open(&tunnel, BATCH)?;
            tunnel.settle(MOST_DESCRIPTORS, DRAIN);
        }
        tunnel.settle(at_rest, DRAIN);
        let (memory, descriptors) = (tunnel.server.resident_kib()?, tunnel.descriptors() as f64);
        for (what, value) in [
            ("bridge KiB", memory),
            ("client KiB", tunnel.client.resident_kib()?),
            ("descriptors, both ends", descriptors),
        ] {
            report.record(&format!("After {done}: {what}"), tunnel.who, value);
        }
        Ok((memory, descriptors))
    };
    let before = reading_after(early, early)?;
    let after = reading_after(end, end - early)?;
    report.record(
        GROWTH,
        tunnel.who,
        (after.0 - before.0) * 1024.0 / (end - early) as f64,
    );
    report.record(LEAKED, tunnel.who, after.1 - before.1);
    report.target(GROWTH, Bound::AtMost(FILTER_BYTES));
    report.target(LEAKED, Bound::AtMost(0.0));
    Ok(())
}
