//! `schlep keys`, on a bridge that keeps running.

use std::fs;

use schlep::state::MAX_KEYS;
use tempfile::TempDir;

use crate::commands::{Client, Server, check, fails, schlep, succeeds, text};
use crate::peers::{Greeted, greeter};

fn ids(state: &str) -> Vec<String> {
    let list = succeeds(&["keys", "list", "--state", state]);
    list.lines()
        .map(|row| row.split(' ').next().unwrap().to_owned())
        .collect()
}

#[test]
fn leaked_line_is_withdrawn_without_a_restart_or_a_dropped_session() {
    let directory = TempDir::new().unwrap();
    let state = text(directory.path());
    let server = Server::at(directory.path(), greeter());
    let client = Client::new(&[&server.line]);
    let live = Greeted::at(client.address);

    let new = succeeds(&["keys", "rotate", "--state", state]);
    assert_ne!(new, server.line);
    assert_eq!(succeeds(&["bridge-line", "--state", state]), new);
    assert!(check(&[&new]).status.success() && check(&[&server.line]).status.success());

    succeeds(&["keys", "--state", state, "retire", &ids(state)[0]]);
    assert_eq!(
        check(&[&server.line, "--timeout", "2s"]).status.code(),
        Some(6)
    );
    assert!(check(&[&new]).status.success());
    live.finish(100_000);
}

#[test]
fn keys_are_capped_and_the_last_one_stays() {
    let directory = TempDir::new().unwrap();
    let state = text(directory.path());
    let server = Server::at(directory.path(), greeter());
    let keys = |args: &[&str]| schlep(&[&["keys", "--state", state], args].concat());
    fails(
        &mut keys(&["retire", &ids(state)[0]]),
        &["only key", "rotate"],
    );
    for _ in 1..MAX_KEYS {
        succeeds(&["keys", "rotate", "--state", state]);
    }
    let full = ids(state);
    fails(&mut keys(&["rotate"]), &["limit", "retire one"]);
    fails(
        &mut keys(&["retire", "nonesuch"]),
        &["nonesuch", "keys list"],
    );
    assert_eq!((full.len(), ids(state)), (MAX_KEYS, full.clone()));

    succeeds(&["keys", "retire", "--state", state, server.cert()]);
    assert_eq!(ids(state), full[1..]);
}

#[test]
fn wrong_directory_is_named_and_left_empty() {
    let directory = TempDir::new().unwrap();
    let state = text(directory.path());
    for command in [&["keys", "list"][..], &["keys", "rotate"], &["bridge-line"]] {
        fails(
            schlep(command).args(["--state", state]),
            &[state, "pt_state"],
        );
        fails(&mut schlep(command), &["--state"]);
    }
    assert_eq!(fs::read_dir(state).unwrap().count(), 0);
}
