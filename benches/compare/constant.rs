//! Many `constant` sessions on one bridge: its CPU, and how well it keeps their schedules.

use std::{
    ops::Range,
    thread::{self, sleep},
    time::{Duration, Instant, SystemTime, UNIX_EPOCH},
};

use anyhow::{Context, Result, anyhow};

use crate::{
    floor,
    plan::Plan,
    report::{Bound, Report, quantile},
    sessions::{Batch, echo},
    tap::{self, Arrival},
    tunnel::{CELL, Contender, Entrance, Tunnel, schlep_client},
};

const BATCH: usize = 20;
/// Sessions that pass through the tap. The even ones carry data in the second phase.
const TAPPED: usize = 20;
const SIZE: usize = 1200;
const INTERVAL: Duration = Duration::from_millis(20);
/// Enough to fill ten writes in a row.
const BACKLOG: usize = 10 * SIZE;
const BARE: &str = "Bare sockets: cores";
const WHO: Contender = Contender::Schlep;

pub fn run<const SESSIONS: usize>(plan: &Plan, report: &mut Report) -> Result<()> {
    if !plan.contenders.contains(&WHO) {
        return Ok(());
    }
    let bare = floor::cores(SESSIONS, SIZE, INTERVAL)?;
    report.record(BARE, WHO, bare);
    let (size, interval) = (
        format!("size={SIZE}"),
        format!("interval={}ms", INTERVAL.as_millis()),
    );
    let mut tunnel = Tunnel::schlep_with(plan, &["shape=constant", &size, &interval])?;
    let (via, tap) = tap::before(tunnel.wire);
    let client = schlep_client(&plan.schlep, &mut tunnel.server, via, &[]);
    let entrance = Entrance::plain(client.address);
    // One at a time, so that the tap numbers them in this order.
    let tapped = (0..TAPPED).map(|_| Batch::open_at(&entrance, &tunnel, 1));
    let tapped = tapped.collect::<Result<Vec<_>>>()?;
    let (_quiet, busy): (Vec<_>, Vec<_>) = tapped
        .into_iter()
        .enumerate()
        .partition(|(n, _)| n % 2 == 1);
    let busy: Vec<_> = busy.into_iter().map(|(_, batch)| batch).collect();
    let crowd = (0..(SESSIONS - TAPPED) / BATCH).map(|_| Batch::open(&tunnel, BATCH));
    let crowd = crowd.collect::<Result<Vec<_>>>()?;
    sleep(Duration::from_secs(1));

    let duration = Duration::from_secs(plan.pick(8, 3));
    let idle = phase("Idle bridge", &tunnel, report, || {
        sleep(duration);
        Ok(())
    })?;
    let loaded = phase("Busy bridge", &tunnel, report, || {
        thread::scope(|scope| {
            let others = scope.spawn(|| keep_echoing(&crowd, CELL, duration / 20, duration));
            keep_echoing(&busy, BACKLOG, Duration::ZERO, duration)?;
            others.join().map_err(|_| anyhow!("the load panicked"))?
        })
    })?;

    let arrivals = tap.try_iter().map(|session| session.try_iter().collect());
    let arrivals: Vec<Vec<Arrival>> = arrivals.collect();
    let every_other = |first| arrivals.iter().skip(first).step_by(2).collect::<Vec<_>>();
    judge(
        "Idle bridge",
        &arrivals.iter().collect::<Vec<_>>(),
        &idle,
        report,
    )?;
    judge(
        "Busy bridge, idle session",
        &every_other(1),
        &loaded,
        report,
    )?;
    judge(
        "Busy bridge, busy session",
        &every_other(0),
        &loaded,
        report,
    )?;
    // A starved bridge skips writes, and would otherwise meet the target by doing less.
    for (phase, sessions) in [("Idle bridge", ""), ("Busy bridge", ", idle session")] {
        let [cores, sent] = [": cores", &format!("{sessions}: % of writes sent")].map(|what| {
            report
                .median(&format!("{phase}{what}"), WHO)
                .context("no figure")
        });
        let needed = format!("{phase}: cores for every write");
        report.record(&needed, WHO, cores? * 100.0 / sent?);
        // A lighter load leaves time to sleep between writes, and waking is most of its cost.
        if SESSIONS >= 1000 {
            report.target_growth(&needed, BARE, Bound::AtMost(1.3));
        }
    }
    Ok(())
}

/// Records the CPU that `load` causes, and returns when it ran on the tap's clock.
fn phase(
    name: &str,
    tunnel: &Tunnel,
    report: &mut Report,
    load: impl FnOnce() -> Result<()>,
) -> Result<Range<u128>> {
    let now = || SystemTime::now().duration_since(UNIX_EPOCH);
    let (start, bridge, client) = (now()?, tunnel.server.cpu()?, tunnel.client.cpu()?);
    load()?;
    let end = now()?;
    let seconds = end.saturating_sub(start).as_secs_f64();
    report.record(
        &format!("{name}: cores"),
        WHO,
        (tunnel.server.cpu()? - bridge) / seconds,
    );
    report.record(
        &format!("{name}: cores of its client"),
        WHO,
        (tunnel.client.cpu()? - client) / seconds,
    );
    Ok(start.as_nanos()..end.as_nanos())
}

fn keep_echoing(
    batches: &[Batch],
    length: usize,
    period: Duration,
    duration: Duration,
) -> Result<()> {
    let started = Instant::now();
    while started.elapsed() < duration {
        let round = Instant::now();
        echo(batches, length)?;
        sleep(period.saturating_sub(round.elapsed()));
    }
    Ok(())
}

/// Jitter is how far the gap between two writes of a session lies from the interval.
fn judge(
    name: &str,
    sessions: &[&Vec<Arrival>],
    during: &Range<u128>,
    report: &mut Report,
) -> Result<()> {
    let interval = INTERVAL.as_nanos() as f64;
    let (mut jitter, mut writes) = (Vec::new(), 0.0);
    for pair in sessions.iter().flat_map(|session| session.windows(2)) {
        let [(before, _), (time, bytes)] = [pair[0], pair[1]];
        if during.contains(&time) {
            // A read that found several writes waiting bears the time of the last.
            let ticks = bytes as f64 / SIZE as f64;
            writes += ticks;
            jitter.push((time.abs_diff(before) as f64 - ticks * interval).abs() / 1e3);
        }
    }
    let due = sessions.len() as f64 * (during.end - during.start) as f64 / interval;
    let [kept, median, tail] = [
        "% of writes sent",
        "median jitter, us",
        "99th percentile, us",
    ]
    .map(|what| format!("{name}: {what}"));
    report.record(&kept, WHO, 100.0 * writes / due);
    for (row, share) in [(&median, 0.5), (&tail, 0.99)] {
        report.record(
            row,
            WHO,
            quantile(&jitter, share).context("the bridge wrote nothing")?,
        );
    }
    report.target(&kept, Bound::AtLeast(99.0));
    report.target(&tail, Bound::AtMost(interval / 1e3 / 2.0));
    Ok(())
}
