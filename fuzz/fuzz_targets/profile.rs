//! A mimic profile as a file and as a model, and the schedule that it gives.

#![no_main]

use std::sync::Arc;

use rand::SeedableRng;
use schlep::shape::{Direction, Profile, ProfileError, Rng, Shape, Size, Time};
use schlep_fuzz::{assert_showable, checksummed, saved_on_windows};

fn check(read: Result<Profile, ProfileError>) {
    let Ok(profile) = read.map_err(assert_showable) else {
        return;
    };
    assert_eq!(
        Profile::parse(profile.to_string().as_bytes()).as_ref(),
        Ok(&profile)
    );
    assert_eq!(
        Profile::from_model(&profile.to_model()).as_ref(),
        Ok(&profile)
    );

    let shape = Shape::Mimic(Arc::new(profile));
    for direction in [Direction::Up, Direction::Down] {
        let rate = shape.fixed_rate(direction).unwrap();
        assert!((Profile::MIN_RATE..=Profile::MAX_RATE).contains(&rate));
        let mut schedule = shape.schedule(direction, &[0; 32], Time::ZERO, Rng::seed_from_u64(1));
        for _ in 0..20 {
            let now = schedule.deadline(0).unwrap();
            assert!(matches!(
                schedule.next_write(now, 0),
                Size::Paced(1..=65_535)
            ));
            let gap = schedule.deadline(0).unwrap() - now;
            assert!(gap > Time::ZERO && gap < Time::from_secs(2));
        }
    }
}

libfuzzer_sys::fuzz_target!(|input: &[u8]| {
    check(Profile::parse(input));
    check(Profile::from_model(&String::from_utf8_lossy(input)));
    check(Profile::from_model(&checksummed(input, 2)));
    if let Some(saved) = saved_on_windows(input) {
        assert_eq!(Profile::parse(&saved).ok(), Profile::parse(input).ok());
    }
});
