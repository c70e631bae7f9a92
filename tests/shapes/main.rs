//! What the shapes cost and show, through real sessions on a virtual clock.
//!
//! With `SCHLEP_DATA` set to a folder that holds `tor-traces/` and `captures/`, the targets are also
//! checked on those.

#![allow(clippy::unwrap_used, clippy::print_stderr)]

#[path = "../rig/mod.rs"]
mod rig;
use rig::capture;

mod commands;

use std::fs::{self, File};
use std::path::PathBuf;
use std::time::Duration;

use rand::{RngExt, SeedableRng};
use schlep::learn::{Capture, LearnError, Selection};
use schlep::options::WireOptions;
use schlep::preview::{Cost, Event, Trace, replay};
use schlep::session::sim::Pair;
use schlep::shape::Direction::{Down, Up};
use schlep::shape::{Adaptive, Profile, Rng, Shape};

const CELL: usize = 536;

fn ms(count: u64) -> Duration {
    Duration::from_millis(count)
}

fn data_files(folder: &str) -> Vec<PathBuf> {
    let Some(data) = std::env::var_os("SCHLEP_DATA") else {
        eprintln!("SCHLEP_DATA is not set, so only synthetic data stands in for {folder}/");
        return Vec::new();
    };
    let entries = fs::read_dir(PathBuf::from(data).join(folder)).unwrap();
    let mut files: Vec<_> = entries.map(|entry| entry.unwrap().path()).collect();
    files.sort();
    assert!(!files.is_empty());
    files
}

/// Rounds of a few requests, each answered by a train of cells with one cell back for every thirty.
fn page_load(seed: u64) -> Trace {
    let mut rng = Rng::seed_from_u64(seed);
    let mut cells = Vec::new();
    let mut cell = |time, direction| {
        cells.push(Event {
            time,
            direction,
            size: CELL,
        })
    };
    let mut time = Duration::ZERO;
    for round in 0..16 {
        (0..rng.random_range(1..12)).for_each(|_| cell(time, Up));
        time += ms(rng.random_range(100..400));
        for index in 0..rng.random_range(1..if round % 2 == 0 { 20 } else { 1200 }) {
            time += ms(if rng.random_ratio(1, 12) {
                rng.random_range(1..30)
            } else {
                0
            });
            cell(time, if index % 31 == 30 { Up } else { Down });
        }
        time += ms(rng.random_range(0..1500));
    }
    Trace::new(cells).unwrap()
}

/// The cost of each trace, the synthetic one first.
fn costs(shape: Shape) -> Vec<(String, Cost)> {
    let mut options = WireOptions::default();
    options.shape = Some(shape);
    let read = |path: PathBuf| {
        (
            path.display().to_string(),
            Trace::parse(&fs::read(path).unwrap()).unwrap(),
        )
    };
    let traces = [("synthetic".into(), page_load(1))]
        .into_iter()
        .chain(data_files("tor-traces").into_iter().map(read));
    traces
        .zip(0..)
        .map(|((name, trace), seed)| (name, replay(&options, &trace, seed).unwrap().cost))
        .collect()
}

#[test]
fn random_costs_at_most_a_fifth_more_on_each_page_load() {
    for (name, cost) in costs(Shape::Random) {
        assert!(cost.overhead() <= 1.2, "{name}: {}", cost.overhead());
    }
}

#[test]
fn random_adds_no_delay_after_its_opening() {
    let late = |message: &Event| Event {
        time: message.time + ms(3000),
        ..*message
    };
    let first = Event {
        time: Duration::ZERO,
        direction: Up,
        size: 1,
    };
    let messages: Vec<_> = page_load(2)
        .messages()
        .iter()
        .map(late)
        .chain([first])
        .collect();
    let all_but_first = 1.0 - 1.5 / messages.len() as f64;
    let cost = replay(&WireOptions::default(), &Trace::new(messages).unwrap(), 2)
        .unwrap()
        .cost;
    assert_eq!(cost.delay(all_but_first), Duration::ZERO);
}

#[test]
fn adaptive_costs_at_most_double_and_150_ms_on_each_page_load() {
    for (name, cost) in costs(Shape::Adaptive(Adaptive::default())) {
        assert!(cost.overhead() <= 2.0, "{name}: {}", cost.overhead());
        assert!(cost.delay(0.5) <= ms(150), "{name}: {:?}", cost.delay(0.5));
    }
}

