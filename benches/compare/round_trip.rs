//! One cell there and back, on a connection that carries nothing else.

use std::time::Instant;

use anyhow::{Context, Result};

use crate::{
    plan::Plan,
    report::{Bound, Report, quantile},
    sessions::one_per_turn,
    tunnel::{CELL, Contender},
};

const MEDIAN: &str = "Round trip of a cell, us";

pub fn run(plan: &Plan, report: &mut Report) -> Result<()> {
    for (tunnel, batch) in one_per_turn(plan)? {
        let (turn, mut times) = (Instant::now(), Vec::new());
        while turn.elapsed() < plan.turn() / 2 {
            let started = Instant::now();
            batch.echo(CELL).with_context(|| tunnel.blame("stalled"))?;
            times.push(started.elapsed().as_secs_f64() * 1e6);
        }
        for (name, share) in [(MEDIAN, 0.5), ("99th percentile, us", 0.99)] {
            report.record(
                name,
                tunnel.who,
                quantile(&times, share).context("no samples")?,
            );
        }
    }
    report.target_against(MEDIAN, Contender::Shadowsocks, Bound::AtMost(1.1));
    report.target_against(MEDIAN, Contender::Obfs4, Bound::AtMost(1.0));
    Ok(())
}
