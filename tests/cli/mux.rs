//! `mux=on`: many connections in one session.

use std::io::{Read, Write};
use std::net::{TcpListener, TcpStream};
use std::process::Stdio;
use std::thread;

use tempfile::TempDir;

use crate::commands::{Client, Server, check, schlep, server_command, text};
use crate::peers::{
    self, Greeted, assert_reset, connect, free_address, greeter, listener, payload,
};
use crate::relay::Tap;

/// A client with `mux=on`, and the number of connections that it has made to `server`.
fn counted(server: &Server) -> (Client, impl Fn() -> usize + use<>) {
    let tap = Tap::before(server.address());
    let client = Client::new(&[&server.line_to(tap.address), "mux=on"]);
    (client, move || tap.connections())
}

/// The two ends of a new connection. The bridge's check of its upstream is passed over.
fn pair(client: &Client, service: &TcpListener) -> [TcpStream; 2] {
    let mut near = connect(client.address);
    near.write_all(b"x").unwrap();
    let mut accepted = std::iter::repeat_with(|| peers::accept(service));
    let far = accepted
        .find(|far| (&mut &*far).read_exact(&mut [0]).is_ok())
        .unwrap();
    [near, far]
}

#[test]
fn connections_share_one_wire_under_every_shape() {
    thread::scope(|scope| {
        for shape in ["random", "off", "adaptive", "pages", "constant"] {
            scope.spawn(move || {
                let server = Server::new(greeter(), &[&format!("shape={shape}")]);
                let (client, wires) = counted(&server);
                thread::scope(|scope| {
                    for len in [0, 1, 500, 20_000] {
                        scope.spawn(move || Greeted::at(client.address).finish(len));
                    }
                });
                Greeted::at(client.address).finish(1000);
                assert_eq!(wires(), 1, "{shape}");
            });
        }
    });
}

#[test]
fn connection_257_gets_a_second_session() {
    schlep::net::raise_descriptor_limit();
    let server = Server::new(greeter(), &["shape=off"]);
    let (client, wires) = counted(&server);
    let mut open: Vec<_> = (0..256).map(|_| Greeted::at(client.address)).collect();
    assert_eq!(wires(), 1);
    open.push(Greeted::at(client.address));
    assert_eq!(wires(), 2);
    open.into_iter().for_each(|stream| stream.finish(1000));
}

#[test]
fn stalled_reader_and_resets_touch_no_other_stream() {
    let (service, address) = listener();
    let server = Server::new(address, &["shape=off"]);
    let (client, wires) = counted(&server);
    let [mut stalled, flooding] = pair(&client, &service);
    let bulk = payload(64 << 20);
    let sent = peers::fill(flooding, &bulk);
    for side in [0, 1] {
        let mut ends = pair(&client, &service);
        ends.rotate_left(side);
        let [aborting, other] = ends;
        peers::reset(aborting);
        assert_reset(other);
    }
    let mut read = Vec::new();
    stalled.read_to_end(&mut read).unwrap();
    assert!(read == sent && wires() == 1);
}

#[test]
fn cut_wire_resets_every_stream_and_only_the_next_connection_makes_another() {
    let ((service, address), state) = (listener(), TempDir::new().unwrap());
    let listen = free_address().to_string();
    let start = || Server::start(&mut server_command(&listen, address, state.path()));
    let server = start();
    let (mut client, wires) = counted(&server);
    let open = [(); 2].map(|()| pair(&client, &service));
    drop(server);
    open.into_iter().flatten().for_each(assert_reset);
    client.process.wait_for("cut before the end");
    let _server = start();
    assert_eq!(wires(), 1);
    pair(&client, &service);
    assert_eq!(wires(), 2);
}

#[test]
fn upstream_that_goes_down_is_named_and_the_next_bridge_takes_over() {
    let (service, address) = listener();
    let servers = [address, greeter()].map(|to| Server::new(to, &["shape=off"]));
    // The second line comes later, so that it cannot win against a slow first handshake.
    let home = TempDir::new().unwrap();
    let file = home.path().join("bridges");
    std::fs::write(&file, &servers[0].line).unwrap();
    let mut client = Client::new(&["--line-file", text(&file), "mux=on"]);
    let [mut near, mut far] = pair(&client, &service);
    std::fs::write(&file, format!("{}\n{}", servers[0].line, servers[1].line)).unwrap();
    peers::stop_listening(service);
    peers::assert_turned_away(client.address);
    client.process.wait_for("cannot reach its upstream");
    Greeted::at(client.address).finish(1000);
    far.write_all(b"x").unwrap();
    near.read_exact(&mut [0]).unwrap();
}

#[test]
fn bridge_that_declines_gets_plain_connections_and_the_client_says_so_once() {
    let server = Server::new(greeter(), &["shape=off", "mux=off"]);
    let (mut client, wires) = counted(&server);
    (0..3).for_each(|_| Greeted::at(client.address).finish(1000));
    client.process.wait_for("too old for mux=on");
    let said = client.process.output().matches("mux=on").count();
    assert_eq!((wires(), said), (3, 1));
}

#[test]
fn commands_with_one_connection_ignore_the_option() {
    let server = Server::new(greeter(), &["shape=off", "mux=on"]);
    let line = format!("{} mux=on", server.line);
    assert!(check(&[&line]).status.success());
    let mut stdio = schlep(&["client", "--stdio", &line]);
    let output = stdio.stdin(Stdio::null()).output().unwrap();
    assert!(output.status.success() && output.stdout.starts_with(b"220 "));
}

#[cfg(target_os = "linux")]
#[test]
fn streams_count_against_the_descriptors_of_a_bridge() {
    schlep::net::raise_descriptor_limit();
    let server = Server::custom(greeter(), |command| {
        Server::metered(crate::process::under("prlimit --nofile=560", &command).arg("shape=off"))
    });
    let (mut client, _) = counted(&server);
    // There are 256 places, and the session has one.
    let open: Vec<_> = (0..255).map(|_| Greeted::at(client.address)).collect();
    peers::assert_turned_away(client.address);
    client.process.wait_for("the bridge is full");
    assert_eq!(server.metric("refused_streams_total"), 1);
    let mut open = open.into_iter();
    // The newest stream yields to a session from another address.
    let _displaced = open.next_back();
    let elsewhere = crate::relay::Tap::from_host(2, server.address());
    Greeted::at(server.client_via(elsewhere.address).address).finish(10);
    server.reaches("displaced_sessions_total", |count| count == 1);
    open.for_each(|stream| stream.finish(10));
}
