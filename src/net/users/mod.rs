//! A running bridge's named users: follows their file, ends their sessions, and stores their totals.
//!
//! Nothing here logs a name or keeps an address or a time of use.

mod account;
mod metered;
#[cfg(test)]
mod tests;

use std::collections::HashMap;
use std::sync::mpsc::{self, RecvTimeoutError};
use std::sync::{Arc, Mutex, Weak};
use std::thread::JoinHandle;
use std::time::{Duration, Instant};

pub(super) use self::account::Account;
pub(super) use self::metered::meter;
use crate::handshake::{Identity, Token};
use crate::lock::lock;
use crate::state::{Stamp, StateDir, StateError, Totals, UsageFile, User, unix_time};

/// How soon the sessions of a removed or expired user end.
pub(super) const REVIEW_PERIOD: Duration = Duration::from_secs(1);
/// The time between two writes of the totals, and what each total adds to it to spare the disk.
const SAVE_PERIOD: Duration = Duration::from_secs(2);
const SAVE_PERIOD_EACH: Duration = Duration::from_millis(3);

/// The users of each bridge in this process.
static ALL: Mutex<Vec<Weak<Users>>> = Mutex::new(Vec::new());

pub(super) struct Users {
    state: StateDir,
    usage: UsageFile,
    /// The file as last read. Held while reading it, so sessions never take this lock.
    seen: Mutex<Seen>,
    /// `None` while there is no file.
    roll: Mutex<Option<Arc<Roll>>>,
    /// What the usage file holds. Held while writing it.
    saved: Mutex<Totals>,
}

#[derive(Default)]
struct Seen {
    stamp: Option<Stamp>,
    failed: bool,
}

struct Roll {
    identity: Identity,
    members: HashMap<Token, Member>,
}

struct Member {
    user: User,
    /// The token's.
    id: String,
    account: Arc<Account>,
}

/// The thread that looks after [`Users`]. Dropping it stores the totals.
pub(super) struct Clerk(Option<(mpsc::Sender<()>, JoinHandle<()>)>);

impl Users {
    /// The caller holds the claim that goes with `usage`, until it has dropped the clerk.
    pub(super) fn open(
        state: &StateDir,
        usage: UsageFile,
    ) -> Result<(Arc<Self>, Clerk), StateError> {
        let users = Arc::new(Self {
            state: state.clone(),
            saved: Mutex::new(usage.read_or_put_aside()?),
            usage,
            seen: Mutex::default(),
            roll: Mutex::default(),
        });
        lock(&users.seen).stamp = state.users_stamp();
        users.reload()?;
        let ((stop, stopped), shared) = (mpsc::channel(), users.clone());
        let thread = std::thread::Builder::new()
            .name("users".into())
            .spawn(move || shared.work(&stopped))
            .map_err(|error| StateError::Io {
                action: "start a thread for",
                path: state.path().into(),
                error,
            })?;
        let mut all = lock(&ALL);
        all.retain(|users| users.strong_count() > 0);
        all.push(Arc::downgrade(&users));
        Ok((users, Clerk(Some((stop, thread)))))
    }

    /// The key that opens with the users' tokens. It looks at the file first, so a change holds
    /// from the next opening on.
    pub(super) fn identity(&self) -> Option<Identity> {
        self.follow(false);
        Some(self.roll()?.identity.clone())
    }

    /// For a token that has left the list, an account that is closed.
    pub(super) fn account(&self, token: Token) -> Arc<Account> {
        let found = self
            .roll()
            .and_then(|roll| Some(roll.members.get(&token)?.account.clone()));
        found.unwrap_or_default()
    }

    /// The name and the bytes up and down of each user who has carried any.
    pub(super) fn carried(&self) -> Vec<(String, [u64; 2])> {
        self.totals_by(|member| &member.user.name)
            .map_or_else(Vec::new, Vec::from_iter)
    }

