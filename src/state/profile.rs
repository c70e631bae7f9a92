//! The options that name a file.

use std::io;
use std::path::Path;

use super::{StateError, files};
use crate::options::ServerOptions;
use crate::shape::{Persona, Profile};

const MAX_SETTING: usize = 8192;

/// The text of a short file that an option names. `action` describes the reading, for errors.
pub(crate) fn read_setting(path: &Path, action: &'static str) -> Result<String, StateError> {
    let path = &crate::text::expand_home(path).map_err(StateError::io(action, path))?;
    let error = match files::read(path, MAX_SETTING)? {
        Some(bytes) if bytes.len() <= MAX_SETTING => return Ok(crate::text::decode(&bytes)),
        Some(_) => io::Error::other("it is longer than 8 KiB; check the path"),
        None => io::ErrorKind::NotFound.into(),
    };
    Err(StateError::io(action, path)(error))
}

/// Reads a bridge's options, and the file that `profile=` names.
pub fn server_options(pairs: &[(String, String)]) -> Result<ServerOptions, StateError> {
    let mut pairs = pairs.to_vec();
    for (key, value) in &mut pairs {
        if key.trim().eq_ignore_ascii_case("profile") {
            let path = Path::new(value.trim().trim_matches(['"', '\'']));
            let path = &crate::text::expand_home(path)
                .map_err(StateError::io("read the profile", path))?;
            let missing =
                || StateError::io("read the profile", path)(io::ErrorKind::NotFound.into());
            let bytes = files::read(path, Profile::MAX_FILE)?.ok_or_else(missing)?;
            (*key, *value) = match Persona::from_file(&bytes) {
                Some(persona) => {
                    let path = path.into();
                    let persona = persona.map_err(|error| StateError::Persona { path, error })?;
                    ("persona".into(), persona.to_string())
                }
                None => {
                    let (path, profile) = (path.into(), Profile::parse(&bytes));
                    let profile = profile.map_err(|error| StateError::Profile { path, error })?;
                    ("model".into(), profile.to_model())
                }
            };
        }
    }
    Ok(ServerOptions::parse(&pairs)?)
}
