//! Walks the packets of a pcap or pcapng file, holding only a few at a time.

use std::io::Read;

use pcap_parser::traits::PcapNGPacketBlock;
use pcap_parser::{Block, PcapBlockOwned, PcapError};

use super::{LearnError, MAX_PACKETS};

/// Also the size of the largest block. Capture tools stop at 256 KiB for a packet.
const BUFFER: usize = 4 << 20;

pub(super) struct Frame<'a> {
    /// The link type, as numbered by tcpdump.org.
    pub link: i32,
    /// In seconds.
    pub time: f64,
    pub data: &'a [u8],
    /// How many bytes the snap length cut off.
    pub missing: usize,
}

/// What the headers so far have said about the packets that follow.
#[derive(Default)]
struct Context {
    /// Each interface's link type and clock ticks per second. A pcap file has one.
    interfaces: Vec<(i32, f64)>,
    time: f64,
}

struct Malformed;

/// The type of pcapng's old Packet Block, and what the parser makes of it in a big-endian file.
const OLD_PACKET: [u32; 2] = [2, 2 << 24];

impl Context {
    fn frame<'a>(&mut self, block: &'a PcapBlockOwned) -> Result<Option<Frame<'a>>, Malformed> {
        let (interface, stamp, data, length) = match block {
            PcapBlockOwned::Legacy(packet) => {
                let stamp = (packet.ts_sec, u64::from(packet.ts_usec));
                (0, Some(stamp), packet.data, packet.origlen)
            }
            PcapBlockOwned::NG(Block::EnhancedPacket(packet)) => {
                let ticks = u64::from(packet.ts_high) << 32 | u64::from(packet.ts_low);
                (
                    packet.if_id,
                    Some((0, ticks)),
                    packet.packet_data(),
                    packet.origlen,
                )
            }
            PcapBlockOwned::NG(Block::SimplePacket(packet)) => {
                (0, None, packet.packet_data(), packet.origlen)
            }
            PcapBlockOwned::NG(Block::Unknown(block)) if OLD_PACKET.contains(&block.block_type) => {
                let (fields, data) = block.data.split_first_chunk::<20>().ok_or(Malformed)?;
                let big_endian = block.block_type == OLD_PACKET[1];
                let field = |at: usize, length: usize| {
                    let bytes = fields[at..][..length].iter();
                    let append = |number, byte: &u8| number << 8 | u32::from(*byte);
                    match big_endian {
                        true => bytes.fold(0, append),
                        false => bytes.rfold(0, append),
                    }
                };
                let ticks = u64::from(field(4, 4)) << 32 | u64::from(field(8, 4));
                let data = data.get(..field(12, 4) as usize).ok_or(Malformed)?;
                (field(0, 2), Some((0, ticks)), data, field(16, 4))
            }
            header => {
                self.note(header);
                return Ok(None);
            }
        };
        let &(link, per_second) = self.interfaces.get(interface as usize).ok_or(Malformed)?;
        if let Some((seconds, ticks)) = stamp {
            self.time = f64::from(seconds) + ticks as f64 / per_second;
        }
        let missing = (length as usize).saturating_sub(data.len());
        Ok(Some(Frame {
            link,
            time: self.time,
            data,
            missing,
        }))
    }

    fn note(&mut self, header: &PcapBlockOwned) {
        match header {
            PcapBlockOwned::LegacyHeader(header) => {
                let per_second = if header.is_nanosecond_precision() {
                    1e9
                } else {
                    1e6
                };
                // The upper bits describe frame checksums.
                self.interfaces
                    .push((header.network.0 & 0xffff, per_second));
            }
            PcapBlockOwned::NG(Block::SectionHeader(_)) => self.interfaces.clear(),
            PcapBlockOwned::NG(Block::InterfaceDescription(interface)) => {
                // The parser's own `ts_resolution` refuses every power of two.
                let base: f64 = if interface.if_tsresol & 0x80 == 0 {
                    10.0
                } else {
                    2.0
                };
                let per_second = base.powi((interface.if_tsresol & 0x7f).into());
                self.interfaces.push((interface.linktype.0, per_second));
            }
            _ => {}
        }
    }
}

pub(super) fn for_each(
    mut file: impl Read + Send,
    mut visit: impl FnMut(Frame) -> Result<(), LearnError>,
) -> Result<(), LearnError> {
    // The parser wants its header in the first read, which a pipe does not promise.
    let mut head = Vec::new();
    file.by_ref()
        .take(BUFFER as u64 / 2)
        .read_to_end(&mut head)?;
    check_magic(&head)?;
    let mut reader = pcap_parser::create_reader(BUFFER, head.as_slice().chain(file))
        .map_err(|_| LearnError::CutOff { packets: 0 })?;

    let mut context = Context::default();
    let (mut packets, mut others) = (0, 0);
    while packets.max(others) <= MAX_PACKETS {
        match reader.next() {
            Ok((length, block)) => {
                match context
                    .frame(&block)
                    .map_err(|_| LearnError::Damaged { packets })?
                {
                    Some(frame) => {
                        visit(frame)?;
                        packets += 1;
                    }
                    None => others += 1,
                }
                reader.consume_noshift(length);
            }
            Err(PcapError::Eof) => return Ok(()),
            Err(PcapError::UnexpectedEof) => return Err(LearnError::CutOff { packets }),
            Err(PcapError::Incomplete(_)) => {
                // A block that is incomplete inside itself would ask for more for ever.
                if reader.data().len() == BUFFER {
                    return Err(LearnError::Damaged { packets });
                }
                let failed = |_| std::io::Error::other("the capture could not be read to its end");
                reader.refill().map_err(failed)?;
            }
            Err(_) => return Err(LearnError::Damaged { packets }),
        }
    }
    Err(LearnError::TooLarge)
}

fn check_magic(head: &[u8]) -> Result<(), LearnError> {
    const MAGICS: [u32; 4] = [0xa1b2_c3d4, 0xa1b2_3c4d, 0xa1b2_cd34, 0x0a0d_0d0a];
    let start = &head[..head.len().min(4)];
    let known = |magic: &u32| {
        magic.to_le_bytes().starts_with(start) || magic.to_be_bytes().starts_with(start)
    };
    match start {
        [] => Err(LearnError::Empty),
        _ if MAGICS.iter().any(known) => Ok(()),
        [0x1f, 0x8b, ..] | b"PK\x03\x04" | b"\x28\xb5\x2f\xfd" | b"\xfd7zX" => {
            Err(LearnError::Compressed)
        }
        _ => Err(LearnError::NotACapture),
    }
}
