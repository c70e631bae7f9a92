//! The encodings of transport arguments.

#![no_main]

use schlep::pt::args::{self, Pairs};
use schlep_fuzz::assert_showable;

fn escape(text: &str) -> String {
    let escaped = |c| match c {
        '\\' | '=' | ';' | ':' => format!("\\{c}"),
        _ => c.to_string(),
    };
    text.chars().map(escaped).collect()
}

fn check(parsed: Result<Pairs, args::ArgsError>) {
    let Ok(mut pairs) = parsed.inspect_err(|error| assert_showable(error)) else {
        return;
    };
    assert!(pairs.len() <= 256);
    // Only JSON can have an empty key.
    pairs.retain(|(key, _)| !key.is_empty());
    let items = pairs.iter().map(|(k, v)| [escape(k), escape(v)].join("="));
    let list = items.collect::<Vec<_>>().join(";");
    assert_eq!(args::parse_pairs(list.as_bytes()).as_ref(), Ok(&pairs));
    // `ARGS:` differs from that list only in its separator.
    if !list.contains(r"\;")
        && !pairs
            .iter()
            .any(|(k, v)| [k, v].iter().any(|t| t.contains(',')))
    {
        let smethod = args::encode_smethod(&pairs).replace(',', ";");
        assert_eq!(args::parse_pairs(smethod.as_bytes()), Ok(pairs));
    }
}

libfuzzer_sys::fuzz_target!(|input: &[u8]| {
    check(args::parse_pairs(input));
    check(args::parse_json(input));
    check(args::parse_plugin_options(input));
    if let Ok(text) = str::from_utf8(input) {
        check(args::parse_server_options(text));
        check(args::parse_client_options(text));
    }
});
