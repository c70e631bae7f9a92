//! A process that dies while it writes its state.

use std::process::Command;
use std::time::{Duration, Instant};

use schlep::state::StateDir;
use tempfile::TempDir;

use crate::commands::{Server, schlep, server_command, text};
use crate::peers::{self, Greeted};
use crate::process::{Running, prints, under};

/// Whether `command` succeeds under a limit on file size, which kills it at exactly that byte.
fn survives(size: usize, command: &Command) -> bool {
    let mut limited = under(&format!("prlimit --core=0 --fsize={size}"), command);
    limited.output().unwrap().status.success()
}

/// Requires the first key, and retires a second if the rotation got that far.
fn settle(state: &StateDir, first: &str) -> bool {
    let keys = state.keys().unwrap();
    assert_eq!(keys[0].identity.id(), first);
    state.read_bridge_line().unwrap();
    keys.get(1)
        .map(|key| state.retire(&key.identity.id()).unwrap())
        .is_some()
}

#[test]
fn death_at_any_moment_of_a_rotation_loses_no_key() {
    let directory = TempDir::new().unwrap();
    let bridge = Server::at(directory.path(), peers::greeter());
    let state = StateDir::new(directory.path());
    let first = state.keys().unwrap()[0].identity.id();

    let mut rotate = schlep(&["keys", "rotate", "--state", text(state.path())]);
    let rotated: Vec<bool> = (0..320)
        .step_by(7)
        .map(|size| {
            survives(size, &rotate);
            settle(&state, &first)
        })
        .collect();
    assert!(rotated.is_sorted() && rotated.contains(&false) && rotated.contains(&true));

    let start = Instant::now();
    prints(&mut rotate);
    let whole = start.elapsed().min(Duration::from_millis(50));
    assert!(settle(&state, &first));
    for step in 0..100 {
        let child = Running::start(&mut rotate);
        std::thread::sleep(whole * step / 80);
        drop(child);
        settle(&state, &first);
    }
    let client = bridge.client();
    Greeted::at(client.address).finish(100);
}

#[test]
fn death_during_the_first_start_leaves_a_directory_that_works() {
    let forward = peers::greeter();
    for size in [0, 10, 60, 130, 200] {
        let state = TempDir::new().unwrap();
        assert!(!survives(
            size,
            &server_command("127.0.0.1:0", forward, state.path())
        ));
        let bridge = Server::at(state.path(), forward);
        let client = bridge.client();
        Greeted::at(client.address).finish(100);
    }
}
