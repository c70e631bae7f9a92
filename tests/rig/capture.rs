//! A capture made up for the tests.

use rand::{RngExt, SeedableRng};
use schlep::shape::Rng;

/// A raw-IP pcap of short requests, and answers in full segments with a shorter last one.
pub fn web() -> Vec<u8> {
    let mut rng = Rng::seed_from_u64(4);
    let mut file: Vec<u8> = [0xa1b2_c3d4, 0x0004_0002, 0, 0, 65_535, 101u32]
        .map(u32::to_le_bytes)
        .concat();
    let (mut micros, mut sequence) = (0u32, [0u32; 2]);
    for _ in 0..80 {
        let (request, answer) = (rng.random_range(40..700), rng.random_range(1..9000usize));
        let segments = (0..answer)
            .step_by(1448)
            .map(|sent| (1, (answer - sent).min(1448)));
        for (from, size) in [(0, request)].into_iter().chain(segments) {
            let ports = [50_000, 443];
            let mut packet = Vec::new();
            etherparse::PacketBuilder::ipv4(
                [192, 0, 2, from as u8],
                [192, 0, 2, 1 - from as u8],
                64,
            )
            .tcp(ports[from], ports[1 - from], sequence[from], 1000)
            .write(&mut packet, &vec![0; size])
            .unwrap();
            sequence[from] += size as u32;
            micros += rng.random_range(0..20_000);
            let length = packet.len() as u32;
            file.extend(
                [micros / 1_000_000, micros % 1_000_000, length, length]
                    .map(u32::to_le_bytes)
                    .concat(),
            );
            file.extend(packet);
        }
    }
    file
}
