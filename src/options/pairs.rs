//! A set of options that are taken out one by one, so that none is silently ignored.

use super::{OptionError, values};

const MAX_PAIRS: usize = 64;
/// How much of a bad name or value an error repeats.
const MAX_QUOTED: usize = 40;

pub(super) struct Pairs<'a>(Vec<(String, &'a str)>);

impl<'a> Pairs<'a> {
    pub(super) fn new(
        given: impl IntoIterator<Item = (&'a str, &'a str)>,
    ) -> Result<Self, OptionError> {
        let mut pairs: Vec<(String, &str)> = Vec::new();
        for (count, (key, value)) in given.into_iter().enumerate() {
            if count == MAX_PAIRS {
                return Err(OptionError::TooMany(MAX_PAIRS));
            }
            let key = crate::text::plain(key).trim().to_ascii_lowercase();
            let value = value.trim().trim_matches(['"', '\'', '‘', '’', '“', '”']);
            match pairs.iter().find(|(seen, _)| *seen == key) {
                None => pairs.push((key, value)),
                Some((_, first)) if *first == value => {}
                Some(_) => {
                    return Err(OptionError::Conflict(format!(
                        "option {:?} is given twice with different values; keep one",
                        quoted(&key)
                    )));
                }
            }
        }
        Ok(Self(pairs))
    }

    pub(super) fn has(&self, key: &str) -> bool {
        self.0.iter().any(|(name, _)| name == key)
    }

    pub(super) fn take(&mut self, key: &str) -> Option<&'a str> {
        let at = self.0.iter().position(|(name, _)| name == key)?;
        Some(self.0.remove(at).1)
    }

    /// Takes `key` and reads its value, which `expected` describes for the error.
    pub(super) fn read<T>(
        &mut self,
        key: &'static str,
        expected: &str,
        read: impl FnOnce(&str) -> Option<T>,
    ) -> Result<Option<T>, OptionError> {
        let Some(value) = self.take(key) else {
            return Ok(None);
        };
        match read(&values::lower(value)) {
            Some(value) => Ok(Some(value)),
            None => Err(OptionError::Value {
                key,
                value: quoted(value),
                expected: expected.into(),
            }),
        }
    }

    pub(super) fn switch(&mut self, key: &'static str) -> Result<Option<bool>, OptionError> {
        self.read(key, "on or off", |value| {
            ["on", "off"].contains(&value).then_some(value == "on")
        })
    }

    /// An error for each option that nobody took, with the nearest of the `known` names.
    pub(super) fn unknown(self, known: &[&[&str]]) -> impl Iterator<Item = OptionError> {
        let known = known.concat();
        self.0.into_iter().map(move |(key, _)| {
            let key = quoted(&key);
            let hint = match nearest(&key, &known) {
                _ if key == "iat-mode" => "it belongs to obfs4; use shape instead".into(),
                _ if is_for_bridges(&key) => "it is for a bridge; remove it".into(),
                Some(name) => format!("did you mean {name}?"),
                None => format!("the options are {}", known.join(", ")),
            };
            OptionError::Unknown { key, hint }
        })
    }
}

fn is_for_bridges(key: &str) -> bool {
    ["metrics", "profile"].contains(&key) || super::cluster::KEYS.contains(&key)
}

/// The one of the `known` names that `key` may be a slip for.
pub(super) fn nearest<'k>(key: &str, known: &[&'k str]) -> Option<&'k str> {
    let key = quoted(key);
    let likeness = |name: &str| {
        strsim::normalized_damerau_levenshtein(&key, name)
            .max(strsim::jaro_winkler(&key, name) - 0.3)
    };
    let names = known.iter().copied();
    let nearest = names.max_by(|a, b| likeness(a).total_cmp(&likeness(b)));
    nearest.filter(|name| likeness(name) >= 0.5)
}

fn quoted(text: &str) -> String {
    text.chars().take(MAX_QUOTED).collect()
}
