//! Outlines personas: from a bridge's secret alone, or after the turns of ordinary connections.
//!
//! As in [`compose`](super::compose), a change to a draw of `derive` gives every bridge another
//! persona.

use super::compose::{LEAST_FIRST, Outline};
use super::{Flight, Persona};
use crate::shape::Dice;

/// It fits TCP's first window on nearly every path. The tail of a longer flight would come a round
/// trip later, by when the peer on a slow path has stopped waiting for it.
const LONGEST_FLIGHT: u32 = 11_500;

/// A family of personas. A rule can find one, so they differ in volume, turns and first flight.
#[derive(Clone, Copy, PartialEq)]
enum Family {
    /// The fewest turns, with the key share in the first. It has a long request or a long reply.
    Brief,
    /// A short first flight, and long replies.
    Fetching,
    /// The fewest bytes, in 8 to 12 turns. Its reply comes in two parts.
    Chatty,
}

/// What stays the same while a bridge tries outlines.
#[derive(Clone, Copy)]
struct Style {
    family: Family,
    detours: [u32; 4],
    long_request: bool,
    /// The percentage of flights that are two writes.
    heads: u32,
}

impl Style {
    fn draw(dice: &mut Dice) -> Self {
        let (family, detours) = match dice.between(1, 100) {
            1..=35 => (Family::Brief, [0, 0, 0, 0]),
            36..=49 => (Family::Fetching, [1, 0, 0, 0]),
            50..=61 => (Family::Fetching, [2, 0, 0, 0]),
            62..=69 => (Family::Chatty, [0, 0, 0, 1]),
            70..=80 => (Family::Chatty, [1, 0, 0, 1]),
            81..=84 => (Family::Chatty, [1, 1, 0, 1]),
            _ => (Family::Chatty, [2, 0, 0, 1]),
        };
        Self {
            family,
            detours,
            long_request: family == Family::Brief && dice.percent(65),
            heads: dice.between(0, 30),
        }
    }

    fn outline(self, dice: &mut Dice) -> Outline {
        let (longest_short, slack) = match self.family {
            Family::Chatty => (130, 40),
            _ => (400, 260),
        };
        let mut sizes = [(); Persona::MAX_FLIGHTS].map(|()| dice.scaled(33, longest_short));
        sizes[0] = match self.detours[0] {
            0 => dice.scaled(1400, 2400),
            _ => dice.scaled(LEAST_FIRST.into(), 320),
        };
        let request = 2 * (1 + self.detours[0] + self.detours[1]) as usize;
        // Each of these takes the request and its reply clear of `tls`.
        if self.family == Family::Chatty {
            sizes[request + 1] = dice.scaled(40, 1200);
        } else if self.long_request {
            sizes[request] = dice.between(2500, 6000);
            sizes[request + 2] += u32::from(dice.percent(45)) * dice.between(2500, 6000);
        } else {
            sizes[request + 1] = dice.between(7000, LONGEST_FLIGHT);
        }
        if self.family == Family::Fetching {
            sizes[1] = dice.between(2000, LONGEST_FLIGHT);
        }
        let wish = |size: u32| Flight {
            size: size as u16,
            head: (u32::from(dice.percent(self.heads)) * dice.scaled(16, 400)) as u16,
            ..Flight::default()
        };
        Outline {
            wishes: sizes.map(wish).into(),
            detours: self.detours,
            slack,
        }
    }
}

impl Persona {
    /// The persona of the bridge that has this secret.
    pub(crate) fn derive(secret: &[u8; 32]) -> Self {
        let dice = &mut Dice::new(secret);
        loop {
            // Some styles pass less often, and would be rare if each try drew a new one.
            let style = Style::draw(dice);
            if let Some(persona) = (0..200).find_map(|_| style.outline(dice).fit(0, dice)) {
                return persona;
            }
        }
    }

    /// A persona after one of these openings, with as little changed as a few tries find, and the
    /// index of that opening. `None` if there is none, or all are too large.
    pub(crate) fn after(openings: &[Vec<Flight>], seed: &[u8; 32]) -> Option<(Self, usize)> {
        let dice = &mut Dice::new(seed);
        let last = u32::try_from(openings.len()).ok()?.checked_sub(1)?;
        let tries = (0..20_000).filter_map(|count| {
            let index = dice.between(0, last) as usize;
            let mut wishes = openings[index].clone();
            // TLS alone may give nothing that passes, so later tries stray further from it.
            for wish in wishes.iter_mut().skip(1) {
                if dice.percent(count / 200) {
                    wish.size = dice.scaled(40, 12_000) as u16;
                }
            }
            let outline = Outline {
                wishes,
                detours: [2, 1, 1, 1].map(|most| dice.between(0, most)),
                slack: dice.between(40, 400),
            };
            Some((outline.fit(Self::MAX_WORD as u16, dice)?, index))
        });
        tries.take(8).min_by_key(|(persona, index)| {
            let real = openings[*index].iter().map(|flight| flight.size);
            let pairs = persona.flights.iter().zip(real.chain(std::iter::repeat(0)));
            let changes = pairs.map(|(flight, size)| u32::from(flight.size.abs_diff(size)));
            // A censor sees the first turns soonest.
            let weighted = changes.zip(1..).map(|(change, turn)| change / turn);
            weighted.sum::<u32>()
        })
    }
}
