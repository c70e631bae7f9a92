//! What the applications see when something breaks.

use std::io::{self, Read, Write};
use std::net::{Shutdown, TcpListener, TcpStream};

use crate::commands::{Client, Server};
use crate::peers::{self, Greeted, accept, assert_reset, is_held, listener, payload};
use crate::process::{pause, until};
use crate::relay::splice;

/// Returns a wait until neither end has more descriptors than now.
fn baseline<'a>(bridge: &'a Server, client: &'a Client) -> impl Fn() + 'a {
    let ends = [&bridge.process, &client.process].map(|end| (end, end.descriptors()));
    move || {
        for (end, before) in ends {
            until("the descriptors are closed", || end.descriptors() <= before);
        }
    }
}

/// An application, its upstream, and the wire's two ends at a relay that passes the bytes on.
fn tapped(bridge: &Server, upstreams: &TcpListener) -> (Client, [TcpStream; 4]) {
    let (relay, address) = listener();
    let client = bridge.client_via(address);
    let app = peers::connect(client.address);
    let wires = [accept(&relay), peers::connect(bridge.address())];
    let [near, far] = wires.each_ref().map(|wire| wire.try_clone().unwrap());
    std::thread::spawn(move || splice(&wires[0], &wires[1], |_, _| ()));
    (client, [app, accept(upstreams), near, far])
}

#[test]
fn forged_fin_resets_both_applications() {
    let (bridge, upstreams) = Server::with_listener(&[]);
    let (_client, [app, upstream, near, far]) = tapped(&bridge, &upstreams);
    for wire in [near, far] {
        // The relay may already have passed on the answer to the first.
        let _ = wire.shutdown(Shutdown::Write);
    }
    [app, upstream].into_iter().for_each(assert_reset);
}

#[test]
fn injected_garbage_closes_nothing_and_is_all_read() {
    let (bridge, upstreams) = Server::with_listener(&["shape=off"]);
    let (_client, mut streams) = tapped(&bridge, &upstreams);
    streams[2..]
        .iter_mut()
        .for_each(|wire| wire.write_all(&payload(30_000_000)).unwrap());
    pause();
    assert!(streams[..2].iter().all(is_held));
}

#[test]
fn reset_at_one_end_is_a_reset_at_the_other() {
    let (bridge, upstreams) = Server::with_listener(&[]);
    let client = bridge.client();
    let settle = baseline(&bridge, &client);
    for n in 0..20 {
        let mut ends = [peers::connect(client.address), accept(&upstreams)];
        ends.rotate_left(n % 2);
        let [one, other] = ends;
        peers::reset(one);
        assert_reset(other);
    }
    settle();
}

#[cfg(target_os = "linux")]
#[test]
fn neither_an_upstream_that_is_down_nor_a_clean_end_leaks_a_descriptor() {
    let (_socket, down) = peers::refusing();
    for forward in [down, peers::greeter()] {
        let bridge = Server::new(forward, &[]);
        let client = bridge.client();
        let settle = baseline(&bridge, &client);
        for _ in 0..20 {
            match forward == down {
                true => peers::assert_turned_away(client.address),
                false => Greeted::at(client.address).finish(100),
            }
        }
        settle();
    }
}

#[test]
fn stalled_reader_stops_the_sender_and_loses_no_byte() {
    let (bridge, upstreams) = Server::with_listener(&["shape=off"]);
    let client = bridge.client();
    // More than the kernel's buffers on three connections can hold.
    let data = payload(150_000_000);
    for direction in 0..2 {
        let mut ends = [peers::connect(client.address), accept(&upstreams)];
        ends.rotate_left(direction);
        let [sender, mut reader] = ends;
        let sent = peers::fill(sender, &data);
        let mut received = Vec::new();
        reader.read_to_end(&mut received).unwrap();
        assert!(received == sent);
    }
}

/// Takes over a minute: the system must first forget the closed socket.
#[cfg(target_os = "linux")]
#[test]
fn closed_application_is_told_from_a_half_closed_one() {
    let (bridge, upstreams) = Server::with_listener(&[]);
    let client = bridge.client();
    let (waiting, mut answering) = (peers::connect(client.address), accept(&upstreams));
    waiting.shutdown(Shutdown::Write).unwrap();
    let settle = baseline(&bridge, &client);

    let (closed, _silent) = (peers::connect(client.address), accept(&upstreams));
    drop(closed);
    settle();

    answering.write_all(b"late").unwrap();
    drop(answering);
    assert_eq!(io::read_to_string(waiting).unwrap(), "late");
}
