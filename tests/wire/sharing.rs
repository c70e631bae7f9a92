//! What one source can take of a bridge, and what is left for another.

use std::io::{Read, Write};
use std::net::{SocketAddr, TcpStream};
use std::process::Command;

use socket2::{Domain, Socket, Type};
use tempfile::TempDir;

use crate::peers::{self, Greeted, payload};
use crate::process::eventually;
use crate::tunnel::{Bridge, SCHLEP};

/// Connects from another address of the loopback network.
fn connect_from(host: u8, to: SocketAddr) -> TcpStream {
    let socket = Socket::new(Domain::IPV4, Type::STREAM, None).unwrap();
    socket
        .bind(&SocketAddr::from(([127, 0, 0, host], 0)).into())
        .unwrap();
    socket.connect(&to.into()).unwrap();
    socket.into()
}

/// A relay that makes its clients come from `host`.
fn via(host: u8, bridge: SocketAddr) -> SocketAddr {
    peers::serve(move |mut near| {
        let mut far = connect_from(host, bridge);
        let (mut from, mut to) = (far.try_clone()?, near.try_clone()?);
        std::thread::spawn(move || std::io::copy(&mut from, &mut to));
        std::io::copy(&mut near, &mut far)?;
        far.shutdown(std::net::Shutdown::Write)
    })
}

fn metric(address: SocketAddr, name: &str) -> u64 {
    let mut stream = peers::connect(address);
    stream.write_all(b"GET /metrics HTTP/1.1\r\n\r\n").unwrap();
    let page = std::io::read_to_string(stream).unwrap();
    let value = page
        .lines()
        .find_map(|line| line.strip_prefix("schlep_")?.strip_prefix(name));
    value.unwrap().trim().parse().unwrap()
}

fn metered(limits: &[&str], state: &TempDir, options: &[&str]) -> (Bridge, SocketAddr) {
    let metrics = peers::free_address();
    let option = format!("metrics={}", metrics.port());
    let options = [options, &[&option]].concat();
    (
        Bridge::under(limits, state.path(), peers::greeter(), &options),
        metrics,
    )
}

#[test]
fn session_beyond_the_budget_is_told_so_and_another_source_still_gets_in() {
    let state = TempDir::new().unwrap();
    let (bridge, metrics) = metered(&[], &state, &["shape=constant", "max-padding=200k"]);
    let (mut client, entrance) = bridge.client();
    let running = [(); 2].map(|()| Greeted::at(entrance));
    assert!(peers::connect(entrance).read(&mut [0]).is_err());
    client.wait_for("padding to spare");
    let counted = || metric(metrics, "handshakes_total{outcome=\"over_budget\"}") == 1;
    assert!(eventually(|| counted().then_some(())).is_some());

    let (_other, entrance) = bridge.client_via(via(2, bridge.address));
    Greeted::at(entrance).finish(1000);
    running.into_iter().for_each(|session| session.finish(1000));
}

#[test]
fn source_that_has_every_session_is_refused_more_and_gives_one_up_to_another() {
    schlep::net::raise_descriptor_limit();
    let state = TempDir::new().unwrap();
    let (bridge, metrics) = metered(&["--nofile=560"], &state, &["shape=off"]);
    let (mut client, entrance) = bridge.client();
    let mut running: Vec<_> = (0..256).map(|_| Greeted::at(entrance)).collect();
    assert!(peers::connect(entrance).read(&mut [0]).is_err());
    client.wait_for("the bridge is full");

    let (_other, entrance) = bridge.client_via(via(2, bridge.address));
    Greeted::at(entrance).finish(1000);
    running.swap_remove(0).finish(1000);
    let counts = [
        "handshakes_total{outcome=\"full\"}",
        "displaced_sessions_total",
    ];
    assert_eq!(counts.map(|name| metric(metrics, name)), [1, 1]);
}

/// Counts screenings rather than seconds, so that it holds on a busy machine.
#[test]
fn client_does_not_wait_behind_the_garbage_of_another_address() {
    schlep::net::raise_descriptor_limit();
    let state = TempDir::new().unwrap();
    let (bridge, metrics) = metered(&[], &state, &["shape=constant"]);
    for _ in 0..7 {
        let mut rotate = Command::new(SCHLEP);
        rotate.args(["keys", "rotate", "--state"]).arg(state.path());
        assert!(rotate.output().unwrap().status.success());
    }
    let flight = bridge.first_flight();
    let mut flood: Vec<_> = (0..3000).map(|_| connect_from(2, bridge.address)).collect();
    assert!(eventually(|| (metric(metrics, "held_probes") == 3000).then_some(())).is_some());
    let garbage = payload(100);
    flood
        .iter_mut()
        .for_each(|probe| probe.write_all(&garbage).unwrap());

    let screened = || metric(metrics, "handshakes_total{outcome=\"garbage\"}");
    let before = screened();
    bridge.probe(&flight).read_exact(&mut [0]).unwrap();
    let after = screened();
    assert!(after - before < (3000 - before) / 2, "{before} to {after}");
}

#[test]
fn sighup_does_not_end_a_server() {
    let state = TempDir::new().unwrap();
    let bridge = Bridge::start(state.path(), peers::greeter(), &[]);
    let kill = format!("kill -HUP {}", bridge.process.child.id());
    assert!(
        Command::new("sh")
            .args(["-c", &kill])
            .status()
            .unwrap()
            .success()
    );
    let (_client, entrance) = bridge.client();
    Greeted::at(entrance).finish(100);
}
