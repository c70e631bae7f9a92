use std::net::SocketAddr;

use etherparse::PacketBuilder;
use rand::{RngExt, SeedableRng};

use super::*;
use crate::shape::Direction::{Down, Up};
use crate::shape::{Profile, Rng};

const RAW: u32 = 101;
const V4: [&str; 2] = ["192.0.2.1:50000", "198.51.100.7:443"];
const V6: [&str; 2] = ["[2001:db8::1]:50000", "[2001:db8::2]:443"];

/// A frame and its time in microseconds.
type Timed = (u64, Vec<u8>);

fn tcp(ends: [&str; 2], sequence: u32, flags: &str, length: usize) -> Vec<u8> {
    let [from, to] = ends.map(|end| end.parse::<SocketAddr>().unwrap());
    let ip = match (from.ip(), to.ip()) {
        (IpAddr::V4(from), IpAddr::V4(to)) => PacketBuilder::ipv4(from.octets(), to.octets(), 64),
        (IpAddr::V6(from), IpAddr::V6(to)) => PacketBuilder::ipv6(from.octets(), to.octets(), 64),
        _ => panic!("mixed families"),
    };
    let mut builder = ip
        .tcp(from.port(), to.port(), sequence, 1000)
        .options_raw(&[1; 12])
        .unwrap();
    if flags.contains('S') {
        builder = builder.syn();
    }
    if flags.contains('A') {
        builder = builder.ack(1);
    }
    let mut packet = Vec::new();
    builder.write(&mut packet, &vec![b'x'; length]).unwrap();
    packet
}

fn back([client, server]: [&str; 2]) -> [&str; 2] {
    [server, client]
}

fn timed(packets: impl IntoIterator<Item = Vec<u8>>) -> Vec<Timed> {
    (0..).step_by(20_000).zip(packets).collect()
}

/// A connection in which each request of `up` bytes has `answers` segments of `down` in reply.
fn conversation(
    ends: [&str; 2],
    answers: usize,
    sizes: impl Iterator<Item = (usize, usize)>,
) -> Vec<Timed> {
    let mut packets = vec![
        tcp(ends, u32::MAX - 500, "S", 0),
        tcp(back(ends), 0, "SA", 0),
    ];
    let (mut sent, mut received) = (u32::MAX - 499, 1);
    for (up, down) in sizes {
        packets.push(tcp(ends, sent, "A", up));
        sent = sent.wrapping_add(up as u32);
        for _ in 0..answers {
            packets.push(tcp(back(ends), received, "A", down));
            received += down as u32;
        }
    }
    timed(packets)
}

fn chat(ends: [&str; 2]) -> Vec<Timed> {
    conversation(
        ends,
        3,
        (0..30).map(|round| (100 + round, 1000 + round % 2 * 400)),
    )
}

struct Format {
    word: fn(u32) -> [u8; 4],
    ticks_per_microsecond: u64,
    snap: usize,
    old_blocks: bool,
}

const USUAL: Format = Format {
    word: u32::to_le_bytes,
    ticks_per_microsecond: 1,
    snap: 1 << 18,
    old_blocks: false,
};

impl Format {
    fn words(&self, words: &[u32]) -> Vec<u8> {
        words.iter().copied().flat_map(self.word).collect()
    }

    /// The word that is written as these two 16-bit fields.
    fn halves(&self, first: u32, second: u32) -> u32 {
        if (self.word)(1)[0] == 1 {
            second << 16 | first
        } else {
            first << 16 | second
        }
    }

    fn pcap(&self, link: u32, frames: &[Timed]) -> Vec<u8> {
        let magic = if self.ticks_per_microsecond == 1 {
            0xa1b2_c3d4
        } else {
            0xa1b2_3c4d
        };
        let mut file = self.words(&[magic, self.halves(2, 4), 0, 0, self.snap as u32, link]);
        for (time, frame) in frames {
            let kept = frame.len().min(self.snap);
            let (seconds, ticks) = (
                time / 1_000_000,
                time % 1_000_000 * self.ticks_per_microsecond,
            );
            file.extend(self.words(&[
                seconds as u32,
                ticks as u32,
                kept as u32,
                frame.len() as u32,
            ]));
            file.extend(&frame[..kept]);
        }
        file
    }

    fn block(&self, kind: u32, fields: &[u32], data: &[u8]) -> Vec<u8> {
        let mut body = [&self.words(fields), data].concat();
        body.resize(body.len().next_multiple_of(4), 0);
        let length = body.len() as u32 + 12;
        [self.words(&[kind, length]), body, self.words(&[length])].concat()
    }

