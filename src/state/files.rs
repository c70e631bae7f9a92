//! Private files that are either old or new after a crash, never in between.

use std::fs::{self, DirBuilder, File, OpenOptions};
use std::io::{self, Read, Write};
use std::path::Path;
use std::time::{Duration, SystemTime};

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

/// The modification time, length and inode.
pub(crate) type Stamp = (Option<SystemTime>, u64, u64);

/// What tells a running bridge that a file has changed.
pub(super) fn stamp(path: &Path) -> Option<Stamp> {
    let metadata = path.metadata().ok()?;
    #[cfg(unix)]
    let inode = std::os::unix::fs::MetadataExt::ino(&metadata);
    #[cfg(not(unix))]
    let inode = 0;
    Some((metadata.modified().ok(), metadata.len(), inode))
}

/// Replaces `path`, and returns the new file. The caller holds a lock that covers it, and has
/// closed the old file, which Windows would not replace otherwise.
pub(super) fn replace(path: &Path, bytes: &[u8]) -> Result<File, StateError> {
    let temporary = path.with_extension("new");
    let _ = fs::remove_file(&temporary);
    let written = create_private(&temporary).and_then(|mut file| {
        file.write_all(bytes)?;
        file.sync_all()?;
        rename(&temporary, path)?;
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

/// On Windows a reader is in the way too, such as a running bridge or a virus scanner.
fn rename(from: &Path, to: &Path) -> io::Result<()> {
    let retries = if cfg!(windows) { 40 } else { 0 };
    for _ in 0..retries {
        if fs::rename(from, to).is_ok() {
            return Ok(());
        }
        std::thread::sleep(Duration::from_millis(50));
    }
    fs::rename(from, to)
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

#[cfg(not(windows))]
use create as create_private;

/// A new file inherits its folder's readers, who outside a user's profile are all local users.
#[cfg(windows)]
fn create_private(path: &Path) -> io::Result<File> {
    use std::os::windows::fs::OpenOptionsExt;

    let mut options = OpenOptions::new();
    options.write(true);
    // Whoever opened it before it is restricted could go on reading it.
    let unshared = options.clone().create_new(true).share_mode(0).open(path)?;
    if let Err(error) = restrict(path) {
        // FAT has no owners, and a bridge on such a disk must still start.
        log::warn!(
            "other users may be able to read {}: {error}",
            path.display()
        );
    }
    drop(unshared);
    options.open(path)
}

/// Admits only the system, administrators, and the owners of the file and of its folder.
#[cfg(windows)]
fn restrict(path: &Path) -> io::Result<()> {
    use windows_permissions::constants::{SeObjectType::SE_FILE_OBJECT, SecurityInformation};
    use windows_permissions::wrappers::{GetNamedSecurityInfo, SetNamedSecurityInfo};
    use windows_permissions::{LocalBox, SecurityDescriptor};

    let mut rules = String::from("D:P(A;;FA;;;SY)(A;;FA;;;BA)");
    for owned in std::path::absolute(path)?.ancestors().take(2) {
        let found = GetNamedSecurityInfo(owned, SE_FILE_OBJECT, SecurityInformation::Owner)?;
        let owner = found.owner().ok_or(io::ErrorKind::Unsupported)?;
        rules += &format!("(A;;FA;;;{owner})");
    }
    let wanted: LocalBox<SecurityDescriptor> = rules.parse()?;
    let parts = SecurityInformation::Dacl | SecurityInformation::ProtectedDacl;
    SetNamedSecurityInfo(path, SE_FILE_OBJECT, parts, None, None, wanted.dacl(), None)
}
