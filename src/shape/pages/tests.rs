use std::cmp::Reverse;
use std::collections::{BTreeSet, VecDeque};

use rand::{RngExt, SeedableRng};

use super::*;
use crate::shape::Direction::{Down, Up};
use crate::shape::Rng;

#[test]
fn rates_are_bounded_and_in_order() {
    let pairs = [
        (39_999, 50_000),
        (40_000, 10_000_000),
        (50_001, 50_000),
        (50_000, 10_000_001),
    ];
    let allowed = pairs.map(|(rate, top)| Pages::new(rate, top).is_some());
    assert_eq!(allowed, [false, true, false, false]);
}

fn ms(count: u64) -> Duration {
    Duration::from_millis(count)
}

/// When, which way and how many bytes.
type Message = (Time, Direction, usize);

/// A path with this round trip. A rough one also has jitter and stalls, and cuts and joins writes.
#[derive(Clone, Copy, Debug)]
struct Path {
    round_trip: u64,
    rough: bool,
    /// If it is narrow, the bytes that it carries in a millisecond, up and down.
    width: Option<[u32; 2]>,
    seed: u64,
}

fn smooth(round_trip: u64) -> Path {
    Path {
        round_trip,
        rough: false,
        width: None,
        seed: 0,
    }
}

fn rough_paths() -> impl Iterator<Item = Path> {
    [20, 100, 300, 800].into_iter().flat_map(|round_trip| {
        (0..8).map(move |seed| Path {
            rough: true,
            seed,
            ..smooth(round_trip)
        })
    })
}

struct End {
    schedule: Box<dyn Schedule>,
    queued: usize,
    writes: Vec<(Time, usize)>,
    /// When the queue last became empty.
    emptied: Time,
    in_flight: VecDeque<(Time, usize)>,
}

impl End {
    fn backlog(&self) -> usize {
        self.queued.min(self.schedule.queue_limit())
    }

    fn bytes(&self) -> usize {
        self.writes.iter().map(|write| write.1).sum()
    }

    fn last_write(&self) -> Time {
        self.writes.last().unwrap().0
    }

    fn write(&mut self, now: Time, from: usize, path: Path, rng: &mut Rng) {
        let Size::Paced(size) = self.schedule.next_write(now, self.backlog()) else {
            panic!("not paced")
        };
        assert!(size > 0);
        self.writes.push((now, size));
        if (1..=size).contains(&self.queued) {
            self.emptied = now;
        }
        self.queued = self.queued.saturating_sub(size);
        let (mut arrival, mut rest) = (now + ms(path.round_trip / 2), size);
        while rest > 0 {
            let mut piece = rest;
            if path.rough {
                piece = piece.min(rng.random_range(1..=size.max(3000)));
                let stalls = rng.random_ratio(1, 200);
                arrival += ms(rng.random_range(0..if stalls { 700 } else { 15 }));
            }
            if let Some(width) = path.width {
                piece = piece.min(1448);
                let free = self.in_flight.back().map_or(arrival, |earlier| earlier.0);
                arrival = arrival.max(free) + ms(piece as u64) / width[from];
            }
            rest -= piece;
            match self.in_flight.back_mut() {
                Some((earlier, joined)) if *earlier >= arrival => *joined += piece,
                _ => self.in_flight.push_back((arrival, piece)),
            }
        }
    }
}

/// Runs until both sides are silent, and returns the client and the bridge.
fn run(settings: Pages, path: Path, messages: &[Message]) -> [End; 2] {
    let mut rng = Rng::seed_from_u64(path.seed);
    let mut ends = [(Up, 0), (Down, 37)].map(|(direction, start)| End {
        schedule: settings.schedule(direction, ms(start)),
        queued: 0,
        writes: Vec::new(),
        emptied: Time::ZERO,
        in_flight: VecDeque::new(),
    });
    let mut messages = messages.to_vec();
    messages.sort_by_key(|message| Reverse(message.0));
    let (mut now, limit) = (Time::ZERO, messages[0].0 + ms(600_000));
    loop {
        let due = ends.iter().flat_map(|end| {
            let arrival = end.in_flight.front().map(|piece| piece.0);
            [end.schedule.deadline(end.backlog()), arrival]
        });
        let handover = messages.last().map(|message| message.0);
        let Some(next) = due.flatten().chain(handover).min() else {
            return ends;
        };
        now = now.max(next);
        assert!(now < limit, "{path:?}: the sides keep each other running");
        while let Some((_, direction, size)) = messages.pop_if(|message| message.0 <= now) {
            ends[direction as usize].queued += size;
        }
        for from in 0..2 {
            let end = &mut ends[from];
            if end
                .schedule
                .deadline(end.backlog())
                .is_some_and(|due| due <= now)
            {
                end.write(now, from, path, &mut rng);
            }
            if let Some(&(_, size)) = end.in_flight.front().filter(|piece| piece.0 <= now) {
                end.in_flight.pop_front();
                ends[1 - from].schedule.hear(now, size);
            }
        }
    }
}

