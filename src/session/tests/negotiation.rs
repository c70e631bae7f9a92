//! Who gets which shape, and who gets an answer at all.

use rand::SeedableRng;

use super::*;
use crate::handshake::{CLOCK_TOLERANCE, Identity};
use crate::options::ClientOptions;
use crate::session::sim::UNIX_TIME;
use crate::shape::Rng;

fn run(client: &str, bridge: &str) -> Pair {
    let mut pair = Pair::new(options(client), options(bridge), ms(10), 1, 1);
    pair.send(Up, b"secret");
    pair.run_until(ms(5000));
    pair
}

fn last_sizes(pair: &Pair) -> [Vec<usize>; 2] {
    [&pair.client, &pair.bridge].map(|side| {
        let mut sizes: Vec<_> = side
            .writes
            .iter()
            .rev()
            .take(20)
            .map(|write| write.1)
            .collect();
        sizes.dedup();
        sizes
    })
}

#[test]
fn client_gets_the_shape_that_it_asks_for_in_both_directions() {
    let pair = run("shape=constant up-size=300 down-size=700", "shape=adaptive");
    assert_eq!(last_sizes(&pair), [[300], [700]]);
    assert_eq!(pair.bridge.received, b"secret");
}

#[test]
fn client_that_names_no_shape_follows_the_bridge_but_never_to_off() {
    assert_eq!(
        last_sizes(&run("", "shape=constant size=400")),
        [[400], [400]]
    );
    let pair = run("", "shape=off");
    assert!(
        pair.bridge
            .writes
            .iter()
            .map(|write| write.1)
            .sum::<usize>()
            > 5000
    );
    assert_eq!(pair.bridge.received, b"secret");
}

#[test]
fn shape_above_max_rate_is_refused_and_carries_nothing() {
    assert_eq!(
        run("shape=constant size=934 interval=10ms", "max-rate=100k")
            .bridge
            .received,
        b"secret"
    );
    let mut pair = run(
        "shape=constant down-size=935 up-size=100 interval=10ms",
        "max-rate=100k",
    );
    assert_eq!(
        session(&mut pair.client).error(),
        Some(SessionError::ShapeRefused { max_rate: 100_000 })
    );
    assert!(pair.bridge.received.is_empty() && !session(&mut pair.bridge).is_established());
    assert!(pair.client.fin.is_some() && pair.bridge.fin.is_some());
}

#[test]
fn tiny_writes_are_charged_their_headers() {
    let mut pair = run("shape=constant size=1 interval=1ms", "max-rate=60k");
    assert_eq!(
        session(&mut pair.client).error(),
        Some(SessionError::ShapeRefused { max_rate: 60_000 })
    );
}

#[test]
fn bridge_grants_its_own_shape_whatever_its_max_rate() {
    let shape = "shape=constant size=1000 interval=10ms";
    assert_eq!(
        run(shape, &format!("{shape} max-rate=1k")).bridge.received,
        b"secret"
    );
}

#[test]
fn bridge_cannot_make_a_client_exceed_its_max_rate() {
    let mut pair = run("max-rate=100k", "shape=constant size=60000 interval=10ms");
    assert_eq!(
        session(&mut pair.client).error(),
        Some(SessionError::ShapeImposed)
    );
    assert!(pair.client.writes.iter().all(|write| write.1 < 2000));
    assert!(pair.bridge.received.is_empty() && pair.bridge.fin.is_some());
}

#[test]
fn bridge_is_established_without_any_application_data() {
    let mut pair = pair("shape=off", 1);
    pair.run_until(ms(29));
    assert!(!session(&mut pair.bridge).is_established());
    pair.run_until(ms(30));
    assert!(session(&mut pair.bridge).is_established());
}

#[test]
fn screening_needs_one_of_the_certs_and_a_plausible_clock() {
    let identities = [1, 2, 3].map(|n| Identity::from_bytes(&[n; 64]));
    let options = ClientOptions {
        wire: options("shape=off"),
        ..ClientOptions::new(identities[1].cert().clone())
    };
    let mut flight = Vec::new();
    Session::client(&options, UNIX_TIME, Rng::seed_from_u64(1)).write(ms(0), &[], &mut flight);

    let Screening::Caller(caller) = screen(&identities, &flight, UNIX_TIME) else {
        panic!()
    };
    assert!(caller.consumed() <= 330);
    for len in 0..caller.consumed() {
        let screening = screen(&identities, &flight[..len], UNIX_TIME);
        assert!(
            matches!(screening, Screening::NeedMore(more) if more > len && more <= caller.consumed())
        );
    }
    assert!(matches!(
        screen(&identities[..1], &flight, UNIX_TIME),
        Screening::Garbage
    ));
    assert!(matches!(
        screen(&identities, &flight, UNIX_TIME + CLOCK_TOLERANCE + 1),
        Screening::Stale(_)
    ));
}

