//! What a server pays to hold connections that sent it garbage.

use std::{
    io::Write,
    net::TcpStream,
    thread::sleep,
    time::{Duration, Instant},
};

use anyhow::Result;

use crate::{
    plan::Plan,
    report::{Bound, NO_MORE_MEMORY, Report},
    rig::peers::is_held,
    sessions::Batch,
    tunnel::{Contender, Tunnel},
};

/// Longer than any contender's first message, so that each has tried to open it.
const GARBAGE: usize = 2000;
const MEMORY: &str = "KiB per probe";
const LOST: &str = "Probes answered or closed";

pub fn run(plan: &Plan, report: &mut Report) -> Result<()> {
    let count = plan.pick(10_000, 2000);
    for who in plan.without(&[Contender::Relays]) {
        let tunnel = Tunnel::tcp(plan, who)?;
        let _first = Batch::open(&tunnel, 1)?;
        let at_rest = tunnel.server.resident_kib()?;
        let (mut probes, mut garbage) = (Vec::new(), [0; GARBAGE]);
        for index in 0..count {
            getrandom::fill(&mut garbage)?;
            let mut probe = TcpStream::connect(tunnel.wire)?;
            probe.write_all(&garbage)?;

            probes.push(probe);
            // An overflowing accept queue would stall this loop for a second at a time.
            if index % 50 == 0 {
                sleep(Duration::from_millis(10));
            }
        }
        sleep(Duration::from_secs(1));
        let memory = (tunnel.server.resident_kib()? - at_rest) / f64::from(count);
        let started = Instant::now();
        Batch::open(&tunnel, 1)?;
        let to_connect = started.elapsed().as_secs_f64() * 1e3;
        let lost = probes.iter().filter(|probe| !is_held(probe)).count();
        report.record("Probes", who, f64::from(count));
        report.record(LOST, who, lost as f64);
        report.record(MEMORY, who, memory);
        report.record("A real client's first echo, ms", who, to_connect);
    }
    report.target(MEMORY, Bound::AtMost(4.0));
    report.target_against(MEMORY, Contender::Release, NO_MORE_MEMORY);
    report.target(LOST, Bound::AtMost(0.0));
    Ok(())
}
