//! Bridge lines as people paste them.

mod markup;
mod pairs;
#[cfg(test)]
mod tests;
mod words;

use std::fmt;
use std::str::FromStr;

use words::{Gap, Word};

const FINGERPRINT_LEN: usize = 40;
/// The port that tor assumes.
const DEFAULT_PORT: u16 = 443;

/// `[Bridge] schlep HOST:PORT [FINGERPRINT] key=value ...`
///
/// Parsing forgives quotes, brackets, markup, comments, mail quoting, line breaks (even inside a word), invisible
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
    /// The text is longer than [`BridgeLine::MAX_LEN`] or [`BridgeLine::MAX_LIST_LEN`].
    #[error(
        "the text is over {} bytes long, or {} for several lines; give only the Bridge lines",
        BridgeLine::MAX_LEN,
        BridgeLine::MAX_LIST_LEN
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
    /// There are more lines than [`BridgeLine::MAX_LINES`].
    #[error("found more than {} Bridge lines; give fewer", BridgeLine::MAX_LINES)]
    TooMany,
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
    /// The most bytes of text that are searched for several.
    pub const MAX_LIST_LEN: usize = 256 * 1024;
    /// The most lines in one text.
    pub const MAX_LINES: usize = 64;

    /// Finds every line in `text`, at least one. A damaged line, or one for another transport, is an
    /// error in its place.
    pub fn parse_all(text: &str) -> Result<Vec<Result<Self, BridgeLineError>>, BridgeLineError> {
        if text.len() > Self::MAX_LIST_LEN {
            return Err(BridgeLineError::TooLong);
        }
        let words = words::split(text);
        let mut starts: Vec<_> = (0..words.len())
            .filter_map(|at| start(&words, at))
            .collect();
        if starts.is_empty() {
            // Explains itself, as a line for plain tor or with no cert.
            let at = words
                .iter()
                .position(is_address)
                .ok_or(BridgeLineError::Missing)?;
            starts.push((at, transport(&words[..at])));
        }
        if starts.iter().filter(|(_, ours)| ours.is_ok()).count() > Self::MAX_LINES {
            return Err(BridgeLineError::TooMany);
        }
        let ends: Vec<_> = starts[1..].iter().map(|(next, _)| *next).collect();
        let read = |((at, ours), end): ((usize, Result<_, _>), Option<usize>)| {
            let rest = &words[at + 1..end.unwrap_or(words.len())];
            let rest = end.map_or(rest, |_| without_heading(rest));
            let line = ours.and_then(|()| Self::from_words(&words[at], rest))?;
            match line.pairs.is_empty() && !words[..at].last().is_some_and(names_us) {
                true => Err(BridgeLineError::NoTransport),
                false => Ok(line),
            }
        };
        let ends = ends.into_iter().map(Some).chain([None]);
        Ok(starts.into_iter().zip(ends).map(read).collect())
    }

    /// Adds options, each in place of the line's own of that name. A new shape also replaces the
    /// settings of the old one.
    pub fn amend(&mut self, pairs: Vec<(String, String)>) {
        let given = |name: &str| pairs.iter().any(|(key, _)| key.eq_ignore_ascii_case(name));
        let replaced =
            |key: &str| given(key) || given("shape") && super::shape::KEYS.contains(&key);
        self.pairs.retain(|(key, _)| !replaced(key));
        self.pairs.extend(pairs);
    }

    /// Reads an address and the words after it.
    fn from_words(address: &Word, rest: &[Word]) -> Result<Self, BridgeLineError> {
        if address.text.contains('<') {
            return Err(BridgeLineError::Placeholder);
        }
        let (fingerprint, rest) = fingerprint(rest)?;
        let mut address = address.text.clone();
        if address.ends_with(']') || !address.contains(':') {
            address = format!("{address}:{DEFAULT_PORT}");
        }
        Ok(Self {
            address,
            fingerprint,
            pairs: pairs::read(rest)?,
        })
    }
}

impl FromStr for BridgeLine {
    type Err = BridgeLineError;

