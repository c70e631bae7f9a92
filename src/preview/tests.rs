use std::time::Duration;

use super::*;
use crate::options::WireOptions;
use crate::shape::Direction::{Down, Up};
use crate::shape::{Adaptive, Constant, Pace, Pages, Shape};

fn ms(count: u64) -> Duration {
    Duration::from_millis(count)
}

fn constant(up: (usize, u64), down: (usize, u64)) -> Shape {
    let [up, down] = [up, down].map(|(size, interval)| Pace::new(size, ms(interval)).unwrap());
    Shape::Constant(Constant { up, down })
}

fn play(shape: Shape, trace: &str) -> Replay {
    let options = WireOptions {
        shape: Some(shape),
        ..WireOptions::default()
    };
    replay(&options, &Trace::parse(trace.as_bytes()).unwrap(), 1).unwrap()
}

#[test]
fn message_waits_until_its_last_byte_has_a_tick() {
    let trace = "0,s,1\n1030000000,r,100\n2010000000,r,12000";
    let replay = play(constant((5000, 100), (5000, 100)), trace);
    assert_eq!(
        [0.0, 0.5, 1.0].map(|share| replay.cost.delay(share)),
        [ms(70), ms(100), ms(290)]
    );
    assert_eq!(replay.cost.payload, 12_101);
    assert_eq!(replay.cost.wire, 5000 * replay.writes.len() as u64);
    assert_eq!(
        replay.writes.last().unwrap().time,
        replay.messages[0].time + ms(2300)
    );
}

#[test]
fn padding_after_the_last_message_is_part_of_the_cost() {
    let replay = play(Shape::Pages(Pages::default()), "0,s,1\n30000000000,r,60000");
    let after = replay
        .writes
        .iter()
        .filter(|write| write.time >= replay.messages[1].time);
    assert_eq!(after.map(|write| write.size).sum::<usize>(), 180 * 3500);
    assert_eq!(replay.finished, replay.messages[1].time + ms(500));
    assert_eq!(replay.slowdown(), Some(30.5 / 30.0));
}

#[test]
fn unshaped_wire_costs_the_handshake_and_no_delay() {
    let cost = play(Shape::Off, "0,s,1000000\n5,r,1000000").cost;
    assert!(
        (1.001..1.01).contains(&cost.overhead()),
        "{}",
        cost.overhead()
    );
    assert_eq!(cost.delay(1.0), Duration::ZERO);
}

#[test]
fn ceiling_is_the_rate_less_the_records_overhead() {
    let shape = constant((1, 1000), (1037, 1));
    assert!((ceiling(&shape, Down).unwrap() / 1e6 - 1.0).abs() < 0.005);
    assert!((0.5..1.0).contains(&ceiling(&shape, Up).unwrap()));
    let adaptive = Adaptive::new(ms(60_000)).unwrap();
    let peak = adaptive.peak_rate(Up) as f64;
    assert!((0.99..1.0).contains(&(ceiling(&Shape::Adaptive(adaptive), Up).unwrap() / peak)));
    assert_eq!(ceiling(&Shape::Random, Up), None);
}

#[test]
fn idle_cost_follows_the_shape() {
    assert_eq!(idle_rate(&Shape::Off, Up), 0.0);
    assert!((0.5..50.0).contains(&idle_rate(&Shape::Random, Down)));
    assert_eq!(idle_rate(&constant((100, 50), (9, 1)), Up), 2000.0);
}

#[test]
fn picture_has_both_directions_of_each_row_and_escapes_labels() {
    let replay = play(Shape::Off, "0,s,500\n900000000,r,9000");
    let svg = Picture::new(&[("<a>&\x1b", &replay), ("b", &replay)]).to_string();
    assert_eq!(svg.matches("<path").count(), 6);
    assert!(svg.contains("with &lt;a&gt;&amp; :") && !svg.contains("NaN"));
    assert!(
        svg.contains("bytes in each 5 ms; the tallest bar is 9.04 kB"),
        "{svg}"
    );
}
