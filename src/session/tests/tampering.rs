//! A failed record must look exactly like padding.

use std::collections::BTreeMap;
use std::hash::{DefaultHasher, Hash, Hasher};

use super::*;
use crate::fep::stream::Sender;

/// Everything that the receiver did and planned.
#[derive(PartialEq, Debug)]
struct Conduct {
    steps: Vec<u64>,
    received: Vec<u8>,
    fin: Option<Duration>,
}

type Watch<'a> = &'a mut dyn FnMut(usize, &Session);

fn instant(shape: &str) -> Pair {
    Pair::new(options(shape), options(shape), Duration::ZERO, 1, 1)
}

/// Runs one script, with `alter` on the bytes that flow in `direction`. `watch` sees the receiver
/// before each byte from `start` on, if it is given.
fn run(
    (shape, start): (&str, usize),
    direction: Direction,
    mut alter: impl FnMut(usize, &mut [u8]) + 'static,
    mut watch: Option<Watch>,
) -> Conduct {
    let mut pair = instant(shape);
    let diverted = Rc::new(RefCell::new(Vec::new()));
    let reply = Rc::new(RefCell::new(DefaultHasher::new()));
    let mut offset = start;
    let (queue, hasher) = (diverted.clone(), reply.clone());
    pair.meddle(Box::new(move |way, offset, bytes| {
        if way == direction {
            alter(offset, bytes);
            queue
                .borrow_mut()
                .extend(bytes.drain(start.saturating_sub(offset).min(bytes.len())..));
        } else {
            bytes.hash(&mut *hasher.borrow_mut());
        }
    }));

    let mut steps = Vec::new();
    let back = if direction == Up { Down } else { Up };
    let end = if shape == "shape=random" { 900 } else { 600 };
    for (until, stage) in [(120, 0), (170, 1), (220, 2), (end, 3)] {
        while pair.step(ms(until)) {
            let now = pair.now();
            let side = pair.receiver(direction);
            let Some(session) = &mut side.session else {
                continue;
            };
            let mut bytes = diverted.take();
            for piece in bytes.chunks_mut(if watch.is_some() { 1 } else { usize::MAX }) {
                watch.iter_mut().for_each(|watch| watch(offset, session));
                session.receive(now, piece, &mut side.received);
                offset += piece.len();
            }
            let mut step = reply.borrow().clone();
            (
                now,
                &side.writes,
                session.write_deadline(0),
                session.timer_deadline(),
            )
                .hash(&mut step);
            format!(
                "{:?}",
                (session.wire(), session.incoming(), session.error())
            )
            .hash(&mut step);
            steps.push(step.finish());
        }
        pair.run_until(ms(until));
        match stage {
            0 | 1 => [direction, back]
                .into_iter()
                .for_each(|way| pair.send(way, &pattern(90))),
            _ => [direction, back]
                .into_iter()
                .for_each(|way| pair.finish(way)),
        }
    }
    // The application goes away, and every timer runs out.
    let side = pair.receiver(direction);
    if let Some(session) = &mut side.session {
        session.orphan(ms(end));
        while let Some(deadline) = session.timer_deadline() {
            session.handle_timers(deadline);
            steps.extend([deadline.as_micros() as u64, session.wire() as u64]);
        }
    }
    Conduct {
        steps,
        received: std::mem::take(&mut side.received),
        fin: side.fin,
    }
}

/// The run in which the peer sends nothing but padding from `start` on.
fn padded_from(
    shape: (&str, usize),
    direction: Direction,
    start: usize,
    mut peer: Sender,
) -> Conduct {
    let alter = move |offset: usize, bytes: &mut [u8]| {
        let skip = start.saturating_sub(offset).min(bytes.len());
        let mut padding = Vec::new();
        peer.send(&[], bytes.len() - skip, false, &mut padding);
        bytes[skip..].copy_from_slice(&padding);
    };
    run(shape, direction, alter, None)
}

fn flipped_bit_looks_like_padding(shape: &str, direction: Direction, stride: usize) {
    let name = shape;
    let start = match direction {
        Up => hello_end(&mut instant(name)),
        Down => 0,
    };
    let shape = (name, start);
    let (mut records, mut end) = (BTreeMap::new(), 0);
    let mut watch = |offset, session: &Session| {
        records.extend(session.inbox.impersonate().map(|peer| (offset, peer)));
        end = offset;
    };
    let honest = run(shape, direction, |_, _| {}, Some(&mut watch));
    assert!(
        honest.received.len() == 180 && honest.fin.is_some(),
        "the script must run to its end"
    );

    let controls: BTreeMap<_, _> = records
        .into_iter()
        .map(|(start, peer)| (start, padded_from(shape, direction, start, peer)))
        .collect();
    assert!(
        controls
            .values()
            .filter(|control| **control != honest)
            .count()
            >= 4
    );
    for at in (0..=end).step_by(stride) {
        let flipped = run(
            shape,
            direction,
            move |offset, bytes| flip(offset, bytes, at),
            None,
        );
        match controls.range(..=at).next_back() {
            Some((_, control)) => assert!(flipped == *control, "{name}, {direction:?}, byte {at}"),
            // In the bridge's salt.
            None if direction == Down => assert!(Some(&flipped) == controls.values().next()),
            // In the opening or the hello, the bridge never even starts a session.
            None => assert!(
                flipped.steps.is_empty() && flipped.fin.is_none(),
                "byte {at}"
            ),
        }
    }
}