    /// The packets are on the second of two interfaces.
    fn pcapng(&self, link: u32, frames: &[Timed]) -> Vec<u8> {
        let mut file = self.block(0x0a0d_0d0a, &[0x1a2b_3c4d, self.halves(1, 0), !0, !0], &[]);
        file.extend(self.block(1, &[self.halves(127, 0), 0], &[]));
        let digits = 6 + self.ticks_per_microsecond.ilog10() as u8;
        file.extend(self.block(1, &[self.halves(link, 0), 0, self.halves(9, 1)], &[digits]));
        for (time, frame) in frames {
            let (ticks, kept) = (
                time * self.ticks_per_microsecond,
                frame.len().min(self.snap),
            );
            let (kind, interface) = match self.old_blocks {
                true => (2, self.halves(1, 7)),
                false => (6, 1),
            };
            let fields = [
                interface,
                (ticks >> 32) as u32,
                ticks as u32,
                kept as u32,
                frame.len() as u32,
            ];
            file.extend(self.block(kind, &fields, &frame[..kept]));
        }
        file
    }
}

fn read(frames: &[Timed]) -> Capture {
    Capture::read(&USUAL.pcap(RAW, frames)[..]).unwrap()
}

fn learn(file: &[u8]) -> Result<Learned, LearnError> {
    Capture::read(file)?.learn(&Selection::default())
}

fn profile(frames: &[Timed]) -> Profile {
    learn(&USUAL.pcap(RAW, frames)).unwrap().profile
}

#[test]
fn every_format_link_and_family_gives_the_same_profile() {
    let expected = profile(&chat(V4));
    let formats = [
        USUAL,
        Format {
            word: u32::to_be_bytes,
            ..USUAL
        },
        Format {
            ticks_per_microsecond: 1000,
            ..USUAL
        },
        Format { snap: 128, ..USUAL },
        Format {
            old_blocks: true,
            ..USUAL
        },
        Format {
            old_blocks: true,
            word: u32::to_be_bytes,
            ..USUAL
        },
    ];
    for (ends, ether_type, ppp) in [(V4, [0x08, 0x00], 0x21), (V6, [0x86, 0xdd], 0x57)] {
        let pppoe = [0x88, 0x64, 0x11, 0, 0, 9, 0, 0, 0, ppp];
        let labels = [0x88, 0x47, 0, 1, 0, 64, 0, 2, 1, 64];
        let links: [(u32, &[&[u8]]); 16] = [
            (1, &[&[2; 12], &pppoe]),
            (1, &[&[2; 12], &[0x88, 0xa8, 0, 5, 0x81, 0, 0, 6], &pppoe]),
            (113, &[&[0; 14], &pppoe]),
            (1, &[&[2; 12], &labels]),
            (1, &[&[2; 12], &labels, &[0; 4], &[2; 12], &ether_type]),
            (
                1,
                &[&[2; 12], &[0, 99, 0xaa, 0xaa, 3, 0, 0, 0], &ether_type],
            ),
            (9, &[&[0xff, 3, 0, ppp]]),
            (9, &[&[ppp]]),
            (104, &[&[0x0f, 0], &ether_type]),
            (1, &[&[2; 12], &ether_type]),
            (1, &[&[2; 12], &[0x81, 0, 0, 5], &ether_type]),
            (113, &[&[0; 14], &ether_type]),
            (276, &[&ether_type, &[0; 18]]),
            (0, &[&[2, 0, 0, 0]]),
            (108, &[&[0, 0, 0, 2]]),
            (RAW, &[]),
        ];
        for (link, header) in links {
            // The trailer stands for Ethernet's padding, which is no data.
            let wrap = |(time, ip): Timed| (time, [header.concat(), ip, vec![0; 6]].concat());
            let frames: Vec<_> = chat(ends).into_iter().map(wrap).collect();
            for format in &formats {
                for file in [format.pcap(link, &frames), format.pcapng(link, &frames)] {
                    assert_eq!(learn(&file).unwrap().profile, expected, "link {link}");
                }
            }
        }
    }
}

#[test]
fn gaps_are_learned_and_each_direction_keeps_its_share() {
    let profile = profile(&chat(V4));
    let (up, down) = (&profile.side(Up).gaps, &profile.side(Down).gaps);
    assert!(
        down.values()[0].abs_diff(20) <= 1 && down.values()[15].abs_diff(40) <= 1,
        "{down:?}"
    );
    assert!((up.mean() / down.mean() - 3.0).abs() < 0.01);
}

