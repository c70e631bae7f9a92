//! Packet captures, all the way to the profile that is learned from them.

#![no_main]

use schlep::learn::{Capture, LearnError, Selection};
use schlep::shape::{Direction, Profile};
use schlep_fuzz::assert_showable;

libfuzzer_sys::fuzz_target!(|file: &[u8]| {
    let Ok(capture) = Capture::read_partial(file).map_err(assert_showable) else {
        return;
    };
    let all = Selection::default();
    for (flow, number) in capture.flows(&all).unwrap().into_iter().zip(1..) {
        assert_eq!(flow.number, number);
        let sizes = [Direction::Up, Direction::Down]
            .map(|way| flow.sizes(way))
            .concat();
        assert!(!sizes.contains(&0) && sizes.len() <= file.len() / 40);
    }
    // Any capture with enough data gives a profile that a bridge can load and publish.
    match capture.learn(&all) {
        Ok(learned) => {
            let profile = learned.profile;
            assert_eq!(
                Profile::parse(profile.to_string().as_bytes()).as_ref(),
                Ok(&profile)
            );
            assert_eq!(Profile::from_model(&profile.to_model()), Ok(profile));
            for fit in [learned.up, learned.down].into_iter().flatten() {
                assert!((0.0..=1.0).contains(&fit.distance) && fit.gap_scale.is_finite());
            }
        }
        Err(error) => assert!(matches!(error, LearnError::TooFew(_)), "{error}"),
    }
});
