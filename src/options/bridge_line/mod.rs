//! Bridge lines as people paste them.

#[cfg(test)]
mod tests;
mod words;

use std::fmt;
use std::str::FromStr;

use crate::handshake::Cert;
use words::{Gap, Word};

const FINGERPRINT_LEN: usize = 40;
/// The port that tor assumes.
const DEFAULT_PORT: u16 = 443;

/// `[Bridge] schlep HOST:PORT [FINGERPRINT] key=value ...`
///
/// Parsing forgives quotes, comments, mail quoting, line breaks (even inside a word), invisible
/// characters, and text before and after the line. It leaves the pairs unchecked: give them to
/// [`ClientOptions::parse`](super::ClientOptions::parse).
#[derive(Clone, PartialEq, Eq)]
#[non_exhaustive]
pub struct BridgeLine {
    /// `HOST:PORT`, with an IPv6 address in brackets.
    pub address: String,
    /// The fingerprint of the tor relay behind the bridge, in upper case. Only tor uses it.
    pub fingerprint: Option<String>,
    /// The options in the order given, `cert` among them.
    pub pairs: Vec<(String, String)>,
}

/// Why a text is not a Bridge line for schlep.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
#[non_exhaustive]
pub enum BridgeLineError {
    /// The text is longer than [`BridgeLine::MAX_LEN`].
    #[error(
        "the text is over {} bytes long; give only the Bridge line",
        BridgeLine::MAX_LEN
    )]
    TooLong,
    /// Nothing in the text looks like a Bridge line.
    #[error("found no Bridge line; one looks like: Bridge schlep 192.0.2.1:443 cert=...")]
    Missing,
    /// The line names another transport.
    #[error(
        "this Bridge line is for the transport {0:?}, which schlep does not speak; ask for a schlep line"
    )]
    OtherTransport(String),
    /// The line is for a bridge without a transport.
    #[error("this Bridge line is for a plain tor bridge with no transport; ask for a schlep line")]
    NoTransport,
    /// There is more than one line for schlep.
    #[error("found {0} Bridge lines for schlep; give only one")]
    Several(usize),
    /// The line still has the placeholder that a bridge writes when it does not know its address.
    #[error(
        "the Bridge line has a placeholder for its address; put the bridge's public IP address there"
    )]
    Placeholder,
    /// What follows the address is neither a fingerprint nor an option.
    #[error(
        "the fingerprint has {0} hexadecimal digits, not {FINGERPRINT_LEN}; copy it again or leave it out"
    )]
    Fingerprint(usize),
    /// A word is not an option. Holds only its start, since it may be part of a cert.
    #[error("{0:?} in the Bridge line is not of the form key=value; correct or remove it")]
    Stray(String),
}

impl BridgeLine {
    /// The most bytes of text that are searched for a line.
    pub const MAX_LEN: usize = 16 * 1024;

    /// Adds options, each in place of the line's own of that name. A new shape also replaces the
    /// settings of the old one.
    pub fn amend(&mut self, pairs: Vec<(String, String)>) {
        let given = |name: &str| pairs.iter().any(|(key, _)| key.eq_ignore_ascii_case(name));
        let replaced =
            |key: &str| given(key) || given("shape") && super::shape::KEYS.contains(&key);
        self.pairs.retain(|(key, _)| !replaced(key));
        self.pairs.extend(pairs);
    }

    /// Reads an address and the words after it, up to the next Bridge line.
    fn from_words(address: &Word, rest: &[Word]) -> Result<Self, BridgeLineError> {
        if address.text.contains('<') {
            return Err(BridgeLineError::Placeholder);
        }
        let end = (0..rest.len()).find(|&at| starts_line(&rest[at..]));
        let (fingerprint, rest) = fingerprint(&rest[..end.unwrap_or(rest.len())])?;
        let mut address = address.text.clone();
        if address.ends_with(']') || !address.contains(':') {
            address = format!("{address}:{DEFAULT_PORT}");
        }
        Ok(Self {
            address,
            fingerprint,
            pairs: pairs(rest)?,
        })
    }
}

impl FromStr for BridgeLine {
    type Err = BridgeLineError;

    fn from_str(text: &str) -> Result<Self, BridgeLineError> {
        if text.len() > Self::MAX_LEN {
            return Err(BridgeLineError::TooLong);
        }
        let words = words::split(text);
        let ours: Vec<usize> = (1..words.len())
            .filter(|&at| words[at - 1].is("schlep") && is_address(&words[at]))
            .collect();
        match (&ours[..], &words[..]) {
            (&[at], _) => Self::from_words(&words[at], &words[at + 1..]),
            ([_, _, ..], _) => Err(BridgeLineError::Several(ours.len())),
            ([], [bridge, words @ ..]) if bridge.is("bridge") => unnamed(words),
            ([], words) => unnamed(words),
        }
    }
}

/// Prints the line as tor wants it, cert included.
impl fmt::Display for BridgeLine {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "Bridge schlep {}", self.address)?;
        if let Some(fingerprint) = &self.fingerprint {
            write!(f, " {fingerprint}")?;
        }
        self.pairs
            .iter()
            .try_for_each(|(key, value)| write!(f, " {key}={value}"))
    }
}