const SLOW: &str = "shape=constant size=350 interval=30ms";

#[test]
fn flipped_bit_at_each_offset_looks_like_padding_to_the_bridge() {
    flipped_bit_looks_like_padding("shape=off", Up, 1);
    flipped_bit_looks_like_padding(SLOW, Up, 1);
}

#[test]
fn flipped_bit_at_each_offset_looks_like_padding_to_the_client() {
    flipped_bit_looks_like_padding("shape=off", Down, 1);
    flipped_bit_looks_like_padding(SLOW, Down, 1);
}

/// The stride is below the length of a block, so each block of each record is hit.
#[test]
fn flipped_bit_in_each_block_looks_like_padding_under_random() {
    flipped_bit_looks_like_padding("shape=random", Up, 17);
    flipped_bit_looks_like_padding("shape=random", Down, 17);
}

/// A persona hears what arrives. It must not matter whether any of that opens.
#[test]
fn garbage_moves_an_opening_as_real_bytes_do() {
    let shapes = ["", "shape=adaptive", "shape=pages"].into_iter().cycle();
    for (seed, shape) in (0..18).zip(shapes) {
        let start = hello_end(&mut pair(shape, seed));
        let wire = |spoiled: &'static [Direction]| {
            let mut pair = pair(shape, seed);
            pair.meddle(Box::new(move |way, offset, bytes| {
                let skip = if way == Up {
                    start.saturating_sub(offset)
                } else {
                    0
                };
                if spoiled.contains(&way) {
                    bytes[skip..].fill(0x55);
                }
            }));
            let mut conduct = Vec::new();
            // To the end of the opening, whether or not a session has come of it.
            while pair.step(ms(5000)) && session(&mut pair.client).is_opening() {
                conduct.push((pair.now(), session(&mut pair.client).write_deadline(0)));
            }
            assert_eq!(pair.is_established(), spoiled.is_empty());
            (conduct, pair.client.writes, pair.bridge.writes)
        };
        let honest = wire(&[]);
        for spoiled in [&[Up][..], &[Down], &[Up, Down]] {
            assert!(wire(spoiled) == honest, "{shape}, {seed}, {spoiled:?}");
        }
    }
}

#[test]
fn flipped_bit_never_closes() {
    for shape in [
        "shape=random",
        "shape=constant size=500 interval=1s",
        "shape=off",
    ] {
        for direction in [Up, Down] {
            let mut pair = pair(shape, 1);
            flip_on_the_way(&mut pair, direction, 5000);
            pair.send(direction, &pattern(10_000));
            pair.run_until(ms(3_600_000));
            assert!(pair.receiver(direction).received.len() < 5000);

            let back = if direction == Up { Down } else { Up };
            pair.send(back, b"still here");
            pair.run_until(ms(3_602_000));
            assert_eq!(pair.receiver(back).received, b"still here");
            assert_eq!((pair.client.fin, pair.bridge.fin), (None, None));
            assert_eq!(session(pair.receiver(direction)).incoming(), Incoming::Open);
        }
    }
}

#[test]
fn reflected_records_do_not_open() {
    let mut pair = pair("shape=off", 1);
    pair.run_until(ms(100));
    let writes = tap(&mut pair, Up);
    pair.send(Up, b"from the client");
    // Brings the client's count of received records level with its count of sent ones.
    pair.send(Down, b"-");
    pair.run_until(ms(100));
    pair.send(Up, b"from the client");
    pair.run_until(ms(200));
    pair.send(Down, b"-");
    pair.run_until(ms(300));
    let mut delivered = Vec::new();
    session(&mut pair.client).receive(ms(300), &mut writes.borrow_mut()[1], &mut delivered);
    assert!(delivered.is_empty() && session(&mut pair.client).inbox.has_failed());
}

#[test]
fn stalled_handshake_reports_at_one_time_for_silence_and_garbage() {
    let fin = |garbage: bool| {
        let mut pair = pair("", 1);
        pair.meddle(Box::new(move |way, _, bytes| match (way, garbage) {
            (Up, _) => {}
            (Down, true) => bytes.fill(0x55),
            (Down, false) => bytes.clear(),
        }));
        pair.run_until(ms(19_999));
        assert_eq!(session(&mut pair.client).error(), None);
        pair.run_until(ms(20_000));
        assert_eq!(
            session(&mut pair.client).error(),
            Some(SessionError::NoAnswer)
        );
        pair.run_until(ms(100_000));
        assert!(pair.client.fin >= Some(ms(40_000)));
        pair.client.fin
    };
    assert_eq!(fin(true), fin(false));
}
