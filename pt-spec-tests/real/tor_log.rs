//! Each failure has its own message in the log of a real tor.

use std::net::SocketAddr;

use crate::examples::Plugin;
use crate::peers::{refusing, serve, swallow};
use crate::schlep;
use crate::tor::{Home, NO_NETWORK, Tor};

fn start(torrc: &str) -> Tor {
    Home::new().start(NO_NETWORK, torrc)
}

/// A well-formed line that leads to `address`.
fn line_to(schlep: &Plugin, address: SocketAddr) -> String {
    let mut bridge = start(&schlep.bridge_torrc("private-bridge.torrc"));
    bridge.transport("schlep");
    schlep.bridge_line(&bridge, address)
}

/// Waits for `message`, which tor must show at its default level as coming from schlep.
#[track_caller]
fn assert_logs(tor: &mut Tor, message: &str) {
    let line = tor.process.wait_for(message);
    assert!(line.contains("Managed proxy"), "{line}");
    assert!(!line.contains("127.0.0.1"), "{line}");
}

#[test]
fn faults_of_the_line_are_named() {
    let schlep = schlep();
    let (_held, closed) = refusing();
    let line = line_to(&schlep, closed);
    let (bare, cert) = line.split_once(" cert=").unwrap();
    let mistyped: String = cert.chars().rev().collect();
    for (line, message) in [
        (bare.to_owned(), "no cert"),
        (format!("{bare} cert={mistyped}"), "mistyped"),
        (
            format!("{bare} cert={}", &cert[..60]),
            "it has 60 characters",
        ),
        (
            format!("{line} shape=constant interval=fast"),
            "for option interval",
        ),
        (format!("{line} colour=blue"), "colour"),
        (line.clone(), "connection refused"),
    ] {
        let mut client = start(&schlep.client_torrc(&line));
        assert_logs(&mut client, message);
        assert!(!client.process.output().contains(&cert[..60]));
    }
}

#[test]
fn silent_bridge_is_named() {
    let schlep = schlep();
    let silent = serve(swallow);
    let line = line_to(&schlep, silent) + " handshake-timeout=2s";
    assert_logs(&mut start(&schlep.client_torrc(&line)), "never answered");
}

#[test]
fn unreachable_orport_is_named_at_both_ends() {
    let schlep = schlep();
    let (_held, closed) = refusing();
    // tor always listens where it says, so `env` points schlep elsewhere.
    let misled = format!("exec /usr/bin/env TOR_PT_EXTENDED_SERVER_PORT= TOR_PT_ORPORT={closed} ");
    let mut bridge = start(
        &schlep
            .bridge_torrc("private-bridge.torrc")
            .replace("exec ", &misled),
    );
    let address = bridge.transport("schlep");
    let mut client = start(&schlep.client_torrc(&schlep.bridge_line(&bridge, address)));
    bridge
        .process
        .wait_for(&format!("ORPort {closed}: connection refused"));
    assert_logs(&mut client, "cannot reach its upstream");
}

#[test]
fn unknown_server_option_gets_the_nearest_name() {
    let schlep = schlep();
    let torrc = schlep.bridge_torrc("private-bridge.torrc");
    let mut bridge = start(&(torrc + "ServerTransportOptions schlep shpae=off\n"));
    assert!(bridge.process.wait_for("shpae").contains("shape"));
}

#[test]
fn taken_port_is_named() {
    let schlep = schlep();
    let taken = serve(|_| Ok(()));
    let torrc = format!("ServerTransportListenAddr schlep {taken}\n");
    let mut bridge = start(&(torrc + &schlep.bridge_torrc("private-bridge.torrc")));
    bridge.process.wait_for("the port is in use");
}
