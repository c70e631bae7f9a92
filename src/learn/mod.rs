//! Learns a [`Profile`](crate::shape::Profile) for the `mimic` shape, or a [`Persona`], from a
//! packet capture.
//!
//! Only the sizes of TCP segments and the gaps between them reach either.

use std::io::{self, Read};
use std::net::IpAddr;

use crate::shape::{Persona, ProfileError};

mod fit;
mod flow;
mod frames;
mod link;
mod openings;
mod segment;
mod stream;
#[cfg(test)]
mod tests;

pub use fit::{Fit, Learned};
pub use flow::Flow;
use link::Opaque;
use segment::Packet;

/// The most packets in a capture.
pub const MAX_PACKETS: usize = 10_000_000;
/// The most TCP connections in a capture.
pub const MAX_FLOWS: usize = 200_000;
/// The fewest segments with data that make a model. Fewer would be a recording.
pub const MIN_SEGMENTS: usize = 20;

/// Why no profile could be learned.
#[derive(Debug, thiserror::Error)]
#[non_exhaustive]
pub enum LearnError {
    /// The file could not be read.
    #[error(transparent)]
    Read(#[from] io::Error),
    /// The file has no bytes, or a header and no packets.
    #[error("the capture is empty; record some traffic, for example with `tcpdump -w FILE tcp`")]
    Empty,
    /// The file is not a capture.
    #[error(
        "this is not a pcap or pcapng file; record one with `tcpdump -w FILE tcp`, or save one from Wireshark"
    )]
    NotACapture,
    /// The file is compressed.
    #[error("the file is compressed; unpack it first")]
    Compressed,
    /// The file ends inside a header or a packet.
    #[error("the capture is cut off after {packets} whole packets; copy or record it again")]
    CutOff {
        /// How many packets came before the cut.
        packets: usize,
    },
    /// A header inside the file makes no sense.
    #[error("the capture is damaged after {packets} whole packets; copy or record it again")]
    Damaged {
        /// How many packets came before the damage.
        packets: usize,
    },
    /// The capture is over [`MAX_PACKETS`] or [`MAX_FLOWS`].
    #[error(
        "the capture has over {MAX_PACKETS} packets or {MAX_FLOWS} connections; keep a part, for example with `tcpdump -r FILE -w PART -c 100000`"
    )]
    TooLarge,
    /// No TCP was found, and some packets have a link type that cannot be read.
    #[error(
        "the capture has link type {0}, and schlep reads Ethernet, Linux cooked, loopback, PPP and raw IP; record on another interface"
    )]
    LinkType(i32),
    /// No TCP was found, and most packets are wrapped in a protocol that cannot be read.
    #[error(
        "the capture's packets have EtherType {0:#06x}, which schlep cannot look into; record on the interface where they are plain IP"
    )]
    EtherType(u16),
    /// The capture has packets, but none is TCP.
    #[error(
        "the capture has no TCP ({udp} of its {packets} packets are UDP); `mimic` shapes a TCP connection, so record TCP traffic"
    )]
    NoTcp {
        /// All packets.
        packets: usize,
        /// Those that are UDP.
        udp: usize,
    },
    /// The selection names a flow that is not there.
    #[error("there is no flow {number}: the capture's flows are numbered from 1 to {flows}")]
    NoSuchFlow {
        /// The number asked for.
        number: usize,
        /// How many there are.
        flows: usize,
    },
    /// The selection leaves nothing.
    #[error("none of the capture's {0} flows matches the selection")]
    NoMatch(usize),
    /// There are under [`MIN_SEGMENTS`] to learn from.
    #[error(
        "only {0} TCP segments carry data, and a profile needs {MIN_SEGMENTS}; record for longer, or pick more flows"
    )]
    TooFew(usize),
    /// The model broke a limit of profiles.
    #[error(transparent)]
    Profile(#[from] ProfileError),
    /// No flow has an opening that a persona could follow.
    #[error(
        "none of the {0} flows has a short message from the client and a reply to it; start recording before the connections are made"
    )]
    NoOpening(usize),
}

