//! What can go wrong with the state directory.

use std::io;
use std::path::{Path, PathBuf};

use super::MAX_KEYS;
use super::users::{MAX_NAME, MAX_USERS};
use crate::options::OptionError;
use crate::shape::{PersonaError, ProfileError};
use crate::text::shown;

/// A failure to read or change a bridge's files. The message names the file and the remedy.
#[derive(Debug, thiserror::Error)]
#[non_exhaustive]
pub enum StateError {
    /// The operating system refused.
    #[error("cannot {action} {}: {error}{}", path.display(), remedy(error))]
    Io {
        /// What was tried.
        action: &'static str,
        /// The file or directory.
        path: PathBuf,
        /// The refusal.
        error: io::Error,
    },
    /// The key file is damaged. It has been left as it is.
    #[error(
        "the key file {} is damaged ({reason}); restore it from a backup, or move it away to start \
         with a new key and a new Bridge line",
        path.display()
    )]
    DamagedKeys {
        /// The file.
        path: PathBuf,
        /// What is wrong with it.
        reason: String,
    },
    /// The replay log does not start like one.
    #[error(
        "the replay log {} is damaged; move it away and start again (recordings of the last 52 \
         hours could then be replayed once)",
        .0.display()
    )]
    DamagedLog(PathBuf),
    /// A later release wrote this file.
    #[error("{} was written by a later schlep; upgrade schlep", .0.display())]
    LaterVersion(PathBuf),
    /// Another bridge holds the directory.
    #[error(
        "another schlep bridge is already using the state directory {}; stop it, or give each \
         bridge a directory of its own",
        .0.display()
    )]
    InUse(PathBuf),
    /// No bridge has started on this directory.
    #[error(
        "there is no {}; check the state directory (under tor it is DataDirectory/pt_state), or \
         start the bridge once",
        .0.display()
    )]
    Missing(PathBuf),
    /// There is no room for another key.
    #[error("the bridge already has {MAX_KEYS} keys, which is the limit; retire one first")]
    TooManyKeys,
    /// No key has this id.
    #[error("the bridge has no key {0:?}; `schlep keys list` shows the ids")]
    NoSuchKey(String),
    /// The only key cannot be retired.
    #[error("that is the bridge's only key; run `schlep keys rotate` first")]
    LastKey,
    /// The file that `profile=` names is no profile.
    #[error("cannot use the profile {}: {error}", path.display())]
    Profile {
        /// The file.
        path: PathBuf,
        /// What is wrong with it.
        error: ProfileError,
    },
    /// An option is wrong.
    #[error(transparent)]
    Option(#[from] OptionError),
    /// The file that `profile=` names is a persona, but cannot be read.
    #[error("cannot use the profile {}: {error}", path.display())]
    Persona {
        /// The file.
        path: PathBuf,
        /// What is wrong with it.
        error: PersonaError,
    },
    /// The users' file is damaged. It has been left as it is.
    #[error(
        "the users' file {} is damaged ({reason}); restore it from a backup, or move it away, which \
         withdraws every user's line. Change it only with `schlep users`",
        path.display()
    )]
    DamagedUsers {
        /// The file.
        path: PathBuf,
        /// What is wrong with it.
        reason: String,
    },
    /// A file of the users' totals is damaged.
    #[error(
        "the users' totals in {} are damaged ({reason}), and start from zero once it is moved away",
        path.display()
    )]
    DamagedUsage {
        /// The file.
        path: PathBuf,
        /// What is wrong with it.
        reason: String,
    },
    /// There is no room for another user.
    #[error("the bridge already has {MAX_USERS} users, which is the limit; remove one first")]
    TooManyUsers,
    /// A user's name has this many characters.
    #[error("a name must have 1 to {MAX_NAME} characters, and this one has {0}")]
    NameLength(usize),
    /// A user has this name already.
    #[error(
        "there is already a user \"{}\"; choose another name, or print their line with `schlep users \
         line`",
        shown(.0)
    )]
    UserExists(String),
    /// No user has this name.
    #[error("there is no user \"{}\"; `schlep users list` shows the names", shown(.0))]
    NoSuchUser(String),
}

impl StateError {
    pub(crate) fn io(action: &'static str, path: &Path) -> impl FnOnce(io::Error) -> Self {
        move |error| Self::Io {
            action,
            path: path.to_owned(),
            error,
        }
    }
}

fn remedy(error: &io::Error) -> &'static str {
    use io::ErrorKind::*;
    match error.kind() {
        StorageFull | QuotaExceeded => "; the disk is full, so free some space",
        ReadOnlyFilesystem => "; the state directory must be on a writable file system",
        PermissionDenied => "; run as the user who owns it, or correct its permissions",
        NotFound | NotADirectory | IsADirectory | AlreadyExists => "; check the path",
        _ => "",
    }
}
