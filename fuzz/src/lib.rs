//! What the fuzz targets share: inputs, a scripted socket, and checksums to get past.

mod script;
mod terms;

use std::fmt::Display;

use base64::prelude::{BASE64_URL_SAFE_NO_PAD, Engine};
use schlep::handshake::Identity;
use sha2::{Digest, Sha256};

pub use script::{Script, block_on};
pub use terms::Terms;

/// The identity of every bridge here.
pub fn identity() -> &'static Identity {
    static IDENTITY: std::sync::OnceLock<Identity> = std::sync::OnceLock::new();
    IDENTITY.get_or_init(|| Identity::from_bytes(&[7; 64]))
}

/// The `key=value` words of a text.
pub fn pairs(text: &str) -> Vec<(String, String)> {
    let words = text.split(' ').filter_map(|word| word.split_once('='));
    words.map(|(k, v)| (k.into(), v.into())).collect()
}

/// `body` and `len` bytes of its hash as base64url, like a cert or a model. No fuzzer finds these.
pub fn checksummed(body: &[u8], len: usize) -> String {
    BASE64_URL_SAFE_NO_PAD.encode([body, &Sha256::digest(body)[..len]].concat())
}

/// A message must be short, and must give its input no way to steer a terminal or forge a line.
pub fn assert_showable(message: impl Display) {
    let text = message.to_string();
    let plain = !text.contains(char::is_control);
    assert!(plain && (1..1000).contains(&text.len()), "{text:?}");
}

/// A text file as Windows tools save it: UTF-16, with a byte-order mark and CRLF. `None` unless
/// `file` is plain UTF-8 to begin with.
pub fn saved_on_windows(file: &[u8]) -> Option<Vec<u8>> {
    let text = str::from_utf8(file).ok()?;
    let saved = format!("\u{feff}{}", text.replace('\n', "\r\n"));
    let bytes = saved.encode_utf16().flat_map(u16::to_le_bytes).collect();
    (!text.contains(['\0', '\r'])).then_some(bytes)
}
