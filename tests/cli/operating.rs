//! Listening, restarting, logging and metrics.

use std::fs;
use std::io::Write;

use tempfile::TempDir;

use crate::commands::{Client, Server, check, fails, schlep, server_command, text};
use crate::peers::{Greeted, connect, greeter, payload};
use crate::process::under;

#[test]
fn ipv6_wildcard_listens_on_both_families() {
    let state = TempDir::new().unwrap();
    let mut server = Server::start(&mut server_command("[::]:0", greeter(), state.path()));
    assert!(!server.address().ip().is_unspecified());
    server.process.wait_for("--public-address");
    for host in ["127.0.0.1", "[::1]"] {
        let output = check(&[&server.line_to(format!("{host}:{}", server.address().port()))]);
        assert!(output.status.success(), "{output:?}");
    }
}

#[test]
fn port_in_use_is_explained() {
    let (state, taken) = (TempDir::new().unwrap(), greeter());
    let (address, line) = (taken.to_string(), Server::new(taken, &[]).line);
    let remedy = [&address[..], "choose another port"];
    fails(&mut server_command(&address, taken, state.path()), &remedy);
    fails(
        &mut schlep(&["client", "--listen", &address, &line]),
        &remedy,
    );
    let metrics = format!("metrics={}", taken.port());
    fails(
        server_command("127.0.0.1:0", taken, state.path()).arg(metrics),
        &["metrics", remedy[1]],
    );
}

#[cfg(target_os = "linux")]
#[test]
fn low_port_is_explained() {
    let state = TempDir::new().unwrap();
    let server = server_command("0.0.0.0:443", greeter(), state.path());
    let unshare = "unshare --map-root-user --net setpriv --bounding-set=-all";
    let mut unprivileged = under(unshare, &server);
    fails(&mut unprivileged, &["below 1024", "CAP_NET_BIND_SERVICE"]);
}

#[test]
fn second_bridge_on_a_directory_is_refused_until_the_first_is_gone() {
    let (state, upstream) = (TempDir::new().unwrap(), greeter());
    let first = Server::at(state.path(), upstream);
    let file = state.path().join("schlep_bridgeline.txt");
    let published = fs::read(&file).unwrap();
    fails(
        &mut server_command("127.0.0.1:0", upstream, state.path()),
        &["already using", text(state.path())],
    );
    assert_eq!(fs::read(&file).unwrap(), published);
    assert!(check(&[&first.line]).status.success());

    let cert = first.cert().to_owned();
    drop(first);
    assert_eq!(Server::at(state.path(), upstream).cert(), cert);
}

#[test]
fn damaged_key_file_is_named_and_kept() {
    let state = TempDir::new().unwrap();
    drop(Server::at(state.path(), greeter()));
    let file = state.path().join("schlep_keys");
    let torn = fs::read(&file).unwrap()[..50].to_vec();
    fs::write(&file, &torn).unwrap();
    fails(
        &mut server_command("127.0.0.1:0", greeter(), state.path()),
        &["damaged", text(&file)],
    );
    fails(
        &mut schlep(&["keys", "rotate", "--state", text(state.path())]),
        &["damaged"],
    );
    assert_eq!(fs::read(&file).unwrap(), torn);
}

#[cfg(unix)]
#[test]
fn stop_signals_end_both_sides_cleanly() {
    for name in ["TERM", "INT"] {
        let server = Server::new(greeter(), &[]);
        for mut process in [Client::new(&[&server.line]).process, server.process] {
            process.signal(name);
            assert_eq!(process.wait_for_exit().code(), Some(0));
        }
    }
}

#[test]
fn log_names_a_client_only_when_asked_to() {
    for (flags, shown) in [
        (&["-v"][..], "[scrubbed]"),
        (&["-v", "--unsafe-logging"], "127.0.0.1:"),
    ] {
        let mut server = Server::new(greeter(), flags);
        assert!(check(&[&server.line]).status.success());
        assert!(server.process.wait_for("session from").contains(shown));
        assert_eq!(server.process.output().matches(server.cert()).count(), 1);
    }
}

#[test]
fn metrics_count_sessions_probes_and_bytes_but_name_no_client() {
    let server = Server::custom(greeter(), |mut command| Server::metered(&mut command));
    let client = Client::new(&[&server.line]);
    let session = Greeted::at(client.address);
    let mut probe = connect(server.address());
    probe.write_all(&payload(20_000)).unwrap();
    for name in [
        "sessions",
        "held_probes",
        "handshakes_total{outcome=\"established\"}",
        "handshakes_total{outcome=\"garbage\"}",
    ] {
        server.reaches(name, |count| count == 1);
    }
    assert!(!server.scrape().contains("127.0.0.1"));

    session.finish(50_000);
    drop(probe);
    server.reaches("payload_bytes_total{direction=\"received\"}", |bytes| {
        bytes == 50_000
    });
    server.reaches("padding_bytes_total{direction=\"sent\"}", |bytes| bytes > 0);
    server.reaches("sessions", |count| count == 0);
    server.reaches("held_probes", |count| count == 0);
}