/// The writes of both sides, while each application hands over `size` bytes every `period` ms.
fn steady_wire(shape: &Shape, size: usize, period: usize) -> [Vec<(Duration, usize)>; 2] {
    let mut pair = Pair::with_shape(shape.clone(), ms(20), 3);
    pair.run_until(ms(1000));
    // Epochs count from the bridge's last flight. The first must not see a sliver of the workload.
    let persona = pair.cert().persona();
    let flights = persona.flights().iter().skip(1).step_by(2);
    let scripted: usize = flights.map(|flight| 1 + usize::from(flight.head > 0)).sum();
    let start = pair.bridge.writes[scripted - 1].0.as_millis() as u64 + 1025;
    for time in (start..6000).step_by(period) {
        pair.run_until(ms(time));
        pair.send(Up, &vec![1; size]);
        pair.send(Down, &vec![2; size]);
    }
    pair.run_until(ms(6000));
    assert!(size == 0 || !pair.bridge.received.is_empty() && !pair.client.received.is_empty());
    [pair.client.writes, pair.bridge.writes]
}

#[test]
fn adaptive_workloads_with_the_same_levels_give_the_same_wire() {
    let shape = Shape::Adaptive(Adaptive::default());
    let cells = steady_wire(&shape, CELL, 50);
    assert_eq!(cells, steady_wire(&shape, 52, 5));
    assert_ne!(cells, steady_wire(&shape, CELL, 5));
}

#[test]
fn mimic_gives_the_same_wire_idle_or_busy() {
    let file =
        b"schlep-profile 1 up-sizes 1 30 200 600 up-gaps 2 20 down-sizes 90 1448 down-gaps 1 9 end";
    let shape = Shape::Mimic(Profile::parse(file).unwrap().into());
    assert_eq!(steady_wire(&shape, 0, 1000), steady_wire(&shape, 5000, 7));
}

/// The Kolmogorov-Smirnov distance between two samples.
fn distance(a: &[usize], b: &[usize]) -> f64 {
    let share = |sample: &[usize], size| {
        sample.iter().filter(|&&other| other <= size).count() as f64 / sample.len() as f64
    };
    let sizes: std::collections::BTreeSet<_> = a.iter().chain(b).collect();
    sizes
        .into_iter()
        .map(|&size| (share(a, size) - share(b, size)).abs())
        .fold(0.0, f64::max)
}

#[test]
fn mimic_sizes_match_each_capture_within_five_hundredths() {
    let read = |path: PathBuf| {
        (
            path.display().to_string(),
            Capture::read(File::open(path).unwrap()),
        )
    };
    let synthetic = ("synthetic".into(), Capture::read(&capture::web()[..]));
    for (name, capture) in [synthetic]
        .into_iter()
        .chain(data_files("captures").into_iter().map(read))
    {
        let all = Selection::default();
        let (capture, learned) =
            match capture.and_then(|capture| Ok((capture.learn(&all)?, capture))) {
                Err(error @ (LearnError::NoTcp { .. } | LearnError::TooFew(_)))
                    if name != "synthetic" =>
                {
                    eprintln!("{name}: {error}");
                    continue;
                }
                outcome => outcome
                    .map(|(learned, capture)| (capture, learned))
                    .unwrap(),
            };
        let model = Profile::from_model(&learned.profile.to_model()).unwrap();
        let mut pair = Pair::with_shape(Shape::Mimic(model.into()), ms(50), 5);
        pair.send(Up, b"ping");
        pair.send(Down, b"pong");
        while pair.client.writes.len().min(pair.bridge.writes.len()) < 5000 {
            assert!(pair.step(Duration::MAX));
        }
        assert_eq!(
            [&pair.bridge.received, &pair.client.received],
            [b"ping", b"pong"],
            "{name}"
        );

        let flows = capture.flows(&all).unwrap();
        let captured = [Up, Down].map(|way| {
            flows
                .iter()
                .flat_map(|flow| flow.sizes(way))
                .map(|&size| size.into())
                .collect::<Vec<usize>>()
        });
        let sent = [Up, Down].map(|way| {
            pair.sender(way)
                .writes
                .iter()
                .map(|write| write.1)
                .collect::<Vec<_>>()
        });
        let distances = [
            distance(&captured[0], &sent[0]),
            distance(&captured[1], &sent[1]),
            distance(&captured.concat(), &sent.concat()),
        ];
        eprintln!(
            "{name}: up, down and pooled {distances:.3?}; first data at {:?}",
            pair.client.deliveries[0].0
        );
        assert!(
            distances.iter().all(|&distance| distance <= 0.05),
            "{name}: {distances:?}"
        );
    }
}
