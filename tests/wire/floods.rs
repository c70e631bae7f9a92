//! A bridge under more connections than it would like.

use std::io::Write;
use std::net::TcpStream;
use std::sync::Mutex;
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::Duration;

use crate::commands::Server;
use crate::peers::{self, Greeted, is_held, payload};
use crate::prober::{first_flight, probe};
use crate::process::{pause, under, until};

/// One flood at a time fits this process's own limit.
static FLOOD: Mutex<()> = Mutex::new(());

fn with_descriptors(limit: &str, options: &[&str]) -> Server {
    Server::custom(peers::greeter(), |command| {
        Server::start(under(&format!("prlimit --nofile={limit}"), &command).args(options))
    })
}

#[test]
fn ten_thousand_probes_are_all_held_while_clients_connect() {
    let _alone = FLOOD.lock();
    assert!(
        schlep::net::raise_descriptor_limit() >= 20_000,
        "this test needs `ulimit -Hn 20000`"
    );
    let bridge = with_descriptors("1024:20000", &[]);
    let before = bridge.process.descriptors();
    let probes: Vec<_> = (0..10_000)
        .map(|n| probe(&bridge, &payload(n % 200)))
        .collect();

    let client = bridge.client();
    (0..5).for_each(|_| Greeted::at(client.address).finish(10_000));
    assert!(probes.iter().all(is_held));
    assert!(
        bridge.process.output().lines().count() < 10,
        "probes must not fill the log"
    );
    drop(probes);
    until("the probes are closed", || {
        bridge.process.descriptors() <= before
    });
}

#[test]
fn flood_under_a_limit_of_256_drops_no_session_and_keeps_no_client_out() {
    let _alone = FLOOD.lock();
    schlep::net::raise_descriptor_limit();
    let bridge = with_descriptors("256", &[]);
    let client = bridge.client();
    let live: Vec<_> = (0..20).map(|_| Greeted::at(client.address)).collect();

    let probes: Vec<TcpStream> = std::thread::scope(|scope| {
        let flood = scope.spawn(|| {
            (0..3000)
                .map(|n| probe(&bridge, &payload(n % 2 * 500)))
                .collect()
        });
        while !flood.is_finished() {
            Greeted::at(client.address).finish(100);
        }
        flood.join().unwrap()
    });
    Greeted::at(client.address).finish(100);
    live.into_iter().for_each(|session| session.finish(10_000));

    // Age alone decided, though every other probe sent garbage.
    let held: Vec<bool> = probes.iter().map(is_held).collect();
    assert!(held.is_sorted() && !held[2700] && held[2950]);
}

#[test]
fn accept_loop_neither_ends_nor_spins_when_sessions_take_every_descriptor() {
    let mut bridge = with_descriptors("64", &["shape=off"]);
    let client = bridge.client();
    let first = Greeted::at(client.address);
    // Each takes one descriptor for a minute, since its handshake never finishes.
    let flights: Vec<_> = (0..70).map(|_| first_flight(&bridge)).collect();
    let callers: Vec<_> = flights
        .iter()
        .map(|flight| probe(&bridge, flight))
        .collect();
    bridge.process.wait_for("cannot accept");

    pause();
    let before = bridge.process.cpu().unwrap();
    std::thread::sleep(Duration::from_secs(2));
    assert!(
        bridge.process.cpu().unwrap() - before < 0.2,
        "a spinning loop would run for up to 2 s"
    );
    first.finish(100);
    drop(callers);
    Greeted::at(client.address).finish(100);
}

#[test]
fn peers_at_full_speed_do_not_starve_a_session() {
    let bridge = Server::new(peers::greeter(), &["shape=off"]);
    let client = bridge.client();
    let done = AtomicBool::new(false);
    std::thread::scope(|scope| {
        let blasts = [0, 1, 2, 3].map(|n| {
            let first = if n % 2 == 0 {
                first_flight(&bridge)
            } else {
                Vec::new()
            };
            let (mut probe, done) = (probe(&bridge, &first), &done);
            scope.spawn(move || {
                let garbage = vec![0; 1 << 20];
                (0..100_000)
                    .any(|_| probe.write_all(&garbage).is_ok() && done.load(Ordering::Relaxed))
            })
        });
        (0..10).for_each(|_| Greeted::at(client.address).finish(10_000));
        done.store(true, Ordering::Relaxed);
        assert!(
            blasts.into_iter().all(|blast| blast.join().unwrap()),
            "the sessions must finish first"
        );
    });
}