/// A reply of `down` bytes that starts at one second and comes in drawn bursts over `spread` ms,
/// with requests in between.
fn load(down: usize, spread: u64, seed: u64) -> Vec<Message> {
    let mut rng = Rng::seed_from_u64(seed);
    let mut messages = vec![(ms(100), Up, 573), (ms(1000), Down, 5000)];
    for _ in 0..40 {
        let time = ms(1000 + rng.random_range(0..spread));
        messages.push((time, Down, down / 40));
        messages.push((time + ms(450), Up, rng.random_range(1..1500)));
    }
    messages
}

const SHORTEST: usize = 180 * 3000;

#[test]
fn loads_of_any_size_give_one_of_eight_wires() {
    let mut wires = BTreeSet::new();
    for seed in 0..120 {
        let down = (2000.0 * 1.097f64.powi(seed)) as usize;
        let [client, bridge] = run(
            Pages::default(),
            smooth(100),
            &load(down, 2500, seed as u64),
        );
        assert!(bridge.bytes() <= SHORTEST.max(3 * down));
        wires.insert([client.writes, bridge.writes]);
    }
    assert_eq!((wires.len(), Pages::LEAK_BITS), (8, 3));
}

#[test]
fn loads_of_one_class_give_the_same_wire_on_any_path() {
    let narrow = [[25, 125], [25, 30], [5, 20]].map(|width| Path {
        width: Some(width),
        ..smooth(100)
    });
    for path in rough_paths().chain(narrow) {
        let [one, other] = [(20_000, 300), (330_000, 1000)].map(|(down, spread)| {
            let mut messages = load(down, spread, path.seed);
            // Requests follow the reply, so they find the round begun.
            for message in &mut messages[2..] {
                message.0 += ms(if message.1 == Up { 1200 } else { 0 });
            }
            run(Pages::default(), path, &messages).map(|end| end.writes)
        });
        assert!(one == other, "{path:?}");
    }
}

#[test]
fn both_directions_have_fixed_rates_and_stop_together() {
    for round_trip in [0, 20, 100, 800] {
        let [client, bridge] = run(
            Pages::default(),
            smooth(round_trip),
            &[(ms(1000), Down, 9000)],
        );
        let ticks = |first, size| (0..180).map(move |tick| (first + TICK * tick, size));
        assert!(ticks(ms(1000), 3000).eq(bridge.writes));
        assert!(ticks(ms(1000 + round_trip / 2) + TICK / 2, 500).eq(client.writes));
    }
}

#[test]
fn echo_starts_no_round_however_late_or_bunched_it_comes() {
    for path in rough_paths() {
        for settings in [
            Pages::default(),
            Pages::new(10_000_000, 10_000_000).unwrap(),
        ] {
            let [client, bridge] = run(settings, path, &[(ms(1000), Down, 9000)]);
            assert_eq!(bridge.writes.len(), 180, "{path:?}");
            assert!(bridge.bytes() / ECHO_RATIO - client.bytes() < ECHO);
        }
    }
}

#[test]
fn any_traffic_is_delivered_and_ends_in_silence() {
    for path in rough_paths() {
        let mut rng = Rng::seed_from_u64(path.seed + path.round_trip);
        let mut message = |_| {
            let way = if rng.random() { Up } else { Down };
            (
                ms(rng.random_range(0..60_000)),
                way,
                3usize.pow(rng.random_range(0..13)),
            )
        };
        let messages: Vec<_> = (0..40).map(&mut message).collect();
        let rate = [40_000, 120_000, 777_777][path.seed as usize % 3];
        let ends = run(Pages::new(rate, 2_000_000).unwrap(), path, &messages);
        assert!(ends.iter().all(|end| end.queued == 0));
        assert!(
            ends.iter()
                .flat_map(|end| &end.writes)
                .all(|write| write.1 <= 50_000)
        );
    }
}

#[test]
fn request_of_several_cells_calls_a_round_and_its_size_does_not_show() {
    for round_trip in [20, 100, 800] {
        let [one, other] = [(2000, 300), (60_000, 2000)].map(|(request, wait)| {
            let messages = [(ms(100), Up, request), (ms(900 + wait), Down, 50_000)];
            run(Pages::default(), smooth(round_trip), &messages)
        });
        assert_eq!(one[1].bytes(), SHORTEST);
        assert!(one.map(|end| end.writes) == other.map(|end| end.writes));
    }
}

/// Keys at these times from 2 s on, each answered `answer` ms later.
fn typing(times: impl IntoIterator<Item = u64>, answer: u64) -> Vec<Message> {
    let key = |time: u64| {
        [
            (ms(2000 + time), Up, 573),
            (ms(2000 + time + answer), Down, 573),
        ]
    };
    times.into_iter().flat_map(key).collect()
}

#[test]
fn lone_key_leaves_at_once_and_its_answer_after_one_beat() {
    for answer in [60, 300, 600] {
        let [client, bridge] = run(Pages::default(), smooth(100), &typing([0], answer));
        assert_eq!(client.writes, [(ms(2000), NOTE)]);
        assert_eq!(bridge.writes, [(ms(2050) + BEAT, NOTE)]);
    }
}

