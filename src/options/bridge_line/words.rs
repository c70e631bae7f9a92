//! Splits pasted text into words, undoing what mail clients, editors and web pages do to it.

/// What stood before a word.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(super) enum Gap {
    Space,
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
    for line in plain(&text.replace("\r\n", "\n")).lines() {
        // Mail quotes with `>`; torrc comments with `#` and continues a line with a backslash.
        let line = line.trim_start_matches(['>', '|', ' ']);
        let line = line.split('#').next().unwrap_or_default();
        let before = words.len();
        for text in line.trim_end_matches(['\\', ' ']).split_whitespace() {
            let (gap, text) = (std::mem::replace(&mut gap, Gap::Space), text.to_owned());
            words.push(Word { gap, text });
        }
        gap = if words.len() > before {
            Gap::Line
        } else {
            Gap::Paragraph
        };
    }
    words
}

/// No value holds any of the characters that this changes, so no meaning is lost.
fn plain(text: &str) -> String {
    let mut plain = String::with_capacity(text.len());
    for c in text.chars() {
        match c {
            // Invisible: the byte-order mark, soft hyphens, joiners, and the direction marks that
            // surround Latin text in a Persian or Arabic message.
            '\u{feff}' | '\u{ad}' | '\u{61c}' | '\u{200b}'..='\u{200f}' => {}
            '\u{202a}'..='\u{202e}' | '\u{2060}'..='\u{2069}' => {}
            '\n' | '\r' | '\u{85}' | '\u{2028}' | '\u{2029}' => plain.push('\n'),
            '"' | '\'' | '`' | '«' | '»' | '「' | '」' | '\u{2018}'..='\u{201f}' => {
                plain.push(' ')
            }
            ',' | ';' | '\u{1a}' => plain.push(' '),
            // Word processors turn a cert's hyphens into dashes.
            '\u{2010}'..='\u{2013}' | '\u{2212}' => plain.push('-'),
            '\u{2014}' => plain.push_str("--"),
            // Chinese and Japanese keyboards type full-width forms.
            '\u{ff01}'..='\u{ff5e}' => plain.push(char::from((u32::from(c) - 0xfee0) as u8)),
            c if c.is_whitespace() => plain.push(' '),
            c => plain.push(c),
        }
    }
    plain
}
