//! A state directory on a real file system that is full or read-only.

use std::fs;
use std::io::{ErrorKind, Write};
use std::path::PathBuf;
use std::process::Command;

use tempfile::TempDir;

use crate::commands::{Server, check, fails, schlep, server_command, succeeds, text};
use crate::peers::greeter;
use crate::process::Running;

/// A small tmpfs, mounted in a namespace that a shell keeps alive.
struct Disk {
    shell: Running,
    mount_point: TempDir,
}

impl Disk {
    fn new() -> Self {
        let shell = Running::start(Command::new("unshare").args([
            "--map-root-user",
            "--mount",
            "sh",
            "-e",
        ]));
        let mut disk = Self {
            shell,
            mount_point: TempDir::new().unwrap(),
        };
        disk.mount("-t tmpfs -o size=128k");
        disk
    }

    fn mount(&mut self, flags: &str) {
        let (input, path) = (
            self.shell.child.stdin.as_mut().unwrap(),
            self.mount_point.path(),
        );
        writeln!(
            input,
            "mount {flags} tmpfs '{}'; echo 'done {flags}'",
            text(path)
        )
        .unwrap();
        self.shell.wait_for(&format!("done {flags}"));
    }

    fn path(&self, name: &str) -> PathBuf {
        format!(
            "/proc/{}/root{}/{name}",
            self.shell.child.id(),
            text(self.mount_point.path())
        )
        .into()
    }

    fn fill(&self) {
        let error = fs::write(self.path("filler"), vec![1; 1 << 20]).unwrap_err();
        assert_eq!(error.kind(), ErrorKind::StorageFull);
    }

    fn empty(&self) {
        fs::remove_file(self.path("filler")).unwrap();
    }
}

#[test]
fn first_start_on_a_full_disk_leaves_no_half_made_key() {
    let disk = Disk::new();
    let state = disk.path("state");
    disk.fill();
    fails(
        &mut server_command("127.0.0.1:0", greeter(), &state),
        &["the disk is full"],
    );
    disk.empty();
    assert!(
        check(&[&Server::at(&state, greeter()).line])
            .status
            .success()
    );
}

#[test]
fn full_disk_is_reported_and_damages_no_key() {
    let disk = Disk::new();
    let state = disk.path("state");
    let server = Server::at(&state, greeter());
    succeeds(&["keys", "rotate", "--state", text(&state)]);
    let keys = fs::read(state.join("schlep_keys")).unwrap();
    disk.fill();
    for change in [&["rotate"][..], &["retire", server.cert()]] {
        fails(
            schlep(&["keys", "--state", text(&state)]).args(change),
            &["the disk is full"],
        );
    }
    assert_eq!(fs::read(state.join("schlep_keys")).unwrap(), keys);
    disk.empty();
    assert!(check(&[&server.line]).status.success());
}

#[test]
fn running_bridge_reports_a_full_disk_and_recovers() {
    let disk = Disk::new();
    let mut server = Server::at(&disk.path("state"), greeter());
    disk.fill();
    // The replay log still has room in its last page.
    let bursts = (0..100).take_while(|_| !server.process.output().contains("the disk is full"));
    for _ in bursts {
        std::thread::scope(|scope| {
            for _ in 0..16 {
                scope.spawn(|| check(&[&server.line, "--timeout", "2s"]));
            }
        });
    }
    server.process.wait_for("the disk is full");
    disk.empty();
    assert!(check(&[&server.line]).status.success());
}

#[test]
fn read_only_directory_is_reported_and_its_keys_stay_readable() {
    let mut disk = Disk::new();
    let state = disk.path("state");
    let line = Server::at(&state, greeter()).line;
    disk.mount("--options-mode ignore -o remount,ro");
    let remedy = [text(&state), "writable"];
    fails(
        &mut server_command("127.0.0.1:0", greeter(), &state),
        &remedy,
    );
    fails(
        &mut schlep(&["keys", "rotate", "--state", text(&state)]),
        &remedy,
    );
    assert_eq!(succeeds(&["bridge-line", "--state", text(&state)]), line);
}
