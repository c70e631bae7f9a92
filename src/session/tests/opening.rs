//! A persona decides the first turns, hides an inner handshake, and delays a fetch little.

use std::collections::BTreeSet;

use super::*;
use crate::shape::persona::{Opened, Turns};
use crate::shape::{Persona, Rng, Schedule, Shape};
use rand::SeedableRng;

const PERSONAS: u64 = 40;
/// The flights of an inner protocol, up and down in turn.
const TLS: &[usize] = &[664, 4700, 260, 320];
const POST_QUANTUM_TLS: &[usize] = &[2100, 4700, 260, 320];
const OTHER: &[usize] = &[40, 90, 200, 30];

/// Plays the flights, each `think` after the one before has arrived, and returns when the last did.
fn play(pair: &mut Pair, flights: &[usize], think: Duration) -> Duration {
    for (&len, direction) in flights.iter().zip([Up, Down].into_iter().cycle()) {
        let goal = pair.receiver(direction).received.len() + len;
        pair.run_until(pair.now() + think);
        pair.send(direction, &pattern(len));
        while pair.receiver(direction).received.len() < goal {
            assert!(pair.step(ms(30_000)));
        }
    }
    pair.now()
}

fn pair_at(words: &str, round_trip: u64, seed: u64) -> Pair {
    Pair::new(
        options(words),
        options(words),
        ms(round_trip / 2),
        seed,
        seed,
    )
}

/// The size of each turn on the wire.
fn turns(pair: &Pair) -> Vec<usize> {
    let of = |side: &Side, way| {
        side.writes
            .iter()
            .map(move |w| (w.0, way, w.1))
            .collect::<Vec<_>>()
    };
    let mut writes = [of(&pair.client, 0), of(&pair.bridge, 1)].concat();
    writes.sort();
    let turns = writes.chunk_by(|a, b| a.1 == b.1);
    turns
        .map(|turn| turn.iter().map(|write| write.2).sum())
        .collect()
}

fn follows(pair: &Pair, persona: &Persona, options: usize) -> bool {
    let mut turns = turns(pair);
    turns[0] -= options;
    let mut flights = persona.flights().iter().zip(&turns);
    turns.len() == persona.flights().len()
        && flights.all(|(flight, size)| (flight.size.into()..=flight.most()).contains(size))
}

#[test]
fn each_shape_with_a_persona_takes_the_turns_of_its_cert() {
    for (seed, words) in
        (0..PERSONAS).zip(["", "shape=adaptive", "shape=pages"].into_iter().cycle())
    {
        // The client names no shape, and changes to the bridge's on the way.
        let mut pair = Pair::new(options(""), options(words), ms(seed * 10 + 1), seed, seed);
        open(&mut pair);
        // What follows the script at once is the shape's own.
        let persona = pair.cert().persona();
        let downs = persona.flights().iter().skip(1).step_by(2);
        pair.bridge
            .writes
            .truncate(downs.map(|flight| 1 + usize::from(flight.head > 0)).sum());
        assert!(follows(&pair, &persona, 0), "{seed}");
    }
}

#[test]
fn bridge_follows_the_persona_that_the_client_names() {
    let named = Persona::derive(&[7; 32]);
    let word = format!("persona={named}");
    let other = format!("persona={}", Persona::derive(&[8; 32]));
    for (client, bridge) in [(&*word, &*word), (&word, ""), (&word, &other), ("", &word)] {
        let mut pair = Pair::new(options(client), options(bridge), ms(10), 1, 1);
        open(&mut pair);
        let persona = options(client).persona.unwrap_or(pair.cert().persona());
        assert!(follows(&pair, &persona, client.len()));
    }
}

/// With one seed the wires are identical, which is more than being distributed alike.
#[test]
fn wire_is_the_same_for_silence_tls_another_protocol_and_slow_applications() {
    for (seed, round_trip) in (0..PERSONAS).zip([20, 100, 400, 800].into_iter().cycle()) {
        let wire = |flights, think| {
            let mut pair = pair_at("", round_trip, seed);
            play(&mut pair, flights, ms(think));
            open(&mut pair);
            pair.run_until(pair.now() + ms(1000));
            (pair.client.writes, pair.bridge.writes)
        };
        let silent = wire(&[], 0);
        assert!(wire(TLS, 0) == silent && wire(OTHER, 0) == silent, "{seed}");
        assert!(wire(TLS, 20) == silent, "{seed}");
        // A long first message shows as one longer flight, whatever its length and whatever follows.
        let long = wire(POST_QUANTUM_TLS, 0);
        let others = long.0.iter().zip(&silent.0).filter(|(a, b)| a != b);
        assert!(
            others.count() <= 1 && long.0.len() == silent.0.len() && long.1 == silent.1,
            "{seed}"
        );
        assert!([&long, &silent].contains(&&wire(&[1500, 50], 0)), "{seed}");
    }
}

/// Unshaped, like obfs4, a fetch takes two round trips.
#[test]
fn first_fetch_takes_at_most_four_round_trips_and_a_fifth_of_a_second() {
    for (seed, round_trip) in (0..3 * PERSONAS).zip([0, 40, 300].into_iter().cycle()) {
        let mut pair = pair_at("prefix=persona", round_trip, seed);
        let took = play(&mut pair, &[[500, 2100][seed as usize % 2], 100_000], ms(0));
        assert!(took <= ms(4 * round_trip + 200), "{seed}: {took:?}");
    }
}

