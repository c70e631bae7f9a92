use std::collections::{BTreeMap, BTreeSet};

use super::*;
use crate::shape::Profile;

fn gaps(trace: &[(Time, usize)]) -> impl Iterator<Item = Time> {
    trace.windows(2).map(|pair| pair[1].0 - pair[0].0)
}

/// The share of the most common value.
fn peak<T: Ord>(values: impl Iterator<Item = T>) -> f64 {
    let mut counts = BTreeMap::<T, u32>::new();
    values.for_each(|value| *counts.entry(value).or_default() += 1);
    f64::from(*counts.values().max().unwrap()) / f64::from(counts.values().sum::<u32>())
}

#[test]
fn constant_is_the_same_from_the_first_datagram_whatever_the_application_does() {
    let traces = [0, 1, 500].map(|len| {
        let mut world = World::new("shape=constant up-size=600 down-size=550 interval=10ms", 1);
        world = world.settled();
        for _ in 0..len {
            world.up(0, &vec![0; len]);
            world.down(0, &vec![0; len]);
            world.run(3);
        }
        world.run(2000 - 3 * len as u64);
        [world.trace(Up), world.trace(Down)]
    });
    assert!(traces[0] == traces[1] && traces[0] == traces[2]);
    for (trace, size) in traces[0].iter().zip([600, 550]) {
        assert!(trace.len() > 400 && trace.iter().all(|sent| sent.1 == size));
        assert!(gaps(trace).all(|gap| gap == ms(10)));
    }
}

#[test]
fn client_without_a_shape_follows_the_bridge() {
    let mut world = World::with("shape=constant size=300", "", 2).settled();
    world.sent.retain(|sent| sent.at > ms(500));
    assert!(world.sent(Up).count() > 50 && world.sent.iter().all(|sent| sent.bytes.len() == 300));
}

#[test]
fn random_sends_at_once_and_hides_the_exact_size() {
    let mut least = BTreeSet::new();
    for seed in 0..8 {
        for len in [32, 1200] {
            let mut world = World::new("", seed).settled();
            world.sent.clear();
            (0..1000).for_each(|_| world.up(0, &vec![0; len]));
            let sizes = || world.trace(Up).into_iter().map(|sent| sent.1);
            assert!(sizes().count() == 1000 && sizes().max() <= Some(DEFAULT_MTU));
            assert!(peak(sizes()) < 0.05, "{}", peak(sizes()));
            least.insert(sizes().min());
        }
    }
    assert!(least.len() > 10);
}

#[test]
fn opening_is_the_same_whatever_the_application_says() {
    for (seed, shape) in (0..10).zip(["", "shape=adaptive"].into_iter().cycle()) {
        let traces = [0, 148, 1200].map(|len| {
            let mut world = World::new(shape, seed);
            world.up(0, &vec![0; len]);
            world.run(480);
            assert_eq!(world.at_bridge.len(), 1);
            [world.trace(Up), world.trace(Down)]
        });
        assert!(traces[0] == traces[1] && traces[0] == traces[2]);
    }
}

#[test]
fn random_opening_loses_no_bulk_traffic() {
    let mut world = World::new("", 3);
    for _ in 0..1500 {
        world.up(0, &[0; 1400]);
        world.run(1);
    }
    world.run(100);
    assert_eq!(world.at_bridge.len(), 1500);
}

#[test]
fn idle_wire_has_no_fixed_size_or_period_and_random_has_no_smallest_datagram() {
    for shape in ["random", "off"] {
        let mut world = World::new(&format!("shape={shape} idle-timeout=1h"), 4).settled();
        world.sent.clear();
        world.run(1_200_000);
        for trace in [world.trace(Up), world.trace(Down)] {
            assert!(peak(trace.iter().map(|sent| sent.1)) < 0.02);
            assert!(peak(gaps(&trace).map(|gap| gap.as_millis() / 20)) < 0.06);
            let sizes: BTreeSet<_> = trace.iter().map(|sent| sent.1).collect();
            assert_eq!((0..35).all(|size| sizes.contains(&size)), shape == "random");
        }
        assert_eq!(world.client.attempts(), 1);
    }
}

