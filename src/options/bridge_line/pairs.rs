//! Reads the options of a pasted line, and finds where it ends.
//!
//! What follows a line is skipped only if it names no option. Any other word that fits nowhere is an
//! error: to skip it might silently drop a shape that the user relies on.

use super::BridgeLineError;
use super::words::{Gap, Word};
use crate::handshake::Cert;
use crate::options::ClientOptions;
use crate::options::pairs::nearest;
use crate::options::roles::CLIENT_KEYS;

type Pairs = Vec<(String, String)>;

/// More than a cert has.
const MAX_CERT: usize = 128;
/// How many line breaks may fall inside the last value.
const MAX_PIECES: usize = 32;

pub(super) fn read(words: &[Word]) -> Result<Pairs, BridgeLineError> {
    let known = CLIENT_KEYS.concat();
    let is_known = |key: &str| known.iter().any(|name| name.eq_ignore_ascii_case(key));
    let last_option = (0..words.len()).rfind(|&at| {
        pair(&words[at..]).is_some_and(|(key, ..)| is_known(&key))
            // `shape constant` has lost its sign.
            || words[at].gap > Gap::Space && known.contains(&&*words[at].text)
    });
    let mut pairs = Pairs::new();
    let mut at = 0;
    while let Some(word) = words.get(at) {
        let text = word.text.as_str();
        let options_follow = last_option.is_some_and(|last| last >= at);
        // Another program's setting, or a web address in a signature, is no unknown option.
        let found = pair(&words[at..]).filter(|(key, _, length)| {
            let plain = key
                .bytes()
                .all(|b| b.is_ascii_alphanumeric() || b"-_".contains(&b));
            let near = || nearest(&key.to_ascii_lowercase(), &known).is_some();
            let adjoins = *length == 1 && (word.gap < Gap::Paragraph || options_follow || near());
            is_known(key) || word.gap == Gap::Space || plain && adjoins
        });
        match (found, pairs.last_mut()) {
            (Some((key, value, length)), last)
                if length == 1 || !last.as_deref().is_some_and(is_unfinished) =>
            {
                pairs.push((key, value));
                at += length - 1;
            }
            (_, Some(last)) if is_unfinished(last) => last.1.push_str(text),
            (_, Some(_)) if !options_follow && (word.gap > Gap::Space || is_ornament(text)) => {
                break;
            }
            (_, Some((key, value)))
                if word.gap >= Gap::Line && key != "cert" && !known.contains(&text) =>
            {
                value.push_str(text)
            }
            _ => return Err(BridgeLineError::stray(text)),
        }
        at += 1;
    }
    finish(pairs, &words[at..])
}

/// The key and value that `words` start with, and how many words they take: a space may stand
/// before the sign, and a line's end inside the key.
fn pair(words: &[Word]) -> Option<(String, String, usize)> {
    let first = words.first()?;
    let (key, value, length) = match first.text.split_once('=') {
        Some((key, value)) => (key.to_owned(), value, 1),
        None => {
            let next = words.get(1)?;
            let (key_end, value) = next.text.split_once('=')?;
            let key = [&first.text, key_end].concat();
            let known = |key: &str| CLIENT_KEYS.concat().contains(&key);
            // Without that, the first word is the end of a value, or the start of an unknown key.
            let cut = next.gap >= Gap::Line
                && (known(&key) || first.gap == Gap::Space && !known(key_end));
            (key, Some(value).filter(|_| key_end.is_empty() || cut)?, 2)
        }
    };
    (!key.is_empty()).then(|| (key, value.to_owned(), length))
}

/// The checksum tells when a cert is whole, so even a space inside one is no obstacle.
fn is_unfinished((key, value): &(String, String)) -> bool {
    let whole = |text: &str| text.parse::<Cert>().is_ok();
    value.is_empty()
        || key.eq_ignore_ascii_case("cert") && value.len() < MAX_CERT && !endings(value).any(whole)
}

/// `value` without what may close a sentence, and then without Markdown's emphasis too.
fn endings(value: &str) -> impl Iterator<Item = &str> {
    let value = value.trim_end_matches(|c: char| !c.is_alphanumeric() && !"-_".contains(c));
    ["", "_", "__"]
        .into_iter()
        .filter_map(|mark| value.strip_suffix(mark))
}

/// A full stop, a dash or an emoji.
fn is_ornament(word: &str) -> bool {
    !word.contains(|c: char| c.is_alphanumeric() || c == '=')
}

/// Decides how much of `rest` is the end of the last value, cut off by a line's end, and how much a
/// signature: the longest reading that makes a valid line wins.
fn finish(mut pairs: Pairs, rest: &[Word]) -> Result<Pairs, BridgeLineError> {
    let Some((key, mut value)) = pairs.pop() else {
        return Ok(pairs);
    };
    let valid = |value: &str| {
        let line = |value: &&str| [&pairs[..], &[(key.clone(), (*value).into())]].concat();
        endings(value)
            .find(|value| ClientOptions::parse(&line(value)).is_ok())
            .map(str::to_owned)
    };
    let (mut best, first) = (
        valid(&value),
        endings(&value).collect::<Vec<_>>()[0].to_owned(),
    );
    let pieces = rest
        .iter()
        .take(MAX_PIECES)
        .take_while(|word| word.gap > Gap::Space);
    for (at, piece) in pieces.enumerate() {
        let digits = |text: &str| text.bytes().all(|b| b.is_ascii_digit());
        let more_digits = digits(&value) && digits(&piece.text);
        let is_name =
            piece.text.starts_with(char::is_uppercase) && !value.starts_with(char::is_numeric);
        if best.is_some() && (is_name || value.ends_with(['!', '?'])) {
            break;
        }
        value.push_str(&piece.text);
        let alone = rest.get(at + 1).is_none_or(|next| next.gap >= Gap::Line);
        match valid(&value) {
            // `size=100` and `1 new message`, or `size=14` and `00000`.
            longer if more_digits && longer.is_some() != alone => {
                return Err(BridgeLineError::stray(&piece.text));
            }
            longer => best = longer.or(best),
        }
    }
    pairs.push((key, best.unwrap_or(first)));
    Ok(pairs)
}
