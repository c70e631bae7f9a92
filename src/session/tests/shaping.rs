//! What the shapes put on the wire.

use super::*;
use crate::shape::{Schedule, Size, Time};

#[test]
fn size_one_makes_every_write_one_byte_from_the_first() {
    let mut pair = pair("shape=constant size=1 interval=1ms", 1);
    [Up, Down]
        .into_iter()
        .for_each(|way| pair.send(way, &pattern(1000)));
    pair.run_until(ms(6000));
    for side in [&pair.client, &pair.bridge] {
        assert!(side.writes.iter().all(|write| write.1 == 1));
        assert_eq!(side.received, pattern(1000));
    }
    assert!(pair.bridge.writes[0].0 < ms(170));
}

#[test]
fn constant_wire_is_the_same_idle_and_busy() {
    let wire = |len| {
        let mut pair = pair(
            "shape=constant up-size=200 up-interval=30ms down-size=900 down-interval=7ms",
            1,
        );
        [Up, Down]
            .into_iter()
            .for_each(|way| pair.send(way, &pattern(len)));
        pair.run_until(ms(30_000));
        assert!(pair.client.received.len() == len);
        (pair.client.writes, pair.bridge.writes)
    };
    let (up, down) = wire(0);
    assert!(
        up.iter()
            .zip(0..)
            .all(|(write, n)| *write == (ms(30 * n), 200))
    );
    assert!(
        down.iter()
            .zip(0..)
            .all(|(write, n)| *write == (ms(10 + 7 * n), 900))
    );
    assert!((up, down) == wire(1_000_000));
}

#[test]
fn slow_schedule_does_not_stall_behind_one_long_record() {
    let mut pair = pair("shape=constant size=500 interval=100ms", 1);
    pair.run_until(ms(2000));
    pair.send(Up, &pattern(100_000));
    pair.run_until(ms(2110));
    assert_eq!(pair.bridge.received.len(), 500 - 37);
}

#[test]
fn random_adds_no_delay_after_its_opening_and_writes_large_under_backlog() {
    let mut pair = pair("", 1);
    let mut total = 0;
    for (n, len) in [1, 536, 5000, 70_000, 3_000_000].into_iter().enumerate() {
        let at = ms(3000 + 100 * n as u64);
        pair.run_until(at);
        pair.send(Down, &pattern(len));
        pair.run_until(at + ms(10));
        total += len;
        assert_eq!(pair.client.received.len(), total);
    }
    assert!(
        pair.bridge
            .writes
            .iter()
            .filter(|write| write.0 == ms(3400))
            .count()
            < 70
    );
}

#[test]
fn every_byte_value_is_equally_likely_in_an_idle_session() {
    for direction in [Up, Down] {
        let mut pair = pair("shape=constant", 1);
        let writes = tap(&mut pair, direction);
        pair.run_until(ms(5000));
        let bytes = writes.take().concat();
        let mut counts = [0.0; 256];
        bytes
            .iter()
            .for_each(|&byte| counts[usize::from(byte)] += 1.0);
        let mean = bytes.len() as f64 / 256.0;
        let chi_squared: f64 = counts
            .iter()
            .map(|count| (count - mean).powi(2) / mean)
            .sum();
        assert!((170.0..350.0).contains(&chi_squared), "{chi_squared}");
    }
}

#[test]
fn callers_own_schedule_decides_every_write() {
    struct Counting(usize);
    impl Schedule for Counting {
        fn deadline(&self, _: usize) -> Option<Time> {
            Some(ms(self.0 as u64))
        }
        fn next_write(&mut self, _: Time, _: usize) -> Size {
            self.0 += 1;
            Size::Paced(self.0 - 1)
        }
    }
    let mut pair = Pair::new(options(""), options("shape=constant"), ms(10), 1, 1);
    session(&mut pair.client).set_schedule(Box::new(Counting(0)));
    pair.send(Up, b"hello");
    pair.run_until(ms(300));
    assert!(pair.client.writes.iter().map(|write| write.1).eq(0..=300));
    assert_eq!(pair.bridge.received, b"hello");
}

#[test]
fn write_in_place_gives_the_same_bytes_as_a_copy() {
    use rand::{RngExt, SeedableRng};

    let mut rng = crate::shape::Rng::seed_from_u64(1);
    for words in SHAPES.into_iter().chain(["close=boundary"]) {
        let mut twins = [(); 2].map(|()| pair(words, 1));
        twins.iter_mut().for_each(|pair| pair.run_until(ms(3000)));
        let [copying, in_place] = twins.each_mut().map(|pair| session(&mut pair.client));
        let (mut queue, mut uncopied) = (Vec::new(), 0);
        for step in 0..40 {
            // Ends just before, at and just after the end of a record.
            let len = 16_384 * rng.random_range(0..5) + rng.random_range(0..5);
            queue.extend(pattern(len.max(2) - 2));
            queue.truncate(70_000);
            let (now, mut expected, mut wire) = (ms(3000 + 10 * step), vec![7], vec![7]);
            let (before, used) = (queue.clone(), copying.write(now, &queue, &mut expected));
            let (used_in_place, gaps) = in_place.write_in_place(now, &mut queue, &mut wire);
            let pieces = gaps.fill(&wire, &queue);
            let pieces: Vec<_> = pieces.iter().map(|piece| &**piece).collect();
            assert!(pieces.concat() == expected, "{words}: {step}");
            assert!(used_in_place == used && queue[used..] == before[used..]);
            uncopied += expected.len() - wire.len();
            queue.drain(..used);
        }
        if ["shape=random", "shape=off"].contains(&words) {
            assert!(uncopied > 100_000, "{words}: {uncopied}");
        }
    }
}
