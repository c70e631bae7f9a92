//! Traces for `schlep shape preview`.

#![no_main]

use schlep::preview::Trace;
use schlep::shape::Direction;
use schlep_fuzz::{assert_showable, saved_on_windows};

libfuzzer_sys::fuzz_target!(|file: &[u8]| {
    let trace = Trace::parse(file).map_err(assert_showable);
    if let Some(saved) = saved_on_windows(file) {
        assert_eq!(Trace::parse(&saved).map_err(drop), trace);
    }
    let Ok(trace) = trace else { return };
    let messages = trace.messages();
    assert!(messages[0].time.is_zero() && messages.is_sorted_by_key(|message| message.time));
    assert!(
        messages
            .iter()
            .all(|m| m.size > 0 && m.time <= Trace::MAX_DURATION)
    );
    assert!(messages.iter().map(|message| message.size).sum::<usize>() <= Trace::MAX_PAYLOAD);

    let mut text = String::new();
    for message in messages {
        let way = if message.direction == Direction::Up {
            's'
        } else {
            'r'
        };
        text += &format!("{},{way},{}\n", message.time.as_nanos(), message.size);
    }
    assert_eq!(Trace::parse(text.as_bytes()), Ok(trace));
});
