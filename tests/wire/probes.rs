//! What a prober sees.

use std::io::{Read, Write};
use std::net::{Shutdown, TcpStream};

use tempfile::TempDir;

use crate::peers::{self, Greeted, payload};
use crate::tunnel::{Bridge, is_held, pause};

/// A FIN is answered with a FIN: no byte, and no reset.
fn hang_up(mut probe: TcpStream) {
    probe.shutdown(Shutdown::Write).unwrap();
    assert_eq!(probe.read(&mut [0]).unwrap(), 0);
}

#[test]
fn garbage_of_any_length_gets_silence_and_a_fin_gets_a_fin() {
    let state = TempDir::new().unwrap();
    let bridge = Bridge::start(state.path(), peers::greeter(), &[]);
    let lengths = (0..130).chain([999, 1000, 1001, 2047, 2048, 2049, 65_536, 30_000_000]);
    let probes: Vec<_> = lengths.map(|len| bridge.probe(&payload(len))).collect();
    pause();
    assert!(probes.iter().all(is_held));
    probes.into_iter().for_each(hang_up);
}

#[test]
fn replay_gets_silence_even_after_kill_9() {
    let state = TempDir::new().unwrap();
    let bridge = Bridge::start(state.path(), peers::greeter(), &[]);
    let (flight, unused) = (bridge.first_flight(), bridge.first_flight());
    assert_eq!(bridge.probe(&flight).read(&mut [0]).unwrap(), 1);
    drop(bridge);

    let bridge = Bridge::start(state.path(), peers::greeter(), &[]);
    let mut probes = vec![bridge.probe(&flight), bridge.probe(&flight)];
    // The top bits of byte 63 do not change the Elligator point.
    for (at, mask) in [
        (0, 1),
        (32, 1),
        (63, 0x40),
        (63, 0x80),
        (64, 1),
        (100, 1),
        (1000, 1),
    ] {
        let mut altered = flight.clone();
        altered[at] ^= mask;
        probes.push(bridge.probe(&altered));
    }
    assert_eq!(bridge.probe(&unused).read(&mut [0]).unwrap(), 1);
    probes.push(bridge.probe(&unused));
    pause();
    assert!(probes.iter().all(is_held));
    probes.into_iter().for_each(hang_up);
}

#[test]
fn recording_that_wins_the_race_never_reaches_the_upstream() {
    let state = TempDir::new().unwrap();
    let upstream = std::net::TcpListener::bind("127.0.0.1:0").unwrap();
    let bridge = Bridge::start(state.path(), upstream.local_addr().unwrap(), &["shape=off"]);
    let mut probe = bridge.probe(&bridge.first_flight());
    probe.read_exact(&mut [0; 32]).unwrap();
    pause();
    upstream.set_nonblocking(true).unwrap();
    assert!(upstream.accept().is_err());
}

#[test]
fn with_a_boundary_garbage_is_closed_at_exactly_that_byte() {
    let state = TempDir::new().unwrap();
    let bridge = Bridge::start(
        state.path(),
        peers::greeter(),
        &["close=boundary", "close-every=3000"],
    );
    let mut probe = bridge.probe(&payload(2999));
    pause();
    assert!(is_held(&probe));
    probe.write_all(b"x").unwrap();
    assert_eq!(probe.read(&mut [0]).unwrap(), 0);

    let (_client, entrance) = bridge.client();
    Greeted::at(entrance).finish(100_000);
}
