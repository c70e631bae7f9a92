//! Bridge lines as people paste them.

#![no_main]

use schlep::net::Target;
use schlep::options::{BridgeLine, ClientOptions};
use schlep_fuzz::assert_showable;

libfuzzer_sys::fuzz_target!(|text: &str| {
    if let Ok(all) = BridgeLine::parse_all(text) {
        assert!(!all.is_empty() && all.iter().flatten().count() <= BridgeLine::MAX_LINES);
    }
    let Ok(line) = text.parse::<BridgeLine>().map_err(assert_showable) else {
        return;
    };
    if let Some(fingerprint) = &line.fingerprint {
        assert!(fingerprint.len() == 40 && fingerprint.bytes().all(|b| b.is_ascii_hexdigit()));
    }
    // It goes into a torrc, where a line's end would start another setting.
    let printed = line.to_string();
    assert!(!printed.contains(['\n', '\r', '#']));

    let Ok((options, warnings)) = ClientOptions::parse(&line.pairs).map_err(assert_showable) else {
        return;
    };
    if warnings.is_empty() && line.address.parse::<Target>().is_ok() {
        let again: BridgeLine = printed.parse().unwrap();
        assert_eq!(
            (&again.address, again.fingerprint),
            (&line.address, line.fingerprint)
        );
        let (reread, _) = ClientOptions::parse(&again.pairs).unwrap();
        assert_eq!(reread.cert.to_string(), options.cert.to_string());
        assert_eq!(reread.wire, options.wire);
    }
});
