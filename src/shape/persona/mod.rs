//! How a bridge's connections open: a short script of flights and pauses, its own and no other's.

mod compose;
mod outlines;
#[cfg(test)]
mod tests;
mod text;
mod tls;
mod turns;

pub(crate) use compose::{BARE_HELLO, HELLO_PADDING};
pub use text::PersonaError;
pub(crate) use turns::{Opened, Turns};

/// One side's turn. Sizes are in bytes.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub struct Flight {
    /// The least size.
    pub size: u16,
    /// Each connection adds up to this much.
    pub spread: u16,
    /// This much of it is a write of its own, unless it is 0.
    pub head: u16,
    /// The milliseconds that it waits after the peer's flight, give or take a quarter.
    pub pause: u16,
    /// It is this much longer if the application's first message would not fit otherwise.
    pub stretch: u16,
}

impl Flight {
    /// The greatest size without the stretch.
    pub fn most(&self) -> usize {
        usize::from(self.size) + usize::from(self.spread)
    }

    fn longest(&self) -> usize {
        self.most() + usize::from(self.stretch)
    }
}

/// The script of an opening. The client has the first flight, and the bridge the last.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Persona {
    flights: Vec<Flight>,
}

impl Persona {
    const MAX_FLIGHTS: usize = 14;
    /// In each direction. A client can name a persona, so this bounds what a hello can draw.
    const MAX_BYTES: usize = 24_000;
    const MAX_PAUSE: u16 = 500;

    fn new(flights: Vec<Flight>) -> Option<Self> {
        let persona = Self { flights };
        let sound = |flight: &Flight| flight.head < flight.size && flight.pause <= Self::MAX_PAUSE;
        let count = persona.flights.len();
        let fits = (2..=Self::MAX_FLIGHTS).contains(&count)
            && count.is_multiple_of(2)
            && persona.flights.iter().all(sound)
            && persona.flights[0].size >= compose::LEAST_FIRST
            && matches!(
                persona.flights[0],
                Flight {
                    head: 0,
                    pause: 0,
                    stretch: 0,
                    ..
                }
            )
            && persona.most(0).max(persona.most(1)) <= Self::MAX_BYTES;
        fits.then_some(persona)
    }

    /// The flights, up and down in turn.
    pub fn flights(&self) -> &[Flight] {
        &self.flights
    }

    /// The most that the side sends whose first flight has this index.
    fn most(&self, first: usize) -> usize {
        let own = self.flights.iter().skip(first).step_by(2);
        own.map(Flight::longest).sum()
    }
}