/// Unshaped, it takes three round trips.
#[test]
fn first_fetch_inside_tls_takes_at_most_six_round_trips_and_600_ms() {
    for (seed, round_trip) in (0..3 * PERSONAS).zip([0, 40, 300].into_iter().cycle()) {
        let mut pair = pair_at("", round_trip, seed);
        let took = play(&mut pair, &[&TLS[..3], &[100_000]].concat(), ms(0));
        assert!(took <= ms(6 * round_trip + 600), "{seed}: {took:?}");
    }
}

#[test]
fn backlog_on_either_side_ends_both_openings() {
    for (seed, direction) in (0..PERSONAS).zip([Up, Down].into_iter().cycle()) {
        let mut pair = pair_at("", 100, seed);
        while !pair.is_established() {
            assert!(pair.step(ms(500)));
        }
        let sent = pair.now();
        pair.send(direction, &pattern(30_000));
        pair.run_until(sent + ms(50));
        assert_eq!(pair.receiver(direction).received.len(), 30_000);
        assert!(!session(&mut pair.client).is_opening() && !session(&mut pair.bridge).is_opening());
        let last = pair.sender(direction).writes.last().copied().unwrap();
        assert!(last.0 == sent && last.1 > 30_000, "one write: {last:?}");
    }
}

#[test]
fn turn_without_an_answer_goes_on_after_a_time_out_and_a_second_ends_the_script() {
    let mut seen = BTreeSet::new();
    for (seed, lost) in (0..10).zip([Up, Down].into_iter().cycle()) {
        let mut pair = pair_at("", 20, seed);
        pair.meddle(Box::new(move |way, offset, bytes| {
            if way == lost && (offset > 0 || way == Down) {
                bytes.clear();
            }
        }));
        pair.run_until(ms(6100));
        let waiting = pair.receiver(lost);
        assert!(!session(waiting).is_opening());
        let times: BTreeSet<_> = waiting.writes.iter().map(|write| write.0).collect();
        let times: Vec<_> = times.into_iter().take(3).collect();
        let mut gaps = times.windows(2).map(|pair| pair[1] - pair[0]);
        assert!(gaps.all(|gap| (ms(1300)..ms(3000)).contains(&gap) && seen.insert(gap)));
    }
    assert!(seen.len() >= 15 && seen.last() > Some(&ms(2400)) && seen.first() < Some(&ms(1900)));
}

#[test]
fn peer_with_a_quiet_schedule_of_its_own_is_served_after_two_time_outs_at_most() {
    for (seed, direction) in (0..PERSONAS).zip([Up, Down].into_iter().cycle()) {
        let mut pair = pair_at("", 20, seed);
        pair.run_until(ms(if direction == Up { 0 } else { 10 }));
        let quiet = Shape::Off.schedule(direction, &[0; 32], ms(0), Rng::seed_from_u64(0));
        session(pair.sender(direction)).set_schedule(quiet);
        let took = play(&mut pair, &[100; 8], ms(0));
        assert!(took < ms(6500), "{seed}: {took:?}");
    }
}

#[test]
fn flight_that_arrives_in_pieces_is_answered_once_and_when_whole() {
    for seed in 0..10 {
        let mut pair = pair_at("", 20, seed);
        let held = Rc::new(RefCell::new(Vec::new()));
        let hold = held.clone();
        pair.meddle(Box::new(move |way, _, bytes| {
            if way == Down {
                hold.borrow_mut().append(bytes);
            }
        }));
        pair.run_until(ms(200));
        let least = usize::from(pair.cert().persona().flights()[1].size);
        for (at, byte) in held.take().chunks_mut(1).enumerate() {
            let client = session(&mut pair.client);
            assert_eq!(client.write_deadline(0) < Some(ms(400)), at >= least);
            client.receive(ms(200), byte, &mut Vec::new());
        }
    }
}

#[test]
fn stretched_flight_is_answered_only_when_its_tail_has_come() {
    for seed in 0..20 {
        let persona = Persona::derive(&[seed; 32]);
        let turns = Turns::new(&persona, Down, ms(0), &mut Rng::seed_from_u64(0));
        let then = Shape::Off.schedule(Down, &[0; 32], ms(0), Rng::seed_from_u64(0));
        let mut bridge = Opened::new(Some(turns), then, ms(0));
        for [up, down] in persona.flights().as_chunks().0 {
            let (size, tail) = (
                usize::from(up.size + up.stretch),
                usize::from(up.stretch / 2),
            );
            bridge.hear(ms(0), size - tail);
            assert!(tail < 200 || bridge.deadline(0) > Some(ms(400)), "{seed}");
            bridge.hear(ms(0), tail);
            assert!(bridge.deadline(0) < Some(ms(400)), "{seed}");
            for _ in 0..=down.head.min(1) {
                bridge.next_write(ms(0), 0);
            }
        }
    }
}

#[test]
fn hello_has_a_drawn_length_within_the_first_flight() {
    for words in [
        "",
        "shape=adaptive",
        "shape=constant",
        "shape=constant size=200",
        "shape=off",
    ] {
        let ends = (0..40).map(|seed| {
            let mut pair = Pair::new(options(words), options(words), ms(10), 2, seed);
            let end = hello_end(&mut pair);
            assert!(end <= pair.client.writes[0].1);
            end
        });
        assert!(ends.collect::<BTreeSet<_>>().len() > 20, "{words}");
    }
}
