//! The [compact](crate::shape::compact) form of a profile, which travels in a Bridge line as
//! `model=`. Each of the four tables is its count, and then each value less the one before it.

use super::{Profile, ProfileError};
use crate::shape::compact;

const VERSION: u8 = 1;

impl Profile {
    /// The length of the longest model, in characters.
    pub const MAX_MODEL: usize = 300;

    /// The compact form.
    pub fn to_model(&self) -> String {
        let mut numbers = Vec::new();
        for table in self.tables() {
            numbers.push(table.values().len() as u16);
            let previous = [0].iter().chain(table.values());
            numbers.extend(table.values().iter().zip(previous).map(|(a, b)| a - b));
        }
        compact::encode(VERSION, numbers)
    }

    /// Reads the compact form, under the same limits as a file.
    pub fn from_model(model: &str) -> Result<Self, ProfileError> {
        match compact::decode(model, Self::MAX_MODEL).ok_or(ProfileError::DamagedModel)? {
            (VERSION, numbers) => {
                let tables = numbers.and_then(read_tables);
                Self::from_tables(tables.ok_or(ProfileError::DamagedModel)?)
            }
            (version, _) => Err(ProfileError::Version(version.into())),
        }
    }
}

fn read_tables(numbers: Vec<u16>) -> Option<[Vec<u16>; 4]> {
    let mut numbers = numbers.into_iter();
    let mut tables: [Vec<u16>; 4] = Default::default();
    for table in &mut tables {
        let mut value = 0u16;
        for _ in 0..numbers.next()? {
            value = value.checked_add(numbers.next()?)?;
            table.push(value);
        }
    }
    numbers.next().is_none().then_some(tables)
}
