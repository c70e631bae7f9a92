//! Connections at full speed, each way in turn.

use std::{
    io::{self, Read, Write},
    net::TcpStream,
    thread,
    time::{Duration, Instant},
};

use anyhow::{Context, Result, anyhow, ensure};

use crate::{
    plan::{Plan, turns},
    report::{Bound, Report},
    rig::commands::Client,
    sessions::{Batch, one_per_turn},
    tunnel::{Contender, Entrance, Tunnel, schlep_client},
};

const CHUNK: usize = 256 << 10;
/// The last byte of a transfer, and no other.
const LAST: u8 = 0xff;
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
        report.target_against(speed, Contender::Shadowsocks, Bound::AtLeast(1.15));
        report.target_against(speed, Contender::Release, Bound::AtLeast(1.08));
        report.target_against(speed, Contender::Obfs4, Bound::AtLeast(5.0));
        report.target_against(cost, Contender::Shadowsocks, Bound::AtMost(1.0));
        report.target_against(cost, Contender::Obfs4, Bound::AtMost(1.0));
    }
    Ok(())
}

/// The sum over many connections at once. socat serves only one.
pub fn many<const COUNT: usize>(plan: &Plan, report: &mut Report) -> Result<()> {
    for who in turns(&plan.without(&[Contender::Relays]), plan.pick(3, 1)) {
        let tunnel = Tunnel::tcp(plan, who)?;
        let batch = Batch::open(&tunnel, COUNT)?;
        tunnel.await_opening();
        measure(plan, &tunnel, &batch, |row, sample| {
            report.record(row, who, sample)
        })?;
    }
    for (speed, _) in ROWS {
        report.target_against(speed, Contender::Shadowsocks, Bound::AtLeast(1.0));
    }
    Ok(())
}

/// The same with and without `mux=on`, through one bridge, since each has its own sizes.
pub fn mux(plan: &Plan, report: &mut Report) -> Result<()> {
    if !plan.contenders.contains(&Contender::Schlep) {
        return Ok(());
    }
    let name = |row: &str, mux: &str| format!("{row}, mux={mux}");
    for _ in 0..plan.rounds() {
        let mut tunnel = Tunnel::tcp(plan, Contender::Schlep)?;
        let Client {
            process: mut other,
            address: local,
        } = schlep_client(&plan.schlep, &mut tunnel.server, tunnel.wire, &["mux=on"]);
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
    let (near, far) = (&batch.near[..], &batch.far[..]);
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

/// Writes to all of `from` for `duration`, and returns the number of bytes once the last has arrived.
fn transfer(from: &[TcpStream], to: &[TcpStream], duration: Duration) -> Result<usize> {
    let (chunk, end) = (&vec![0x5a; CHUNK], Instant::now() + duration);
    let write = |mut stream: &TcpStream| {
        let mut sent = 1;
        while Instant::now() < end {
            stream.write_all(chunk)?;
            sent += CHUNK;
        }
        stream.write_all(&[LAST]).map(|()| sent)
    };
    thread::scope(|scope| {
        let writers = from.iter().map(|stream| scope.spawn(move || write(stream)));
        let readers = to.iter().map(|stream| scope.spawn(move || read(stream)));
        let ends: [Vec<_>; 2] = [writers.collect(), readers.collect()];
        let [sent, received] = ends.map(|threads| {
            let counts = threads.into_iter().map(|thread| thread.join());
            counts
                .map(|count| Ok(count.map_err(|_| anyhow!("a thread panicked"))??))
                .sum::<Result<usize>>()
        });
        let (sent, received) = (sent?, received?);
        ensure!(sent == received, "{received} of {sent} bytes arrived");
        Ok(received)
    })
}

fn read(mut stream: &TcpStream) -> io::Result<usize> {
    let (mut buffer, mut received) = (vec![0; CHUNK], 0);
    loop {
        let count = stream.read(&mut buffer)?;
        received += count;
        if buffer[..count].last().is_none_or(|last| *last == LAST) {
            return Ok(received);
        }
    }
}