#[test]
fn any_sizes_at_any_pace_fit_within_a_fortieth() {
    let mut rng = Rng::seed_from_u64(1);
    for pace in [0, 1, 1000] {
        for largest in [1usize, 3, 50, 1460, 60_000] {
            let size = |rng: &mut Rng| rng.random_range(1..=2 * largest).min(largest);
            let sizes = (0..60).map(|_| (size(&mut rng).div_ceil(7), size(&mut rng)));
            let mut frames = conversation(V4, 2, sizes);
            frames.iter_mut().for_each(|frame| frame.0 *= pace);
            let learned = learn(&USUAL.pcap(RAW, &frames)).unwrap();
            assert!(
                learned
                    .up
                    .unwrap()
                    .distance
                    .max(learned.down.unwrap().distance)
                    <= 0.0251
            );
        }
    }
}

#[test]
fn retransmissions_count_once_and_late_segments_count() {
    let sent = [
        (0, 10),
        (0, 10),
        (10, 20),
        (60, 40),
        (30, 14),
        (10, 20),
        (44, 16),
        (30, 14),
        (99, 1),
    ];
    let capture = read(&timed(
        sent.map(|(sequence, length)| tcp(V4, sequence, "A", length)),
    ));
    assert_eq!(capture.flows[0].sizes(Up), [10, 20, 40, 14, 16]);
}

#[test]
fn tunnels_in_the_clear_are_looked_into() {
    let expected = profile(&chat(V4));
    let udp = |port: u16| [&[0, 9][..], &port.to_be_bytes(), &[0; 4]].concat();
    let tunnels: [(u8, &[&[u8]]); 6] = [
        (4, &[]),
        (47, &[&[0, 0, 8, 0]]),
        (47, &[&[0x20, 0, 0x65, 0x58, 0, 0, 0, 1], &[2; 12], &[8, 0]]),
        (
            17,
            &[&udp(4789), &[8, 0, 0, 0, 0, 0, 1, 0], &[2; 12], &[8, 0]],
        ),
        (17, &[&udp(2152), &[0x30, 0xff], &[0; 6]]),
        (
            17,
            &[&udp(2152), &[0x34, 0xff], &[0; 9], &[0x85, 1, 0, 9, 0]],
        ),
    ];
    for (protocol, header) in tunnels {
        let wrap = |(time, ip): Timed| {
            let mut outer = Vec::new();
            let inner = [header.concat(), ip].concat();
            PacketBuilder::ipv4([1; 4], [2; 4], 9)
                .write(&mut outer, protocol.into(), &inner)
                .unwrap();
            (time, outer)
        };
        let frames: Vec<_> = chat(V4).into_iter().map(wrap).collect();
        assert_eq!(profile(&frames), expected, "{header:?}");
    }
}

#[test]
fn every_byte_counts_once_in_any_order() {
    let sizes = |sent: &[(u32, usize)]| {
        let frames = sent
            .iter()
            .map(|&(sequence, length)| tcp(V4, sequence, "A", length));
        read(&timed(frames)).flows[0].sizes(Up).to_vec()
    };
    // The only segment is sent again and again; two are joined; the first comes late; a keepalive.
    assert_eq!(sizes(&[(500, 40); 18]), [40]);
    assert_eq!(sizes(&[(500, 40), (500, 70)]), [40, 30]);
    assert_eq!(sizes(&[(540, 30), (500, 40), (540, 30)]), [30, 40]);
    assert_eq!(sizes(&[(500, 0), (499, 1), (500, 9), (508, 1)]), [9]);

    let mut rng = Rng::seed_from_u64(3);
    let mut sent: Vec<_> = (0..900)
        .map(|n| ((n % 300 * 10u32).wrapping_sub(999), 10))
        .collect();
    rand::seq::SliceRandom::shuffle(&mut sent[..], &mut rng);
    assert_eq!(sizes(&sent), [10; 300]);
}

#[test]
fn blanked_sequence_numbers_lose_nothing() {
    let capture = read(&timed([30, 10, 10].map(|length| tcp(V4, 0, "A", length))));
    assert_eq!(capture.flows[0].sizes(Up), [30, 10, 10]);
}

#[test]
fn offloaded_segment_keeps_its_size_without_an_ip_length() {
    let mut packet = tcp(V4, 0, "A", 40_000);
    packet[2..4].fill(0);
    let file = Format { snap: 96, ..USUAL }.pcap(RAW, &timed([packet]));
    assert_eq!(
        Capture::read(&file[..]).unwrap().flows[0].sizes(Up),
        [40_000]
    );
}

#[test]
fn client_is_found_with_or_without_a_syn() {
    let client = |first| read(&timed([first])).flows[0].client.to_string();
    assert_eq!(client(tcp(back(V4), 0, "S", 0)), V4[1]);
    assert_eq!(client(tcp(V4, 0, "SA", 0)), V4[1]);
    assert_eq!(client(tcp(back(V4), 0, "A", 9)), V4[0]);
}

