//! The files of one bridge, and the changes that an operator can make to them.

use std::fs::{File, TryLockError};
use std::path::{Path, PathBuf};

use zeroize::Zeroizing;

use super::{MAX_KEYS, ReplayLog, Stamp, StateError, StoredKey, files, keys, unix_time};
use crate::handshake::{Cert, Identity};

const KEYS: &str = "schlep_keys";
const BRIDGE_LINE: &str = "schlep_bridgeline.txt";
const REPLAY_LOG: &str = "schlep_replay";
/// Held by a running bridge.
const RUN_LOCK: &str = "schlep_run.lock";
/// A UDP bridge has its own log and lock, so that it can run beside a stream bridge. Neither can
/// open what was sent to the other, so neither needs to know the other's replays.
const UDP_REPLAY_LOG: &str = "schlep_udp_replay";
const UDP_RUN_LOCK: &str = "schlep_udp_run.lock";
/// Held while the keys, the users or the Bridge line change.
const EDIT_LOCK: &str = "schlep_edit.lock";
const MAX_BRIDGE_LINE_FILE: usize = 16 * 1024;

/// What a running bridge holds: the lock, the keys and the replay log.
pub(crate) type Claim = (File, KeyWatch, ReplayLog);

/// A bridge's state directory.
#[derive(Clone, Debug)]
pub struct StateDir(PathBuf);

impl StateDir {
    /// Names the directory. Nothing is read or made yet.
    pub fn new(path: impl Into<PathBuf>) -> Self {
        Self(path.into())
    }

    /// The directory.
    pub fn path(&self) -> &Path {
        &self.0
    }

    /// The valid keys, oldest first. There is at least one, and the last is in the Bridge line.
    pub fn keys(&self) -> Result<Vec<StoredKey>, StateError> {
        let path = self.0.join(KEYS);
        match files::read(&path, keys::LISTING.max_len)? {
            Some(bytes) => keys::parse_keys(&Zeroizing::new(bytes), &path),
            None => Err(StateError::Missing(path)),
        }
    }

    /// The key file, if its mode lets other users read it.
    pub(crate) fn exposed_keys(&self) -> Option<PathBuf> {
        let path = self.0.join(KEYS);
        #[cfg(unix)]
        let exposed = std::os::unix::fs::MetadataExt::mode(&path.metadata().ok()?) & 0o044 != 0;
        #[cfg(not(unix))]
        let exposed = false;
        exposed.then_some(path)
    }

    /// Adds a key and puts it in the Bridge line. The older keys stay valid.
    pub fn rotate(&self) -> Result<StoredKey, StateError> {
        self.edit_keys(|keys| {
            if keys.len() >= MAX_KEYS {
                return Err(StateError::TooManyKeys);
            }
            let key = self.new_key()?;
            keys.push(key.clone());
            Ok(key)
        })
    }

    /// Withdraws the key with this id or cert. Its sessions go on, but it opens no new one.
    pub fn retire(&self, id: &str) -> Result<StoredKey, StateError> {
        self.edit_keys(|keys| {
            let named = |key: &StoredKey| {
                key.identity.id().eq_ignore_ascii_case(id)
                    || key.identity.cert().to_string() == id.trim_start_matches("cert=")
            };
            match keys.iter().position(named) {
                None => Err(StateError::NoSuchKey(id.chars().take(16).collect())),
                Some(_) if keys.len() == 1 => Err(StateError::LastKey),
                Some(at) => Ok(keys.remove(at)),
            }
        })
    }

    /// The line that the bridge wrote at its last start, with the newest cert.
    pub fn read_bridge_line(&self) -> Result<String, StateError> {
        let cert = self.newest_cert()?;
        let path = self.0.join(BRIDGE_LINE);
        let text = files::read(&path, MAX_BRIDGE_LINE_FILE)?
            .map(|bytes| crate::text::plain(&crate::text::decode(&bytes)));
        let line = text
            .iter()
            .flat_map(|text| text.lines())
            .find(|line| line.trim_start().starts_with("Bridge "));
        let words = line
            .ok_or(StateError::Missing(path))?
            .split_whitespace()
            .map(|word| {
                if word.starts_with("cert=") {
                    format!("cert={cert}")
                } else {
                    word.to_owned()
                }
            });
        Ok(words.collect::<Vec<_>>().join(" "))
    }

    pub(crate) fn write_bridge_line(&self, line: &str) -> Result<(), StateError> {
        let _lock = self.lock_for_edit()?;
        self.store_bridge_line(line)
    }

    pub(crate) fn newest_cert(&self) -> Result<Cert, StateError> {
        let newest = self
            .keys()?
            .pop()
            .ok_or_else(|| StateError::Missing(self.0.join(KEYS)))?;
        Ok(newest.identity.cert().clone())
    }

    /// Takes the directory for a bridge, until the returned file is closed, and makes the first
    /// key if there is no key file. Two bridges would each miss the replays that the other saw.
    pub(crate) fn claim(&self) -> Result<Claim, StateError> {
        self.claim_with(RUN_LOCK, REPLAY_LOG)
    }

