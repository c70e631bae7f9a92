//! A process that dies while it writes its state.

use std::process::{Command, Stdio};
use std::time::{Duration, Instant};

use schlep::state::StateDir;
use tempfile::TempDir;

use crate::peers::{self, Greeted};
use crate::tunnel::{Bridge, SCHLEP, server};

fn rotate(state: &StateDir, limits: &[&str]) -> Command {
    let mut command = Command::new("prlimit");
    command
        .args(limits)
        .args([SCHLEP, "keys", "rotate", "--state"])
        .arg(state.path());
    command.stdout(Stdio::null()).stderr(Stdio::null());
    command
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
    let bridge = Bridge::start(directory.path(), peers::greeter(), &[]);
    let state = StateDir::new(directory.path());
    let first = state.keys().unwrap()[0].identity.id();

    // A limit on file size kills the process at exactly that byte.
    let rotated: Vec<bool> = (0..320)
        .step_by(7)
        .map(|size| {
            rotate(&state, &["--core=0", &format!("--fsize={size}")])
                .status()
                .unwrap();
            settle(&state, &first)
        })
        .collect();
    assert!(rotated.is_sorted() && rotated.contains(&false) && rotated.contains(&true));

    let start = Instant::now();
    assert!(rotate(&state, &[]).status().unwrap().success());
    let whole = start.elapsed().min(Duration::from_millis(50));
    assert!(settle(&state, &first));
    for step in 0..100 {
        let mut child = rotate(&state, &[]).spawn().unwrap();
        std::thread::sleep(whole * step / 80);
        child.kill().unwrap();
        child.wait().unwrap();
        settle(&state, &first);
    }
    let (_client, entrance) = bridge.client();
    Greeted::at(entrance).finish(100);
}

#[test]
fn death_during_the_first_start_leaves_a_directory_that_works() {
    let forward = peers::greeter();
    for size in [0, 10, 60, 130, 200] {
        let state = TempDir::new().unwrap();
        let died = server(
            &["--core=0", &format!("--fsize={size}")],
            state.path(),
            forward,
        )
        .output();
        assert!(!died.unwrap().status.success());
        let bridge = Bridge::start(state.path(), forward, &[]);
        let (_client, entrance) = bridge.client();
        Greeted::at(entrance).finish(100);
    }
}
