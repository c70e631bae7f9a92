//! What a prober sees.

use std::io::{Read, Write};
use std::net::{Shutdown, TcpStream};

use tempfile::TempDir;

use crate::commands::Server;
use crate::peers::{self, Greeted, is_held, payload};
use crate::prober::{first_flight, probe};
use crate::process::pause;

/// A FIN is answered with a FIN: no byte, and no reset.
fn hang_up(mut probe: TcpStream) {
    probe.shutdown(Shutdown::Write).unwrap();
    assert_eq!(probe.read(&mut [0]).unwrap(), 0);
}

#[test]
fn garbage_of_any_length_gets_silence_and_a_fin_gets_a_fin() {
    let bridge = Server::new(peers::greeter(), &[]);
    let lengths = (0..130).chain([999, 1000, 1001, 2047, 2048, 2049, 65_536, 30_000_000]);
    let probes: Vec<_> = lengths.map(|len| probe(&bridge, &payload(len))).collect();
    pause();
    assert!(probes.iter().all(is_held));
    probes.into_iter().for_each(hang_up);
}

#[test]
fn replay_gets_silence_even_after_kill_9() {
    let state = TempDir::new().unwrap();
    let bridge = Server::at(state.path(), peers::greeter());
    let (flight, unused) = (first_flight(&bridge), first_flight(&bridge));
    assert_eq!(probe(&bridge, &flight).read(&mut [0]).unwrap(), 1);
    drop(bridge);

    let bridge = Server::at(state.path(), peers::greeter());
    let mut probes = vec![probe(&bridge, &flight), probe(&bridge, &flight)];
    // The top bits of byte 63 do not change the Elligator point.
    let top_bits = [(63, 0x40), (63, 0x80)];
    // Every byte that a hello can reach, wherever this one ends, and the last.
    let offsets = (0..flight.len().min(320)).chain([flight.len() - 1]);
    for (at, mask) in offsets.map(|at| (at, 1)).chain(top_bits) {
        let mut altered = flight.clone();
        altered[at] ^= mask;
        probes.push(probe(&bridge, &altered));
    }
    assert_eq!(probe(&bridge, &unused).read(&mut [0]).unwrap(), 1);
    probes.push(probe(&bridge, &unused));
    pause();
    assert!(probes.iter().all(is_held));
    probes.into_iter().for_each(hang_up);
}

#[test]
fn recording_that_wins_the_race_never_reaches_the_upstream() {
    let (bridge, upstream) = Server::with_listener(&["shape=off"]);
    let mut probe = probe(&bridge, &first_flight(&bridge));
    probe.read_exact(&mut [0; 32]).unwrap();
    pause();
    peers::assert_never_dialled(&upstream);
}

#[test]
fn with_a_boundary_garbage_is_closed_at_exactly_that_byte() {
    let bridge = Server::new(peers::greeter(), &["close=boundary", "close-every=3000"]);
    let mut probe = probe(&bridge, &payload(2999));
    pause();
    assert!(is_held(&probe));
    probe.write_all(b"x").unwrap();
    assert_eq!(probe.read(&mut [0]).unwrap(), 0);

    let client = bridge.client();
    Greeted::at(client.address).finish(100_000);
}
