//! What an operator and a user see: messages, metrics, limits and the state directory.

use std::fs;
use std::net::SocketAddr;
use std::process::Command;

use tempfile::TempDir;

use crate::commands::{Client, Server, schlep, server_command};
use crate::datagrams::{echo, exchange, refusing, sender};
use crate::ends::{self, ANY};
use crate::process::{Running, until};

fn typed(words: &str) -> Command {
    schlep(&words.split(' ').collect::<Vec<_>>())
}

#[track_caller]
fn exits(command: &mut Command, code: i32, message: &str) {
    let mut running = Running::start(command);
    assert_eq!(running.wait_for_exit().code(), Some(code));
    assert!(running.output().contains(message), "wanted {message:?}");
}

#[test]
fn large_messages_are_counted_and_warned_of_once() {
    let state = TempDir::new().unwrap();
    let mut bridge = ends::bridge(ANY, echo(), state.path(), "mtu=1000");
    let mut client = ends::client(&bridge.line);
    let socket = sender(client.address);
    exchange(&socket, &[1; 957]);
    // The echo adds two bytes, so the last of these is too large only on its way back.
    for len in [960, 960, 9000, 959, 959, 959] {
        socket.send(&vec![2; len]).unwrap();
    }
    bridge.reaches("dropped_messages_total{reason=\"too_large\"}", |count| {
        count == 3
    });
    exchange(&socket, b"still works");
    for end in [&mut client.process, &mut bridge.process] {
        end.wait_for("the largest that fits is 959 bytes");
        assert_eq!(end.output().matches("that fits").count(), 1);
    }
}

#[test]
fn idle_session_expires_and_the_next_message_starts_another() {
    let state = TempDir::new().unwrap();
    let bridge = ends::bridge(ANY, echo(), state.path(), "idle-timeout=1s");
    let client = ends::client(&format!("{} idle-timeout=1s", bridge.line));
    let socket = sender(client.address);
    until("the session is counted", || {
        exchange(&socket, b"first");
        bridge.metric("sessions") == 1
    });
    bridge.reaches("sessions", |count| count == 0);
    exchange(&socket, b"second");
}

#[test]
fn stream_and_udp_bridges_share_a_directory_but_two_of_a_kind_do_not() {
    let (state, upstream) = (TempDir::new().unwrap(), echo());
    let udp = ends::bridge(ANY, upstream, state.path(), "shape=adaptive");
    let file = || fs::read_to_string(state.path().join("schlep_bridgeline.txt")).unwrap();
    assert!(file().contains(&udp.line));

    let stream = Server::at(state.path(), upstream);
    assert!(stream.line.ends_with(udp.cert()));
    for flag in [None, Some("--udp")] {
        exits(
            server_command(ANY, upstream, state.path()).args(flag),
            1,
            "already using",
        );
    }
    drop(udp);
    let udp = ends::bridge(ANY, upstream, state.path(), "");
    assert!(file().contains(&stream.line));
    exits(
        &mut typed(&format!("check --udp {}", udp.line)),
        0,
        "ok: the bridge answered",
    );
}

#[test]
fn check_names_the_stage() {
    let (state, other) = (TempDir::new().unwrap(), TempDir::new().unwrap());
    let bridge = ends::bridge(ANY, echo(), state.path(), "max-rate=1k");
    let stranger = ends::bridge(ANY, echo(), other.path(), "");
    let (_held, closed) = refusing();
    let line = &bridge.line;
    for (line, code, message) in [
        (format!("{line} shape=constant size=100"), 3, "raise size"),
        (bridge.line_to(closed), 5, "runs with --udp"),
        (
            format!("--timeout 1s {}", bridge.line_to(stranger.address())),
            6,
            "another cert",
        ),
        (format!("{line} shape=adaptive"), 9, "max-rate of 1000"),
    ] {
        exits(&mut typed(&format!("check --udp {line}")), code, message);
    }
}

#[test]
fn settings_that_mean_nothing_for_udp_are_never_passed_over() {
    let (state, upstream) = (TempDir::new().unwrap(), echo());
    let words = ["--udp", "shape=constant", "size=2000"];
    exits(
        server_command(ANY, upstream, state.path()).args(words),
        1,
        "raise mtu",
    );
    let mut bridge = ends::bridge(ANY, upstream, state.path(), "close=boundary");
    bridge.process.wait_for("ignoring close=boundary");
    assert!(!bridge.options().contains("close="));
    let line = &bridge.line;
    ends::client(&format!("{line} close=boundary"))
        .process
        .wait_for("ignoring close");
    for flags in ["--stdio", "--listen 0 --proxy socks5://127.0.0.1:9"] {
        exits(
            &mut typed(&format!("client --udp {flags} {line}")),
            2,
            "cannot be used with",
        );
    }
    let taken = format!("client --udp --listen {upstream} {line}");
    exits(&mut typed(&taken), 1, "choose another port");
}

#[test]
#[cfg_attr(windows, ignore = "Wine swallows the error of a socket that is polled")]
fn closed_upstream_is_reported() {
    let (state, (_held, closed)) = (TempDir::new().unwrap(), refusing());
    let mut bridge = ends::bridge(ANY, closed, state.path(), "");
    let client = ends::client(&bridge.line);
    sender(client.address).send(b"hello").unwrap();
    bridge.process.wait_for("the upstream is unreachable");
}

/// Linux has all of 127.0.0.0/8, and would answer from 127.0.0.1.
#[cfg(target_os = "linux")]
#[test]
fn wildcard_answers_from_the_address_that_was_dialled() {
    for (wildcard, host) in [
        ("0.0.0.0", "127.0.0.2"),
        ("[::]", "127.0.0.2"),
        ("[::]", "[::1]"),
    ] {
        let (state, listen) = (TempDir::new().unwrap(), format!("{wildcard}:0"));
        let at = |host, bound: SocketAddr| -> SocketAddr {
            format!("{host}:{}", bound.port()).parse().unwrap()
        };
        let bridge = ends::bridge(&listen, echo(), state.path(), "");
        let line = bridge.line_to(at(host, bridge.address()));
        let client = Client::start(&mut typed(&format!(
            "client --udp --listen {listen} {line}"
        )));
        exchange(&sender(at("127.0.0.3", client.address)), b"hello");
    }
}

/// Windows reports each of these closed ports as a reset, on the socket that all peers share.
#[test]
fn peers_that_vanish_disturb_no_other() {
    let state = TempDir::new().unwrap();
    let bridge = ends::bridge(ANY, echo(), state.path(), "shape=constant");
    let [leaving, staying] = [(); 2].map(|()| ends::client(&bridge.line));
    exchange(&sender(leaving.address), b"goodbye");
    drop(leaving);
    let socket = sender(staying.address);
    for round in 0..10 {
        sender(staying.address).send(b"nobody waits").unwrap();
        exchange(&socket, &[round; 100]);
    }
}
