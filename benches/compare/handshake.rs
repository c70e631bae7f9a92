//! The CPU that one connection costs from connect to close.

use std::{thread::sleep, time::Duration};

use anyhow::Result;

use crate::{
    plan::{Plan, turns},
    report::{Bound, Report},
    sessions::Batch,
    tunnel::{Contender, PATIENCE, Tunnel},
};

const BATCH: usize = 100;
const BOTH: &str = "Connect, echo, close: CPU us, both ends";
const SERVER: &str = "Connect, echo, close: CPU us, server";
const DOORKEEPER: &str = "Of that, the doorkeeper's thread";
const KEPT: &str = "Connect, echo, stay 5 s, close: CPU us, both ends";
/// Well past the end of any persona.
const STAY: Duration = Duration::from_secs(5);

pub fn run(plan: &Plan, report: &mut Report) -> Result<()> {
    let batches = plan.pick(5, 3);
    let micros_each = |seconds: f64| seconds * 1e6 / (batches * BATCH) as f64;
    let contenders = plan.without(&[Contender::Release, Contender::Relays]);
    // Each round has a new bridge, whose persona has its own number of turns.
    for who in turns(&contenders, plan.pick(5, 1)) {
        let tunnel = Tunnel::tcp(plan, who)?;
        // Held open, so that whatever the first session sets up is in the baseline.
        let _first = Batch::open(&tunnel, 1)?;
        let at_rest = tunnel.descriptors();

        let (both, server) = (tunnel.cpu()?, tunnel.server.cpu()?);
        let doorkeeper = || tunnel.server.thread_cpu("doorkeeper");
        let screening = (who == Contender::Schlep).then(doorkeeper).transpose()?;
        for _ in 0..batches {
            Batch::open(&tunnel, BATCH)?;
        }
        tunnel.settle(at_rest, PATIENCE);
        report.record(BOTH, who, micros_each(tunnel.cpu()? - both));
        report.record(SERVER, who, micros_each(tunnel.server.cpu()? - server));
        if let Some(before) = screening {
            report.record(DOORKEEPER, who, micros_each(doorkeeper()? - before));
        }

        if matches!(who, Contender::Schlep | Contender::Obfs4) {
            let both = tunnel.cpu()?;
            let kept = (0..batches).map(|_| Batch::open(&tunnel, BATCH));
            let kept = kept.collect::<Result<Vec<_>>>()?;
            sleep(STAY);
            drop(kept);
            tunnel.settle(at_rest, PATIENCE);
            report.record(KEPT, who, micros_each(tunnel.cpu()? - both));
        }
    }
    report.target_against(BOTH, Contender::Obfs4, Bound::AtMost(1.0));
    report.target_against(KEPT, Contender::Obfs4, Bound::AtMost(1.0));
    report.target_against(SERVER, Contender::Obfs4, Bound::AtMost(1.0));
    Ok(())
}
