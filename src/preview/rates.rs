//! The two extremes of a shape: an application that never stops, and one that never speaks.

use std::time::Duration;

use rand::SeedableRng;

use crate::session::sim::Pair;
use crate::shape::persona::Opened;
use crate::shape::{Adaptive, Direction, Pages, Rng, Schedule, Shape, Size, Time};

/// The most application bytes per second that `shape` carries. `None` is as many as the path does.
pub fn ceiling(shape: &Shape, direction: Direction) -> Option<f64> {
    let peak = shape.peak_rate(direction)? as f64;
    Some(match shape {
        // The top level is the same for every epoch, and the shortest gets there soonest.
        Shape::Adaptive(_) => {
            peak * payload_share(&Shape::Adaptive(Adaptive::default()), direction)
        }
        // The share at the top rate is that of a round which starts there.
        Shape::Pages(_) => {
            let top = Pages::new(peak as u64, peak as u64)?;
            peak * payload_share(&Shape::Pages(top), direction)
        }
        _ => peak * payload_share(shape, direction),
    })
}

/// The part of a saturated wire that is the application's.
fn payload_share(shape: &Shape, direction: Direction) -> f64 {
    const WARM_UP: usize = 100;
    // Enough writes to average a model, and enough bytes to fill many records.
    const WRITES: usize = 500;
    const BYTES: usize = 50_000;

    // The other direction stays unshaped, or its writes could outnumber these many thousand times.
    let mut pair = Pair::with_shape(Shape::Off, Duration::ZERO, 0);
    while !pair.is_established() && pair.step(Time::MAX) {}
    let schedule = Box::new(Opened::new(None, schedule(shape, direction), pair.now()));
    let plenty = vec![0; 2 * schedule.queue_limit()];
    if let Some(session) = &mut pair.sender(direction).session {
        session.set_schedule(schedule);
    }

    let (mut writes, mut wire, mut payload) = (0, 0, 0);
    while writes < WARM_UP + WRITES || wire < BYTES {
        if pair.sender(direction).queued() < plenty.len() / 2 {
            pair.send(direction, &plenty);
        }
        if !pair.step(Time::MAX) {
            break;
        }
        let sent = std::mem::take(&mut pair.sender(direction).writes);
        let received = std::mem::take(&mut pair.receiver(direction).received);
        writes += sent.len();
        if writes > WARM_UP {
            wire += sent.iter().map(|write| write.1).sum::<usize>();
            payload += received.len();
        }
    }
    payload as f64 / wire.max(1) as f64
}

/// Wire bytes per second while the application is silent, over a day.
pub fn idle_rate(shape: &Shape, direction: Direction) -> f64 {
    const DAY: Duration = Duration::from_secs(86_400);

    if let Shape::Adaptive(adaptive) = shape {
        return adaptive.idle_rate(direction) as f64;
    }
    if let Some(rate) = shape.fixed_rate(direction) {
        return rate as f64;
    }
    let mut schedule = schedule(shape, direction);
    let mut bytes = 0;
    while let Some(due) = schedule.deadline(0).filter(|&due| due < DAY) {
        let (Size::Paced(size) | Size::Burst(size)) = schedule.next_write(due, 0) else {
            break;
        };
        bytes += size;
    }
    bytes as f64 / DAY.as_secs_f64()
}

fn schedule(shape: &Shape, direction: Direction) -> Box<dyn Schedule> {
    let rng = Rng::seed_from_u64(direction as u64);
    shape.schedule(direction, &[0; 32], Duration::ZERO, rng)
}
