//! What one source can take of a bridge, and what is left for another.

use std::io::{Read, Write};
use std::net::{Shutdown, TcpStream};

use socket2::SockRef;
use tempfile::TempDir;

use crate::commands::{Client, Server, server_command, succeeds, text};
use crate::peers::{
    Greeted, accept, assert_turned_away, connect, connect_from, greeter, listener, payload,
    pending, try_connect,
};
use crate::prober::{first_flight, probe};
use crate::process::{pause, under, until};
use crate::relay::Tap;

#[test]
fn session_beyond_the_budget_is_told_so_and_another_source_still_gets_in() {
    let bridge = Server::custom(greeter(), |mut command| {
        Server::metered(command.args(["shape=constant", "max-padding=200k"]))
    });
    let mut client = bridge.client();
    let running = [(); 2].map(|()| Greeted::at(client.address));
    assert_turned_away(client.address);
    client.process.wait_for("padding to spare");
    bridge.reaches("handshakes_total{outcome=\"over_budget\"}", |count| {
        count == 1
    });

    let other = bridge.client_via(Tap::from_host(2, bridge.address()).address);
    Greeted::at(other.address).finish(1000);
    running.into_iter().for_each(|session| session.finish(1000));
}

#[test]
fn source_that_has_every_session_is_refused_more_and_gives_one_up_to_another() {
    schlep::net::raise_descriptor_limit();
    let bridge = Server::custom(greeter(), |command| {
        Server::metered(under("prlimit --nofile=560", &command).arg("shape=off"))
    });
    let mut client = bridge.client();
    let mut running: Vec<_> = (0..256).map(|_| Greeted::at(client.address)).collect();
    assert_turned_away(client.address);
    client.process.wait_for("the bridge is full");

    let other = bridge.client_via(Tap::from_host(2, bridge.address()).address);
    Greeted::at(other.address).finish(1000);
    running.swap_remove(0).finish(1000);
    let counts = [
        "handshakes_total{outcome=\"full\"}",
        "displaced_sessions_total",
    ];
    assert_eq!(counts.map(|name| bridge.metric(name)), [1, 1]);
}

#[test]
fn upstream_that_has_yet_to_read_keeps_the_place_of_its_finished_session() {
    schlep::net::raise_descriptor_limit();
    // A shared session has a place besides those of its streams.
    for (mux, places) in [("mux=off", 256), ("mux=on", 255)] {
        let (upstream, address) = listener();
        SockRef::from(&upstream).set_recv_buffer_size(1024).unwrap();
        let bridge = Server::custom(address, |command| {
            Server::start(under("prlimit --nofile=560", &command).arg("shape=off"))
        });
        let mut client = Client::new(&[&format!("{} {mux}", bridge.line)]);
        let sent = payload(10_000);
        let upload = |_| {
            let mut app = connect(client.address);
            app.write_all(&sent).unwrap();
            app.shutdown(Shutdown::Write).unwrap();
            let unread = accept(&upstream);
            unread.shutdown(Shutdown::Write).unwrap();
            assert_eq!(app.read(&mut [0]).unwrap(), 0);
            unread
        };
        let mut unread: Vec<_> = (0..places).map(upload).collect();
        assert_turned_away(client.address);
        client.process.wait_for("the bridge is full");

        let mut received = Vec::new();
        unread[0].read_to_end(&mut received).unwrap();
        assert!(received == sent);
        drop(unread);
        until("places are given back, and bytes pass", || {
            let mut app = try_connect(client.address);
            let _ = app.as_mut().map(|app| app.write(&sent));
            pause();
            let passed = |mut dialled: TcpStream| {
                dialled.set_nonblocking(true).unwrap();
                dialled.read_exact(&mut [0]).is_ok()
            };
            std::iter::from_fn(|| pending(&upstream)).any(passed)
        });
    }
}

/// Counts screenings rather than seconds, so that it holds on a busy machine.
#[test]
fn client_does_not_wait_behind_the_garbage_of_another_address() {
    schlep::net::raise_descriptor_limit();
    let state = TempDir::new().unwrap();
    let mut command = server_command("127.0.0.1:0", greeter(), state.path());
    let bridge = Server::metered(command.arg("shape=constant"));
    for _ in 0..7 {
        succeeds(&["keys", "rotate", "--state", text(state.path())]);
    }
    let screened = || bridge.metric("handshakes_total{outcome=\"garbage\"}");
    // If this thread is held up, the flood is over before it looks. In a single queue, it always is.
    until("a client overtakes half of a flood", || {
        bridge.reaches("held_probes", |count| count == 0);
        let (flight, end) = (first_flight(&bridge), screened() + 3000);
        let flood = (0..3000).map(|_| connect_from(2, bridge.address()).unwrap());
        let flood: Vec<_> = flood.collect();
        bridge.reaches("held_probes", |count| count == 3000);
        let garbage = payload(100);
        flood
            .iter()
            .for_each(|mut probe| probe.write_all(&garbage).unwrap());

        let before = screened();
        probe(&bridge, &flight).read_exact(&mut [0]).unwrap();
        let after = screened();
        until("the flood is screened", || screened() >= end);
        after - before < (end - before) / 2
    });
}

#[test]
fn sighup_does_not_end_a_server() {
    let bridge = Server::new(greeter(), &[]);
    bridge.process.signal("HUP");
    let client = bridge.client();
    Greeted::at(client.address).finish(100);
}
