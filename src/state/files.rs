//! Private files that are either old or new after a crash, never in between.

use std::fs::{self, DirBuilder, File, OpenOptions};
use std::io::{self, Read, Write};
use std::path::Path;

use super::StateError;

pub(super) fn create_directory(path: &Path) -> Result<(), StateError> {
    let mut builder = DirBuilder::new();
    #[cfg(unix)]
    std::os::unix::fs::DirBuilderExt::mode(&mut builder, 0o700);
    builder
        .recursive(true)
        .create(path)
        .map_err(StateError::io("create the state directory", path))
}

/// Reads at most `limit + 1` bytes, so that the caller can tell a file that is too long.
/// `None` means that there is no such file.
pub(super) fn read(path: &Path, limit: usize) -> Result<Option<Vec<u8>>, StateError> {
    let mut bytes = Vec::with_capacity(limit.min(4096));
    match File::open(path).and_then(|file| file.take(limit as u64 + 1).read_to_end(&mut bytes)) {
        Ok(_) => Ok(Some(bytes)),
        // A link to a disk that is not mounted is not a missing file to be made anew.
        Err(error) if error.kind() == io::ErrorKind::NotFound && !path.is_symlink() => Ok(None),
        Err(error) => Err(StateError::io("read", path)(error)),
    }
}

/// Replaces `path`, and returns the new file. The caller holds a lock that covers it.
pub(super) fn replace(path: &Path, bytes: &[u8]) -> Result<File, StateError> {
    let temporary = path.with_extension("new");
    let _ = fs::remove_file(&temporary);
    let written = create(&temporary).and_then(|mut file| {
        file.write_all(bytes)?;
        file.sync_all()?;
        fs::rename(&temporary, path)?;
        Ok(file)
    });
    if written.is_err() {
        let _ = fs::remove_file(&temporary);
    } else if let Some(directory) = path.parent() {
        // Makes the rename durable where a directory can be opened, which is not on Windows.
        let _ = File::open(directory).and_then(|directory| directory.sync_all());
    }
    written.map_err(StateError::io("write", path))
}

/// Opens an empty file to lock. The system drops the lock when the process ends, however it does.
pub(super) fn open_lock(path: &Path) -> Result<File, StateError> {
    let opened = match create(path) {
        Err(error) if error.kind() == io::ErrorKind::AlreadyExists => {
            OpenOptions::new().write(true).open(path)
        }
        created => created,
    };
    opened.map_err(StateError::io("write", path))
}

/// Never opens an existing file, so root cannot be led through a link to one elsewhere.
fn create(path: &Path) -> io::Result<File> {
    let mut options = OpenOptions::new();
    #[cfg(unix)]
    std::os::unix::fs::OpenOptionsExt::mode(&mut options, 0o600);
    let file = options.write(true).create_new(true).open(path)?;
    // After `sudo schlep keys rotate`, the bridge's own user must still be able to read the keys.
    #[cfg(unix)]
    if let Some(directory) = path.parent().and_then(|parent| parent.metadata().ok()) {
        use std::os::unix::fs::{MetadataExt, fchown};
        let _ = fchown(&file, Some(directory.uid()), Some(directory.gid()));
    }
    Ok(file)
}
