//! The tunnel against a bad network, a restart, a move and a prober.

use std::collections::HashSet;
use std::sync::Arc;

use std::thread;
use std::time::Duration;

use rand::{Rng, SeedableRng};
use tempfile::TempDir;

use crate::datagrams::{echo, exchange, receive, sender};
use crate::ends::{self, ANY};
use crate::nat::Nat;
use crate::peers::free_address;
use crate::process::{pause, until};

const SHAPES: [&str; 4] = [
    "shape=random",
    "shape=off",
    "shape=adaptive",
    "shape=constant size=1300 interval=5ms",
];

fn each_shape(test: impl Fn(&str) + Sync) {
    thread::scope(|scope| {
        SHAPES
            .iter()
            .for_each(|shape| drop(scope.spawn(|| test(shape))))
    });
}

#[test]
fn each_sender_gets_its_own_replies_once_through_a_rough_relay() {
    each_shape(|shape| {
        let state = TempDir::new().unwrap();
        let bridge = ends::bridge(ANY, echo(), state.path(), &format!("{shape} mtu=1300"));
        let relay = Nat::start(bridge.address(), true);
        let client = ends::client(&bridge.line_to(relay.address));
        let senders = [(); 3].map(|()| sender(client.address));
        let ports = senders.each_ref().map(|socket| exchange(socket, b""));
        assert_eq!(HashSet::from(ports).len(), 3);

        let mut seen = HashSet::new();
        for number in 0..40_u8 {
            for (socket, who) in senders.iter().zip(0..) {
                socket.send(&[who, number].repeat(600)).unwrap();
            }
            thread::sleep(Duration::from_millis(30));
        }
        until(&format!("{shape} has delivered over half"), || {
            for ((socket, port), who) in senders.iter().zip(ports).zip(0..) {
                for reply in std::iter::from_fn(|| receive(socket)).filter(|reply| reply.len() > 2)
                {
                    assert_eq!(reply, [&[who, reply[1]].repeat(600)[..], &port].concat());
                    assert!(seen.insert((who, reply[1])), "{shape}: delivered twice");
                }
            }
            seen.len() > 60
        });
        let sizes = || -> Vec<_> {
            let mut wire = relay.state();
            let both = [std::mem::take(&mut wire.up), std::mem::take(&mut wire.down)];
            both.iter().flatten().map(Vec::len).collect()
        };
        let so_far: HashSet<_> = sizes().into_iter().collect();
        assert!(so_far.iter().all(|size| *size <= 1300));
        assert_eq!(so_far.len() == 1, shape.starts_with("shape=constant"));
        if shape == "shape=adaptive" {
            until("the opening is over, and every datagram is full", || {
                (1..=10).for_each(|n| _ = exchange(&senders[0], &vec![0xff; n * 100]));
                sizes().iter().all(|size| *size == 1300)
            });
        }
    });
}

#[test]
fn client_recovers_when_the_bridge_restarts() {
    each_shape(|shape| {
        let (state, upstream) = (TempDir::new().unwrap(), echo());
        let address = free_address().to_string();
        let bridge = ends::bridge(&address, upstream, state.path(), shape);
        let client = ends::client(&bridge.line);
        let socket = sender(client.address);
        exchange(&socket, b"before");
        drop(bridge);
        let _bridge = ends::bridge(&address, upstream, state.path(), shape);
        exchange(&socket, b"after");
    });
}

#[test]
fn upstream_sees_the_same_port_after_the_client_moves() {
    each_shape(|shape| {
        let state = TempDir::new().unwrap();
        let bridge = ends::bridge(ANY, echo(), state.path(), shape);
        let relay = Nat::start(bridge.address(), false);
        let client = ends::client(&bridge.line_to(relay.address));
        let socket = sender(client.address);
        let port = exchange(&socket, b"before");
        relay.state().mappings.clear();
        assert_eq!(exchange(&socket, b"after"), port);
        bridge.reaches("handshakes_total{outcome=\"established\"}", |count| {
            count > 1
        });
        assert_eq!(bridge.metric("sessions"), 1);
    });
}

#[test]
fn recording_gets_silence_before_and_after_kill() {
    let (state, upstream) = (TempDir::new().unwrap(), echo());
    let mut bridge = ends::bridge(ANY, upstream, state.path(), "shape=off");
    let relay = Nat::start(bridge.address(), false);
    let client = ends::client(&bridge.line_to(relay.address));
    exchange(&sender(client.address), b"hello");
    drop(client);
    let recording = relay.state().up.clone();
    for restart in [false, true] {
        if restart {
            drop(bridge);
            bridge = ends::bridge(ANY, upstream, state.path(), "shape=off");
        }
        let (prober, delivered) = (
            sender(bridge.address()),
            bridge.metric("payload_bytes_total{direction=\"received\"}"),
        );
        for datagram in &recording {
            prober.send(datagram).unwrap();
        }
        bridge.reaches("handshakes_total{outcome=\"replay\"}", |count| count > 0);
        assert_eq!([(); 4].map(|()| receive(&prober)), [None, None, None, None]);
        assert_eq!(
            bridge.metric("payload_bytes_total{direction=\"received\"}"),
            delivered
        );
    }
}

#[test]
fn flood_of_garbage_gets_silence_and_stops_no_client() {
    let state = TempDir::new().unwrap();
    let bridge = ends::bridge(ANY, echo(), state.path(), "");
    let live = ends::client(&bridge.line);
    let socket = sender(live.address);
    exchange(&socket, b"before");

    let probers = [(); 32].map(|()| sender(bridge.address()));
    // The flood lasts as long as this does.
    let going = Arc::new(());
    let wanted = Arc::downgrade(&going);
    let flood = thread::spawn(move || {
        let (mut rng, mut bytes) = (rand_chacha::ChaCha20Rng::seed_from_u64(1), [0; 1500]);
        for len in (0..1500).cycle().take_while(|_| wanted.strong_count() > 0) {
            rng.fill_bytes(&mut bytes);
            probers
                .iter()
                .for_each(|prober| drop(prober.send(&bytes[..len])));
            thread::sleep(Duration::from_micros(800));
        }
        probers
    });
    bridge.reaches("handshakes_total{outcome=\"garbage\"}", |count| {
        count > 1000
    });
    (0..50).for_each(|number| _ = exchange(&socket, &[number]));
    let newcomer = ends::client(&bridge.line);
    exchange(&sender(newcomer.address), b"new");
    assert!(!flood.is_finished());
    drop(going);
    let probers = flood.join().unwrap();
    pause();
    for prober in probers {
        prober.set_nonblocking(true).unwrap();
        assert_eq!(receive(&prober), None);
    }
}
