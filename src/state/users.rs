//! A bridge's named users: their [listing](super::listing), and the changes to it.
//!
//! ```text
//! schlep-users 1
//! key <S and b>
//! user <token> <expiry in seconds since 1970, or -> <bytes per second, or -> <name>      for each
//! checksum <sum>
//! ```
//!
//! Keys, tokens and names are unpadded base64url. The key is not in the key file, where a release
//! that knows no tokens would find it and let everyone in.

use std::collections::HashSet;
use std::fmt::Write;
use std::path::Path;

use base64::Engine;
use base64::engine::general_purpose::URL_SAFE_NO_PAD;
use zeroize::Zeroizing;

use super::listing::{Listing, MISPLACED};
use super::{StateDir, StateError, files, keys};
use crate::handshake::{Cert, Identity, Token};

pub(crate) const MAX_USERS: usize = 10_000;
/// In characters.
pub(crate) const MAX_NAME: usize = 64;
const FILE: &str = "schlep_users";

const LISTING: Listing = Listing {
    header: "schlep-users",
    // The longest names, saved as UTF-16.
    max_len: 10 << 20,
    damaged: |path, reason| StateError::DamagedUsers {
        path: path.into(),
        reason: reason.into(),
    },
};

#[derive(Clone, PartialEq)]
pub(crate) struct User {
    pub(crate) name: String,
    pub(crate) token: Token,
    /// In seconds since 1970.
    pub(crate) expires: Option<u64>,
    /// In bytes per second, each way.
    pub(crate) rate: Option<u64>,
}

impl User {
    pub(crate) fn has_expired(&self, unix_now: u64) -> bool {
        self.expires.is_some_and(|expires| expires <= unix_now)
    }
}

pub(crate) struct UserList {
    /// One for all users, so that a probe costs the same however many there are.
    key: Identity,
    /// Oldest first.
    pub(crate) users: Vec<User>,
}

impl UserList {
    /// The users' key, which opens only with their tokens.
    pub(crate) fn identity(&self) -> Identity {
        let expiry = |user: &User| (user.token, user.expires.unwrap_or(u64::MAX));
        self.key.only_for(self.users.iter().map(expiry).collect())
    }

    pub(crate) fn cert(&self, user: &User) -> Cert {
        self.key.cert().with_token(user.token)
    }

    pub(crate) fn position(&self, name: &str) -> Result<usize, StateError> {
        let found = self.users.iter().position(|user| user.name == name);
        found.ok_or_else(|| StateError::NoSuchUser(name.into()))
    }

    pub(super) fn encode(&self) -> Zeroizing<String> {
        let number = |value: Option<u64>| value.map_or("-".into(), |value| value.to_string());
        LISTING.encode(|text| {
            text.reserve(100 * self.users.len());
            text.push_str("key ");
            URL_SAFE_NO_PAD.encode_string(self.key.to_bytes(), text);
            text.push('\n');
            for user in &self.users {
                let (token, name) = (user.token.encode(), URL_SAFE_NO_PAD.encode(&user.name));
                let (expires, rate) = (number(user.expires), number(user.rate));
                let _ = writeln!(text, "user {token} {expires} {rate} {name}");
            }
        })
    }

    pub(super) fn parse(bytes: &[u8], path: &Path) -> Result<Self, StateError> {
        let (mut key, mut users) = (None, Vec::new());
        let (mut names, mut tokens) = (HashSet::new(), HashSet::new());
        LISTING.parse(bytes, path, |words| {
            match *words {
                ["key", secret] if key.is_none() => {
                    key = Some(keys::decode_identity(secret).ok_or("its key is unreadable")?);
                }
                ["user", token, expires, rate, name] if users.len() < MAX_USERS => {
                    let user = decode_user(token, expires, rate, name);
                    let user = user.ok_or("a user is unreadable")?;
                    if !names.insert(user.name.clone()) || !tokens.insert(user.token) {
                        return Err("a user is in it twice");
                    }
                    users.push(user);
                }
                _ => return Err(MISPLACED),
            }
            Ok(())
        })?;
        let key = key.ok_or_else(|| (LISTING.damaged)(path, "it has no key"))?;
        Ok(Self { key, users })
    }
}

fn decode_user(token: &str, expires: &str, rate: &str, name: &str) -> Option<User> {
    let number = |word: &str| match word {
        "-" => Some(None),
        word => word.parse().ok().filter(|number| *number > 0).map(Some),
    };
    let name = String::from_utf8(URL_SAFE_NO_PAD.decode(name).ok()?).ok()?;
    Some(User {
        name: Some(name).filter(|name| name.chars().count() <= MAX_NAME)?,
        token: Token::decode(token.as_bytes())?,
        expires: number(expires)?,
        rate: number(rate)?,
    })
}

impl StateDir {
    /// `None` until the first user is added.
    pub(crate) fn users(&self) -> Result<Option<UserList>, StateError> {
        let path = self.path().join(FILE);
        let bytes = files::read(&path, LISTING.max_len)?.map(Zeroizing::new);
        bytes
            .map(|bytes| UserList::parse(&bytes, &path))
            .transpose()
    }

    /// Differs whenever [`Self::users`] may.
    pub(crate) fn users_stamp(&self) -> Option<files::Stamp> {
        files::stamp(&self.path().join(FILE))
    }

    /// Returns the new user's cert.
    pub(crate) fn add_user(
        &self,
        name: &str,
        expires: Option<u64>,
        rate: Option<u64>,
    ) -> Result<Cert, StateError> {
        let length = name.chars().count();
        if !(1..=MAX_NAME).contains(&length) {
            return Err(StateError::NameLength(length));
        }
        self.edit_users(|list| {
            if list.position(name).is_ok() {
                return Err(StateError::UserExists(name.into()));
            }
            if list.users.len() >= MAX_USERS {
                return Err(StateError::TooManyUsers);
            }
            let user = User {
                name: name.into(),
                token: Token(*self.draw()?),
                expires,
                rate,
            };
            let cert = list.cert(&user);
            list.users.push(user);
            Ok(cert)
        })
    }

    /// Runs `edit` under the directory's lock, and stores the list unless it fails.
    pub(crate) fn edit_users<T>(
        &self,
        edit: impl FnOnce(&mut UserList) -> Result<T, StateError>,
    ) -> Result<T, StateError> {
        // Fails before a lock file is left in a directory that was named by mistake.
        self.keys()?;
        let _lock = self.lock_for_edit()?;
        let mut list = match self.users()? {
            Some(list) => list,
            None => UserList {
                key: Identity::from_bytes(&*self.draw()?),
                users: Vec::new(),
            },
        };
        let outcome = edit(&mut list)?;
        files::replace(&self.path().join(FILE), list.encode().as_bytes())?;
        Ok(outcome)
    }
}
