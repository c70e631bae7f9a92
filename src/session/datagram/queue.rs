//! The application's messages while they wait for a datagram.
//!
//! ```text
//! | flow (4) | length (2) | message |  ...        the body of a MESSAGES packet
//! ```

use std::collections::VecDeque;
use std::io::Read;
use std::time::Duration;

use super::plan::Plan;
use super::{MESSAGE_OVERHEAD, packet};
use crate::shape::Time;
use crate::shape::datagram::Backlog;

const MAX_MESSAGES: usize = 512;
/// By then the application has sent its message again, or given up.
const SHELF_LIFE: Duration = Duration::from_secs(5);

/// Counts of the messages that were never sent.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub struct Drops {
    /// Too large for any datagram of the session.
    pub too_large: u64,
    /// The largest message that would have fitted, at the latest of those.
    pub largest: usize,
    /// Found the queue full, or waited too long.
    pub backed_up: u64,
}

impl Drops {
    pub(super) fn add(&mut self, other: Self) {
        self.too_large += other.too_large;
        self.backed_up += other.backed_up;
        if other.too_large > 0 {
            self.largest = other.largest;
        }
    }
}

pub(super) struct Queue {
    /// The messages with their headers, ready to be copied out.
    bytes: VecDeque<u8>,
    /// For each of them: its length there, and when it came.
    entries: VecDeque<(usize, Time)>,
    /// The largest body of a packet.
    room: usize,
    limit: usize,
    shelf_life: Duration,
    pub(super) drops: Drops,
}

impl Queue {
    pub(super) fn new(plan: &Plan) -> Self {
        Self {
            bytes: VecDeque::new(),
            entries: VecDeque::new(),
            room: plan.largest_datagram() - packet::OVERHEAD,
            limit: plan.queue_limit(),
            shelf_life: SHELF_LIFE + plan.slowness(),
            drops: Drops::default(),
        }
    }

    /// Takes on the limits of `plan`, and keeps the messages that are within them.
    pub(super) fn replan(&mut self, plan: &Plan) {
        let mut old = std::mem::replace(self, Self::new(plan));
        self.drops = old.drops;
        let mut messages = messages(old.bytes.make_contiguous());
        for ((_, came), (flow, message)) in old.entries.into_iter().zip(&mut messages) {
            self.push(came, flow, message);
        }
    }

    /// Returns whether there was room.
    pub(super) fn push(&mut self, now: Time, flow: u32, message: &[u8]) -> bool {
        let len = packet::MESSAGE_HEADER + message.len();
        if len > self.room {
            self.drops.too_large += 1;
            self.drops.largest = self.room + packet::OVERHEAD - MESSAGE_OVERHEAD;
            return false;
        }
        self.expire(now);
        if self.entries.len() == MAX_MESSAGES || self.bytes.len() + len > self.limit {
            self.drops.backed_up += 1;
            return false;
        }
        self.bytes.extend(&flow.to_be_bytes());
        self.bytes.extend(&(message.len() as u16).to_be_bytes());
        self.bytes.extend(message);
        self.entries.push_back((len, now));
        true
    }

    pub(super) fn expire(&mut self, now: Time) {
        while let Some(&(len, came)) = self.entries.front()
            && now >= came + self.shelf_life
        {
            self.entries.pop_front();
            self.bytes.drain(..len);
            self.drops.backed_up += 1;
        }
    }

    pub(super) fn is_empty(&self) -> bool {
        self.entries.is_empty()
    }

    pub(super) fn backlog(&self) -> Backlog {
        let Some((first, _)) = self.entries.front() else {
            return Backlog::Nothing;
        };
        let per_datagram = self.room / (self.bytes.len() / self.entries.len());
        Backlog::Messages {
            first: packet::OVERHEAD + first,
            datagrams: self.entries.len().div_ceil(per_datagram),
        }
    }

    /// The length of the next body, if a message fits in `room` bytes.
    pub(super) fn next_len(&self, room: usize) -> Option<usize> {
        let totals = self.entries.iter().scan(0, |total, (len, _)| {
            *total += len;
            Some(*total)
        });
        totals.take_while(|total| *total <= room).last()
    }

    /// Fills a body of the length that [`Self::next_len`] gave.
    pub(super) fn fill(&mut self, body: &mut [u8]) {
        let _ = self.bytes.read_exact(body);
        let mut left = body.len();
        while left > 0
            && let Some((len, _)) = self.entries.pop_front()
        {
            left -= len;
        }
    }
}

/// The flows and messages in a body, up to the first that is cut off.
pub(super) fn messages(mut body: &[u8]) -> impl Iterator<Item = (u32, &[u8])> {
    std::iter::from_fn(move || {
        let (flow, rest) = body.split_first_chunk()?;
        let (len, rest) = rest.split_first_chunk()?;
        let (message, rest) = rest.split_at_checked(u16::from_be_bytes(*len).into())?;
        body = rest;
        Some((u32::from_be_bytes(*flow), message))
    })
}
