//! Splits pasted text into words, and notes what stood between them.

use super::markup;
use crate::text;

/// Quotes, brackets and emphasis. No value holds any of them.
const WRAPPERS: &str = "\"'`()[]{}<>*~|【】『』《》";
const LOG_LEVELS: [&str; 4] = ["debug:", "info:", "warning:", "error:"];

/// What stood before a word.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(super) enum Gap {
    Space,
    /// A quote or a bracket that closed the word before, or a full stop.
    Closed,
    Line,
    Paragraph,
}

pub(super) struct Word {
    pub gap: Gap,
    pub text: String,
}

impl Word {
    pub fn is(&self, name: &str) -> bool {
        self.text.eq_ignore_ascii_case(name)
    }
}

pub(super) fn split(text: &str) -> Vec<Word> {
    let mut words = Vec::new();
    let mut gap = Gap::Paragraph;
    for line in text::plain(&markup::strip(text)).lines() {
        let logged = line.split(' ').any(|word| LOG_LEVELS.contains(&word));
        let has_cert = line.contains("cert=");
        let mut rest =
            match logged && !has_cert || text::is_fence(line) && !line.contains(['=', ':']) {
                true => "",
                false => without_comment(line),
            };
        let before = words.len();
        while let Some(first) = rest.chars().next() {
            let kept = bracketed_part(rest);
            let end = rest[kept..]
                .find(separates)
                .map_or(rest.len(), |end| kept + end);
            let word;
            (word, rest) = rest.split_at(if end == 0 { first.len_utf8() } else { end });
            if end > 0 {
                let closed =
                    rest.starts_with(|c| WRAPPERS.contains(c)) || word.ends_with(['.', '!', '?']);
                let gap =
                    std::mem::replace(&mut gap, if closed { Gap::Closed } else { Gap::Space });
                words.push(Word {
                    gap,
                    text: word.into(),
                });
            }
        }
        gap = match words.len() > before {
            true => Gap::Line,
            false => Gap::Paragraph,
        };
    }
    words
}

/// A torrc comments with `#`. A message numbers with it, as in `Bridge #2: ...`.
fn without_comment(line: &str) -> &str {
    let numbers = |at: usize| {
        let (before, after) = (&line[..at], &line[at + 1..]);
        after.starts_with(char::is_numeric)
            && before.contains(char::is_alphabetic)
            && !before.contains('=')
    };
    let comment = line.match_indices('#').find(|(at, _)| !numbers(*at));
    comment.map_or(line, |(at, _)| &line[..at])
}

fn separates(c: char) -> bool {
    c.is_whitespace() || ",;#\0".contains(c) || WRAPPERS.contains(c)
}

/// The length of the `[IPv6]` or the `<PLACEHOLDER>` that `text` starts with, or zero.
fn bracketed_part(text: &str) -> usize {
    let (close, fits): (_, fn(&str) -> bool) = match text.as_bytes()[0] {
        b'[' => (b']', |inside| {
            inside.matches(':').count() > 1 && !inside.contains(separates)
        }),
        b'<' => (b'>', |inside| {
            inside
                .chars()
                .all(|c| c.is_alphabetic() || " _-".contains(c))
        }),
        _ => return 0,
    };
    let end = text.bytes().take(64).position(|byte| byte == close);
    end.filter(|&end| fits(&text[1..end]))
        .map_or(0, |end| end + 1)
}
