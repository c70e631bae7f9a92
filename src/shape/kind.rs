//! The shapes that can be asked for by name.

use std::sync::Arc;

use super::cost::{Cost, Load};
use super::off::Off;
use super::pages::TICKS_PER_SECOND;
use super::random::Random;
use super::{Adaptive, Constant, Direction, Pages, Profile, Rng, Schedule, Time};

/// A value of `shape=`, with its settings.
#[derive(Clone, Debug, Default, PartialEq)]
#[non_exhaustive]
pub enum Shape {
    /// Sends at once, in writes of drawn sizes.
    #[default]
    Random,
    /// The same write at every tick.
    Constant(Constant),
    /// Constant within each epoch, at one of a few levels.
    Adaptive(Adaptive),
    /// Sizes and gaps drawn from a learned model.
    Mimic(Arc<Profile>),
    /// No padding.
    Off,
    /// Silent when idle, and otherwise rounds of a few lengths.
    Pages(Pages),
}

impl Shape {
    /// The name that options use.
    pub fn name(&self) -> &'static str {
        match self {
            Self::Random => "random",
            Self::Constant(_) => "constant",
            Self::Adaptive(_) => "adaptive",
            Self::Mimic(_) => "mimic",
            Self::Off => "off",
            Self::Pages(_) => "pages",
        }
    }

    /// The schedule of one direction of a connection, from `start` on.
    ///
    /// It has no persona, so a session that is given it does not hide its handshake's turns or the
    /// application's first ones. Name the shape in the session's options for that.
    ///
    /// `accent` is any 32 bytes that belong to the bridge. They tilt the sizes of `random`.
    pub fn schedule(
        &self,
        direction: Direction,
        accent: &[u8; 32],
        start: Time,
        rng: Rng,
    ) -> Box<dyn Schedule> {
        match self {
            Self::Random => Box::new(Random::new(accent, direction, start, rng)),
            Self::Constant(constant) => constant.pace(direction).schedule(start),
            Self::Adaptive(adaptive) => adaptive.schedule(direction, start),
            Self::Mimic(profile) => profile.schedule(direction, start, rng),
            Self::Off => Box::new(Off),
            Self::Pages(pages) => pages.schedule(direction, start),
        }
    }

    /// Whether connections open with a [`Persona`](super::Persona). The other shapes hold from the first byte.
    pub fn has_persona(&self) -> bool {
        matches!(self, Self::Random | Self::Adaptive(_) | Self::Pages(_))
    }

    /// The most that the shape can sustain, in wire bytes per second. `None` is no limit.
    pub fn peak_rate(&self, direction: Direction) -> Option<u64> {
        match self {
            Self::Adaptive(adaptive) => Some(adaptive.peak_rate(direction)),
            Self::Pages(pages) => Some(pages.peak_rate()),
            _ => self.fixed_rate(direction),
        }
    }

    /// Wire bytes per second, for the shapes whose rate does not follow the data.
    pub fn fixed_rate(&self, direction: Direction) -> Option<u64> {
        match self {
            Self::Constant(constant) => Some(constant.pace(direction).rate()),
            Self::Mimic(profile) => Some(profile.mean_rate(direction)),
            _ => None,
        }
    }

    /// What the shape makes one side send. `max-rate` and a bridge's budget both count this.
    pub(crate) fn cost(&self, direction: Direction) -> Cost {
        let steady = |load| Cost {
            peak: load,
            padding: load,
        };
        match self {
            Self::Constant(constant) => {
                let pace = constant.pace(direction);
                steady(Load::new(pace.rate(), pace.size() as f64))
            }
            Self::Mimic(profile) => {
                let size = profile.side(direction).sizes.mean();
                steady(Load::new(profile.mean_rate(direction), size))
            }
            Self::Adaptive(adaptive) => adaptive.cost(),
            Self::Pages(pages) => {
                let writes = TICKS_PER_SECOND as f64;
                let load = |bytes| Load { bytes, writes };
                // A client can call for one round after another.
                Cost {
                    peak: load(pages.peak_rate()),
                    padding: load(pages.rate()),
                }
            }
            Self::Random | Self::Off => Cost::default(),
        }
    }

    /// Whether the shape stays within `max_rate` bytes per second in each direction, with the
    /// headers of each write. Shapes that only follow the data always do.
    pub fn fits(&self, max_rate: u64) -> bool {
        [Direction::Up, Direction::Down]
            .iter()
            .all(|&way| self.cost(way).peak.with_headers() <= max_rate)
    }
}
