//! obfs4 shipped three Elligator faults that round trips do not catch: a biased top bit, roots
//! that were not canonical, and points that all lay in one coset. These tests look for each, with
//! the mask removed, and decode with a second Elligator crate.

use rand::RngExt;
use std::collections::HashMap;
use std::sync::LazyLock;

use curve25519_elligator2::{MapToPointVariant, MontgomeryPoint, RFC9380, Scalar};
use rand::SeedableRng;

use super::*;
use crate::shape::Rng;

const SAMPLES: usize = 2000;

fn identity() -> Identity {
    Identity::from_bytes(&[7; 64])
}

static OPENINGS: LazyLock<Vec<Opened>> = LazyLock::new(|| {
    let (identity, mut rng) = (identity(), Rng::seed_from_u64(1));
    (0..SAMPLES)
        .map(|_| make(identity.cert(), &Prefix::default(), &mut rng))
        .collect()
});

fn representatives() -> impl Iterator<Item = [u8; 32]> {
    let identity = identity();
    OPENINGS.iter().map(move |opened| {
        let (salt, masked) = opened.opening.split_at(SALT_LEN);
        toggle_mask(identity.cert(), salt, masked)
    })
}

/// Within 4.5 standard deviations of one in `ways`.
fn is_fair(count: usize, ways: f64) -> bool {
    let mean = SAMPLES as f64 / ways;
    (count as f64 - mean).abs() < 4.5 * (mean * (1.0 - 1.0 / ways)).sqrt()
}

fn decode_independently(mut representative: [u8; 32]) -> MontgomeryPoint {
    representative[31] &= 0x3f;
    RFC9380::from_representative(&representative)
        .unwrap()
        .to_montgomery()
}

#[test]
fn no_bit_is_biased_with_the_mask_on_or_off() {
    let masked = OPENINGS
        .iter()
        .map(|opened| opened.opening.to_vec())
        .collect::<Vec<_>>();
    for samples in [masked, representatives().map(Vec::from).collect()] {
        for bit in 0..samples[0].len() * 8 {
            let ones = samples
                .iter()
                .filter(|bytes| bytes[bit / 8] >> (bit % 8) & 1 == 1)
                .count();
            assert!(
                is_fair(ones, 2.0),
                "bit {bit} is set in {ones} of {SAMPLES}"
            );
        }
    }
}

#[test]
fn points_fall_evenly_into_all_eight_cosets() {
    let mut counts = HashMap::<_, usize>::new();
    for (n, representative) in representatives().enumerate() {
        // A u-coordinate has no sign, so try each in turn.
        let point = decode_independently(representative)
            .to_edwards(n as u8 & 1)
            .unwrap();
        let times_group_order = point * -Scalar::ONE + point;
        *counts.entry(times_group_order.compress().0).or_default() += 1;
    }
    assert_eq!(counts.len(), 8);
    assert!(
        counts.values().all(|&count| is_fair(count, 8.0)),
        "{counts:?}"
    );
}

/// A random string decodes by either branch of the map, and is the canonical root of that branch.
#[test]
fn roots_are_canonical_and_use_both_branches() {
    let mut first_branch = 0;
    for (mut representative, opened) in representatives().zip(OPENINGS.iter()) {
        representative[31] &= 0x3f;
        let point = decode_independently(representative);
        // Cutting the top bit off a root above (p - 1) / 2 would give some other point.
        let other = StaticSecret::from([9; 32]);
        let expected = opened.ephemeral.diffie_hellman(&PublicKey::from(&other));
        assert_eq!(
            other.diffie_hellman(&point.0.into()).as_bytes(),
            expected.as_bytes()
        );

        let roots = [0, 1].map(|branch| elligator2::to_representative(&point.0, branch));
        assert!(roots.contains(&Some(representative)));
        first_branch += usize::from(roots[0] == Some(representative));
    }
    assert!(is_fair(first_branch, 2.0), "{first_branch}");
}

#[test]
fn both_elligator_crates_decode_any_string_alike() {
    let mut rng = Rng::seed_from_u64(2);
    for bytes in (0..500).map(|_| rng.random()) {
        assert_eq!(
            elligator2::from_representative(&bytes),
            decode_independently(bytes).0
        );
    }
}

#[test]
fn decoding_matches_monocyphers_vectors() {
    let Some(data) = std::env::var_os("SCHLEP_DATA") else {
        return println!("SCHLEP_DATA is not set, so Monocypher's vectors were not checked");
    };
    let text =
        std::fs::read_to_string(std::path::Path::new(&data).join("elligator2/elligator_dir"));
    let values: Vec<[u8; 32]> = (text.unwrap().lines())
        .filter_map(|line| hex::decode(line.strip_suffix(':')?).ok()?.try_into().ok())
        .collect();
    assert!(!values.is_empty());
    for [representative, point] in values.as_chunks().0 {
        assert_eq!(elligator2::from_representative(representative), *point);
    }
}

#[test]
fn every_bit_of_the_opening_is_bound_into_the_key() {
    let identity = identity();
    let rng = &mut Rng::seed_from_u64(3);
    let opened = make(identity.cert(), &Prefix::printable(rng), rng);
    let key = |opening| *read(&identity, &opening).unwrap().0.as_bytes();
    assert_eq!(key(opened.opening), *opened.ck1.as_bytes());
    for bit in 0..OPENING_LEN * 8 {
        let mut altered = opened.opening;
        altered[bit / 8] ^= 1 << (bit % 8);
        assert_ne!(key(altered), *opened.ck1.as_bytes(), "bit {bit}");
    }
}

#[test]
fn point_of_small_order_is_refused() {
    let identity = identity();
    let opening = [[0; 32], toggle_mask(identity.cert(), &[0; 32], &[0; 32])];
    assert!(read(&identity, opening.as_flattened().try_into().unwrap()).is_none());
}
