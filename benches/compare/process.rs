//! A child process, and what the kernel says that it costs.

use std::{
    env,
    fs::{self, File},
    net::SocketAddr,
    path::{Path, PathBuf},
    process::{Child, Command, Stdio},
    thread::sleep,
    time::{Duration, Instant},
};

use anyhow::{Context, Result, bail};
use tempfile::NamedTempFile;

const START_LIMIT: Duration = Duration::from_secs(20);
/// `USER_HZ`, which is part of Linux's interface and not the kernel's own tick.
const TICKS_PER_SECOND: f64 = 100.0;

/// A peer's executable: the one that `scripts/tools.sh` fetched, or else the one on `PATH`.
pub fn tool(name: &str) -> Command {
    let tools = env::var_os("SCHLEP_TOOLS").map_or_else(
        || Path::new(env!("CARGO_MANIFEST_DIR")).join("target/tools"),
        PathBuf::from,
    );
    let fetched = tools.join("bin").join(name);
    Command::new(if fetched.exists() {
        fetched
    } else {
        name.into()
    })
}

/// How long the thread with this folder in `/proc` has run.
pub fn thread_seconds(task: &Path) -> Result<f64> {
    let statistics = fs::read_to_string(task.join("schedstat"))?;
    let (nanoseconds, _) = statistics.split_once(' ').context("malformed schedstat")?;
    Ok(nanoseconds.parse::<f64>()? / 1e9)
}

/// Killed when dropped.
pub struct Process {
    name: String,
    child: Child,
    log: NamedTempFile,
}

impl Process {
    pub fn spawn(command: &mut Command) -> Result<Self> {
        let name = command.get_program().to_string_lossy().into_owned();
        let log = NamedTempFile::new()?;
        let output = File::options().append(true).open(log.path())?;
        let child = command
            .stdin(Stdio::piped())
            .stdout(output.try_clone()?)
            .stderr(output)
            .spawn()
            .with_context(|| format!("starting {name}; `make bench` fetches the peers"))?;
        Ok(Self { name, child, log })
    }

    pub fn output(&self) -> Result<String> {
        Ok(String::from_utf8_lossy(&fs::read(self.log.path())?).into_owned())
    }

    /// Waits for a whole line of output that starts with `prefix`, and returns the rest of it.
    pub fn line(&mut self, prefix: &str) -> Result<String> {
        self.wait_for(&format!("print {prefix:?}"), |process| {
            let output = process.output()?;
            let mut whole = output.split_inclusive('\n').filter(|l| l.ends_with('\n'));
            Ok(whole.find_map(|line| Some(line.strip_prefix(prefix)?.trim().to_owned())))
        })
    }

    /// Waits for a listener without connecting to it, which would count as a session or a probe.
    pub fn await_bound(&mut self, address: SocketAddr, udp: bool) -> Result<()> {
        let table = if udp { "net/udp" } else { "net/tcp" };
        let entry = format!(":{:04X} 00000000:0000 ", address.port());
        self.wait_for(&format!("listen on {address}"), |process| {
            Ok(process.read(table)?.contains(&entry).then_some(()))
        })
    }

    /// Closes the process's input, and returns its output once it has exited.
    pub fn finish(mut self) -> Result<String> {
        let status = self.child.wait()?;
        let output = self.output()?;
        if !status.success() {
            bail!("{} ended with {status}:\n{output}", self.name);
        }
        Ok(output)
    }

    fn wait_for<T>(&mut self, what: &str, poll: impl Fn(&Self) -> Result<Option<T>>) -> Result<T> {
        let started = Instant::now();
        while self.child.try_wait()?.is_none() && started.elapsed() < START_LIMIT {
            if let Ok(Some(found)) = poll(self) {
                return Ok(found);
            }
            sleep(Duration::from_millis(5));
        }
        bail!("{} did not {what}:\n{}", self.name, self.output()?)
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
        bail!("{} has no thread {name}", self.name)
    }

    pub fn resident_kib(&self) -> Result<f64> {
        let rollup = self.read("smaps_rollup")?;
        let line = rollup.lines().find_map(|line| line.strip_prefix("Rss:"));
        let value = line.and_then(|line| line.split_whitespace().next());
        Ok(value.context("malformed smaps_rollup")?.parse()?)
    }

    pub fn descriptors(&self) -> Result<usize> {
        Ok(fs::read_dir(format!("/proc/{}/fd", self.child.id()))?.count())
    }

    fn read(&self, file: &str) -> Result<String> {
        fs::read_to_string(format!("/proc/{}/{file}", self.child.id()))
            .with_context(|| format!("{} is gone", self.name))
    }
}

impl Drop for Process {
    fn drop(&mut self) {
        let _ = self.child.kill();
        let _ = self.child.wait();
    }
}
