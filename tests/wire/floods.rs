//! A bridge under more connections than it would like.

use std::io::Write;
use std::net::TcpStream;
use std::sync::Mutex;
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::Duration;

use tempfile::TempDir;

use crate::peers::{self, Greeted, payload};
use crate::process::eventually;
use crate::tunnel::{Bridge, descriptors, is_held, pause};

/// One flood at a time fits this process's own limit.
static FLOOD: Mutex<()> = Mutex::new(());

#[test]
fn ten_thousand_probes_are_all_held_while_clients_connect() {
    let _alone = FLOOD.lock();
    assert!(
        schlep::net::raise_descriptor_limit() >= 20_000,
        "this test needs `ulimit -Hn 20000`"
    );
    let state = TempDir::new().unwrap();
    let bridge = Bridge::under(
        &["--nofile=1024:20000"],
        state.path(),
        peers::greeter(),
        &[],
    );
    let before = descriptors(&bridge.process);
    let probes: Vec<_> = (0..10_000)
        .map(|n| bridge.probe(&payload(n % 200)))
        .collect();

    let (_client, entrance) = bridge.client();
    (0..5).for_each(|_| Greeted::at(entrance).finish(10_000));
    assert!(probes.iter().all(is_held));
    assert!(
        bridge.process.output().lines().count() < 10,
        "probes must not fill the log"
    );
    drop(probes);
    assert!(eventually(|| (descriptors(&bridge.process) <= before).then_some(())).is_some());
}

/// The clock ticks for which the bridge has run.
fn activity(bridge: &Bridge) -> u64 {
    let stat =
        std::fs::read_to_string(format!("/proc/{}/stat", bridge.process.child.id())).unwrap();
    stat.split(' ')
        .skip(13)
        .take(2)
        .map(|ticks| ticks.parse::<u64>().unwrap())
        .sum()
}

#[test]
fn flood_under_a_limit_of_256_drops_no_session_and_keeps_no_client_out() {
    let _alone = FLOOD.lock();
    schlep::net::raise_descriptor_limit();
    let state = TempDir::new().unwrap();
    let bridge = Bridge::under(&["--nofile=256"], state.path(), peers::greeter(), &[]);
    let (_client, entrance) = bridge.client();
    let live: Vec<_> = (0..20).map(|_| Greeted::at(entrance)).collect();

    let probes: Vec<TcpStream> = std::thread::scope(|scope| {
        let flood = scope.spawn(|| {
            (0..3000)
                .map(|n| bridge.probe(&payload(n % 2 * 500)))
                .collect()
        });
        while !flood.is_finished() {
            Greeted::at(entrance).finish(100);
        }
        flood.join().unwrap()
    });
    Greeted::at(entrance).finish(100);
    live.into_iter().for_each(|session| session.finish(10_000));

    // Age alone decided, though every other probe sent garbage.
    let held: Vec<bool> = probes.iter().map(is_held).collect();
    assert!(held.is_sorted() && !held[2700] && held[2950]);
}

#[test]
fn accept_loop_neither_ends_nor_spins_when_sessions_take_every_descriptor() {
    let state = TempDir::new().unwrap();
    let bridge = Bridge::under(
        &["--nofile=64"],
        state.path(),
        peers::greeter(),
        &["shape=off"],
    );
    let (_client, entrance) = bridge.client();
    let first = Greeted::at(entrance);
    // Each takes one descriptor for a minute, since its handshake never finishes.
    let flights: Vec<_> = (0..70).map(|_| bridge.first_flight()).collect();
    let callers: Vec<_> = flights.iter().map(|flight| bridge.probe(flight)).collect();
    assert!(
        eventually(|| bridge
            .process
            .output()
            .contains("cannot accept")
            .then_some(()))
        .is_some()
    );

    pause();
    let before = activity(&bridge);
    std::thread::sleep(Duration::from_secs(2));
    assert!(
        activity(&bridge) - before < 20,
        "a spinning loop would run for up to 200 ticks"
    );
    first.finish(100);
    drop(callers);
    Greeted::at(entrance).finish(100);
}

#[test]
fn peers_at_full_speed_do_not_starve_a_session() {
    let state = TempDir::new().unwrap();
    let bridge = Bridge::start(state.path(), peers::greeter(), &["shape=off"]);
    let (_client, entrance) = bridge.client();
    let done = AtomicBool::new(false);
    std::thread::scope(|scope| {
        let blasts = [0, 1, 2, 3].map(|n| {
            let first = if n % 2 == 0 {
                bridge.first_flight()
            } else {
                Vec::new()
            };
            let (mut probe, done) = (bridge.probe(&first), &done);
            scope.spawn(move || {
                let garbage = vec![0; 1 << 20];
                (0..100_000)
                    .any(|_| probe.write_all(&garbage).is_ok() && done.load(Ordering::Relaxed))
            })
        });
        (0..10).for_each(|_| Greeted::at(entrance).finish(10_000));
        done.store(true, Ordering::Relaxed);
        assert!(
            blasts.into_iter().all(|blast| blast.join().unwrap()),
            "the sessions must finish first"
        );
    });
}
