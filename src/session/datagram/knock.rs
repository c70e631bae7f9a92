//! The datagram with which a client hands the bridge the key `ck1` of one attempt.
//!
//! ```text
//! | opening (64) | the channel's datagram, whose message is | Unix time (8) | ck1 (32) | |
//! ```
//!
//! Each knock has an opening of its own, down to its X25519 key. If a repeated knock only masked
//! the old key anew, a censor who holds the cert could unmask two datagrams and find them equal.
//!
//! A named user's token is the second half of `ck1`, so their knock is no larger than another.

use rand::CryptoRng;
use zeroize::Zeroizing;

use crate::fep::Key;
use crate::fep::datagram::{self, Channel};
use crate::handshake::opening::{self, OPENING_LEN};
use crate::handshake::prefix::Prefix;
use crate::handshake::{Cert, Identity, Ticket, Token};
use crate::shape::Rng;

const MESSAGE_LEN: usize = 8 + 32;

/// The label makes a stream's opening garbage here, and a knock garbage to a stream.
fn channel(opening_key: &Key) -> Channel {
    Channel::new(&opening_key.expand(&[b"schlep datagram knock"]))
}

/// The `ck1` of a new attempt.
pub(super) fn draw_key(cert: &Cert, rng: &mut impl CryptoRng) -> Key {
    let mut bytes = Zeroizing::new(*Key::generate(rng).as_bytes());
    if let (Some(half), Some(token)) = (bytes.last_chunk_mut(), cert.token) {
        *half = token.0;
    }
    Key::from_bytes(*bytes)
}

/// What a client needs to knock.
pub(super) struct Knocker {
    pub(super) cert: Cert,
    pub(super) prefix: Prefix,
    pub(super) unix_time: u64,
    pub(super) ck1: Key,
}

impl Knocker {
    /// Appends a knock of `size` bytes, which must be at least [`Knock::MIN_LEN`].
    pub(super) fn write(&self, size: usize, rng: &mut Rng, wire: &mut Vec<u8>) {
        let opened = opening::make(&self.cert, &self.prefix, rng);
        wire.extend_from_slice(&opened.opening);
        let message =
            Zeroizing::new([&self.unix_time.to_be_bytes()[..], self.ck1.as_bytes()].concat());
        let _ = channel(&opened.ck1).send(Some(&message), Some(size - OPENING_LEN), rng, wire);
    }
}

/// What a stranger's datagram amounts to.
pub enum Screening {
    /// No knock for these identities.
    Garbage,
    /// A holder of a cert whose clock is too far off, or an old recording. Treat it as garbage.
    Stale(Ticket),
    /// A holder of a cert, unless the replay filter knows its ticket.
    Knock(Knock),
}

/// A knock that has opened.
pub struct Knock {
    pub(super) ticket: Ticket,
    pub(super) ck1: Key,
    /// The cert that it was made for.
    pub(super) cert: Cert,
    pub(super) size: usize,
}

impl Knock {
    /// The size of the smallest knock. A shorter datagram is not worth screening.
    pub const MIN_LEN: usize = OPENING_LEN + datagram::OVERHEAD + MESSAGE_LEN;

    /// What the replay filter must admit, and store, before the bridge answers. All knocks of one
    /// attempt have the same, so a censor gains nothing by holding one back for later.
    pub fn ticket(&self) -> Ticket {
        self.ticket
    }
}

/// Screens a datagram, at the price of one X25519 for each identity. `unix_now` is in seconds.
pub fn screen(identities: &[Identity], datagram: &[u8], unix_now: u64) -> Screening {
    let found = identities.iter().filter_map(|identity| {
        let (opening, sealed) = datagram.split_first_chunk()?;
        let (key, _) = opening::read(identity, opening)?;
        let mut sealed = Zeroizing::new(sealed.to_vec());
        let (time, rest) = channel(&key).recv(&mut sealed).ok()??.split_first_chunk()?;
        let ck1 = Key::from_bytes(*rest.first_chunk()?);
        let token = ck1.as_bytes().last_chunk().copied().map(Token);
        let (cert, expired) = identity.admit(token, unix_now)?;
        Some(
            match Ticket::new(&ck1, u64::from_be_bytes(*time), unix_now) {
                Ok(ticket) if !expired => Screening::Knock(Knock {
                    ticket,
                    ck1,
                    cert,
                    size: datagram.len(),
                }),
                Ok(ticket) | Err(ticket) => Screening::Stale(ticket),
            },
        )
    });
    // Not `next`: a recording must cost as much X25519 as garbage.
    found.reduce(|first, _| first).unwrap_or(Screening::Garbage)
}
