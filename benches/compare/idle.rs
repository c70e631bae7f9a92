//! What a server pays for each session, with few of them and with ten times as many.

use std::{
    thread::sleep,
    time::{Duration, Instant},
};

use anyhow::Result;

use crate::{
    plan::Plan,
    report::{Bound, NO_MORE_MEMORY, Report},
    sessions::Batch,
    tunnel::{CELL, Contender, Tunnel},
};

const BATCH: usize = 50;
/// Bounds how many sessions are in their opening at once, whose buffers would count as idle
/// memory for as long as the allocator keeps them.
const BATCH_GAP: Duration = Duration::from_millis(125);
const BURST: usize = 64 << 10;
/// Growth counts as linear if ten times the sessions cost at most this much more each.
const LINEAR: Bound = Bound::AtMost(1.5);
const COSTS: [&str; 3] = ["KiB each", "CPU us to open one", "CPU us per echoed cell"];

pub fn run(plan: &Plan, report: &mut Report) -> Result<()> {
    let counts = plan.pick([500, 5000], [100, 1000]);
    let row = |count: usize, cost: &str| format!("{count} sessions: {cost}");
    let after_burst = row(counts[1], "KiB each after 64 KiB each way");
    for who in plan.without(&[Contender::Relays]) {
        let tunnel = Tunnel::tcp(plan, who)?;
        let server = &tunnel.server;
        let first = Batch::open(&tunnel, 1)?;
        first.echo(BURST)?;
        let at_rest = server.resident_kib()?;
        let mut batches = Vec::new();
        for count in counts {
            let (cpu, added) = (server.cpu()?, count - batches.len() * BATCH);
            for _ in 0..added / BATCH {
                let started = Instant::now();
                batches.push(Batch::open(&tunnel, BATCH)?);
                if !who.opening().is_zero() {
                    sleep(BATCH_GAP.saturating_sub(started.elapsed()));
                }
            }
            tunnel.await_opening();
            let to_open = (server.cpu()? - cpu) * 1e6 / added as f64;
            let memory = (server.resident_kib()? - at_rest) / count as f64;

            let (cpu, echoes) = (server.cpu()?, plan.pick(20_000, 10_000));
            for batch in batches.iter().cycle().take(echoes / BATCH) {
                batch.echo(CELL)?;
            }
            let to_echo = (server.cpu()? - cpu) * 1e6 / echoes as f64;
            for (cost, value) in COSTS.into_iter().zip([memory, to_open, to_echo]) {
                report.record(&row(count, cost), who, value);
            }
        }
        // A real session has carried traffic before it idles, and buffers may stay as they grew.
        batches.iter().try_for_each(|batch| batch.echo(BURST))?;
        let (cpu, rest) = (server.cpu()?, Duration::from_secs(2));
        sleep(rest);
        let share = (server.cpu()? - cpu) / rest.as_secs_f64();
        report.record(
            &after_burst,
            who,
            (server.resident_kib()? - at_rest) / counts[1] as f64,
        );
        report.record(&row(counts[1], "cores while idle"), who, share);
    }
    report.target(&row(counts[1], COSTS[0]), Bound::AtMost(12.0));
    report.target(&after_burst, Bound::AtMost(12.0));
    let memory = row(counts[1], COSTS[0]);
    report.target_against(&memory, Contender::Release, NO_MORE_MEMORY);
    for echo in counts.map(|count| row(count, COSTS[2])) {
        report.target_against(&echo, Contender::Shadowsocks, Bound::AtMost(1.3));
    }
    for cost in COSTS {
        report.target_growth(&row(counts[1], cost), &row(counts[0], cost), LINEAR);
    }
    Ok(())
}
