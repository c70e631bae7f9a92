//! The opening of `random` hides an inner handshake and delays it little.

use super::*;

type Flights = &'static [(Direction, usize)];

/// TLS 1.3 and then Tor's link handshake and first circuit, a flight at a time.
const TOR: Flights = &[
    (Up, 517),
    (Down, 1200),
    (Up, 115),
    (Down, 2150),
    (Up, 1072),
    (Down, 536),
];
/// OpenSSH with a post-quantum key exchange, up to the answer to its first authentication request.
const SSH: Flights = &[
    (Up, 41),
    (Down, 1150),
    (Up, 2750),
    (Down, 1640),
    (Up, 60),
    (Down, 44),
    (Up, 68),
    (Down, 52),
];

/// Plays the flights, each once the one before has arrived, and returns when the last did.
fn play(pair: &mut Pair, flights: Flights) -> Duration {
    for &(direction, len) in flights {
        let goal = pair.receiver(direction).received.len() + len;
        pair.send(direction, &pattern(len));
        while pair.receiver(direction).received.len() < goal {
            assert!(pair.step(ms(10_000)));
        }
    }
    pair.now()
}

fn pair_at(shape: &str, round_trip: u64, seed: u64) -> Pair {
    Pair::new(
        options(shape),
        options(shape),
        ms(round_trip / 2),
        seed,
        seed,
    )
}

/// With one seed the wires are identical, which is more than being distributed alike.
#[test]
fn opening_is_the_same_whether_the_application_is_silent_tls_or_ssh() {
    for (round_trip, seed) in [20, 100, 300]
        .into_iter()
        .flat_map(|rtt| (0..10).map(move |seed| (rtt, seed)))
    {
        let wire = |flights: Flights| {
            let mut pair = pair_at("", round_trip, seed);
            assert!(
                play(&mut pair, flights) < ms(2300),
                "the opening must outlast the handshake"
            );
            pair.run_until(ms(2300));
            (pair.client.writes, pair.bridge.writes)
        };
        let silent = wire(&[]);
        assert!(silent.0.len() > 25 && silent.1.len() > 25);
        assert!(
            wire(TOR) == silent && wire(SSH) == silent,
            "{round_trip} ms, seed {seed}"
        );
    }
}

#[test]
fn opening_adds_at_most_300_ms_to_the_inner_handshake() {
    for (name, flights) in [("Tor", TOR), ("SSH", SSH)] {
        let mut added = Vec::new();
        for round_trip in [20, 60, 150, 300] {
            let unshaped = play(&mut pair_at("shape=off", round_trip, 0), flights);
            added.extend((0..100).map(|seed| {
                play(
                    &mut pair_at("", round_trip, round_trip + 1000 * seed),
                    flights,
                ) - unshaped
            }));
        }
        added.sort();
        println!(
            "{name}: median {:?}, most {:?}",
            added[added.len() / 2],
            added[added.len() - 1]
        );
        assert!(added[added.len() - 1] <= ms(300));
    }
}

#[test]
fn opening_is_over_within_three_seconds() {
    for seed in 0..50 {
        let mut pair = pair_at("", 300, seed);
        pair.run_until(ms(3000));
        for side in [&mut pair.client, &mut pair.bridge] {
            assert_eq!(session(side).write_deadline(1), Some(Duration::ZERO));
        }
    }
}
