use std::collections::{BTreeMap, BTreeSet};

use rand::SeedableRng;

use super::*;

/// What a record adds to one cell.
const FRAMED_CELL: usize = CELL + 37;

fn opened(bridge: u64, seed: u64) -> Random {
    let accent = Rng::seed_from_u64(bridge).random();
    Random::new(&accent, Direction::Up, Time::ZERO, Rng::seed_from_u64(seed))
}

fn burst(random: &mut Random, mut backlog: usize) -> Vec<usize> {
    let mut sizes = Vec::new();
    while random.deadline(backlog) == Some(Time::ZERO) {
        let Size::Burst(size) = random.next_write(Duration::from_secs(3), backlog) else {
            panic!()
        };
        backlog = backlog.saturating_sub(size);
        sizes.push(size);
    }
    sizes
}

fn cell_sizes(random: &mut Random, cells: usize) -> Vec<usize> {
    (0..cells)
        .flat_map(|_| burst(random, FRAMED_CELL))
        .collect()
}

/// The Kolmogorov-Smirnov distance.
fn distance(a: &[usize], b: &[usize]) -> f64 {
    let share = |sizes: &[usize], x| {
        sizes.iter().filter(|&&size| size <= x).count() as f64 / sizes.len() as f64
    };
    (0..SEGMENT)
        .step_by(10)
        .map(|x| (share(a, x) - share(b, x)).abs())
        .fold(0.0, f64::max)
}

#[test]
fn single_cells_cost_at_most_1_8_times_and_no_size_stands_out() {
    for bridge in 0..100 {
        let sizes = cell_sizes(&mut opened(bridge, bridge), 1000);
        assert!(sizes.iter().sum::<usize>() as f64 <= 1.8 * 1000.0 * CELL as f64);
        let mut counts = BTreeMap::<_, usize>::new();
        sizes
            .iter()
            .for_each(|size| *counts.entry(size).or_default() += 1);
        assert!(counts.len() > 300 && counts.values().all(|count| count * 50 <= sizes.len()));
    }
}

fn totals(bridge: u64, most_cells: usize) -> Vec<usize> {
    let mut random = opened(bridge, 1);
    (0..10_000)
        .map(|n| {
            burst(&mut random, 37 + CELL * (1 + n % most_cells))
                .iter()
                .sum()
        })
        .collect()
}

/// Looks for a period in the totals, as a censor would. Unpadded bursts would have a strength of 1.
#[test]
fn burst_totals_have_no_period_of_one_cell() {
    for (bridge, most_cells) in (0..6).zip([4, 10, 30].into_iter().cycle()) {
        let totals = totals(bridge, most_cells);
        let angles = totals
            .iter()
            .map(|&total| total as f64 * std::f64::consts::TAU / CELL as f64);
        let (x, y) = angles.fold((0.0, 0.0), |(x, y), angle| {
            (x + angle.cos(), y + angle.sin())
        });
        let strength = f64::hypot(x, y) / totals.len() as f64;
        assert!(strength < 0.05, "bridge {bridge}: {strength}");
    }
}

/// No total can be below one cell. Above that, none may be common, least of all the lowest ones.
#[test]
fn totals_of_single_cells_have_no_peak_and_no_edge() {
    for bridge in 0..10 {
        let mut counts = BTreeMap::<_, usize>::new();
        for total in totals(bridge, 1) {
            *counts.entry((total - FRAMED_CELL) / 32).or_default() += 1;
        }
        assert!(
            counts.len() > 18 && counts.values().all(|count| *count < 1500),
            "{counts:?}"
        );
        assert!(
            counts.get(&0).is_none_or(|lowest| *lowest < 200),
            "{counts:?}"
        );
    }
}

#[test]
fn short_messages_pass_for_each_other_and_some_packets_of_cells_do_too() {
    let sizes = |backlog| {
        let mut random = opened(1, 1);
        (0..5000)
            .flat_map(|_| burst(&mut random, backlog))
            .collect::<Vec<_>>()
    };
    assert!(distance(&sizes(38), &sizes(100)) < 0.04);
    let cells = sizes(FRAMED_CELL);
    assert!(cells.iter().filter(|size| **size < CELL).count() * 10 > cells.len());
}

#[test]
fn large_burst_is_one_write() {
    for backlog in [1400, 5000, 70_000, BULK_QUEUE] {
        let sizes = burst(&mut opened(1, backlog as u64), backlog);
        assert!(sizes.len() == 1 && (backlog..backlog + 700).contains(&sizes[0]));
    }
}

#[test]
fn bridges_differ_more_than_connections_do() {
    let sizes = |bridge, seed| cell_sizes(&mut opened(bridge, seed), 1000);
    let median = |mut values: Vec<f64>| {
        values.sort_by(f64::total_cmp);
        values[values.len() / 2]
    };
    let bridges = median(
        (0..21)
            .map(|n| distance(&sizes(n, 1), &sizes(n + 100, 2)))
            .collect(),
    );
    let connections = median(
        (0..21)
            .map(|n| distance(&sizes(n, 1), &sizes(n, 2)))
            .collect(),
    );
    assert!(
        bridges > 0.12 && bridges > 1.5 * connections && connections > 0.03,
        "{bridges} {connections}"
    );
}

#[test]
fn idle_writes_have_every_size_from_one_byte_and_no_period() {
    let mut random = opened(1, 1);
    let (mut sizes, mut gaps, mut last) = (BTreeSet::new(), BTreeSet::new(), Time::ZERO);
    for _ in 0..100_000 {
        let now = random.deadline(0).unwrap();
        let Size::Paced(size) = random.next_write(now, 0) else {
            panic!()
        };
        sizes.insert(size);
        gaps.insert((now - std::mem::replace(&mut last, now)).as_secs());
    }
    assert!((1..=400).all(|size| sizes.contains(&size)) && !sizes.contains(&0));
    assert!((0..200).all(|gap| gaps.contains(&gap)));
}
