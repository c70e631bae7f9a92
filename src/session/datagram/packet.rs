//! Numbered packets over the datagram channel, with a key that moves forward.
//!
//! ```text
//! | kind (1) | index (3) | body |         the channel's message
//! ```
//!
//! A packet's number is its key's generation times [`PACKETS_PER_KEY`], plus its index. The
//! generation is never sent: the receiver sees which key opens the datagram.

use super::window::Window;
use crate::fep::Key;
use crate::fep::datagram::{self, Channel};
use crate::shape::{Direction, Rng};

/// Two random nonces under one key are then the same with a chance of 2^-57.
pub(super) const PACKETS_PER_KEY: u32 = 1 << 20;
const HEADER: usize = 4;
/// The size of a datagram whose packet has no body.
pub(super) const OVERHEAD: usize = datagram::OVERHEAD + HEADER;
/// What stands before each message in the body of a MESSAGES packet.
pub(super) const MESSAGE_HEADER: usize = 6;

pub(super) const CHAFF: u8 = 0;
pub(super) const FRAGMENT: u8 = 1;
pub(super) const MESSAGES: u8 = 2;

/// The labels differ from the stream's, so no key serves both.
pub(super) fn first_key(chain: &Key, direction: Direction) -> Key {
    chain.expand(&[match direction {
        Direction::Up => b"schlep datagram up",
        Direction::Down => b"schlep datagram down",
    }])
}

pub(super) fn next_key(key: &Key) -> Key {
    key.expand(&[b"schlep datagram ratchet"])
}

pub(super) struct Sealer {
    key: Key,
    channel: Channel,
    pub(super) index: u32,
}

impl Sealer {
    pub(super) fn new(chain: &Key, direction: Direction) -> Self {
        Self::with_key(first_key(chain, direction))
    }

    fn with_key(key: Key) -> Self {
        Self {
            channel: Channel::new(&key),
            key,
            index: 0,
        }
    }

    /// Appends a datagram of `size` bytes, whose body of `len` bytes `write` fills in. If there is
    /// no room for that, the datagram is a null message.
    pub(super) fn seal(
        &mut self,
        (kind, len): (u8, usize),
        size: usize,
        rng: &mut Rng,
        wire: &mut Vec<u8>,
        write: impl FnOnce(&mut [u8]),
    ) {
        if self.index == PACKETS_PER_KEY {
            *self = Self::with_key(next_key(&self.key));
        }
        let mut header = self.index.to_be_bytes();
        header[0] = kind;
        self.index += 1;
        let packet = |packet: &mut [u8]| {
            packet[..HEADER].copy_from_slice(&header);
            write(&mut packet[HEADER..]);
        };
        let sealed = self
            .channel
            .send_in_place(HEADER + len, size, rng, wire, packet);
        let _ = sealed.or_else(|_| self.channel.send(None, Some(size), rng, wire));
    }
}

/// What a datagram turned out to be.
pub(super) enum Opened<'a> {
    /// Authentic and new.
    Packet { kind: u8, body: &'a [u8] },
    /// A null message or a repeat. Anyone can send those, so they count for nothing.
    Void,
    /// Not made with these keys.
    Foreign,
}

pub(super) struct Opener {
    generation: u64,
    previous: Option<Channel>,
    current: Channel,
    next: Channel,
    next_key: Key,
    window: Window,
}

impl Opener {
    pub(super) fn new(chain: &Key, direction: Direction) -> Self {
        let key = first_key(chain, direction);
        let next_key = next_key(&key);
        Self {
            generation: 0,
            previous: None,
            current: Channel::new(&key),
            next: Channel::new(&next_key),
            next_key,
            window: Window::new(),
        }
    }

    /// Opens a copy in `scratch`, because a wrong key ruins the bytes for the next one.
    pub(super) fn open<'a>(&mut self, datagram: &[u8], scratch: &'a mut Vec<u8>) -> Opened<'a> {
        let keys = [
            Some((&self.current, self.generation)),
            Some((&self.next, self.generation + 1)),
            self.previous.as_ref().zip(self.generation.checked_sub(1)),
        ];
        let opened = keys
            .into_iter()
            .flatten()
            .find_map(|(channel, generation)| {
                scratch.clear();
                scratch.extend_from_slice(datagram);
                Some((channel.recv(scratch).ok()?.map(<[u8]>::len), generation))
            });
        let Some((len, generation)) = opened else {
            return Opened::Foreign;
        };
        let Some((&[kind, high, middle, low], body)) =
            len.and_then(|len| datagram::opened_message(scratch, len).split_first_chunk())
        else {
            return Opened::Void;
        };
        if generation > self.generation {
            self.advance();
        }
        let index = u32::from_be_bytes([0, high, middle, low]);
        let number = generation * u64::from(PACKETS_PER_KEY) + u64::from(index);
        if index < PACKETS_PER_KEY && self.window.admit(number) {
            Opened::Packet { kind, body }
        } else {
            Opened::Void
        }
    }

    fn advance(&mut self) {
        self.next_key = next_key(&self.next_key);
        let current = std::mem::replace(&mut self.next, Channel::new(&self.next_key));
        self.previous = Some(std::mem::replace(&mut self.current, current));
        self.generation += 1;
    }
}
