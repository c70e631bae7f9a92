//! What the tunnel carries, and between which addresses.

use std::net::Shutdown;
use std::thread;

use crate::mock::parent::Launch;
use crate::mock::service::*;
use crate::mock::socks::{self, tunnel};
use crate::peers::{payload, serve, serve_on};

#[test]
fn concurrent_streams_arrive_intact_in_both_directions() {
    let (mut client, mut bridge) = (Launch::client().start(), echo_bridge());
    let streams: Vec<_> = (0..8).map(|_| tunnel(&mut client, &mut bridge)).collect();
    thread::scope(|scope| {
        for (index, stream) in streams.iter().enumerate() {
            let data = move || payload(500_000).split_off(index);
            scope.spawn(move || {
                send(stream, &data());
                stream.shutdown(Shutdown::Write).unwrap();
            });
            scope.spawn(move || assert!(take_all(stream) == data()));
        }
    });
}

#[test]
fn a_server_may_speak_first_and_reply_after_a_half_close() {
    let service = serve(|stream| {
        send(&stream, b"hello");
        let request = take_all(&stream);
        send(&stream, &request.to_ascii_uppercase());
        Ok(())
    });
    let (mut client, mut bridge) = (Launch::client().start(), Launch::server(service).start());
    let stream = tunnel(&mut client, &mut bridge);
    assert_eq!(take(&stream, 5), b"hello");
    send(&stream, b"request");
    stream.shutdown(Shutdown::Write).unwrap();
    assert_eq!(take_all(&stream), b"REQUEST");
}

#[test]
fn every_hop_works_over_ipv6() {
    let service = serve_on("[::1]:0", echo_back);
    let launch = Launch::server(service).env("SERVER_BINDADDR", "schlep-[::1]:0");
    let mut bridge = launch.start();
    assert!(bridge.address().is_ipv6());
    assert_carries(&mut bridge);
}

#[test]
fn the_bridge_and_the_orport_may_be_host_names() {
    let mut bridge = Launch::server(format!("localhost:{}", echo().port())).start();
    let mut client = Launch::client().start();
    let stream = socks::with_args(&mut client, &bridge.args());
    let target = format!("localhost:{}", bridge.address().port());
    assert_eq!(socks::connect(&stream, target), 0);
    assert_echoes(&stream);
}

#[test]
fn outbound_bind_addresses_are_ignored_for_loopback() {
    // Neither address is this machine's, so using one would fail.
    let elsewhere = |launch: Launch| {
        launch
            .env("OUTBOUND_BIND_ADDRESS_V4", "203.0.113.4")
            .env("OUTBOUND_BIND_ADDRESS_V6", "[2001:db8::4]")
    };
    let launch = Launch::server(echo()).env("SERVER_BINDADDR", "schlep-[::1]:0");
    let mut bridge = elsewhere(launch).start();
    let mut client = elsewhere(Launch::client()).start();
    assert_echoes(&tunnel(&mut client, &mut bridge));
}

/// Linux takes the wildcard as a destination that means this machine, and it is not in 127/8.
#[cfg(target_os = "linux")]
#[test]
fn outbound_bind_addresses_are_used_by_both_roles() {
    let (note, sources) = std::sync::mpsc::channel();
    let witness = serve_on("0.0.0.0:0", move |stream| {
        note.send(stream.peer_addr().unwrap().ip()).unwrap();
        Ok(())
    });
    let next_source = || sources.recv_timeout(crate::process::PATIENCE).unwrap();
    let launch = Launch::server(witness).env("OUTBOUND_BIND_ADDRESS_V4", "127.0.0.2");
    let mut bridge = launch.start();
    let mut client = Launch::client()
        .env("OUTBOUND_BIND_ADDRESS_V4", "127.0.0.3")
        .env("OUTBOUND_BIND_ADDRESS_V6", "[2001:db8::4]")
        .start();

    let _stream = tunnel(&mut client, &mut bridge);
    assert_eq!(next_source().to_string(), "127.0.0.2");
    socks::attempt(&mut client, &bridge.args(), witness);
    assert_eq!(next_source().to_string(), "127.0.0.3");

    let v6 = serve_on("[::]:0", |_| Ok(()));
    assert_eq!(socks::attempt(&mut client, &bridge.args(), v6), 1);
    client.warning("cannot use the outbound bind address");
}
