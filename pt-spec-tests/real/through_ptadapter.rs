//! Tunnels between two real ptadapters.

use std::fs;
use std::net::SocketAddr;
use std::process::Command;

use schlep::options::BridgeLine;
use tempfile::TempDir;

use crate::examples::example;
use crate::peers::{Greeted, free_address, greeter};
use crate::process::{Running, eventually};
use crate::schlep;
use crate::tools::tool;

fn ptadapter(role: &str, home: &TempDir, ini: &str) -> Running {
    let path = home.path().join(format!("{role}.ini"));
    fs::write(&path, ini).unwrap();
    Running::start(
        Command::new(tool("ptadapter"))
            .args([role, "-vv"])
            .arg(path),
    )
}

/// Runs the two example files, the server in `role`, and has a conversation through them.
fn converse(role: &str, name: fn(SocketAddr) -> String) {
    let (schlep, home) = (schlep(), TempDir::new().unwrap());
    let state = |side: &str| home.path().join(side).to_str().unwrap().to_owned();
    let (listen, entrance) = (free_address(), free_address());
    let server = example(
        "ptadapter-server.ini",
        &[
            ("/usr/bin/schlep", &schlep.path),
            ("/var/lib/schlep-server", &state("server")),
            ("127.0.0.1:22", &name(greeter())),
            ("0.0.0.0:8443", &listen.to_string()),
        ],
    );
    let mut server = ptadapter(role, &home, &server);
    server.wait_for("SMETHODS DONE");
    let file = home.path().join("server/schlep_bridgeline.txt");
    let line: BridgeLine = eventually(|| fs::read_to_string(&file).ok())
        .unwrap()
        .parse()
        .unwrap();

    let client = example(
        "ptadapter-client.ini",
        &[
            ("/usr/bin/schlep", &schlep.path),
            ("/var/lib/schlep-client", &state("client")),
            ("127.0.0.1:2222", &entrance.to_string()),
            ("192.0.2.1:8443", &name(listen)),
            ("= CERT", &format!("= {}", line.pairs[0].1)),
        ],
    );
    let _client = ptadapter("-C", &home, &client);
    for len in [0, 1, 2_000_000] {
        Greeted::at(entrance).finish(len);
    }
}

#[test]
fn server_speaks_first_and_replies_after_half_close_on_the_orport() {
    converse("-S", |address| address.to_string());
}

#[test]
fn server_speaks_first_and_replies_after_half_close_on_the_extended_orport() {
    converse("-E", |address| address.to_string());
}

#[test]
fn bridge_and_orport_may_be_host_names() {
    converse("-S", |address| format!("localhost:{}", address.port()));
}

/// ptadapter waits for ever on a transport that exits without a word.
#[test]
fn bad_option_ends_ptadapter_with_the_reason() {
    let (schlep, home) = (schlep(), TempDir::new().unwrap());
    let changes = [
        ("/usr/bin/schlep", &schlep.path[..]),
        ("/var/lib/schlep-server", home.path().to_str().unwrap()),
        ("0.0.0.0:8443", "127.0.0.1:0"),
        ("= random", "= square"),
    ];
    let mut server = ptadapter("-S", &home, &example("ptadapter-server.ini", &changes));
    server.wait_for("square");
    assert!(!server.wait_for_exit().success());
}
