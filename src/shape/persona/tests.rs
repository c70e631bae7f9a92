use std::collections::BTreeMap;

use super::*;

fn personas() -> impl Iterator<Item = Persona> {
    (0..2000u16).map(|seed| {
        let mut secret = [0; 32];
        secret[..2].copy_from_slice(&seed.to_be_bytes());
        Persona::derive(&secret)
    })
}

fn flights(sizes: &[u16]) -> Vec<Flight> {
    let flight = |&size: &u16| Flight {
        size,
        ..Flight::default()
    };
    sizes.iter().map(flight).collect()
}

/// Peers of different releases must derive the same personas.
#[test]
fn derivation_is_frozen() {
    use sha2::{Digest, Sha256};
    let words: String = personas().map(|persona| persona.to_string()).collect();
    assert_eq!(hex::encode(&Sha256::digest(words)[..8]), "b43e9f74083791c3");
}

#[test]
fn no_count_size_or_pause_is_common_to_most_bridges() {
    let mut counts = BTreeMap::<_, usize>::new();
    let mut count = |what| *counts.entry(what).or_default() += 1;
    for persona in personas() {
        count(("flights", 0, persona.flights.len() as i32));
        // Bands that are half as wide again as the one before.
        let band = |value: u16| (f64::from(value) + 1.0).log(1.5) as i32;
        for (index, flight) in (0..).zip(&persona.flights) {
            // A censor can count turns from either end of the script.
            for place in [index, index - persona.flights.len() as i32] {
                count(("size", place, band(flight.size)));
                if index > 0 {
                    count(("pause", place, band(flight.pause)));
                }
            }
        }
    }
    counts.retain(|_, count| *count >= 1000);
    assert!(counts.is_empty(), "{counts:?}");
}

/// A rule need not know which turn to look at.
#[test]
fn no_narrow_band_of_sizes_holds_a_flight_of_half_of_the_bridges() {
    let personas: Vec<_> = personas().take(500).collect();
    for (first, low) in (100..6000).step_by(20).flat_map(|low| [(0, low), (1, low)]) {
        let is_hit = |persona: &&Persona| {
            let mut own = persona.flights.iter().skip(first).step_by(2);
            own.any(|flight| (low..low + low / 10).contains(&(flight.size + flight.spread / 2)))
        };
        let hits = personas.iter().filter(is_hit).count();
        assert!(hits < 250, "{hits} of 500 have {low} in direction {first}");
    }
}

#[test]
fn median_script_is_under_twenty_kilobytes() {
    let mut totals: Vec<_> = personas().map(|it| it.most(0) + it.most(1)).collect();
    totals.sort();
    assert!(totals[1000] < 20_000 && totals[1999] < 32_000, "{totals:?}");
}

#[test]
fn real_handshakes_resemble_tls_wherever_they_start_and_no_persona_does() {
    for handshake in [
        [210, 3100, 126, 258],
        [517, 3000, 80, 600],
        [1800, 4500, 64, 900],
    ] {
        assert!(tls::resembles(&flights(&handshake), 0));
        assert!(tls::resembles(
            &flights(&[&[150, 40], &handshake[..2]].concat()),
            0
        ));
    }
    assert!(personas().all(|persona| !tls::resembles(&persona.flights, 0)));
}

#[test]
fn learned_persona_keeps_what_it_can_of_a_real_opening_and_never_copies_tls() {
    let chat = flights(&[180, 90, 60, 300, 40, 70]);
    let (persona, _) = Persona::after(&[chat], &[1; 32]).unwrap();
    assert_eq!([0, 1].map(|at| persona.flights[at].size), [180, 90]);
    for seed in 0..20 {
        let tls = [
            flights(&[517, 4200, 80, 300, 600, 5000]),
            flights(&[1900, 5000]),
        ];
        let (persona, _) = Persona::after(&tls[usize::from(seed % 2)..][..1], &[seed; 32]).unwrap();
        assert!(!tls::resembles(&persona.flights, Persona::MAX_WORD as u16));
    }
}

#[test]
fn word_and_file_give_the_persona_back_and_damage_is_named() {
    for persona in personas().take(200) {
        assert_eq!(persona.to_string().parse(), Ok(persona.clone()));
        let saved = format!("\u{feff}{}", persona.to_file().replace('\n', ";\r\n"));
        assert_eq!(Persona::from_file(saved.as_bytes()), Some(Ok(persona)));
    }
    let word = Persona::derive(&[1; 32]).to_string();
    for at in 0..word.len() {
        assert_eq!(word[..at].parse::<Persona>(), Err(PersonaError::Damaged));
    }
    let later = crate::shape::compact::encode(2, [1, 2, 3]);
    assert_eq!(later.parse::<Persona>(), Err(PersonaError::Version(2)));
    assert_eq!(Persona::from_file(b"schlep-profile 1"), None);
}

#[test]
fn named_persona_cannot_draw_more_than_the_limits() {
    // A long flight gets a stretch of one byte.
    let parse = |numbers: &[u16]| {
        let flights = numbers
            .chunks(4)
            .flat_map(|it| [it, &[it[0] / 20_000]].concat());
        let word = crate::shape::compact::encode(1, flights);
        word.parse::<Persona>().is_ok()
    };
    assert!(parse(&[145, 0, 0, 0, 23_000, 999, 10, 500]));
    for bad in [
        &[145, 0, 0, 0, 23_000, 1000, 0, 0][..],
        &[145, 0, 0, 0, 100, 0, 0, 501],
        &[145, 0, 0, 0, 100, 0, 100, 0],
        &[145, 0, 1, 0, 100, 0, 0, 0],
        &[145, 0, 0, 1, 100, 0, 0, 0],
        &[145, 65_535, 0, 0, 100, 0, 0, 0],
        &[144, 0, 0, 0, 100, 0, 0, 0],
        &[145, 0, 0, 0],
        &[145, 0, 0, 0].repeat(16),
    ] {
        assert!(!parse(bad), "{bad:?}");
    }
}
