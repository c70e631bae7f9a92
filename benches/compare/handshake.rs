//! The CPU that one connection costs from connect to close.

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
const KEPT: &str = "Kept through the opening: CPU us, both ends";

pub fn run(plan: &Plan, report: &mut Report) -> Result<()> {
    let batches = plan.pick(10, 5);
    let micros_each = |seconds: f64| seconds * 1e6 / (batches * BATCH) as f64;
    for who in turns(&plan.without(&[Contender::Relays]), plan.pick(3, 1)) {
        let tunnel = Tunnel::tcp(plan, who)?;
        // Held open, so that whatever the first session sets up is in the baseline.
        let _first = Batch::open(&tunnel, 1)?;
        let at_rest = tunnel.descriptors()?;

        let (both, server) = (tunnel.cpu()?, tunnel.server.cpu()?);
        for _ in 0..batches {
            Batch::open(&tunnel, BATCH)?;
        }
        tunnel.settle(at_rest, PATIENCE)?;
        report.record(BOTH, who, micros_each(tunnel.cpu()? - both));
        report.record(SERVER, who, micros_each(tunnel.server.cpu()? - server));

        if matches!(who, Contender::Schlep | Contender::Obfs4) {
            let both = tunnel.cpu()?;
            let kept = (0..batches).map(|_| Batch::open(&tunnel, BATCH));
            let kept = kept.collect::<Result<Vec<_>>>()?;
            tunnel.await_opening();
            drop(kept);
            tunnel.settle(at_rest, PATIENCE)?;
            report.record(KEPT, who, micros_each(tunnel.cpu()? - both));
        }
    }
    report.target_against(BOTH, Contender::Obfs4, Bound::AtMost(1.0));
    report.target_against(KEPT, Contender::Obfs4, Bound::AtMost(1.0));
    report.target_against(SERVER, Contender::Obfs4, Bound::AtMost(1.0));
    Ok(())
}
