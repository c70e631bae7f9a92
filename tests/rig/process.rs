//! Programs that run in the background of a test, and never outlive it.

use std::fs;
use std::process::{Child, Command, ExitStatus, Stdio};
use std::time::{Duration, Instant};

use tempfile::NamedTempFile;

/// Generous, because it is spent only by a test that fails.
pub const PATIENCE: Duration = Duration::from_secs(180);

/// Polls `probe` until it gives something, or until [`PATIENCE`] runs out.
pub fn eventually<T>(mut probe: impl FnMut() -> Option<T>) -> Option<T> {
    let start = Instant::now();
    loop {
        match probe() {
            None if start.elapsed() < PATIENCE => std::thread::sleep(Duration::from_millis(50)),
            found => return found,
        }
    }
}

/// A process that is killed when dropped. Its output is shown if the test is failing.
pub struct Running {
    pub child: Child,
    stdout: NamedTempFile,
    stderr: NamedTempFile,
}

impl Running {
    pub fn start(command: &mut Command) -> Self {
        let [stdout, stderr] = [(); 2].map(|()| NamedTempFile::new().unwrap());
        let child = command
            .stdin(Stdio::piped())
            .stdout(stdout.reopen().unwrap())
            .stderr(stderr.reopen().unwrap())
            .spawn()
            .unwrap_or_else(|error| panic!("cannot start {command:?}: {error}"));
        Self {
            child,
            stdout,
            stderr,
        }
    }

    pub fn stdout(&self) -> String {
        String::from_utf8_lossy(&fs::read(&self.stdout).unwrap()).into_owned()
    }

    /// Standard output, then standard error.
    pub fn output(&self) -> String {
        self.stdout() + &String::from_utf8_lossy(&fs::read(&self.stderr).unwrap())
    }

    /// The first whole line of output that holds `text`.
    #[track_caller]
    pub fn wait_for(&mut self, text: &str) -> String {
        let found = eventually(|| {
            let exited = self.child.try_wait().unwrap().is_some();
            let output = self.output();
            let line = output
                .split_inclusive('\n')
                .find(|line| line.contains(text) && line.ends_with('\n'));
            (line.is_some() || exited).then(|| line.map(|line| line.trim_end().to_owned()))
        });
        found
            .flatten()
            .unwrap_or_else(|| panic!("the program never printed {text:?}"))
    }

    #[track_caller]
    pub fn wait_for_exit(&mut self) -> ExitStatus {
        eventually(|| self.child.try_wait().unwrap()).expect("the program never exited")
    }
}

impl Drop for Running {
    fn drop(&mut self) {
        let _ = self.child.kill();
        let _ = self.child.wait();
        if std::thread::panicking() {
            let output = self.output();
            let lines: Vec<&str> = output.lines().collect();
            let tail = lines[lines.len().saturating_sub(12)..].join("\n");
            eprintln!("--- last output of process {}:\n{tail}", self.child.id());
        }
    }
}
