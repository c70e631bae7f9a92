//! Programs that run in the background of a test, and never outlive it.

use std::fs;
use std::process::{Child, Command, ExitStatus, Stdio};
use std::thread::sleep;
use std::time::{Duration, Instant};

use tempfile::NamedTempFile;

/// Generous, because it is spent only by a test that fails.
pub const PATIENCE: Duration = Duration::from_secs(180);

/// Polls `probe` until it gives something, or until [`PATIENCE`] runs out.
pub fn eventually<T>(mut probe: impl FnMut() -> Option<T>) -> Option<T> {
    let start = Instant::now();
    loop {
        match probe() {
            None if start.elapsed() < PATIENCE => {
                sleep(
                    (start.elapsed() / 4).min(Duration::from_millis(50)) + Duration::from_millis(2),
                );
            }
            found => return found,
        }
    }
}

/// Waits for `condition`. It may be a whole scenario, if load can spoil that but never fake it.
#[track_caller]
pub fn until(what: &str, mut condition: impl FnMut() -> bool) {
    let met = eventually(|| condition().then_some(()));
    assert!(met.is_some(), "gave up waiting until {what}");
}

/// Gives a reaction that must not come the time to come.
pub fn pause() {
    sleep(Duration::from_millis(500));
}

/// `command`, as the last arguments of `wrapper`, such as `prlimit --nofile=64`.
pub fn under(wrapper: &str, command: &Command) -> Command {
    let mut words = wrapper.split(' ');
    let mut wrapped = Command::new(words.next().unwrap());
    wrapped.args(words).arg(command.get_program());
    wrapped.args(command.get_args());
    wrapped
}

/// The standard output of a command that must succeed.
#[track_caller]
pub fn prints(command: &mut Command) -> String {
    let mut running = Running::start(command);
    running.close_stdin();
    let status = running.wait_for_exit();
    assert!(status.success(), "{command:?}: {status}");
    running.stdout()
}

/// The lines of `text` that have ended. A carriage return stays in its line.
pub fn whole_lines(text: &str) -> impl Iterator<Item = &str> {
    text.split_inclusive('\n')
        .filter_map(|line| line.strip_suffix('\n'))
}

/// A process that is killed when dropped. Its output is shown if the test is failing, and a panic
/// fails the test even if it ended only one task.
pub struct Running {
    pub child: Child,
    stdout: NamedTempFile,
    stderr: NamedTempFile,
}

impl Running {
    /// Its input is a pipe. Its output goes to files, so that all that it has written can be read.
    pub fn start(command: &mut Command) -> Self {
        Self::start_with(command, |command| command)
    }

    /// Lets `redirect` choose other standard streams.
    pub fn start_with(
        command: &mut Command,
        redirect: impl FnOnce(&mut Command) -> &mut Command,
    ) -> Self {
        let [stdout, stderr] = [(); 2].map(|()| NamedTempFile::new().unwrap());
        command
            .stdin(Stdio::piped())
            .stdout(stdout.reopen().unwrap())
            .stderr(stderr.reopen().unwrap());
        let child = redirect(command)
            .spawn()
            .unwrap_or_else(|error| panic!("cannot start {command:?}: {error}"));
        Self {
            child,
            stdout,
            stderr,
        }
    }

    pub fn stdout_bytes(&self) -> Vec<u8> {
        fs::read(&self.stdout).unwrap()
    }

    pub fn stdout(&self) -> String {
        String::from_utf8_lossy(&self.stdout_bytes()).into_owned()
    }

    pub fn stderr(&self) -> String {
        String::from_utf8_lossy(&fs::read(&self.stderr).unwrap()).into_owned()
    }

    /// Standard output, then standard error.
    pub fn output(&self) -> String {
        self.stdout() + &self.stderr()
    }

    /// Polls `probe` until it gives something, for as long as the process runs.
    pub fn watch<T>(&mut self, probe: impl Fn(&Self) -> Option<T>) -> Option<T> {
        let found = eventually(|| {
            let exited = self.child.try_wait().unwrap().is_some();
            let found = probe(self);
            (found.is_some() || exited).then_some(found)
        });
        found.flatten()
    }

    /// The first whole line of `stream`, past or future, that is `wanted`.
    pub fn line(
        &mut self,
        stream: fn(&Self) -> String,
        wanted: impl Fn(&str) -> bool,
    ) -> Option<String> {
        self.watch(|this| {
            whole_lines(&stream(this))
                .find(|line| wanted(line))
                .map(String::from)
        })
    }

    /// The first whole line of output that holds `text`.
    #[track_caller]
    pub fn wait_for(&mut self, text: &str) -> String {
        let Some(line) = self.line(Self::output, |line| line.contains(text)) else {
            panic!("the program never printed {text:?}");
        };
        line.trim_end().to_owned()
    }

    /// What follows `text` in the first line that holds it.
    #[track_caller]
    pub fn after(&mut self, text: &str) -> String {
        self.wait_for(text).split_once(text).unwrap().1.to_owned()
    }

    pub fn close_stdin(&mut self) {
        self.child.stdin.take();
    }

    /// `name` is as `kill` knows it, such as `TERM`.
    #[track_caller]
    pub fn signal(&self, name: &str) {
        let kill = format!("kill -{name} {}", self.child.id());
        prints(Command::new("sh").args(["-c", &kill]));
    }

    /// Unlike `Child::wait`, leaves standard input open.
    #[track_caller]
    pub fn wait_for_exit(&mut self) -> ExitStatus {
        eventually(|| self.child.try_wait().unwrap()).expect("the program never exited")
    }

    /// Ends it as `kill -9` does.
    pub fn kill(&mut self) {
        let _ = self.child.kill();
        let _ = self.child.wait();
    }
}

impl Drop for Running {
    fn drop(&mut self) {
        self.kill();
        if std::thread::panicking() {
            let output = self.output();
            let lines: Vec<&str> = output.lines().collect();
            let tail = lines[lines.len().saturating_sub(12)..].join("\n");
            eprintln!("--- last output of process {}:\n{tail}", self.child.id());
        } else {
            let stderr = self.stderr();
            assert!(!stderr.contains(" panicked at "), "{stderr}");
        }
    }
}