    fn from_str(text: &str) -> Result<Self, BridgeLineError> {
        if text.len() > Self::MAX_LEN {
            return Err(BridgeLineError::TooLong);
        }
        let mut lines = Self::parse_all(text)?;
        let ours = |line: &Result<_, Self::Err>| !line.as_ref().is_err_and(Self::Err::is_foreign);
        if lines.iter().any(ours) {
            lines.retain(ours);
        }
        match lines.len() {
            count @ 2.. if ours(&lines[0]) => Err(BridgeLineError::Several(count)),
            _ => lines.swap_remove(0),
        }
    }
}

impl BridgeLineError {
    pub(crate) fn stray(word: &str) -> Self {
        Self::Stray(excerpt(word))
    }

    /// Whether the line may be sound, but is not for schlep.
    pub(crate) fn is_foreign(&self) -> bool {
        matches!(self, Self::OtherTransport(_) | Self::NoTransport)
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

/// If a line has its address at `at`: that place, and whether the line is for schlep.
fn start(words: &[Word], at: usize) -> Option<(usize, Result<(), BridgeLineError>)> {
    let (before, [word, after @ ..]) = words.split_at(at) else {
        return None;
    };
    let named = before.last().is_some_and(names_us);
    let heading = &before[at.saturating_sub(2)..];
    if !is_address(word) {
        let headed = matches!(heading, [first, _] if first.is("bridge") && first.gap >= Gap::Line);
        return (named && headed).then_some((at, Err(BridgeLineError::Missing)));
    }
    let listens = heading
        .iter()
        .any(|word| word.is("ServerTransportListenAddr"));
    let continues = after.first().is_some_and(|next| {
        let is_fingerprint =
            next.text.len() == FINGERPRINT_LEN && next.text.bytes().all(|b| b.is_ascii_hexdigit());
        is_fingerprint || next.text.starts_with("cert=")
    });
    (named && !listens || continues).then(|| (at, transport(before)))
}

/// Checks the name that stands `before` an address, if one does.
fn transport(before: &[Word]) -> Result<(), BridgeLineError> {
    let is_name = |word: &Word| {
        word.text.starts_with(char::is_alphabetic)
            && word.text.len() <= 16
            && word.text.chars().all(|c| c.is_alphanumeric() || c == '_')
    };
    match before.last() {
        Some(word) if is_name(word) && !word.is("bridge") && !names_us(word) => {
            Err(BridgeLineError::OtherTransport(excerpt(&word.text)))
        }
        _ => Ok(()),
    }
}

/// `schlep`, or `bridge=schlep` in another program's settings.
fn names_us(word: &Word) -> bool {
    let name = word.text.rsplit(['=', ':']).next().unwrap_or_default();
    name.trim_start_matches('_').eq_ignore_ascii_case("schlep")
}

/// Leaves out the words that lead up to the next line's address, such as `2. Bridge schlep`.
fn without_heading(mut words: &[Word]) -> &[Word] {
    if let [rest @ .., name] = words
        && (names_us(name) || transport(words).is_err())
    {
        let own_line = words
            .iter()
            .rposition(|word| word.gap >= Gap::Line)
            .filter(|&at| {
                !words[at..rest.len()]
                    .iter()
                    .any(|word| word.text.contains('=') && !word.text.ends_with('='))
            });
        words = &words[..own_line.unwrap_or(rest.len())];
    }
    match words {
        [rest @ .., last] if last.is("bridge") => rest,
        _ => words,
    }
}

/// Tells an address, good or bad, from prose and the time of day. Whoever dials it checks it.
fn is_address(word: &Word) -> bool {
    let text = &word.text;
    let port = text.rsplit_once(':').is_some_and(|(host, port)| {
        port.starts_with(char::is_numeric) && !host.chars().all(|c| c.is_numeric() || c == ':')
    });
    let bare = text.split('.').count() > 3 || text.starts_with(['[', '<']);
    !text.contains(['=', '@']) && !word.is("<fingerprint>") && (port || bare)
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

fn excerpt(text: &str) -> String {
    match text.char_indices().nth(16) {
        Some((end, _)) => format!("{}...", &text[..end]),
        None => text.to_owned(),
    }
}
