//! Fits an outline to what a script must carry.
//!
//! A script must carry six things in turn: the key share, the bridge's answer, and the four flights
//! of a TLS handshake inside the tunnel. Each may take *detours*, in which a part of it goes and the
//! other side replies before the rest does.
//!
//! Both ends run this code on the same secret. A change to any draw here gives every bridge another
//! persona, which a peer from before the change does not follow.

use super::{Flight, Persona, tls};
use crate::shape::Dice;

/// The opening and a hello that has no options and no padding.
pub(crate) const BARE_HELLO: usize = 113;
/// The least room that a hello has for its padding, and the most that it uses.
pub(crate) const HELLO_PADDING: std::ops::RangeInclusive<usize> = 32..=200;
pub(super) const LEAST_FIRST: u16 = (BARE_HELLO + *HELLO_PADDING.start()) as u16;
const LONGEST_HELLO: u16 = (BARE_HELLO + *HELLO_PADDING.end()) as u16;

/// What a record adds to its content.
pub(super) const RECORD: u16 = 37;
/// A flight can begin with padding that the one before had no room for.
const SPILL: u16 = RECORD;
const KEY_SHARE: u16 = RECORD + 1186;
/// The bridge's hello, with 100 bytes of options.
const ANSWER: u16 = SPILL + RECORD + 1223;
const BRIDGE_SALT: u16 = 32;
/// SWITCH, READY and a ClientHello of 517 bytes, which is 664 in the frames of `mux=on`.
pub(super) const REQUEST: u16 = SPILL + 2 * RECORD + 664;
/// What a ClientHello with a post-quantum key share adds. If every script had room for that, all
/// clients would send more than nearly any ordinary one does.
const LONG_HELLO: (u32, u32) = (1450, 1750);

/// The pauses before a request has left may add up to this, in milliseconds.
const HASTE: u32 = 120;

/// What a persona would be if it had nothing to carry.
pub(super) struct Outline {
    pub(super) wishes: Vec<Flight>,
    /// How many each of the first four things takes.
    pub(super) detours: [u32; 4],
    /// The scale, in bytes, of all that is drawn on top of the bare needs. It keeps those from
    /// being sizes that all personas share, and covers longer messages.
    pub(super) slack: u32,
}

impl Outline {
    /// The persona, if it is quick enough and unlike TLS. Its hello will have `options` more bytes
    /// than the usual ones.
    pub(super) fn fit(self, options: u16, dice: &mut Dice) -> Option<Persona> {
        let [share, answer, request, _] = self.detours;
        // A request has left by the seventh flight, two round trips later than with obfs4.
        if share + answer + request > 2 {
            return None;
        }
        let mut wishes = self.wishes;
        wishes.resize(wishes.len().max(1), Flight::default());
        wishes[0] = Flight {
            size: wishes[0].size.max(LEAST_FIRST),
            ..Flight::default()
        };
        let hello = match share {
            0 => LONGEST_HELLO,
            _ => wishes[0].size.min(LONGEST_HELLO),
        };
        // The bridge's salt comes first, in a flight of its own if there is one.
        let salt = if share == 0 { BRIDGE_SALT } else { 0 };
        let needs = [
            hello + KEY_SHARE,
            salt + ANSWER,
            REQUEST,
            // With the bridge's READY.
            SPILL + RECORD + dice.between(4700, 4700 + 5 * self.slack) as u16,
            SPILL + dice.scaled(260, 260 + 3 * self.slack) as u16,
            SPILL + dice.scaled(320, 320 + 10 * self.slack) as u16,
        ];

        let mut wishes = wishes.into_iter();
        // A client has less slack, since few ordinary ones send as much as it must anyway.
        let mut slacks = [self.slack, 2 * self.slack].into_iter().cycle();
        // Returns the next flight, and how much it holds.
        let mut wish = |need: u16, is_data: bool| {
            let mut flight = wishes.next().unwrap_or_default();
            let slack = dice.between(1, slacks.next().unwrap_or(1)) as u16;
            let overhead = if is_data { overhead(&flight) } else { 0 };
            if flight.size <= overhead + need {
                flight.size = overhead + need + slack;
            }
            (flight, flight.size - overhead)
        };
        let (mut flights, mut ends) = (Vec::new(), Vec::new());
        let detours = self.detours.into_iter().chain([0, 0]);
        for (mut need, detours) in needs.into_iter().zip(detours) {
            let is_data = ends.len() >= 2;
            for _ in 0..detours {
                let (part, holds) = wish(0, is_data);
                need = need.checked_sub(holds)?;
                // The other side has nothing to carry, unless it is the bridge's salt.
                flights.extend([part, wish(BRIDGE_SALT, false).0]);
            }
            flights.push(wish(need, is_data).0);
            ends.push(flights.len() - 1);
        }

        for flight in &mut flights {
            let spread = dice.between(0, u32::from(flight.size / 4).min(self.slack / 2));
            flight.spread = (u32::from(dice.percent(60)) * spread) as u16;
            flight.head = flight.head.min(flight.size / 2);
        }
        let request = &mut flights[ends[1] + 1];
        let stretch = dice.between(LONG_HELLO.0, LONG_HELLO.1) as u16;
        let spare = request.size.saturating_sub(overhead(request) + REQUEST);
        request.stretch = stretch.saturating_sub(spare);
        pace(&mut flights, &ends, dice);
        Persona::new(flights).filter(|persona| !tls::resembles(&persona.flights, options))
    }
}

/// Each write of data needs a record of its own.
fn overhead(flight: &Flight) -> u16 {
    RECORD * (1 + u16::from(flight.head > 0))
}

/// Settles the pauses. `ends` has the flight in which each of the six things is through.
fn pace(flights: &mut [Flight], ends: &[usize], dice: &mut Dice) {
    let (established, request) = (ends[1] + 1, ends[2]);
    // A write that followed an arrival at once would show how long that took to open.
    for flight in &mut flights[1..] {
        let (least, most) = (dice.scaled(1, 16), dice.between(100, 250));
        flight.pause = flight.pause.clamp(least as u16, most as u16);
    }
    let slow = dice.between(1, request as u32) as usize;
    flights[slow].pause = flights[slow].pause.max(dice.scaled(1, 100) as u16);
    let early = &mut flights[1..=request];
    while early
        .iter()
        .map(|early| u32::from(early.pause))
        .sum::<u32>()
        > HASTE - 20
    {
        early
            .iter_mut()
            .for_each(|early| early.pause -= early.pause / 4);
    }
    // The applications need a moment for each message, which would otherwise miss its flight. The
    // first is usually waiting. The others get at least 20 ms.
    flights[established].pause += dice.between(10, 20) as u16;
    for (message, least) in [
        (request + 1, dice.between(30, 200)),
        (ends[4], dice.scaled(30, 150)),
        (ends[5], dice.between(30, 250)),
    ] {
        flights[message].pause = flights[message].pause.max(least as u16);
    }
}
