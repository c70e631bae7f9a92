//! A bridge's look at a connection's first bytes.

#![no_main]

use arbitrary::Arbitrary;
use schlep::fep::stream::RECORD_OVERHEAD;
use schlep::handshake::CLOCK_TOLERANCE;
use schlep::session::sim::UNIX_TIME;
use schlep::session::{Screening, forge, screen};
use schlep_fuzz::identity;

#[derive(Arbitrary, Debug)]
struct Input<'a> {
    content: Content<'a>,
    padding: u16,
    flip: Option<u16>,
    cut: u16,
    tail: &'a [u8],
}

#[derive(Arbitrary, Debug)]
enum Content<'a> {
    Raw(&'a [u8]),
    /// The versions, the clock's error, and the options.
    Hello([u8; 3], i32, &'a [u8]),
}

#[derive(Debug, PartialEq)]
enum Verdict {
    Silence,
    Stale,
    Caller { consumed: usize },
}

/// Screens as a bridge does, first with the `first` bytes and then with as many as it asks for.
fn verdict(wire: &[u8], first: usize) -> Verdict {
    let identities = std::slice::from_ref(identity());
    match screen(identities, &wire[..first], UNIX_TIME) {
        Screening::NeedMore(len) => {
            assert!(first < len && len <= Screening::LIMIT);
            match wire.get(..len) {
                Some(_) => verdict(wire, len),
                None => Verdict::Silence,
            }
        }
        Screening::Garbage => Verdict::Silence,
        Screening::Stale(_) => Verdict::Stale,
        Screening::Caller(caller) => Verdict::Caller {
            consumed: caller.consumed(),
        },
    }
}

/// The time in a first record, by the protocol page.
fn time_in(content: &[u8]) -> Option<u64> {
    let [1, high, low, count, rest @ ..] = content else {
        return None;
    };
    let time = rest.get(usize::from(*count)..)?.first_chunk()?;
    let whole = usize::from(u16::from_be_bytes([*high, *low])) == 1 + rest.len();
    whole.then_some(u64::from_be_bytes(*time))
}

libfuzzer_sys::fuzz_target!(|input: Input| {
    let content = match input.content {
        Content::Raw(content) => content.to_vec(),
        Content::Hello(versions, skew, options) => {
            let time = UNIX_TIME.wrapping_add_signed(skew.into()).to_be_bytes();
            let len = (12 + options.len() as u16).to_be_bytes();
            [&[1], &len[..], &[3], &versions, &time, options].concat()
        }
    };
    let (mut wire, mut sender) = forge::opening(identity().cert());
    let p = RECORD_OVERHEAD + content.len() + usize::from(input.padding % 1024);
    sender.send(&content, p, true, &mut wire);
    let consumed = wire.len();
    wire.extend(input.tail);
    let flip = input.flip.map(|at| usize::from(at) % wire.len());
    if let Some(at) = flip {
        wire[at] ^= 1 << (input.cut % 8);
    }

    let intact = flip.is_none_or(|at| at >= consumed) && consumed <= Screening::LIMIT;
    let expected = match time_in(&content).filter(|_| intact) {
        None => Verdict::Silence,
        Some(time) if time.abs_diff(UNIX_TIME) > CLOCK_TOLERANCE => Verdict::Stale,
        Some(_) => Verdict::Caller { consumed },
    };
    let first = wire.len().min(input.cut.into());
    assert_eq!(verdict(&wire, first), expected);
});
