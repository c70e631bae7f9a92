//! One connection at full speed, each way in turn.

use std::{
    io::{self, Read, Write},
    net::TcpStream,
    sync::atomic::{AtomicUsize, Ordering},
    thread,
    time::{Duration, Instant},
};

use anyhow::{Context, Result, anyhow, ensure};

use crate::{
    plan::Plan,
    report::{Bound, Report},
    sessions::{Batch, one_per_turn},
    tunnel::{Contender, Entrance, Tunnel, free_address, schlep_client},
};

const CHUNK: usize = 256 << 10;
const ROWS: [(&str, &str); 2] = [
    ("Upload, MiB/s", "Upload, CPU s/GiB"),
    ("Download, MiB/s", "Download, CPU s/GiB"),
];

pub fn run(plan: &Plan, report: &mut Report) -> Result<()> {
    for (tunnel, batch) in one_per_turn(plan)? {
        measure(plan, &tunnel, &batch, |row, sample| {
            report.record(row, tunnel.who, sample)
        })?;
    }
    for (speed, cost) in ROWS {
        report.target_against(speed, Contender::Shadowsocks, Bound::AtLeast(1.2));
        report.target_against(speed, Contender::Obfs4, Bound::AtLeast(5.0));
        report.target_against(speed, Contender::Relays, Bound::AtLeast(0.8));
        report.target_against(cost, Contender::Shadowsocks, Bound::AtMost(1.0));
        report.target_against(cost, Contender::Obfs4, Bound::AtMost(1.0));
    }
    if plan.contenders.contains(&Contender::Schlep) {
        mux(plan, report)?;
    }
    Ok(())
}

/// The same with and without `mux=on`, through one bridge, since each has its own sizes.
fn mux(plan: &Plan, report: &mut Report) -> Result<()> {
    let name = |row: &str, mux: &str| format!("{row}, mux={mux}");
    for _ in 0..plan.rounds() {
        let mut tunnel = Tunnel::tcp(plan, Contender::Schlep)?;
        let local = free_address(false)?;
        let mut other = schlep_client(plan, &mut tunnel.server, local, tunnel.wire, &["mux=on"])?;
        other.await_bound(local, false)?;
        let plain = Batch::open(&tunnel, 1)?;
        let shared = Batch::open_at(&Entrance::plain(local), &tunnel, 1)?;
        tunnel.await_opening();
        for (batch, mux) in [(plain, "off"), (shared, "on")] {
            measure(plan, &tunnel, &batch, |row, sample| {
                report.record(&name(row, mux), tunnel.who, sample)
            })?;
            std::mem::swap(&mut tunnel.client, &mut other);
        }
    }
    for (speed, _) in ROWS {
        report.target_growth(&name(speed, "on"), &name(speed, "off"), Bound::AtLeast(0.7));
    }
    Ok(())
}

fn measure(
    plan: &Plan,
    tunnel: &Tunnel,
    batch: &Batch,
    mut record: impl FnMut(&str, f64),
) -> Result<()> {
    let (near, far) = (&batch.near[0], &batch.far[0]);
    for ((from, to), (speed, cost)) in [(near, far), (far, near)].into_iter().zip(ROWS) {
        // Socket buffers grow with use.
        transfer(from, to, plan.turn() / 10).with_context(|| tunnel.blame("stalled"))?;
        let (started, cpu) = (Instant::now(), tunnel.cpu()?);
        let mib = transfer(from, to, plan.turn())? as f64 / f64::from(1 << 20);
        record(speed, mib / started.elapsed().as_secs_f64());
        record(cost, (tunnel.cpu()? - cpu) / (mib / 1024.0));
    }
    Ok(())
}

/// Writes for `duration`, and returns the number of bytes once the last has arrived.
fn transfer(mut from: &TcpStream, mut to: &TcpStream, duration: Duration) -> Result<usize> {
    let total = AtomicUsize::new(usize::MAX);
    thread::scope(|scope| {
        let writer = scope.spawn(|| -> io::Result<()> {
            let (chunk, started, mut sent) = (vec![0x5a; CHUNK], Instant::now(), 0);
            while started.elapsed() < duration {
                from.write_all(&chunk)?;
                sent += CHUNK;
            }
            // Announced before the last chunk, so that the reader cannot block beyond it.
            total.store(sent + CHUNK, Ordering::SeqCst);
            from.write_all(&chunk)
        });
        let (mut buffer, mut received) = (vec![0; CHUNK], 0);
        while received < total.load(Ordering::SeqCst) {
            let count = to.read(&mut buffer)?;
            ensure!(count > 0, "the tunnel closed");
            received += count;
        }
        writer
            .join()
            .map_err(|_| anyhow!("the writer panicked"))??;
        Ok(received)
    })
}