    fn totals_by(&self, key: fn(&Member) -> &String) -> Option<Totals> {
        let roll = self.roll()?;
        let totals = roll.members.values().filter_map(|member| {
            let totals = member.account.totals();
            (totals != [0; 2]).then(|| (key(member).clone(), totals))
        });
        Some(totals.collect())
    }

    fn roll(&self) -> Option<Arc<Roll>> {
        lock(&self.roll).clone()
    }

    /// Only the clerk may `retry`, or a damaged file would be read again for every probe.
    fn follow(&self, retry: bool) {
        let mut seen = lock(&self.seen);
        let stamp = self.state.users_stamp();
        if stamp != seen.stamp || retry && seen.failed {
            let outcome = self.reload();
            let failed = outcome.is_err();
            *seen = Seen { stamp, failed };
            match outcome {
                Ok(count) => log::info!("the users' file changed; it lists {count}"),
                Err(error) => log::error!("keeping the users as they were: {error}"),
            }
        }
    }

    /// Returns the number of users.
    fn reload(&self) -> Result<usize, StateError> {
        let (list, old) = (self.state.users()?, self.roll());
        if list.is_none() {
            self.save();
        }
        // An account outlives a reload, so only the first list needs the stored totals.
        let stored = match old {
            Some(_) => Totals::new(),
            None => lock(&self.saved).clone(),
        };
        let unix_now = unix_time();
        let member = |user: User| {
            let id = user.token.id();
            let account = match old.as_ref().and_then(|old| old.members.get(&user.token)) {
                Some(member) => member.account.clone(),
                None => Arc::new(Account::with_totals(stored.get(&id).copied())),
            };
            account.set_rate(user.rate);
            account.set_open(!user.has_expired(unix_now));
            (user.token, Member { user, id, account })
        };
        let new = list.map(|list| {
            Arc::new(Roll {
                identity: list.identity(),
                members: list.users.into_iter().map(member).collect(),
            })
        });
        lock(&self.roll).clone_from(&new);
        let is_gone = |token| {
            new.as_ref()
                .is_none_or(|new| !new.members.contains_key(token))
        };
        for (token, member) in old.iter().flat_map(|old| &old.members) {
            if is_gone(token) {
                member.account.set_open(false);
            }
        }
        Ok(new.map_or(0, |new| new.members.len()))
    }

    fn close_expired(&self) {
        // Keeps a stale list from closing an account that a reload has just opened.
        let _reloading = lock(&self.seen);
        let unix_now = unix_time();
        for member in self.roll().iter().flat_map(|roll| roll.members.values()) {
            member.account.set_open(!member.user.has_expired(unix_now));
        }
    }

    /// Returns how long to wait before the next time. While the users' file is away, the totals
    /// are kept for its return.
    fn save(&self) -> Duration {
        let mut saved = lock(&self.saved);
        let totals = self.totals_by(|member| &member.id);
        if let Some(totals) = totals.filter(|totals| *totals != *saved) {
            match self.usage.write(&totals) {
                Ok(()) => *saved = totals,
                Err(error) => log::error!("the users' totals are not being stored: {error}"),
            }
        }
        SAVE_PERIOD + SAVE_PERIOD_EACH * saved.len() as u32
    }

    fn work(&self, stopped: &mpsc::Receiver<()>) {
        let mut next_save = Instant::now();
        while stopped.recv_timeout(REVIEW_PERIOD) == Err(RecvTimeoutError::Timeout) {
            self.follow(true);
            self.close_expired();
            if next_save <= Instant::now() {
                next_save = Instant::now() + self.save();
            }
        }
        self.save();
    }
}

impl Drop for Clerk {
    fn drop(&mut self) {
        if let Some((stop, thread)) = self.0.take() {
            drop(stop);
            let _ = thread.join();
        }
    }
}

/// Stores the totals of every bridge. Call it before an exit that does not wait for tasks to drop.
pub(crate) fn save_totals() {
    for users in lock(&ALL).iter().filter_map(Weak::upgrade) {
        users.save();
    }
}