#[test]
fn flows_are_picked_by_port_host_and_number() {
    let reused = timed([tcp(V4, 77, "S", 0)]);
    let capture = read(
        &[
            chat(V4),
            chat(["192.0.2.1:50001", "192.0.2.9:22"]),
            chat(V6),
            reused,
        ]
        .concat(),
    );
    let pick = |ports: &[u16], hosts: &[&str], flows: &[usize]| {
        let hosts = hosts.iter().map(|host| host.parse().unwrap()).collect();
        let flows = capture.flows(&Selection {
            ports: ports.into(),
            hosts,
            flows: flows.into(),
        });
        flows.map(|flows| flows.iter().map(|flow| flow.number).collect::<Vec<_>>())
    };
    assert_eq!(pick(&[443], &[], &[]).unwrap(), [1, 3, 4]);
    assert_eq!(pick(&[443], &["192.0.2.1"], &[]).unwrap(), [1, 4]);
    assert_eq!(pick(&[], &[], &[2, 3]).unwrap(), [2, 3]);
    assert!(matches!(pick(&[80], &[], &[]), Err(LearnError::NoMatch(4))));
    assert!(matches!(
        pick(&[], &[], &[5]),
        Err(LearnError::NoSuchFlow {
            number: 5,
            flows: 4
        })
    ));
}

#[test]
fn silent_direction_mimics_the_other() {
    let learned =
        learn(&USUAL.pcap(RAW, &conversation(V4, 0, (0..20).map(|n| (200 + n, 0))))).unwrap();
    assert!(learned.down.is_none());
    assert_eq!(learned.profile.side(Down), learned.profile.side(Up));
}

#[test]
fn capture_longer_than_the_buffer_is_read_whole() {
    let frames = conversation(V4, 1, (0..160).map(|_| (1, 60_000)));
    for file in [USUAL.pcap(RAW, &frames), USUAL.pcapng(RAW, &frames)] {
        assert_eq!(learn(&file).unwrap().down.unwrap().segments, 160);
    }
}

#[test]
fn cut_is_reported_wherever_it_splits_a_packet_or_header() {
    let frames = &chat(V4)[..3];
    for write in [Format::pcap, Format::pcapng] {
        let file = write(&USUAL, RAW, frames);
        let ends = [0, 1, 2].map(|count| write(&USUAL, RAW, &frames[..count]).len());
        for length in (1..24)
            .chain(ends[0] + 1..file.len())
            .filter(|length| !ends.contains(length))
        {
            let whole = ends[1..].iter().filter(|&&end| end < length).count();
            let error = Capture::read(&file[..length]).unwrap_err();
            assert!(
                matches!(error, LearnError::CutOff { packets } if packets == whole),
                "{length}: {error}"
            );
            assert_eq!(Capture::read_partial(&file[..length]).is_ok(), whole > 0);
        }
    }
}

#[test]
fn wrong_file_is_named() {
    let refusal = |file: &[u8]| learn(file).unwrap_err().to_string();
    let mut udp = Vec::new();
    PacketBuilder::ipv4([1; 4], [2; 4], 9)
        .udp(5, 53)
        .write(&mut udp, b"query")
        .unwrap();
    assert!(refusal(b"").contains("empty"));
    assert!(refusal(&USUAL.pcapng(RAW, &[])).contains("empty"));
    assert!(refusal(b"schlep-profile 1").contains("not a pcap"));
    assert!(refusal(b"\x1f\x8b\x08\x00").contains("compressed"));
    assert!(
        refusal(&USUAL.pcap(1, &timed([[0x88, 0xe5].repeat(30)]))).contains("EtherType 0x88e5")
    );
    assert!(refusal(&USUAL.pcap(127, &chat(V4))).contains("link type 127"));
    assert!(
        refusal(&USUAL.pcap(RAW, &timed([udp]))).contains("no TCP (1 of its 1 packets are UDP)")
    );
    assert!(refusal(&USUAL.pcap(RAW, &chat(V4)[..9])).contains("only 7 TCP segments"));
    let giant = [USUAL.pcap(RAW, &[]), USUAL.words(&[0, 0, 1 << 30, 1 << 30])].concat();
    assert!(refusal(&giant).contains("damaged"));
}

#[test]
fn damage_never_panics_or_hangs() {
    let mut rng = Rng::seed_from_u64(2);
    let format = Format { snap: 64, ..USUAL };
    let mut survived = 0;
    for file in [format.pcap(RAW, &chat(V6)), format.pcapng(RAW, &chat(V4))] {
        for _ in 0..150 {
            let mut file = file.clone();
            for _ in 0..4 {
                let at = rng.random_range(0..file.len());
                file[at] = rng.random();
            }
            match learn(&file) {
                Err(LearnError::Profile(error)) => panic!("{error}"),
                outcome => survived += usize::from(outcome.is_ok()),
            }
        }
    }
    assert!((1..300).contains(&survived));
}
