//! What Linux tells of a process and of the sockets.

use std::fs;
use std::net::SocketAddr;
use std::path::Path;

use anyhow::{Context, Result, bail};

use super::process::Running;

/// `USER_HZ`, which is part of Linux's interface and not the kernel's own tick.
const TICKS_PER_SECOND: f64 = 100.0;

/// Whether a TCP socket listens on `port`, or a UDP socket has it. To connect instead would count as
/// a session or a probe, and might reach a stranger.
pub fn is_bound(port: u16, udp: bool) -> bool {
    let (protocol, port) = (if udp { "udp" } else { "tcp" }, format!(":{port:04X}"));
    ["", "6"].iter().any(|family| {
        let table = fs::read_to_string(format!("/proc/net/{protocol}{family}"));
        table.unwrap_or_default().lines().any(|row| {
            let fields: Vec<_> = row.split_whitespace().take(4).collect();
            fields[1].ends_with(&port) && (udp || fields[3] == "0A")
        })
    })
}

/// How long the thread with this folder in `/proc` has run.
pub fn thread_seconds(task: &Path) -> Result<f64> {
    let statistics = fs::read_to_string(task.join("schedstat"))?;
    let (nanoseconds, _) = statistics.split_once(' ').context("malformed schedstat")?;
    Ok(nanoseconds.parse::<f64>()? / 1e9)
}

impl Running {
    #[track_caller]
    pub fn await_bound(&mut self, address: SocketAddr, udp: bool) {
        let bound = self.watch(|_| is_bound(address.port(), udp).then_some(()));
        assert!(bound.is_some(), "the program never listened on {address}");
    }

    /// User plus system seconds so far, threads that have ended included.
    pub fn cpu(&self) -> Result<f64> {
        let stat = self.read("stat")?;
        let (_, after_name) = stat.rsplit_once(')').context("malformed stat")?;
        let times = after_name.split_whitespace().skip(11).take(2);
        Ok(times.map(str::parse::<f64>).sum::<Result<f64, _>>()? / TICKS_PER_SECOND)
    }

    /// The same for the first thread with this name.
    pub fn thread_cpu(&self, name: &str) -> Result<f64> {
        for task in fs::read_dir(format!("/proc/{}/task", self.child.id()))? {
            let task = task?.path();
            if fs::read_to_string(task.join("comm")).is_ok_and(|comm| comm.trim() == name) {
                return thread_seconds(&task);
            }
        }
        bail!("the process has no thread {name}")
    }

    pub fn resident_kib(&self) -> Result<f64> {
        let rollup = self.read("smaps_rollup")?;
        let line = rollup.lines().find_map(|line| line.strip_prefix("Rss:"));
        let value = line.and_then(|line| line.split_whitespace().next());
        Ok(value.context("malformed smaps_rollup")?.parse()?)
    }

    /// On other systems this is 0.
    pub fn descriptors(&self) -> usize {
        if !cfg!(target_os = "linux") {
            return 0;
        }
        let open = fs::read_dir(format!("/proc/{}/fd", self.child.id()));
        open.unwrap().count()
    }

    fn read(&self, file: &str) -> Result<String> {
        fs::read_to_string(format!("/proc/{}/{file}", self.child.id()))
            .with_context(|| format!("the process is gone:\n{}", self.output()))
    }
}
