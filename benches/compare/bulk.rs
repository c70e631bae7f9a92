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
    sessions::one_per_turn,
    tunnel::Contender,
};

const CHUNK: usize = 256 << 10;
const ROWS: [(&str, &str); 2] = [
    ("Upload, MiB/s", "Upload, CPU s/GiB"),
    ("Download, MiB/s", "Download, CPU s/GiB"),
];

pub fn run(plan: &Plan, report: &mut Report) -> Result<()> {
    for (tunnel, batch) in one_per_turn(plan)? {
        let (near, far) = (&batch.near[0], &batch.far[0]);
        for ((from, to), (speed, cost)) in [(near, far), (far, near)].into_iter().zip(ROWS) {
            // Socket buffers grow with use.
            transfer(from, to, plan.turn() / 10).with_context(|| tunnel.blame("stalled"))?;
            let (started, cpu) = (Instant::now(), tunnel.cpu()?);
            let mib = transfer(from, to, plan.turn())? as f64 / f64::from(1 << 20);
            report.record(speed, tunnel.who, mib / started.elapsed().as_secs_f64());
            report.record(cost, tunnel.who, (tunnel.cpu()? - cpu) / (mib / 1024.0));
        }
    }
    for (speed, cost) in ROWS {
        report.target_against(speed, Contender::Shadowsocks, Bound::AtLeast(1.2));
        report.target_against(speed, Contender::Obfs4, Bound::AtLeast(5.0));
        report.target_against(speed, Contender::Relays, Bound::AtLeast(0.8));
        report.target_against(cost, Contender::Shadowsocks, Bound::AtMost(1.0));
        report.target_against(cost, Contender::Obfs4, Bound::AtMost(1.0));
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