    /// [`Self::claim`] for a UDP bridge.
    pub(crate) fn claim_for_udp(&self) -> Result<Claim, StateError> {
        self.claim_with(UDP_RUN_LOCK, UDP_REPLAY_LOG)
    }

    /// Whether a stream bridge has ever started here.
    pub(crate) fn has_served_streams(&self) -> bool {
        self.0.join(REPLAY_LOG).exists()
    }

    fn claim_with(&self, lock: &str, log: &str) -> Result<Claim, StateError> {
        files::create_directory(&self.0)?;
        let lock_path = self.0.join(lock);
        let claim = files::open_lock(&lock_path)?;
        claim.try_lock().map_err(|error| match error {
            TryLockError::WouldBlock => StateError::InUse(self.0.clone()),
            TryLockError::Error(error) => StateError::io("lock", &lock_path)(error),
        })?;
        let _lock = self.lock_for_edit()?;
        if let Err(StateError::Missing(path)) = self.keys() {
            files::replace(&path, keys::encode(&[self.new_key()?]).as_bytes())?;
        }
        let mut watch = KeyWatch {
            directory: self.clone(),
            stamp: None,
            identities: Vec::new(),
            own: 0,
            users_key: Box::new(|| None),
        };
        watch.reload()?;
        Ok((
            claim,
            watch,
            ReplayLog::open(self.0.join(log), unix_time())?,
        ))
    }

    fn edit_keys<T>(
        &self,
        edit: impl FnOnce(&mut Vec<StoredKey>) -> Result<T, StateError>,
    ) -> Result<T, StateError> {
        // Fails before a lock file is left in a directory that was named by mistake.
        self.keys()?;
        let _lock = self.lock_for_edit()?;
        let mut keys = self.keys()?;
        let outcome = edit(&mut keys)?;
        files::replace(&self.0.join(KEYS), keys::encode(&keys).as_bytes())?;
        // The keys have changed, so this must not turn the outcome into an error.
        match self
            .read_bridge_line()
            .and_then(|line| self.store_bridge_line(&line))
        {
            Ok(()) | Err(StateError::Missing(_)) => {}
            Err(error) => log::warn!("{BRIDGE_LINE} still has the old cert: {error}"),
        }
        Ok(outcome)
    }

    fn store_bridge_line(&self, line: &str) -> Result<(), StateError> {
        let text = format!(
            "# schlep-bridgeline 1\n\
             # Give this line to the bridge's users, with anything in <angle brackets> filled in.\n\
             # schlep writes this file at each start.\n\
             {line}\n"
        );
        files::replace(&self.0.join(BRIDGE_LINE), text.as_bytes()).map(drop)
    }

    pub(super) fn lock_for_edit(&self) -> Result<File, StateError> {
        let path = self.0.join(EDIT_LOCK);
        let file = files::open_lock(&path)?;
        file.lock().map_err(StateError::io("lock", &path))?;
        Ok(file)
    }

    pub(super) fn draw<const N: usize>(&self) -> Result<Zeroizing<[u8; N]>, StateError> {
        let mut bytes = Zeroizing::new([0; N]);
        getrandom::fill(&mut *bytes).map_err(|error| {
            StateError::io("draw a key for", &self.0)(std::io::Error::other(error))
        })?;
        Ok(bytes)
    }

    fn new_key(&self) -> Result<StoredKey, StateError> {
        Ok(StoredKey {
            identity: Identity::from_bytes(&*self.draw()?),
            created: unix_time(),
        })
    }
}

/// A running bridge's keys. It looks at the file before each use, so a change needs no signal.
pub(crate) struct KeyWatch {
    directory: StateDir,
    stamp: Option<Stamp>,
    identities: Vec<Identity>,
    /// How many of them are from the key file.
    own: usize,
    /// Gives the named users' key as it is now.
    pub(crate) users_key: Box<dyn Fn() -> Option<Identity> + Send>,
}

impl KeyWatch {
    /// The identities, newest first. If the file has become unreadable, the last good ones stay.
    pub(crate) fn identities(&mut self) -> &[Identity] {
        if self.stamp() != self.stamp {
            match self.reload() {
                Ok(()) => log::info!("the key file changed; {} keys are valid", self.own),
                Err(error) => log::error!("keeping the keys in use: {error}"),
            }
        }
        self.identities.truncate(self.own);
        self.identities.extend((self.users_key)());
        &self.identities
    }

    fn reload(&mut self) -> Result<(), StateError> {
        let stamp = self.stamp();
        let keys = self.directory.keys()?;
        self.identities = keys.into_iter().rev().map(|key| key.identity).collect();
        (self.own, self.stamp) = (self.identities.len(), stamp);
        Ok(())
    }

    fn stamp(&self) -> Option<Stamp> {
        files::stamp(&self.directory.0.join(KEYS))
    }
}
