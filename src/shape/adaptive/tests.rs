use std::collections::BTreeMap;

use rand::{RngExt, SeedableRng};

use super::*;
use crate::shape::Rng;

const START: Time = Duration::from_millis(7);

fn ms(count: u64) -> Duration {
    Duration::from_millis(count)
}

/// Ten seconds of writes for an application that has offered `offered(time)` bytes by each time,
/// with each timer late by `late`.
fn wire(epoch: Duration, late: Duration, offered: impl Fn(Time) -> usize) -> Vec<(Time, usize)> {
    let mut schedule = Adaptive::new(epoch)
        .unwrap()
        .schedule(Direction::Down, START);
    let (mut writes, mut sent) = (Vec::new(), 0);
    while let Some(due) = schedule.deadline(0).filter(|&due| due < START + ms(10_000)) {
        let backlog = (offered(due) - sent).min(schedule.queue_limit());
        let Size::Paced(size) = schedule.next_write(due + late, backlog) else {
            panic!("not paced")
        };
        sent += backlog.min(size);
        writes.push((due - START, size));
    }
    writes
}

fn bursts(seed: u64) -> impl Fn(Time) -> usize {
    let mut rng = Rng::seed_from_u64(seed);
    let mut burst = |_| {
        (
            ms(rng.random_range(0..10_000)),
            3usize.pow(rng.random_range(2..14)),
        )
    };
    let bursts: Vec<_> = (0..30).map(&mut burst).collect();
    move |now| {
        bursts
            .iter()
            .filter(|burst| burst.0 <= now)
            .map(|burst| burst.1)
            .sum()
    }
}

#[test]
fn level_alone_fixes_every_write_of_an_epoch() {
    for epoch in [ms(250), ms(333), ms(1000)] {
        let mut patterns = BTreeMap::new();
        for seed in 0..20 {
            let writes = wire(epoch, Duration::ZERO, bursts(seed));
            let index = |time: Time| (time.as_nanos() / epoch.as_nanos()) as u32;
            let epochs: Vec<_> = writes.chunk_by(|a, b| index(a.0) == index(b.0)).collect();
            for writes in &epochs[..epochs.len() - 1] {
                let (began, size) = (epoch * index(writes[0].0), writes[0].1);
                let offsets: Vec<_> = writes.iter().map(|write| write.0 - began).collect();
                assert!(writes.iter().all(|write| write.1 == size));
                assert_eq!(patterns.entry(size).or_insert(offsets.clone()), &offsets);
            }
        }
        assert!(
            (5..=8).contains(&patterns.len()),
            "{} levels",
            patterns.len()
        );
        for offsets in patterns.values() {
            let spacing = epoch / offsets.len() as u32;
            for (tick, offset) in (0..).zip(offsets) {
                assert!(offset.abs_diff(spacing * tick) < Duration::from_micros(1));
            }
        }
    }
}

#[test]
fn workloads_with_the_same_levels_give_the_same_wire() {
    let smooth = wire(ms(250), Duration::ZERO, |now| {
        now.as_millis() as usize * 115
    });
    let lumpy = wire(ms(250), Duration::ZERO, |now| {
        now.as_millis() as usize / 25 * 25 * 112
    });
    assert_eq!(smooth, lumpy);
    assert_ne!(smooth, wire(ms(250), Duration::ZERO, |_| 0));
}

#[test]
fn late_timers_cause_no_drift() {
    assert_eq!(
        wire(ms(250), ms(3), bursts(1)),
        wire(ms(250), Duration::ZERO, bursts(1))
    );
}

#[test]
fn stall_is_not_made_up_for_and_keeps_the_grid() {
    let mut schedule = Adaptive::default().schedule(Direction::Up, START);
    schedule.next_write(START, 0);
    schedule.next_write(START + ms(86_400_123), QUEUE_LIMIT);
    assert_eq!(schedule.deadline(QUEUE_LIMIT), Some(START + ms(86_400_130)));
}

#[test]
fn stated_rates_are_the_rates_on_the_wire() {
    let last_second = |offered: fn(Time) -> usize| -> u64 {
        let writes = wire(ms(250), Duration::ZERO, offered);
        writes
            .iter()
            .filter(|write| write.0 >= ms(9000))
            .map(|write| write.1 as u64)
            .sum()
    };
    let adaptive = Adaptive::default();
    assert_eq!(
        last_second(|_| 1 << 20),
        adaptive.idle_rate(Direction::Down)
    );
    assert_eq!(
        last_second(|_| 1 << 30),
        adaptive.peak_rate(Direction::Down)
    );
    assert_eq!(adaptive.leak_bits_per_second(), 12.0);
}

#[test]
fn download_reaches_the_top_level_and_keeps_it_at_any_epoch() {
    for epoch in [250, 400, 1000, 60_000].map(ms) {
        let mut schedule = Adaptive::new(epoch)
            .unwrap()
            .schedule(Direction::Down, Time::ZERO);
        while let Some(due) = schedule
            .deadline(QUEUE_LIMIT)
            .filter(|&due| due < epoch * 9)
        {
            let size = schedule.next_write(due, QUEUE_LIMIT);
            assert!(
                due < epoch * 6 || size == Size::Paced(LEVELS[7].size),
                "{epoch:?} at {due:?}"
            );
        }
    }
}

#[test]
fn epoch_is_bounded() {
    let allowed = [249, 250, 60_000, 60_001].map(|epoch| Adaptive::new(ms(epoch)).is_some());
    assert_eq!(allowed, [false, true, true, false]);
}