#[test]
fn typing_starts_no_round_and_its_rhythm_does_not_show() {
    for round_trip in [20, 100, 800] {
        let [fast, slow] = [125, 500].map(|gap| {
            let times = (0..=30_500).step_by(gap);
            run(Pages::default(), smooth(round_trip), &typing(times, 1500))
        });
        assert!(fast.iter().all(|end| end.emptied < ms(34_300)));
        assert!(
            fast.iter()
                .flat_map(|end| &end.writes)
                .all(|write| write.1 <= NOTE)
        );
        assert!(fast[0].writes[..300] == slow[0].writes[..300]);
    }
}

#[test]
fn exchanges_that_begin_a_load_do_not_show() {
    let wire = |up: &[u64], down: &[(u64, usize)]| {
        let up = up.iter().map(|&time| (ms(2000 + time), Up, 573));
        let down = down
            .iter()
            .map(|&(time, size)| (ms(2000 + time), Down, size));
        let messages: Vec<_> = up.chain(down).collect();
        run(Pages::default(), smooth(20), &messages).map(|end| end.writes)
    };
    let near = wire(
        &[0, 330, 800, 1400],
        &[(250, 573), (720, 573), (1350, 4800), (1900, 300_000)],
    );
    let far = wire(&[0, 500, 1150], &[(420, 573), (900, 4800), (1500, 100_000)]);
    assert!(near == far);
}

#[test]
fn arrivals_cannot_hold_data_back() {
    for gap in [100, 599, 600, 1199, 1200] {
        let mut bridge = Pages::default().schedule(Down, Time::ZERO);
        let free = (1..30).any(|n| {
            bridge.hear(ms(5000 + gap * n), 1);
            bridge.deadline(573) < Some(ms(5000 + gap * (n + 1)))
        });
        assert!(free, "{gap}");
    }
}

#[test]
fn idle_tor_costs_under_40_mb_a_day() {
    // Each side pads after 1.5 to 9.5 s, here even if the other has just done so.
    let mut rng = Rng::seed_from_u64(1);
    let mut cells = Vec::new();
    for way in [Up, Down] {
        let mut time = Time::ZERO;
        while time < ms(86_400_000) {
            time += ms(rng.random_range(1500..9500));
            cells.push((time, way, 573));
        }
    }
    let ends = run(Pages::default(), rough_paths().last().unwrap(), &cells);
    assert!(ends.iter().map(End::bytes).sum::<usize>() < 40_000_000);
}

#[test]
fn typing_neither_prolongs_a_round_nor_starts_the_next() {
    let mut messages = typing((0..60_000).step_by(125), 200);
    messages.push((ms(1900), Down, 9000));
    for round_trip in [20, 800] {
        let [_, bridge] = run(Pages::default(), smooth(round_trip), &messages);
        assert_eq!(
            bridge.writes.iter().filter(|write| write.1 > NOTE).count(),
            180
        );
    }
}

#[test]
fn long_transfer_reaches_the_top_rate_either_way() {
    let settings = Pages::default();
    for way in [Up, Down] {
        for path in rough_paths().step_by(8) {
            let ends = run(settings, path, &[(ms(100), way, 300_000_000)]);
            let sender = &ends[way as usize];
            assert!(sender.emptied < ms(131_000), "{:?}", sender.emptied);
            let largest = sender.writes.iter().map(|write| write.1).max().unwrap();
            assert_eq!(largest as u64 * TICKS_PER_SECOND, settings.peak_rate());
            assert!(ends[0].last_write().abs_diff(ends[1].last_write()) < ms(1500));
        }
    }
}

#[test]
fn well_timed_bursts_draw_about_twice_the_first_rate_at_most() {
    let settings = Pages::default();
    let (mut round, mut bytes) = (None::<Round>, 0);
    for _ in 0..10_000 {
        // The burst comes whenever the round would otherwise stop.
        let now = round.unwrap_or_default();
        let (size, rest) = match now.write(&settings, 0) {
            (_, None) => now.write(&settings, UPLOAD),
            goes_on => goes_on,
        };
        (round, bytes) = (rest, bytes + size as u64);
    }
    assert!(bytes / (10_000 / TICKS_PER_SECOND) < settings.rate() * 21 / 10);
}

#[test]
fn stalled_round_has_the_same_writes_and_no_burst() {
    let mut schedule = Pages::default().schedule(Down, Time::ZERO);
    schedule.next_write(Time::ZERO, 9000);
    schedule.next_write(ms(86_400_003), 0);
    assert_eq!(schedule.deadline(0), Some(ms(86_400_025)));
    let mut bytes = 6000;
    while let Some(due) = schedule.deadline(0) {
        assert_eq!(schedule.next_write(due + ms(3), 0), Size::Paced(3000));
        assert_eq!(due.as_millis() % 25, 0);
        bytes += 3000;
    }
    assert_eq!(bytes, SHORTEST);
}
