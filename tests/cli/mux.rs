//! `mux=on`: many connections in one session.

use std::io::{self, ErrorKind, Read, Write};
use std::net::{Shutdown, SocketAddr, TcpListener, TcpStream};
use std::process::{Command, Stdio};
use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering::SeqCst};
use std::thread;
use std::time::Duration;

use socket2::SockRef;
use tempfile::TempDir;

use crate::commands::{Client, SCHLEP, Server, check, schlep, server_command};
use crate::peers::{Greeted, connect, free_address, greeter, payload, serve};
use crate::process::PATIENCE;

/// A client with `mux=on`, and the number of connections that it has made to `server`.
fn counted(server: &Server) -> (Client, impl Fn() -> usize + use<>) {
    let (count, bridge) = (Arc::new(AtomicUsize::new(0)), server.address());
    let seen = count.clone();
    let relay = serve(move |near| {
        count.fetch_add(1, SeqCst);
        let far = TcpStream::connect(bridge)?;
        let copy = |mut from: TcpStream, mut to: TcpStream| {
            let _ = io::copy(&mut from, &mut to);
            to.shutdown(Shutdown::Write)
        };
        let (from, to) = (far.try_clone()?, near.try_clone()?);
        thread::spawn(move || copy(from, to));
        copy(near, far)
    });
    let client = Client::new(&[&server.line_to(relay), "mux=on"]);
    (client, move || seen.load(SeqCst))
}

fn service() -> (TcpListener, SocketAddr) {
    let listener = TcpListener::bind("127.0.0.1:0").unwrap();
    let address = listener.local_addr().unwrap();
    (listener, address)
}

/// The two ends of a new connection. The bridge's check of its upstream is passed over.
fn pair(client: &Client, service: &TcpListener) -> [TcpStream; 2] {
    let mut near = connect(client.address);
    near.write_all(b"x").unwrap();
    let mut accepted = service.incoming().flatten();
    let far = accepted
        .find(|far| (&mut &*far).read_exact(&mut [0]).is_ok())
        .unwrap();
    far.set_read_timeout(Some(PATIENCE)).unwrap();
    [near, far]
}

#[track_caller]
fn assert_reset(mut stream: TcpStream) {
    let error = stream.read_to_end(&mut Vec::new()).unwrap_err();
    assert_eq!(error.kind(), ErrorKind::ConnectionReset);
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
    let (service, address) = service();
    let server = Server::new(address, &["shape=off"]);
    let (client, wires) = counted(&server);
    let [mut stalled, mut flooding] = pair(&client, &service);
    let (bulk, mut sent) = (payload(64 << 20), 0);
    let patience = Some(Duration::from_secs(1));
    flooding.set_write_timeout(patience).unwrap();
    while let Ok(len) = flooding.write(&bulk[sent..]) {
        sent += len;
        assert!(sent < bulk.len(), "nothing holds the writer back");
    }
    drop(flooding);
    for side in [0, 1] {
        let mut ends = pair(&client, &service);
        ends.rotate_left(side);
        let [aborting, other] = ends;
        let linger = Some(Duration::ZERO);
        SockRef::from(&aborting).set_linger(linger).unwrap();
        drop(aborting);
        assert_reset(other);
    }
    let mut read = Vec::new();
    stalled.read_to_end(&mut read).unwrap();
    assert!(read == bulk[..sent] && wires() == 1);
}

#[test]
fn cut_wire_resets_every_stream_and_only_the_next_connection_makes_another() {
    let ((service, address), state) = (service(), TempDir::new().unwrap());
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
    let address = free_address();
    let service = TcpListener::bind(address).unwrap();
    let servers = [address, greeter()].map(|to| Server::new(to, &["shape=off"]));
    let mut client = Client::new(&[&servers[0].line, &servers[1].line, "mux=on"]);
    let [mut near, mut far] = pair(&client, &service);
    drop(service);
    assert_reset(connect(client.address));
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
    let state = TempDir::new().unwrap();
    let plain = server_command("127.0.0.1:0", greeter(), state.path());
    let mut command = Command::new("prlimit");
    command
        .args(["--nofile=560", SCHLEP])
        .args(plain.get_args());
    let server = Server::start(command.arg("shape=off"));
    let (mut client, _) = counted(&server);
    // There are 256 places, and the session has one.
    let open: Vec<_> = (0..255).map(|_| Greeted::at(client.address)).collect();
    assert_reset(connect(client.address));
    client.process.wait_for("the bridge is full");
    open.into_iter().for_each(|stream| stream.finish(10));
}
