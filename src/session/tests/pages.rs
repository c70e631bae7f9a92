//! `pages` between real sessions.

use super::*;

/// Long after the opening.
const START: u64 = 20_000;

type Conduct = [(Vec<(Duration, usize)>, Option<Duration>); 2];

fn settled(delay: u64, seed: u64) -> Pair {
    let options = options("shape=pages");
    let mut pair = Pair::new(options.clone(), options, ms(delay), seed, seed);
    pair.run_until(ms(START));
    pair
}

fn conduct(pair: &Pair) -> Conduct {
    [&pair.client, &pair.bridge].map(|side| (side.writes.clone(), side.fin))
}

/// A request and a reply in two parts, after which both applications close at once.
fn fetch(pair: &mut Pair, request: usize, reply: usize) {
    pair.send(Up, &pattern(request));
    for at in [900, 1500] {
        pair.run_until(ms(START + at));
        pair.send(Down, &pattern(reply / 2));
    }
    pair.finish(Down);
    pair.finish(Up);
    pair.run_until(ms(START + 15_000));
}

#[test]
fn loads_of_one_class_give_the_same_wire_and_the_same_close() {
    for delay in [10, 400] {
        let wire = |request, reply| {
            let mut pair = settled(delay, 1);
            fetch(&mut pair, request, reply);
            assert_eq!(pair.bridge.received, pattern(request));
            assert_eq!(pair.client.received.len(), reply);
            assert!(pair.client.fin.is_some() && pair.bridge.fin.is_some());
            for side in [&mut pair.client, &mut pair.bridge] {
                assert_eq!(session(side).error(), None);
            }
            conduct(&pair)
        };
        assert!(wire(2000, 10) == wire(30_000, 250_000));
        assert!(wire(2000, 10) != wire(2000, 600_000));
    }
}

#[test]
fn close_does_not_cut_an_upload_short() {
    let wire = |request| {
        let mut pair = settled(50, 1);
        fetch(&mut pair, request, 0);
        assert_eq!(pair.bridge.received.len(), request);
        conduct(&pair)
    };
    assert!(wire(1_200_000) == wire(1_700_000));
}

#[test]
fn garbage_moves_both_sides_as_real_bytes_do() {
    let wire = |spoiled: Option<Direction>| {
        let mut pair = settled(40, 1);
        pair.meddle(Box::new(move |way, _, bytes| {
            if Some(way) == spoiled {
                bytes.fill(0x55);
            }
        }));
        let script = [
            (0, Up, 536),
            (500, Up, 9000),
            (1500, Down, 600_000),
            (9000, Up, 200_000),
        ];
        for (at, way, len) in script {
            pair.run_until(ms(START + at));
            pair.send(way, &pattern(len));
        }
        pair.run_until(ms(START + 100_000));
        for way in [Up, Down] {
            assert_eq!(pair.receiver(way).received.is_empty(), Some(way) == spoiled);
        }
        conduct(&pair)
    };
    let honest = wire(None);
    assert!(wire(Some(Up)) == honest && wire(Some(Down)) == honest);
}

#[test]
fn opening_starts_no_round_and_a_cell_then_passes_at_once() {
    for seed in 0..40 {
        let delay = [10, 50, 150, 400][seed as usize % 4];
        let mut pair = settled(delay, seed);
        let opening: usize = pair.bridge.writes.iter().map(|write| write.1).sum();
        assert!(opening < 100_000, "seed {seed}");
        pair.send(Up, &pattern(536));
        pair.run_until(ms(START + delay));
        assert_eq!(pair.bridge.received.len(), 536, "seed {seed}");
    }
}

#[test]
fn load_that_ends_the_opening_early_shows_no_more_than_its_class() {
    let loads = [
        (Up, [100_000, 400_000]),
        (Up, [25_000, 80_000]),
        (Down, [25_000, 400_000]),
    ];
    for (seed, (way, [one, other])) in (0..48).zip(loads.into_iter().cycle()) {
        let wire = |len| {
            let delay = [10, 50, 150, 400][seed as usize % 4];
            let options = options("shape=pages");
            let mut pair = Pair::new(options.clone(), options, ms(delay), seed, seed);
            pair.send(way, &pattern(len));
            pair.run_until(ms(60_000));
            assert_eq!(pair.receiver(way).received.len(), len, "seed {seed}");
            let conduct = conduct(&pair);
            // A bare call would be a second one, after a first that was taken for the script.
            let called_again = conduct[0].0.iter().any(|write| write.1 == 4200);
            assert!(!called_again, "seed {seed}");
            assert!(
                conduct
                    .iter()
                    .all(|side| side.0.last().unwrap().0 < ms(20_000)),
                "seed {seed}"
            );
            conduct
        };
        assert!(wire(one) == wire(other), "seed {seed}");
    }
}

#[test]
fn path_too_slow_for_the_opening_still_carries_data_and_falls_silent() {
    for seed in 0..12 {
        let mut pair = settled([900, 1500, 2500][seed as usize % 3], seed);
        fetch(&mut pair, 9000, 200_000);
        pair.run_until(ms(START + 40_000));
        assert_eq!(pair.bridge.received.len(), 9000, "seed {seed}");
        assert_eq!(pair.client.received.len(), 200_000, "seed {seed}");
        assert!(pair.client.fin.is_some() && pair.bridge.fin.is_some());
    }
}

#[test]
fn top_rate_counts_against_max_rate() {
    let outcome = |asked| {
        let mut pair = Pair::new(options(asked), options("max-rate=1M"), ms(10), 1, 1);
        pair.run_until(ms(START));
        session(&mut pair.client).error()
    };
    let refused = SessionError::ShapeRefused {
        max_rate: 1_000_000,
    };
    assert_eq!(outcome("shape=pages"), Some(refused));
    assert_eq!(outcome("shape=pages top-rate=990k"), None);
}