#[test]
fn handshake_has_no_fixed_sizes() {
    for options in ["", "shape=off"] {
        let worlds: Vec<_> = (0..40)
            .map(|seed| {
                let mut world = World::new(options, seed);
                world.client.wake(Time::ZERO);
                world.run(300);
                world
            })
            .collect();
        for (way, nth) in [(Up, 0), (Up, 1), (Down, 0)] {
            assert!(peak(worlds.iter().map(|world| world.trace(way)[nth].1)) < 0.11);
        }
    }
}

#[test]
fn off_adds_only_the_overhead() {
    let mut world = World::new("shape=off", 5).settled();
    world.up(0, &[0; 100]);
    assert_eq!(
        world.sent.last().unwrap().bytes.len(),
        100 + MESSAGE_OVERHEAD
    );
}

#[test]
fn adaptive_passes_a_full_message_at_its_lowest_level_without_a_trace() {
    let traces = [None, Some(1), Some(1403)].map(|len| {
        let mut world = World::new("shape=adaptive", 6).settled();
        for round in 0..10 {
            len.into_iter().for_each(|len| world.up(0, &vec![0; len]));
            world.run(270);
            assert_eq!(world.at_bridge.len(), len.map_or(0, |_| round + 1));
        }
        world.trace(Up)
    });
    assert!(traces[0] == traces[1] && traces[0] == traces[2]);
}

#[test]
fn adaptive_follows_the_load_at_epoch_boundaries_alone() {
    let mut world = World::new("shape=adaptive", 7).settled();
    for _ in 0..4000 {
        world.up(0, &[0; 1200]);
        world.run(2);
    }
    world.run(2000);
    assert_eq!(world.at_bridge.len(), 4000);
    let mut epochs = BTreeMap::<u128, usize>::new();
    for (at, size) in world
        .trace(Up)
        .into_iter()
        .filter(|sent| (ms(2000)..world.now).contains(&sent.0))
    {
        assert_eq!(size, DEFAULT_MTU);
        *epochs.entry(at.as_millis() / 250).or_default() += 1;
    }
    assert!(
        epochs
            .values()
            .all(|count| [1, 3, 10, 25, 50, 100, 250, 500].contains(count))
    );
    assert_eq!((epochs[&20], epochs.values().last()), (250, Some(&1)));
}

#[test]
fn printable_prefix_starts_the_first_datagram_of_every_shape() {
    for (options, seed) in SHAPES
        .into_iter()
        .flat_map(|shape| (0..15).map(move |seed| (shape, seed)))
    {
        let mut world = World::new(&format!("{options} prefix=printable"), seed);
        world.up(0, b"hello");
        world.run(400);
        assert!(
            world.sent[0].bytes[..6]
                .iter()
                .all(|byte| (b' '..=b'~').contains(byte))
        );
        assert_eq!(world.at_bridge.len(), 1);
    }
}

#[test]
fn settings_that_cannot_work_are_refused_and_idle_ones_named() {
    let check = |words: &str| check_options(&ServerOptions::parse(&pairs(words)).unwrap().wire);
    for (words, remedy) in [
        ("shape=constant size=134", "at least 135 bytes"),
        ("shape=constant down-size=63", "64 down"),
        ("shape=constant size=1445", "raise mtu"),
        ("shape=constant mtu=1000", "raise mtu"),
        ("shape=pages", "does not work over UDP"),
    ] {
        assert!(
            check(words).unwrap_err().to_string().contains(remedy),
            "{words}"
        );
    }
    let profile = Profile::from_tables([vec![500], vec![10], vec![500], vec![10]]).unwrap();
    let mimic = format!("shape=mimic model={}", profile.to_model());
    assert!(
        check(&mimic)
            .unwrap_err()
            .to_string()
            .contains("use random")
    );
    assert!(check("close=boundary").unwrap()[0].contains("ignoring close"));
    assert_eq!(check("shape=constant size=9000 mtu=9000"), Ok(Vec::new()));
}
