//! What a shape and an `mtu` mean for one side: whether they can work, and the limits they set.

use std::time::Duration;

use super::{Knock, fragments, packet};
use crate::options::{OptionError, WireOptions};
use crate::shape::datagram::{self, Bounds, Pacer, USUAL_MTU};
use crate::shape::{Direction, Rng, Shape, Time};

/// The `mtu` of a side that names none. IPv6 over PPPoE carries it unfragmented.
pub const DEFAULT_MTU: usize = USUAL_MTU;
/// The fewest bytes that the tunnel adds to a message.
pub const MESSAGE_OVERHEAD: usize = packet::OVERHEAD + packet::MESSAGE_HEADER;

/// Smaller datagrams would need too many for the bridge's hello.
const SMALLEST_DOWN: usize = 64;
/// More than either hello.
const HELLO_BYTES: usize = 1400;
const MAX_QUEUE: usize = 256 * 1024;

/// Refuses options under which a tunnel could not work, and returns a warning for each that it
/// ignores.
pub fn check_options(options: &WireOptions) -> Result<Vec<String>, OptionError> {
    Plan::of(options, Direction::Up)?;
    let close = "ignoring close=boundary, since UDP has no connection to close";
    let persona = "ignoring the learned persona, which shapes only TCP";
    let ignored = [
        options.close_every.map(|_| close),
        options.persona.as_ref().map(|_| persona),
    ];
    Ok(ignored.into_iter().flatten().map(Into::into).collect())
}

#[derive(Clone, PartialEq)]
pub(super) struct Plan {
    pub(super) shape: Shape,
    pub(super) mtu: usize,
    /// The direction in which this side sends.
    pub(super) direction: Direction,
}

impl Plan {
    pub(super) fn of(options: &WireOptions, direction: Direction) -> Result<Self, OptionError> {
        let shape = options.shape.clone().unwrap_or_default();
        Self::new(shape, options.mtu.unwrap_or(DEFAULT_MTU), direction)
    }

    pub(super) fn new(shape: Shape, mtu: usize, direction: Direction) -> Result<Self, OptionError> {
        let problem = match &shape {
            _ if !(256..=crate::fep::datagram::MAX_DATAGRAM).contains(&mtu) => {
                format!("mtu={mtu} is out of range; choose one from 256 to 65507")
            }
            Shape::Mimic(_) => "shape=mimic does not work over UDP, where a message cannot be cut \
                                to the model's sizes; use random, constant, adaptive or off"
                .into(),
            Shape::Pages(_) => "shape=pages does not work over UDP, where loss would upset its \
                                count of bytes; use random, constant, adaptive or off"
                .into(),
            Shape::Constant(paces) if paces.up.size().max(paces.down.size()) > mtu => format!(
                "size={} is larger than mtu={mtu}; lower size, or raise mtu on both sides",
                paces.up.size().max(paces.down.size())
            ),
            Shape::Constant(paces)
                if paces.up.size() < Knock::MIN_LEN || paces.down.size() < SMALLEST_DOWN =>
            {
                format!(
                    "over UDP the handshake needs a size of at least {} bytes up and \
                     {SMALLEST_DOWN} down; raise size",
                    Knock::MIN_LEN
                )
            }
            _ => {
                return Ok(Self {
                    shape,
                    mtu,
                    direction,
                });
            }
        };
        Err(OptionError::Conflict(problem))
    }

    pub(super) fn pacer(&self, accent: &[u8; 32], start: Time, rng: Rng) -> Box<dyn Pacer> {
        let bounds = Bounds {
            beat: packet::OVERHEAD,
            handshake: Knock::MIN_LEN,
            mtu: self.mtu,
        };
        datagram::pacer(&self.shape, self.direction, accent, bounds, start, rng)
    }

    pub(super) fn largest_datagram(&self) -> usize {
        match &self.shape {
            Shape::Constant(paces) => paces.pace(self.direction).size(),
            _ => self.mtu,
        }
    }

    /// In bytes: at a fixed rate, a second's worth.
    pub(super) fn queue_limit(&self) -> usize {
        let second = self.shape.fixed_rate(self.direction);
        let limit = second.map_or(MAX_QUEUE, |rate| rate as usize);
        limit.max(4 * self.largest_datagram()).min(MAX_QUEUE)
    }

    /// How long the peer may stay unheard: `usual`, unless its shape sends too rarely for that.
    pub(super) fn silence(&self, usual: Duration) -> Duration {
        let interval = match (&self.shape, self.direction) {
            (Shape::Constant(paces), Direction::Up) => paces.down.interval(),
            (Shape::Constant(paces), Direction::Down) => paces.up.interval(),
            _ => Duration::ZERO,
        };
        usual.mul_f64(interval.as_secs_f64().max(1.0))
    }

    /// The time that small or rare datagrams add to a handshake, with room for several rounds.
    pub(super) fn slowness(&self) -> Duration {
        let slots = |size: usize| HELLO_BYTES.div_ceil(size - packet::OVERHEAD - fragments::HEADER);
        let round = match &self.shape {
            Shape::Constant(paces) => {
                let (up, down) = (paces.up, paces.down);
                // The bridge can spend only the bytes that the client has sent.
                let earning = up.interval() * down.size().div_ceil(up.size()) as u32;
                up.interval() * (1 + slots(up.size()) as u32)
                    + down.interval().max(earning) * slots(down.size()) as u32
            }
            Shape::Adaptive(_) => Duration::from_millis(80) * 2 * slots(self.mtu) as u32,
            _ => Duration::ZERO,
        };
        4 * round
    }
}
