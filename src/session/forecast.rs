//! Whether a shape connects in time, found by running it on a virtual clock.

use std::time::Duration;

use super::sim::Pair;
use crate::options::WireOptions;
use crate::shape::Direction::{self, Down, Up};

/// What Arti allows for a transport's handshake and tor's own together.
const ARTI_LIMIT: Duration = Duration::from_secs(10);
/// Roughly the flights of TLS and of tor's link handshake, in bytes.
const TOR_FLIGHTS: [(Direction, usize); 4] = [(Up, 520), (Down, 1200), (Up, 120), (Down, 2100)];
const ONE_WAY: Duration = Duration::from_millis(50);
/// A drawn shape takes longer at some times than at others.
const TRIALS: u64 = 3;

/// Time enough for a handshake under the shape of `options`, on a path that is not slow itself.
pub(crate) fn handshake_allowance(options: &WireOptions) -> Duration {
    // A session's own patience has room for the handshake twice over.
    let slowness = options
        .shape
        .as_ref()
        .map_or(Duration::ZERO, super::patience::slowness);
    slowness / 2 + Duration::from_secs(1)
}

/// A warning, if Arti would give up on the shape of `options`.
pub(crate) fn too_slow_for_arti(options: &WireOptions) -> Option<String> {
    // Only a fixed rate can hold a handshake back.
    let shape = options
        .shape
        .as_ref()
        .filter(|shape| shape.fixed_rate(Up).is_some())?;
    let options = WireOptions {
        idle_timeout: None,
        ..options.clone()
    };
    (0..TRIALS)
        .any(|seed| connect(&options, seed).is_none())
        .then(|| {
            format!(
                "this {} shape is too slow to connect within the 10 s that Arti allows; for Arti's \
             users, raise its sizes, shorten its interval, or learn it from busier traffic",
                shape.name()
            )
        })
}

/// `None` if the limit comes first.
fn connect(options: &WireOptions, seed: u64) -> Option<()> {
    let mut pair = Pair::new(options.clone(), options.clone(), ONE_WAY, seed, seed);
    for (direction, size) in TOR_FLIGHTS {
        let total = pair.receiver(direction).received.len() + size;
        pair.send(direction, &vec![0; size]);
        while pair.receiver(direction).received.len() < total {
            pair.step(ARTI_LIMIT).then_some(())?;
        }
    }
    Some(())
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::shape::{Constant, Pace, Shape};

    #[test]
    fn only_a_slow_shape_is_too_slow() {
        let constant = |size, millis| {
            let pace = Pace::new(size, Duration::from_millis(millis)).unwrap();
            let shape = Some(Shape::Constant(Constant {
                up: pace,
                down: pace,
            }));
            WireOptions {
                shape,
                ..WireOptions::default()
            }
        };
        assert_eq!(too_slow_for_arti(&WireOptions::default()), None);
        assert_eq!(too_slow_for_arti(&constant(100, 100)), None);
        assert!(too_slow_for_arti(&constant(100, 300)).is_some());
    }
}