/// Which flows to learn from. A flow must match one entry of each list that is not empty.
#[derive(Clone, Debug, Default)]
#[non_exhaustive]
pub struct Selection {
    /// Ports, at either end.
    pub ports: Vec<u16>,
    /// Addresses, at either end.
    pub hosts: Vec<IpAddr>,
    /// Values of [`Flow::number`].
    pub flows: Vec<usize>,
}

impl Selection {
    fn matches(&self, flow: &Flow) -> bool {
        fn allows<T: PartialEq>(list: &[T], values: &[T]) -> bool {
            list.is_empty() || values.iter().any(|value| list.contains(value))
        }
        allows(&self.ports, &[flow.client.port(), flow.server.port()])
            && allows(&self.hosts, &[flow.client.ip(), flow.server.ip()])
            && allows(&self.flows, &[flow.number])
    }
}

/// The TCP connections of a capture, without their payload.
#[derive(Debug)]
pub struct Capture {
    flows: Vec<Flow>,
}

impl Capture {
    /// Reads a whole pcap or pcapng file.
    pub fn read(file: impl Read + Send) -> Result<Self, LearnError> {
        Self::read_frames(file, false)
    }

    /// Like [`Capture::read`], but keeps what precedes a cut or damage, if anything does.
    pub fn read_partial(file: impl Read + Send) -> Result<Self, LearnError> {
        Self::read_frames(file, true)
    }

    fn read_frames(file: impl Read + Send, partial: bool) -> Result<Self, LearnError> {
        let mut table = flow::Tracker::default();
        let (mut packets, mut udp, mut unknown_link) = (0, 0, None);
        let (mut wrapped, mut wrapper) = (0, 0);
        let outcome = frames::for_each(file, |frame| {
            packets += 1;
            match segment::decode(&frame) {
                Packet::Tcp(segment) => table.add(frame.time, &segment)?,
                Packet::Udp => udp += 1,
                Packet::Opaque(Opaque::Link) => unknown_link = Some(frame.link),
                Packet::Opaque(Opaque::Wrapped(kind)) => (wrapped, wrapper) = (wrapped + 1, kind),
                Packet::Opaque(Opaque::Nothing) | Packet::Other => {}
            }
            Ok(())
        });
        match outcome {
            Err(LearnError::CutOff { .. } | LearnError::Damaged { .. })
                if partial && packets > 0 => {}
            outcome => outcome?,
        }
        let flows = table.into_flows();
        match unknown_link {
            _ if !flows.is_empty() => Ok(Self { flows }),
            _ if packets == 0 => Err(LearnError::Empty),
            Some(link) => Err(LearnError::LinkType(link)),
            None if wrapped > packets / 2 => Err(LearnError::EtherType(wrapper)),
            None => Err(LearnError::NoTcp { packets, udp }),
        }
    }

    /// The selected flows, in the order of their first packets.
    pub fn flows(&self, selection: &Selection) -> Result<Vec<&Flow>, LearnError> {
        let flows = self.flows.len();
        if let Some(&number) = selection
            .flows
            .iter()
            .find(|number| !(1..=flows).contains(number))
        {
            return Err(LearnError::NoSuchFlow { number, flows });
        }
        let selected: Vec<_> = self
            .flows
            .iter()
            .filter(|flow| selection.matches(flow))
            .collect();
        if selected.is_empty() {
            Err(LearnError::NoMatch(flows))
        } else {
            Ok(selected)
        }
    }

    /// Makes a persona after the opening of one of the selected flows, and gives its number.
    pub fn learn_opening(&self, selection: &Selection) -> Result<(Persona, usize), LearnError> {
        openings::learn(&self.flows(selection)?)
    }

    /// Fits one profile to the selected flows.
    pub fn learn(&self, selection: &Selection) -> Result<Learned, LearnError> {
        fit::fit(&self.flows(selection)?)
    }
}
