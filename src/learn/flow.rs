//! Sorts segments into connections, and tells the client from the server.

use std::collections::HashMap;
use std::net::SocketAddr;

use super::segment::Segment;
use super::stream::{Reassembly, Sent};
use super::{LearnError, MAX_FLOWS};
use crate::shape::Direction;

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
    up: Reassembly,
    down: Reassembly,
}

impl Flow {
    /// The size of each segment with data, in order and without retransmissions. A segment
    /// that repeats only a part of what came before has the size of the rest.
    ///
    /// A segment that the network card was still to split, or had joined, keeps its size: as a write,
    /// it is split the same way. The most is 65,535.
    pub fn sizes(&self, direction: Direction) -> &[u16] {
        &self.sent(direction).sizes
    }

    /// Whether the capture has the connection from its SYN on.
    pub(super) fn has_start(&self) -> bool {
        self.opened_at.is_some()
    }

    /// The milliseconds between those segments.
    pub(super) fn gaps(&self, direction: Direction) -> impl Iterator<Item = f64> {
        let times = self.sent(direction).times.windows(2);
        times.map(|pair| (pair[1] - pair[0]) * 1000.0)
    }

    pub(super) fn sent(&self, direction: Direction) -> &Sent {
        match direction {
            Direction::Up => self.up.sent(),
            Direction::Down => self.down.sent(),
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
        // A capture may miss the SYN and still have its answer, or hold the two out of order.
        let opens = segment.syn.then(|| match segment.acknowledged {
            Some(next) => next.wrapping_sub(1),
            None => segment.sequence,
        });
        let continues =
            |flow: &Flow| !segment.syn || segment.acknowledged.is_some() || opens == flow.opened_at;
        let index = match self.latest.get(&ends) {
            // A SYN with a new number starts another connection on the same ports.
            Some(&index) if continues(&self.flows[index]) => index,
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
        let flow = &mut self.flows[index];
        match segment.from == flow.client {
            true => flow.up.add(time, segment),
            false => flow.down.add(time, segment),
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
        first.acknowledged.is_some()
    } else {
        class(first.from) < class(first.to)
    };
    if from_server {
        (first.to, first.from)
    } else {
        (first.from, first.to)
    }
}
