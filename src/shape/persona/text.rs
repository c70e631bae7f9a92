//! A learned persona as one [compact](crate::shape::compact) word, and as a file that holds it.
//!
//! ```text
//! schlep-persona 1
//! WORD                     # five numbers for each flight: size, spread, head, pause, stretch
//! ```

use std::fmt;
use std::str::FromStr;

use super::{Flight, Persona};
use crate::shape::compact;
use crate::text;

const MAGIC: &str = "schlep-persona";
const VERSION: u8 = 1;

/// Why a text is not a persona.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
#[non_exhaustive]
pub enum PersonaError {
    /// It was cut off or mistyped, or breaks a limit.
    #[error(
        "the persona is damaged; copy it again, or make one with `schlep shape learn --openings`"
    )]
    Damaged,
    /// A later release made it.
    #[error("the persona has version {0}, which this schlep does not know; upgrade schlep")]
    Version(u8),
}

impl Persona {
    /// The length of the longest word, in characters.
    pub(super) const MAX_WORD: usize = 160;

    /// The file that `profile=` reads.
    pub fn to_file(&self) -> String {
        format!("{MAGIC} {VERSION}\n# `schlep shape preview profile=FILE` shows it.\n{self}\n")
    }

    /// Reads a file, however it was saved. `None` if it is some other kind of file.
    pub fn from_file(file: &[u8]) -> Option<Result<Self, PersonaError>> {
        let text = text::plain(&text::decode(file));
        let lines = text.lines().filter(|line| !text::is_fence(line));
        let code = lines.filter_map(|line| line.split('#').next());
        let mut words = code
            .flat_map(|line| line.split(|c: char| c.is_whitespace() || ",;\"'".contains(c)))
            .filter(|word| !word.is_empty());
        if !words.next()?.eq_ignore_ascii_case(MAGIC) {
            return None;
        }
        Some(match words.next().map(str::parse) {
            // An editor may have wrapped the word.
            Some(Ok(VERSION)) => words.collect::<String>().parse(),
            Some(Ok(version)) => Err(PersonaError::Version(version)),
            _ => Err(PersonaError::Damaged),
        })
    }
}

/// The value of `persona=`.
impl fmt::Display for Persona {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let numbers = |it: &Flight| [it.size, it.spread, it.head, it.pause, it.stretch];
        let numbers = self.flights.iter().flat_map(numbers);
        f.write_str(&compact::encode(VERSION, numbers))
    }
}

impl FromStr for Persona {
    type Err = PersonaError;

    fn from_str(word: &str) -> Result<Self, PersonaError> {
        match compact::decode(word, Self::MAX_WORD).ok_or(PersonaError::Damaged)? {
            (VERSION, Some(numbers)) if numbers.len().is_multiple_of(5) => {
                let flight = |&[size, spread, head, pause, stretch]: &[u16; 5]| Flight {
                    size,
                    spread,
                    head,
                    pause,
                    stretch,
                };
                let flights = numbers.as_chunks().0.iter().map(flight).collect();
                Self::new(flights).ok_or(PersonaError::Damaged)
            }
            (VERSION, _) => Err(PersonaError::Damaged),
            (version, _) => Err(PersonaError::Version(version)),
        }
    }
}
