//! The receiving half of a session.

use super::fragments::Reassembly;
use super::packet::{self, Opened, Opener};
use super::queue;
use crate::fep::Key;
use crate::shape::Direction;

pub(super) enum Arrival {
    /// Not of this session.
    Foreign,
    /// A null message or a repeat.
    Void,
    /// A new packet under `ck1`, with the peer's handshake message if this completed it.
    Early(Option<Vec<u8>>),
    /// A new packet under `ck2`. Its messages have been delivered.
    Late,
}

pub(super) struct Inbox {
    direction: Direction,
    /// Kept after the handshake, so that its stragglers are not taken for strangers.
    early: Opener,
    late: Option<Opener>,
    reassembly: Option<Reassembly>,
}

impl Inbox {
    pub(super) fn new(ck1: &Key, direction: Direction) -> Self {
        Self {
            direction,
            early: Opener::new(ck1, direction),
            late: None,
            reassembly: Some(Reassembly::default()),
        }
    }

    pub(super) fn expect(&mut self, ck2: &Key) {
        self.late = Some(Opener::new(ck2, self.direction));
    }

    /// How many bytes have come of a handshake message that is not yet whole.
    pub(super) fn progress(&self) -> usize {
        self.reassembly.as_ref().map_or(0, Reassembly::known)
    }

    /// Unknown kinds count as chaff, and so do messages under `ck1`, which is not forward secret.
    pub(super) fn receive(
        &mut self,
        datagram: &[u8],
        scratch: &mut Vec<u8>,
        mut deliver: impl FnMut(u32, &[u8]),
    ) -> Arrival {
        match self.late.as_mut().map(|late| late.open(datagram, scratch)) {
            Some(Opened::Packet { kind, body }) => {
                if kind == packet::MESSAGES {
                    queue::messages(body).for_each(|(flow, message)| deliver(flow, message));
                }
                return Arrival::Late;
            }
            Some(Opened::Void) => return Arrival::Void,
            Some(Opened::Foreign) | None => {}
        }
        match self.early.open(datagram, scratch) {
            Opened::Packet { kind, body } => {
                let pieces = self
                    .reassembly
                    .as_mut()
                    .filter(|_| kind == packet::FRAGMENT);
                let message = pieces.and_then(|pieces| pieces.add(body));
                if message.is_some() {
                    self.reassembly = None;
                }
                Arrival::Early(message)
            }
            Opened::Void => Arrival::Void,
            Opened::Foreign => Arrival::Foreign,
        }
    }
}