/// Shows nothing, so that neither the address nor the cert can reach a log by accident.
impl fmt::Debug for BridgeLine {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("BridgeLine").finish_non_exhaustive()
    }
}

/// Makes what it can of a text in which no address follows the word `schlep`.
fn unnamed(words: &[Word]) -> Result<BridgeLine, BridgeLineError> {
    let Some(at) = words.iter().position(is_address) else {
        return Err(BridgeLineError::Missing);
    };
    if at > 0 && !words[at - 1].is("bridge") {
        return Err(BridgeLineError::OtherTransport(excerpt(
            &words[at - 1].text,
        )));
    }
    let line = BridgeLine::from_words(&words[at], &words[at + 1..])?;
    if line.pairs.is_empty() {
        return Err(BridgeLineError::NoTransport);
    }
    Ok(line)
}

/// Tells an address, good or bad, from prose. Whoever dials it checks it.
fn is_address(word: &Word) -> bool {
    let text = &word.text;
    let port = text
        .rsplit_once(':')
        .is_some_and(|(_, port)| port.starts_with(char::is_numeric));
    let bare = text.split('.').count() > 3 || text.starts_with(['[', '<']);
    !text.contains(['=', '@']) && (port || bare)
}

fn starts_line(words: &[Word]) -> bool {
    match words {
        [first, ..] if first.gap == Gap::Space || first.text.contains('=') => false,
        [first, second, ..] => first.is("bridge") || is_address(second),
        _ => false,
    }
}

/// Takes a fingerprint off the front. It may be whole, broken by a line's end, or in the groups of
/// four that tor prints.
fn fingerprint(words: &[Word]) -> Result<(Option<String>, &[Word]), BridgeLineError> {
    if let [first, rest @ ..] = words
        && first.is("<fingerprint>")
    {
        return Ok((None, rest));
    }
    let mut digits = String::new();
    for (at, word) in words.iter().enumerate() {
        let text = word.text.trim_start_matches('$');
        if !text.bytes().all(|b| b.is_ascii_hexdigit()) {
            break;
        }
        digits.push_str(text);
        if digits.len() == FINGERPRINT_LEN {
            return Ok((Some(digits.to_ascii_uppercase()), &words[at + 1..]));
        }
    }
    // A line's end may have cut "cert" after its first two letters, which are also digits.
    if "ce".starts_with(&digits) {
        return Ok((None, words));
    }
    Err(BridgeLineError::Fingerprint(digits.len()))
}

/// Reads `key=value` words, joining those that a line's end cut in two. A word that fits nowhere is
/// an error: to skip it might silently drop a shape that the user relies on.
fn pairs(words: &[Word]) -> Result<Vec<(String, String)>, BridgeLineError> {
    let mut pairs: Vec<(String, String)> = Vec::new();
    let mut key_start = "";
    for (at, word) in words.iter().enumerate() {
        let text = word.text.as_str();
        if let Some((key_end, value)) = text.split_once('=') {
            let key = [std::mem::take(&mut key_start), key_end].concat();
            if key.is_empty() {
                return Err(BridgeLineError::Stray(excerpt(text)));
            }
            pairs.push((key, value.to_owned()));
            continue;
        }
        let next = words.get(at + 1);
        match pairs.last_mut() {
            // The checksum tells when a cert is whole, so even a space inside one is no obstacle.
            Some((key, value)) if value.is_empty() || is_partial_cert(key, value) => {
                value.push_str(text);
            }
            Some((key, _)) if is_postscript(key, &words[at..]) => break,
            Some((key, value)) if word.gap > Gap::Space && key != "cert" => value.push_str(text),
            _ if next.is_some_and(continues_key) => key_start = text,
            _ => return Err(BridgeLineError::Stray(excerpt(text))),
        }
    }
    if let Some((_, value)) = pairs.last_mut() {
        // The full stop of a sentence that ends with the line.
        value.truncate(value.trim_end_matches('.').len());
    }
    Ok(pairs)
}

fn is_partial_cert(key: &str, value: &str) -> bool {
    key == "cert" && value.trim_end_matches('.').parse::<Cert>().is_err()
}

fn continues_key(word: &Word) -> bool {
    word.text.starts_with('=') || word.gap > Gap::Space && word.text.contains('=')
}

/// Whether the words after a pair are a greeting, a signature or more of a torrc, and hold no option.
fn is_postscript(key: &str, words: &[Word]) -> bool {
    let [first, ..] = words else { return true };
    let mut letters = first.text.chars();
    let capitalised =
        letters.next().is_some_and(char::is_uppercase) && letters.all(|c| !c.is_numeric());
    // A short word such as `Mbit` may be the unit of the value before it.
    let unit = key != "cert" && first.text.len() <= "KiB/s".len();
    let set_apart = match first.gap {
        Gap::Space => first.is("."),
        Gap::Line => capitalised && !unit || first.is("--"),
        Gap::Paragraph => true,
    };
    set_apart && words.iter().all(|word| !word.text.contains('='))
}

fn excerpt(text: &str) -> String {
    match text.char_indices().nth(16) {
        Some((end, _)) => format!("{}...", &text[..end]),
        None => text.to_owned(),
    }
}
