//! The key file and the replay log.

#![no_main]

use std::path::Path;

use base64::prelude::{BASE64_URL_SAFE_NO_PAD, Engine};
use schlep::state::{MAX_KEYS, parse_keys, parse_replay_log};
use schlep_fuzz::{assert_showable, saved_on_windows};
use sha2::{Digest, Sha256};

const ENTRY_LEN: usize = 16;

fn keys(file: &[u8]) -> Option<Vec<(u64, [u8; 64])>> {
    let keys = parse_keys(file, Path::new("keys"))
        .map_err(assert_showable)
        .ok()?;
    assert!((1..=MAX_KEYS).contains(&keys.len()));
    Some(
        keys.iter()
            .map(|key| (key.created, *key.identity.to_bytes()))
            .collect(),
    )
}

fn check_keys(file: &[u8]) {
    let read = keys(file);
    if let Some(saved) = saved_on_windows(file) {
        assert_eq!(keys(&saved), read);
    }
    // No damage yields a key that the file's checksum does not cover.
    if let (Some(read), Ok(text)) = (read, str::from_utf8(file)) {
        let mut body = String::from("schlep-keys 1\n");
        for (created, secret) in read {
            body += &format!("key {created} {}\n", BASE64_URL_SAFE_NO_PAD.encode(secret));
        }
        let checksum = BASE64_URL_SAFE_NO_PAD.encode(&Sha256::digest(body)[..8]);
        assert!(text.replace('\0', "").contains(&checksum));
    }
}

fn check_replay_log(bytes: &[u8]) {
    let parse = |file: &[u8]| parse_replay_log(file, Path::new("log")).map_err(assert_showable);
    assert!(parse(bytes).unwrap_or_default().len() <= bytes.len() / ENTRY_LEN);

    let mut log = b"schlep-replay 1\n".to_vec();
    for entry in bytes.as_chunks::<12>().0.iter().take(20) {
        log.extend(entry.iter().chain(&Sha256::digest(entry)[..4]));
    }
    let mut tickets = parse(&log).unwrap();
    assert_eq!(tickets.len(), log.len() / ENTRY_LEN - 1);
    // A tear loses only the tail, and a bad byte only its entry.
    let at = bytes.last().map_or(0, |at| usize::from(*at) % log.len());
    let whole = (at / ENTRY_LEN).saturating_sub(1);
    assert_eq!(parse(&log[..at]).unwrap(), tickets[..whole]);
    if at >= ENTRY_LEN {
        log[at] ^= 1;
        tickets.remove(whole);
        assert_eq!(parse(&log).unwrap(), tickets);
    }
}

libfuzzer_sys::fuzz_target!(|file: &[u8]| {
    check_keys(file);
    check_replay_log(file);
});