/// The rules of Wu et al. by which a first packet escapes the Great Firewall's test for randomness.
fn exemptions(packet: &[u8]) -> [bool; 5] {
    let printable = |byte: &u8| (0x20..=0x7e).contains(byte);
    let ones =
        packet.iter().map(|byte| byte.count_ones()).sum::<u32>() as f64 / packet.len() as f64;
    [
        ones <= 3.4,
        ones >= 4.6,
        packet
            .first_chunk::<6>()
            .is_some_and(|start| start.iter().all(printable)),
        2 * packet.iter().filter(|byte| printable(byte)).count() > packet.len(),
        packet
            .split(|byte| !printable(byte))
            .any(|run| run.len() > 20),
    ]
}

#[test]
fn persona_prefix_is_always_exempt_and_no_rule_finds_half_of_the_bridges() {
    let mut found = [0; 7];
    for bridge in 0..300 {
        let words = ["", "shape=constant size=32", "shape=off"];
        for (seed, words) in (0..).zip(words).take(if bridge < 30 { 3 } else { 1 }) {
            let client = options(&format!("{words} prefix=persona"));
            let mut pair = Pair::new(client, options(""), ms(10), bridge, 3 * bridge + seed);
            let writes = tap(&mut pair, Up);
            pair.run_until(ms(if bridge < 10 { 3000 } else { 0 }));
            assert!(bridge >= 10 || pair.is_established());
            let first = writes.borrow()[0].clone();
            assert!(exemptions(&first).contains(&true), "{bridge}: {first:?}");
            if words.is_empty() {
                let has_word = first[..first.len().min(32)]
                    .windows(6)
                    .any(|six| exemptions(six)[2]);
                let hits = exemptions(&first)
                    .into_iter()
                    .chain([has_word, first.len() <= 32]);
                hits.zip(&mut found)
                    .for_each(|(hit, count)| *count += usize::from(hit));
            }
        }
    }
    assert!(
        found.iter().all(|count| (20..150).contains(count)),
        "{found:?}"
    );
}

#[test]
fn printable_prefix_fills_the_first_packet_and_is_no_fixed_string() {
    let mut prefixes = std::collections::HashSet::new();
    for seed in 0..500 {
        let mut pair = Pair::new(options("prefix=printable"), options(""), ms(10), 1, seed);
        let writes = tap(&mut pair, Up);
        pair.run_until(ms(if seed < 5 { 300 } else { 0 }));
        let prefix = writes.borrow()[0][..6].to_vec();
        assert!(prefix.iter().all(|byte| (0x20..=0x7e).contains(byte)));
        assert!(prefixes.insert(prefix));
        assert!(seed >= 5 || session(&mut pair.bridge).is_established());
    }
}

#[test]
fn refusal_arrives_in_every_shape_and_draws_little_padding() {
    let others = [
        "shape=constant",
        "shape=constant size=1 interval=1ms",
        "shape=adaptive",
        "shape=pages",
    ];
    for (seed, bridge) in (0..).zip(others.into_iter().chain([""; 100])) {
        let greedy = options("shape=constant size=1000 interval=1ms");
        let bridge = options(&format!("{bridge} max-rate=1k"));
        let mut pair = Pair::new(greedy, bridge, ms(10), seed, seed);
        while session(&mut pair.client).error().is_none() {
            assert!(pair.step(ms(30_000)));
        }
        let refused = SessionError::ShapeRefused { max_rate: 1000 };
        assert_eq!(session(&mut pair.client).error(), Some(refused), "{seed}");

        // From here on the client neither answers nor closes.
        let mut sent: usize = pair.bridge.writes.iter().map(|write| write.1).sum();
        let bridge = session(&mut pair.bridge);
        while let Some(now) = bridge.write_deadline(0).filter(|due| *due < ms(20_000)) {
            let mut wire = Vec::new();
            bridge.write(now, &[], &mut wire);
            sent += wire.len();
        }
        assert!(sent < 20_000, "{seed}: {sent}");
    }
}
