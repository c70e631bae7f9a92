//! How long a handshake may take.

use std::time::Duration;

use crate::options::WireOptions;
use crate::shape::{Constant, Direction, Pace, Shape};

const CLIENT: Duration = Duration::from_secs(20);
const BRIDGE: Duration = Duration::from_secs(60);
/// The most that a client's choice of shape can make a bridge wait.
const LONGEST: Duration = Duration::from_secs(600);
/// More than twice what either side sends in a handshake.
const HANDSHAKE_BYTES: u64 = 4000;

pub(super) fn of_client(shape: Option<&Shape>) -> Duration {
    CLIENT + shape.map_or(Duration::ZERO, slowness)
}

pub(super) fn of_bridge(shape: &Shape, options: &WireOptions) -> Duration {
    let patience = BRIDGE + slowness(shape);
    match options.shape.as_ref() == Some(shape) {
        true => patience,
        false => patience.min(LONGEST),
    }
}

/// Whether the bridge would give up before a handshake in this shape could end.
pub(super) fn is_hopeless(shape: &Shape, options: &WireOptions) -> bool {
    slowness(shape) * 2 / 5 > of_bridge(shape, options)
}

/// The time that a slow shape adds to a handshake.
pub(super) fn slowness(shape: &Shape) -> Duration {
    if let Shape::Constant(Constant { up, down }) = shape {
        let time =
            |pace: &Pace| pace.interval() * HANDSHAKE_BYTES.div_ceil(pace.size() as u64) as u32;
        return time(up) + time(down);
    }
    let rates = [Direction::Up, Direction::Down].map(|direction| shape.fixed_rate(direction));
    let millis = rates
        .into_iter()
        .flatten()
        .map(|rate| 1000 * HANDSHAKE_BYTES / rate.max(1));
    Duration::from_millis(millis.sum())
}
