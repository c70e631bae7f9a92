//! Makes personas: from a bridge's secret alone, or after the turns of ordinary connections.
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

/// What a record adds to its content. A flight can also begin with almost as much padding that the
/// one before had no room for, so each need but the first has one to spare.
pub(super) const RECORD: u16 = 37;
const KEY_SHARE: u16 = 1186;
/// With 100 bytes of options.
const ANSWER: u16 = 1223 + RECORD;
/// SWITCH, READY and a ClientHello of 517 bytes, which is 664 in the frames of `mux=on`.
pub(super) const REQUEST: u16 = 664 + 3 * RECORD;
/// What a ClientHello with a post-quantum key share adds. If every script had room for that, all
/// clients would send more than nearly any ordinary one does.
const LONG_HELLO: (u32, u32) = (1450, 1750);

/// The pauses before a request has left may add up to this, in milliseconds.
const HASTE: u32 = 120;

/// The flights that a persona would have if it had nothing to carry, and the detours of the first
/// four things that it does carry.
#[derive(Default)]
struct Outline {
    wishes: Vec<Flight>,
    detours: [u32; 4],
}

/// How the reply to the application's first message gets clear of [`tls`].
#[derive(Clone, Copy)]
enum Exchange {
    LongReply,
    LongRequest,
    SplitReply,
    SplitRequest,
}

/// A family of personas. A rule can find one family, but they have little in common.
#[derive(Clone, Copy)]
struct Style {
    /// None means that the first flight holds the key share.
    share_detours: u32,
    answer_detours: u32,
    long_greeting: bool,
    exchange: Exchange,
    /// The percentage of flights that are two writes.
    heads: u32,
}

impl Style {
    fn draw(dice: &mut Dice) -> Self {
        let split = match dice.percent(50) {
            true => Exchange::SplitReply,
            false => Exchange::SplitRequest,
        };
        let (share_detours, answer_detours, long_greeting, exchange) = match dice.between(1, 100) {
            1..=15 => (0, 0, false, Exchange::LongRequest),
            16..=21 => (0, 1, false, Exchange::LongRequest),
            22..=27 => (0, 1, false, split),
            28..=45 => (1, 0, true, Exchange::LongReply),
            46..=54 => (1, 0, true, split),
            55..=63 => (1, 0, false, split),
            64..=69 => (2, 0, true, Exchange::LongReply),
            70..=79 => (2, 0, true, Exchange::SplitReply),
            80..=91 => (2, 0, false, Exchange::SplitReply),
            92..=95 => (1, 1, true, Exchange::SplitReply),
            _ => (1, 1, false, Exchange::SplitReply),
        };
        Self {
            share_detours,
            answer_detours,
            long_greeting,
            exchange,
            heads: dice.between(10, 80),
        }
    }

    fn outline(self, dice: &mut Dice) -> Outline {
        let short = |dice: &mut Dice| dice.scaled(40, 500);
        let mut sizes = match (self.share_detours, self.long_greeting) {
            (0, _) => vec![dice.scaled(1400, 2000)],
            (_, true) => vec![dice.scaled(145, 440), dice.between(2000, 6000), 0],
            (_, false) => vec![dice.scaled(145, 640), dice.scaled(70, 700), 0],
        };
        if self.share_detours == 2 {
            sizes.splice(2..2, [dice.between(60, 800), short(dice)]);
        }
        if self.answer_detours == 1 {
            sizes.extend([dice.scaled(70, 1000), short(dice)]);
        }
        sizes.push(0);
        let (request, reply, exchange) = match self.exchange {
            Exchange::LongReply => (0, 0, vec![0, dice.between(8500, 11_500)]),
            Exchange::LongRequest => (0, 0, vec![dice.between(2000, 5000), 0]),
            Exchange::SplitReply => (0, 1, vec![0, dice.scaled(40, 1000), short(dice)]),
            Exchange::SplitRequest => (1, 0, vec![dice.between(380, 750), short(dice)]),
        };
        sizes.extend(exchange);
        sizes.resize(Persona::MAX_FLIGHTS, 0);
        let wish = |size: u32| Flight {
            size: size as u16,
            head: (u32::from(dice.percent(self.heads)) * dice.scaled(16, 400)) as u16,
            ..Flight::default()
        };
        Outline {
            wishes: sizes.into_iter().map(wish).collect(),
            detours: [self.share_detours, self.answer_detours, request, reply],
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
    /// index of that opening. `None` if all of them are too large.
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
            let detours = [2, 1, 1, 1].map(|most| dice.between(0, most));
            let persona = Outline { wishes, detours }.fit(Self::MAX_WORD as u16, dice)?;
            Some((persona, index))
        });
        tries.take(8).min_by_key(|(persona, index)| {
            let real = openings[*index].iter().map(|flight| flight.size);
            let pairs = persona.flights.iter().zip(real.chain(std::iter::repeat(0)));
            let changes = pairs.map(|(flight, size)| u32::from(flight.size.abs_diff(size)));
            changes.sum::<u32>()
        })
    }
}

impl Outline {
    /// The persona, if it is quick enough and unlike TLS. Its hello will have `options` more bytes
    /// than the usual ones.
    fn fit(self, options: u16, dice: &mut Dice) -> Option<Persona> {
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
        let needs = [
            hello + KEY_SHARE,
            // The bridge's salt comes first, in a flight of its own if there is one.
            ANSWER + if share == 0 { 32 } else { 0 },
            REQUEST,
            dice.between(4500, 6200) as u16,
            dice.scaled(300, 800) as u16,
            dice.scaled(360, 2400) as u16,
        ];

        // Slack keeps the bare needs from being sizes that personas share. A client has less of it,
        // since few ordinary ones send as much as it must anyway.
        let generosity = dice.between(15, 90);
        let mut wishes = wishes.into_iter();
        let mut shares = [generosity / 3, generosity].into_iter().cycle();
        let mut wish = |need: u16| {
            let wish = wishes.next().unwrap_or_default();
            let share = shares.next().unwrap_or_default();
            let slack = dice.between(4, u32::from(need.clamp(400, 1200)) * share / 100) as u16;
            let least = overhead(&wish) + need;
            let size = if wish.size > least {
                wish.size
            } else {
                least + slack
            };
            Flight { size, ..wish }
        };
        let mut flights = Vec::new();
        let detours = self.detours.into_iter().chain([0, 0]);
        let mut ends = Vec::new();
        for (mut need, detours) in needs.into_iter().zip(detours) {
            for _ in 0..detours {
                let part = wish(0);
                need = need.checked_sub(part.size - overhead(&part))?;
                flights.extend([part, wish(32)]);
            }
            flights.push(wish(need));
            ends.push(flights.len() - 1);
        }

        for flight in &mut flights {
            let spread = dice.between(1, u32::from(flight.size / 4).min(150));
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

/// Each write of a flight may need a record of its own.
fn overhead(flight: &Flight) -> u16 {
    RECORD * (1 + u16::from(flight.head > 0))
}

/// Settles the pauses. `ends` has the flight in which each of the six things is through.
fn pace(flights: &mut [Flight], ends: &[usize], dice: &mut Dice) {
    let (established, request, reply) = (ends[1] + 1, ends[2], ends[3]);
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
    // The application needs a moment to write its first message, and the upstream one to answer.
    flights[established].pause += dice.between(10, 20) as u16;
    flights[reply].pause = flights[reply].pause.max(dice.between(30, 220) as u16);
}
