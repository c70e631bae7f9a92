//! A learned persona as a word and as a file.

#![no_main]

use schlep::shape::{Flight, Persona, PersonaError};
use schlep_fuzz::{assert_showable, checksummed, saved_on_windows};

fn check(read: Result<Persona, PersonaError>) {
    let Ok(persona) = read.map_err(assert_showable) else {
        return;
    };
    assert_eq!(persona.to_string().parse().as_ref(), Ok(&persona));
    let file = persona.to_file();
    assert_eq!(
        Persona::from_file(file.as_bytes()),
        Some(Ok(persona.clone()))
    );

    // The limits of the protocol page, which bound what a hello can draw from a bridge.
    let flights = persona.flights();
    assert!((2..=14).contains(&flights.len()) && flights.len().is_multiple_of(2));
    assert!(flights.iter().all(|f| f.head < f.size && f.pause <= 500));
    assert!(flights[0].size >= 145 && (flights[0].head, flights[0].pause) == (0, 0));
    for side in [0, 1] {
        let own = flights[side..].iter().step_by(2);
        assert!(own.map(Flight::most).sum::<usize>() <= 24_000);
    }
}

libfuzzer_sys::fuzz_target!(|input: &[u8]| {
    check(String::from_utf8_lossy(input).parse());
    check(checksummed(input, 2).parse());
    Persona::from_file(input).into_iter().for_each(check);
    if let Some(saved) = saved_on_windows(input) {
        assert_eq!(Persona::from_file(&saved), Persona::from_file(input));
    }
});
