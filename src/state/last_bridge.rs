//! Which Bridge lines worked last, for a client that lives for one connection only.
//!
//! ```text
//! schlep-last-bridge 1
//! <digest of a line>          the latest first
//! ```
//!
//! To lose the file costs only a wait, so nothing here fails.

use std::path::PathBuf;

use super::files;

const HEADING: &str = "schlep-last-bridge 1\n";
const MAX_IDS: usize = 16;
const MAX_FILE: usize = 1024;

/// The login's own directory is best, since it leaves nothing on the disk.
fn path() -> Option<PathBuf> {
    let named = ["XDG_RUNTIME_DIR", "XDG_CACHE_HOME", "LOCALAPPDATA"].map(std::env::var_os);
    let cache = std::env::home_dir().map(|home| home.join(".cache"));
    let mut bases = named.into_iter().flatten().map(PathBuf::from).chain(cache);
    Some(
        bases
            .find(|base| base.is_absolute())?
            .join("schlep/last-bridge"),
    )
}

pub(crate) fn recall() -> Vec<String> {
    let bytes = path().and_then(|path| files::read(&path, MAX_FILE).ok()?);
    let text = crate::text::decode(&bytes.unwrap_or_default());
    let ids = text.strip_prefix(HEADING).unwrap_or_default();
    ids.split_whitespace().map(str::to_owned).collect()
}

pub(crate) fn remember(id: &str) {
    let Some(path) = path() else { return };
    let older = recall()
        .into_iter()
        .filter(|other| other != id)
        .take(MAX_IDS - 1);
    let text = older.fold(format!("{HEADING}{id}\n"), |text, other| {
        text + &other + "\n"
    });
    let written = path.parent().map_or(Ok(()), files::create_directory);
    if let Err(error) = written.and_then(|()| files::replace(&path, text.as_bytes())) {
        log::debug!("cannot remember which bridge worked: {error}");
    }
}
