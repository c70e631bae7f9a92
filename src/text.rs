//! Undoes what editors, terminals, keyboards and shells do to text.

use std::io;
use std::net::{IpAddr, Ipv4Addr, Ipv6Addr, SocketAddr};
use std::path::{Path, PathBuf};

/// The text of a UTF-8 or UTF-16 file, without its byte-order mark.
///
/// Bytes that are neither become U+FFFD, so a comment saved in a legacy code page does no harm.
pub(crate) fn decode(bytes: &[u8]) -> String {
    let utf16 = |unit: fn([u8; 2]) -> u16| {
        let units: Vec<u16> = bytes.as_chunks().0.iter().copied().map(unit).collect();
        String::from_utf16_lossy(&units)
    };
    let text = match bytes {
        [0xff, 0xfe, ..] | [1..=0x7f, 0, ..] => utf16(u16::from_le_bytes),
        [0xfe, 0xff, ..] | [0, 1..=0x7f, ..] => utf16(u16::from_be_bytes),
        _ => String::from_utf8_lossy(bytes).into_owned(),
    };
    text.trim_start_matches('\u{feff}')
        .replace("\r\n", "\n")
        .replace('\r', "\n")
}

/// `text` as an ASCII keyboard would have typed it. Not for paths, which may hold any character.
pub(crate) fn plain(text: &str) -> String {
    let mut plain = String::with_capacity(text.len());
    let mut chars = text.chars();
    while let Some(c) = chars.next() {
        match c {
            // A terminal's colours.
            '\u{1b}' if chars.as_str().starts_with('[') => {
                chars.by_ref().skip(1).find(|c| !('0'..='?').contains(c));
            }
            // Invisible: the byte-order mark, DOS's end of file, soft hyphens, joiners, and the
            // direction marks that surround Latin text in a Persian or Arabic message.
            '\u{feff}' | '\u{1a}' | '\u{ad}' | '\u{61c}' | '\u{200b}'..='\u{200f}' => {}
            '\u{202a}'..='\u{202e}' | '\u{2060}'..='\u{2069}' => {}
            '\r' if chars.as_str().starts_with('\n') => {}
            '\n' | '\r' | '\u{85}' | '\u{2028}' | '\u{2029}' => plain.push('\n'),
            '\u{2018}'..='\u{201b}' => plain.push('\''),
            '«' | '»' | '「' | '」' | '\u{201c}'..='\u{201f}' => plain.push('"'),
            // Word processors turn hyphens into dashes.
            '\u{2010}'..='\u{2013}' | '\u{2212}' => plain.push('-'),
            '\u{2014}' => plain.push_str("--"),
            // Chinese and Japanese keyboards type full-width forms, and Arabic and Persian ones
            // their own digits.
            '\u{ff01}'..='\u{ff5e}' => plain.push(char::from((u32::from(c) - 0xfee0) as u8)),
            '。' => plain.push('.'),
            '\u{660}'..='\u{669}' | '\u{6f0}'..='\u{6f9}' => {
                plain.push(char::from(b'0' + (u32::from(c) & 0xf) as u8))
            }
            c if c.is_whitespace() && c != '\t' => plain.push(' '),
            c => plain.push(c),
        }
    }
    plain
}

/// A name as one line that cannot steer a terminal or reorder the text around it. No two names are
/// escaped alike.
pub(crate) fn shown(name: &str) -> String {
    let show = |c: char| match c {
        '\\' | '\u{2028}'..='\u{202e}' | '\u{2066}'..='\u{2069}' => c.escape_default().to_string(),
        c if c.is_control() => c.escape_default().to_string(),
        c => c.to_string(),
    };
    name.chars().map(show).collect()
}

/// Whether `line` is the fence that a chat or a README puts around code.
pub(crate) fn is_fence(line: &str) -> bool {
    line.trim_start().starts_with("```")
}

/// Reads `IP:PORT`, `localhost:PORT`, `*:PORT`, or a port alone, which is on `default`.
pub(crate) fn listen_address(text: &str, default: IpAddr) -> Option<SocketAddr> {
    let text = plain(text).trim().to_ascii_lowercase();
    let (host, port) = text.rsplit_once(':').unwrap_or(("", &text));
    let ip = match host {
        "" => default,
        "localhost" => Ipv4Addr::LOCALHOST.into(),
        "*" => Ipv6Addr::UNSPECIFIED.into(),
        _ => return text.parse().ok(),
    };
    Some(SocketAddr::new(ip, port.parse().ok()?))
}

/// Expands a leading `~`, which a shell leaves alone in `--state=~/x`, and a torrc or a service
/// file everywhere. Without a home directory, or for `~user`, the error says what to write.
pub(crate) fn expand_home(path: &Path) -> io::Result<PathBuf> {
    let home = std::env::home_dir().filter(|home| home.is_absolute());
    match (path.strip_prefix("~"), home) {
        (Ok(rest), Some(home)) => Ok(home.join(rest)),
        _ if path.as_os_str().as_encoded_bytes().starts_with(b"~") && !path.exists() => Err(
            io::Error::other("cannot tell which home directory ~ stands for; write the whole path"),
        ),
        _ => Ok(path.into()),
    }
}
