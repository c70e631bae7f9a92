//! Measures schlep beside its last release, obfs4proxy, shadowsocks-rust and plain relays, on loopback.
//!
//! Every contender is a black box: two processes, with this program at both outer ends.
//! `docs/performance.md` gives the method. It reads `/proc`, so it runs only on Linux.
#![allow(clippy::print_stdout)]

mod bulk;
mod constant;
mod floor;
mod handshake;
mod idle;
mod plan;
mod probes;

mod report;
#[path = "../../tests/rig/mod.rs"]
mod rig;
mod round_trip;
mod sessions;
mod soak;
mod tap;
mod tunnel;
mod udp;

use std::panic::{AssertUnwindSafe, catch_unwind};
use std::time::Instant;

use anyhow::{Context, Result, anyhow, ensure};

use plan::Plan;
use report::Report;

/// One selectable group of measurements.
struct Section {
    name: &'static str,
    by_default: bool,
    run: fn(&Plan, &mut Report) -> Result<()>,
}

#[rustfmt::skip]
const SECTIONS: [Section; 11] = [
    Section { name: "bulk", by_default: true, run: bulk::run },
    Section { name: "bulk-64", by_default: true, run: bulk::many::<64> },
    Section { name: "mux", by_default: true, run: bulk::mux },
    Section { name: "round-trip", by_default: true, run: round_trip::run },
    Section { name: "udp", by_default: true, run: udp::run },
    Section { name: "handshake", by_default: true, run: handshake::run },
    Section { name: "constant", by_default: true, run: constant::run::<1000> },
    Section { name: "constant-400", by_default: true, run: constant::run::<400> },
    Section { name: "idle", by_default: true, run: idle::run },
    Section { name: "probes", by_default: true, run: probes::run },
    Section { name: "soak", by_default: false, run: soak::run },
];

fn main() -> Result<()> {
    let args: Vec<String> = std::env::args().skip(1).collect();
    // `cargo test --all-targets` runs this program too, but without the flag.
    if !args.iter().any(|arg| arg == "--bench") {
        println!("{}", plan::usage());
        return Ok(());
    }
    let plan = Plan::parse(&args)?;
    ensure!(cfg!(target_os = "linux"), "the benchmark needs Linux");
    #[cfg(unix)]
    rlimit::increase_nofile_limit(u64::MAX).context("raising the descriptor limit")?;

    println!("schlep: {}", plan.schlep.display());
    let mut report = Report::new(&plan.contenders);
    let mut failed = Vec::new();
    for section in SECTIONS.iter().filter(|section| plan.runs(section)) {
        let started = Instant::now();
        println!("\n## {}\n", section.name);
        // The rig panics where a process fails, and the other sections can still be measured.
        let outcome = catch_unwind(AssertUnwindSafe(|| (section.run)(&plan, &mut report)));
        let outcome = outcome
            .unwrap_or(Err(anyhow!("see above")))
            .context(section.name);
        report.print_section();
        if let Err(error) = outcome {
            println!("FAILED: {error:#}");
            failed.push(section.name);
        }
        println!("({:.0} s)", started.elapsed().as_secs_f64());
    }
    report.print_tally();
    ensure!(failed.is_empty(), "not measured: {}", failed.join(", "));
    Ok(())
}
