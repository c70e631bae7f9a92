//! The list of a bridge's named users, and their totals.

#![no_main]

use base64::prelude::{BASE64_URL_SAFE_NO_PAD, Engine};
use schlep::state::forge::{rewrite_users, totals};
use schlep_fuzz::{assert_showable, saved_on_windows};
use sha2::{Digest, Sha256};

fn check(file: &[u8]) {
    let users = |file: &[u8]| rewrite_users(file).map_err(assert_showable);
    let totals = |file: &[u8]| totals(file).map_err(assert_showable);
    let read = (users(file), totals(file));
    if let Some(saved) = saved_on_windows(file) {
        assert_eq!((users(&saved), totals(&saved)), read);
    }
    // A command that changes one user must not change, or lose, another.
    if let Ok(written) = &read.0 {
        assert_eq!(users(written.as_bytes()).as_ref(), Ok(written));
    }
}

libfuzzer_sys::fuzz_target!(|body: &[u8]| {
    check(body);
    let checksum = BASE64_URL_SAFE_NO_PAD.encode(&Sha256::digest(body)[..8]);
    check(&[body, b"checksum ", checksum.as_bytes(), b"\n"].concat());
});
