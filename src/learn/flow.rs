//! Sorts segments into connections, and tells the client from the server.

use std::collections::{HashMap, VecDeque};
use std::net::SocketAddr;

use super::segment::Segment;
use super::{LearnError, MAX_FLOWS};
use crate::shape::Direction;

/// How many skipped stretches of a stream are remembered, to tell a late segment from a repeated one.
const MAX_HOLES: usize = 32;

/// One TCP connection of a capture.
#[derive(Debug)]
#[non_exhaustive]
pub struct Flow {
    /// Its place in the capture, from 1.
    pub number: usize,
    /// The end that opened the connection. If the capture missed that, the end whose port looks
    /// less like a service's, or else the one that sent first.
    pub client: SocketAddr,
    /// The other end.
    pub server: SocketAddr,
    /// The sequence number of the client's SYN.
    opened_at: Option<u32>,
    up: Half,
    down: Half,
}

impl Flow {
    /// The size of each segment with data, in order and without retransmissions.
    ///
    /// A segment that the network card was still to split, or had joined, keeps its size: as a write,
    /// it is split the same way. The most is 65,535.
    pub fn sizes(&self, direction: Direction) -> &[u16] {
        &self.half(direction).sizes
    }

    /// The milliseconds between those segments.
    pub(super) fn gaps(&self, direction: Direction) -> &[f32] {
        &self.half(direction).gaps
    }

    fn half(&self, direction: Direction) -> &Half {
        match direction {
            Direction::Up => &self.up,
            Direction::Down => &self.down,
        }
    }
}

#[derive(Debug, Default)]
struct Half {
    sizes: Vec<u16>,
    gaps: Vec<f32>,
    last_time: f64,
    /// The sequence number of all segments so far, while they agree.
    unmoved: Option<u32>,
    /// The sequence number after the furthest byte.
    next: u32,
    /// The starts and ends of stretches before `next` that have not been seen.
    holes: VecDeque<(u32, u32)>,
}

/// Whether `a` precedes `b`, in sequence numbers that wrap.
fn before(a: u32, b: u32) -> bool {
    (a.wrapping_sub(b) as i32) < 0
}

impl Half {
    fn add(&mut self, time: f64, start: u32, length: u32) {
        if self.sizes.is_empty() {
            (self.unmoved, self.next) = (Some(start), start);
        }
        // An anonymiser may blank every sequence number. So repeats of the first are kept until
        // another shows that they were retransmissions.
        if self.unmoved.take_if(|first| *first != start).is_some() {
            self.sizes.truncate(1);
            self.gaps.clear();
        }
        if self.is_new(start, start.wrapping_add(length)) || self.unmoved.is_some() {
            if !self.sizes.is_empty() {
                self.gaps.push(((time - self.last_time) * 1000.0) as f32);
            }
            self.sizes.push(length.try_into().unwrap_or(u16::MAX));
            self.last_time = time;
        }
    }

    fn is_new(&mut self, start: u32, end: u32) -> bool {
        if before(self.next, end) {
            self.remember_hole(self.next, start);
            self.next = end;
            return true;
        }
        let filled = self
            .holes
            .iter()
            .position(|&(from, to)| before(start, to) && before(from, end));
        let Some((from, to)) = filled.and_then(|index| self.holes.remove(index)) else {
            return false;
        };
        self.remember_hole(from, start);
        self.remember_hole(end, to);
        true
    }

    fn remember_hole(&mut self, from: u32, to: u32) {
        if before(from, to) {
            self.holes.push_front((from, to));
            self.holes.truncate(MAX_HOLES);
        }
    }
}

#[derive(Default)]
pub(super) struct Tracker {
    flows: Vec<Flow>,
    /// The latest flow between two ends, the lesser first.
    latest: HashMap<(SocketAddr, SocketAddr), usize>,
}

impl Tracker {
    pub fn add(&mut self, time: f64, segment: &Segment) -> Result<(), LearnError> {
        let ends = (segment.from.min(segment.to), segment.from.max(segment.to));
        let opens = (segment.syn && !segment.ack).then_some(segment.sequence);
        let index = match self.latest.get(&ends) {
            // A SYN with a new number starts another connection on the same ports.
            Some(&index) if opens.is_none() || opens == self.flows[index].opened_at => index,
            _ if self.flows.len() == MAX_FLOWS => return Err(LearnError::TooLarge),
            _ => {
                let index = self.flows.len();
                let (client, server) = client_and_server(segment);
                let (up, down) = Default::default();
                self.flows.push(Flow {
                    number: index + 1,
                    client,
                    server,
                    opened_at: opens,
                    up,
                    down,
                });
                self.latest.insert(ends, index);
                index
            }
        };
        if segment.length > 0 {
            let flow = &mut self.flows[index];
            let half = if segment.from == flow.client {
                &mut flow.up
            } else {
                &mut flow.down
            };
            half.add(
                time,
                segment.sequence.wrapping_add(segment.syn.into()),
                segment.length,
            );
        }
        Ok(())
    }

    pub fn into_flows(self) -> Vec<Flow> {
        self.flows
    }
}

fn client_and_server(first: &Segment) -> (SocketAddr, SocketAddr) {
    // Reserved ports, then registered ones, then those that systems hand to clients.
    let class = |end: SocketAddr| [1024, 32_768].partition_point(|&bound| bound <= end.port());
    let from_server = if first.syn {
        first.ack
    } else {
        class(first.from) < class(first.to)
    };
    if from_server {
        (first.to, first.from)
    } else {
        (first.from, first.to)
    }
}
