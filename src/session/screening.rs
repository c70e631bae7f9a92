//! The bridge's look at a connection's first bytes, before it has said anything.

use x25519_dalek::PublicKey;

use super::negotiation::{UP, direction_key, grant};
use super::{SessionError, frame};
use crate::fep::Key;
use crate::fep::stream::{LENGTH_BLOCK, Receiver};
use crate::handshake::messages::ClientHello;
use crate::handshake::opening::{self, OPENING_LEN, Opening};
use crate::handshake::{Cert, Identity, Ticket, Token};
use crate::options::{Terms, WireOptions};
use crate::shape::Shape;

/// What the first bytes of a connection amount to.
pub enum Screening {
    /// Ask again when this many bytes have arrived in all.
    NeedMore(usize),
    /// No client of these identities. Say nothing, and keep reading.
    Garbage,
    /// An old recording, or a holder of a cert that has expired or whose clock is too far off.
    /// Treat it as garbage, but store the ticket: it may pass one day, for whoever recorded it.
    Stale(Ticket),
    /// A holder of a cert, unless the replay filter knows its ticket.
    Caller(Box<Caller>),
}

impl Screening {
    /// The fewest bytes that can be screened.
    pub const FIRST_LOOK: usize = OPENING_LEN + LENGTH_BLOCK;
    /// The most bytes that screening needs.
    pub const LIMIT: usize = 1000;
}

/// A client whose hello has opened.
pub struct Caller {
    pub(super) ticket: Ticket,
    pub(super) opening: Opening,
    pub(super) ck1: Key,
    pub(super) public: PublicKey,
    pub(super) cert: Cert,
    pub(super) hello: Vec<u8>,
    pub(super) receiver: Receiver,
    pub(super) consumed: usize,
    /// Set by a bridge that has no room for the caller.
    pub(crate) refusal: Option<SessionError>,
    /// Set by a bridge that would serve many streams in the session.
    pub(crate) may_mux: bool,
    /// Set by a bridge that limits this user.
    pub(crate) user_rate: Option<u64>,
}

impl Caller {
    /// What the replay filter must admit, and store, before the bridge answers.
    pub fn ticket(&self) -> Ticket {
        self.ticket
    }

    /// How many of the screened bytes were used. The rest go to `Session::receive`.
    pub fn consumed(&self) -> usize {
        self.consumed
    }

    /// The named user, if the caller is one.
    pub(crate) fn user(&self) -> Option<Token> {
        self.cert.token
    }

    /// The shape that a bridge with these options would grant.
    pub(crate) fn shape(&self, options: &WireOptions) -> Option<Shape> {
        grant(&self.hello, options).ok()?.shape
    }
}

/// Screens the bytes that have arrived so far, at the price of one X25519 for each identity.
/// `unix_now` is in seconds.
pub fn screen(identities: &[Identity], bytes: &[u8], unix_now: u64) -> Screening {
    if bytes.len() < Screening::FIRST_LOOK {
        return Screening::NeedMore(Screening::FIRST_LOOK);
    }
    Glimpse::take(identities, bytes)
        .and_then(|glimpse| glimpse.screen(identities, bytes, unix_now))
        .unwrap_or(Screening::Garbage)
}

/// The keys under which a connection's first length block opened: the costly half of screening.
pub(crate) struct Glimpse {
    bridge: PublicKey,
    ck1: Key,
    client: PublicKey,
}

impl Glimpse {
    /// Tries every identity even after one fits, or a prober could time a thousand copies of a
    /// recording against as much garbage.
    pub(crate) fn take(identities: &[Identity], bytes: &[u8]) -> Option<Self> {
        let (opening, block) = bytes.get(..Screening::FIRST_LOOK)?.split_first_chunk()?;
        let fits = identities.iter().filter_map(|identity| {
            let (ck1, client) = opening::read(identity, opening)?;
            let mut receiver = Receiver::new(direction_key(&ck1, UP, &[]));
            receiver.next_record(&mut block.to_vec().as_mut_slice());
            receiver.payload_len().map(|_| Self {
                bridge: identity.cert().public,
                ck1,
                client,
            })
        });
        fits.reduce(|first, _| first)
    }

    /// The cheap half, for as many bytes as have arrived. `None` is garbage, as is an opening whose
    /// identity has been retired meanwhile.
    pub(crate) fn screen(
        &self,
        identities: &[Identity],
        bytes: &[u8],
        unix_now: u64,
    ) -> Option<Screening> {
        let identity = identities.iter().find(|i| i.cert().public == self.bridge)?;
        let (opening, records) = bytes[..bytes.len().min(Screening::LIMIT)].split_first_chunk()?;
        read_hello(identity, self, opening, records, unix_now)
    }
}

fn read_hello(
    identity: &Identity,
    glimpse: &Glimpse,
    opening: &Opening,
    records: &[u8],
    unix_now: u64,
) -> Option<Screening> {
    let (ck1, public) = (glimpse.ck1.clone(), glimpse.client);
    let mut receiver = Receiver::new(direction_key(&ck1, UP, &[]));
    let mut copy = records.to_vec();
    let mut unread = copy.as_mut_slice();
    let Some(record) = receiver.next_record(&mut unread) else {
        let whole = Screening::FIRST_LOOK + receiver.payload_len()?;
        return (whole <= Screening::LIMIT).then_some(Screening::NeedMore(whole));
    };
    let [frame::HANDSHAKE, high, low, hello @ ..] = &*record else {
        return None;
    };
    if hello.len() != usize::from(u16::from_be_bytes([*high, *low])) {
        return None;
    }
    let said = ClientHello::decode(hello)?;
    let (cert, expired) = identity.admit(Terms::user_in(said.options), unix_now)?;
    let ticket = match Ticket::new(&ck1, said.unix_time, unix_now) {
        Ok(ticket) if !expired => ticket,
        Ok(ticket) | Err(ticket) => return Some(Screening::Stale(ticket)),
    };
    Some(Screening::Caller(Box::new(Caller {
        ticket,
        opening: *opening,
        ck1,
        public,
        cert,
        hello: hello.to_vec(),
        receiver,
        consumed: OPENING_LEN + records.len() - unread.len(),
        refusal: None,
        may_mux: false,
        user_rate: None,
    })))
}
