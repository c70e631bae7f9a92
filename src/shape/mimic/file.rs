//! The readable form of a profile.
//!
//! ```text
//! schlep-profile 1
//! up-sizes    60 90 517      # bytes
//! up-gaps     5 40 200       # milliseconds
//! down-sizes  300 1448 1448
//! down-gaps   1 2 60
//! end
//! ```

use std::fmt;

use super::{Profile, ProfileError, TABLES};
use crate::text;

const MAGIC: &str = "schlep-profile";
const VERSION: u32 = 1;

/// Shows that the file is whole: a table cut short would still be a table.
const END: &str = "end";

impl Profile {
    /// Reads a profile file, in UTF-8 or UTF-16 and with any line ending.
    pub fn parse(file: &[u8]) -> Result<Self, ProfileError> {
        if is_capture(file) {
            return Err(ProfileError::Capture);
        }
        if file.len() > Self::MAX_FILE {
            return Err(ProfileError::TooLarge);
        }
        let text = text::plain(&text::decode(file)).to_ascii_lowercase();
        let mut words = words(&text);
        if words.next().ok_or(ProfileError::Empty)?.1 != MAGIC {
            return Err(ProfileError::NotAProfile);
        }
        match words.next().ok_or(ProfileError::CutOff)?.1.parse() {
            Ok(VERSION) => {}
            Ok(version) => return Err(ProfileError::Version(version)),
            Err(_) => return Err(ProfileError::NotAProfile),
        }

        let words: Vec<_> = words.collect();
        let end = words
            .iter()
            .position(|&(_, word)| word == END)
            .ok_or(ProfileError::CutOff)?;
        if let Some(&(line, word)) = words.get(end + 1) {
            return Err(misplaced(line, word, "stands after `end`; remove it"));
        }
        Self::from_tables(read_tables(&words[..end])?)
    }
}

fn is_capture(file: &[u8]) -> bool {
    matches!(
        file,
        [0xa1, 0xb2, ..] | [_, _, 0xb2, 0xa1, ..] | [0x0a, 0x0d, 0x0d, 0x0a, ..]
    )
}

/// Each word outside comments, with its line number.
fn words(text: &str) -> impl Iterator<Item = (usize, &str)> {
    (1..).zip(text.lines()).flat_map(|(number, line)| {
        let code = line.split_once('#').map_or(line, |(code, _)| code);
        let code = if text::is_fence(line) { "" } else { code };
        let words = code.split(|c: char| c.is_whitespace() || ";\"".contains(c));
        // A spreadsheet's commas separate, but `1,448` may be one number, and is left to be refused.
        let words = words.flat_map(|word| {
            let thousands = matches!(word.split_once(','), Some((high, low))
                if (1..=2).contains(&high.len()) && low.len() == 3 && !low.contains(','));
            word.split(move |c| c == ',' && !thousands)
        });
        words
            .filter(|word| !word.is_empty())
            .map(move |word| (number, word))
    })
}

fn read_tables(words: &[(usize, &str)]) -> Result<[Vec<u16>; 4], ProfileError> {
    let mut tables: [Vec<u16>; 4] = Default::default();
    let mut current = None;
    for &(line, word) in words {
        if let Some(index) = TABLES.iter().position(|&(name, _)| name == word) {
            if !tables[index].is_empty() {
                return Err(misplaced(line, word, "appears twice; keep one"));
            }
            current = Some(index);
        } else if let Some(index) = current.filter(|_| !word.starts_with(char::is_alphabetic)) {
            let max = TABLES[index].1.max;
            let value = word.parse().ok().filter(|value| (1..=max).contains(value));
            let complaint = || {
                misplaced(
                    line,
                    word,
                    &format!("should be a whole number from 1 to {max}"),
                )
            };
            tables[index].push(value.ok_or_else(complaint)?);
        } else {
            return Err(misplaced(
                line,
                word,
                "should be up-sizes, up-gaps, down-sizes or down-gaps",
            ));
        }
    }
    Ok(tables)
}

fn misplaced(line: usize, word: &str, complaint: &str) -> ProfileError {
    let word: String = word.chars().take(24).collect();
    ProfileError::Syntax {
        line,
        problem: format!("{word:?} {complaint}"),
    }
}

impl fmt::Display for Profile {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        writeln!(f, "{MAGIC} {VERSION}")?;
        writeln!(
            f,
            "# Sizes are bytes and gaps are milliseconds. A table's values are equally likely."
        )?;
        writeln!(f, "# Up is from the client to the bridge.")?;
        for ((name, _), table) in TABLES.iter().zip(self.tables()) {
            writeln!(f, "\n{name}")?;
            for row in table.values().chunks(10) {
                row.iter().try_for_each(|value| write!(f, "{value:6}"))?;
                writeln!(f)?;
            }
        }
        writeln!(f, "\n{END}")
    }
}
