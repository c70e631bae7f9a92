//! What all sessions of one user share: their totals, their rate, and whether they may go on.
//!
//! A bridge could slow an upload only by leaving the wire unread. That would stall the client's
//! schedule, and would stop at a failed record, after which a session discards at full speed. So
//! the bridge names the rate in its hello, and the client holds its application to it. The bridge's
//! own limit on uploads is a little looser, and meets only someone who sends from two devices at
//! once, has altered their client, or whose upload was held up on the way.

use std::collections::HashMap;
use std::sync::atomic::Ordering::{Relaxed, SeqCst};
use std::sync::atomic::{AtomicBool, AtomicU64};
use std::sync::{Arc, LazyLock, Mutex, Weak};
use std::time::Duration;

use tokio::sync::Notify;
use tokio::time::Instant;

use crate::handshake::Token;
use crate::lock::lock;

pub(in crate::net) struct Account {
    /// From this side's application to the wire.
    pub(in crate::net) outbound: Lane,
    /// From the wire to this side's application.
    pub(in crate::net) inbound: Lane,
    /// Whether this is a client's.
    pub(super) is_own: bool,
    open: AtomicBool,
    closing: Notify,
}

/// One direction.
pub(in crate::net) struct Lane {
    total: AtomicU64,
    /// In bytes per second. Zero is no limit.
    rate: AtomicU64,
    /// How far the bytes may run ahead of the rate.
    burst: Duration,
    /// When the rate will have paid for all that has passed.
    paid: Mutex<Option<Instant>>,
}

/// It is closed.
impl Default for Account {
    fn default() -> Self {
        Self::with_totals(None)
    }
}

impl Account {
    /// On a bridge. The totals are up and down.
    pub(super) fn with_totals(totals: Option<[u64; 2]>) -> Self {
        let [up, down] = totals.unwrap_or_default();
        Self {
            outbound: Lane::new(down, Duration::from_millis(250)),
            inbound: Lane::new(up, Duration::from_millis(750)),
            is_own: false,
            open: AtomicBool::new(false),
            closing: Notify::new(),
        }
    }

    /// On a client: the one account of this process for `token`.
    pub(in crate::net) fn own(token: Token) -> Arc<Self> {
        static OWN: LazyLock<Mutex<HashMap<Token, Weak<Account>>>> = LazyLock::new(Mutex::default);
        let mut own = lock(&OWN);
        own.retain(|_, account| account.strong_count() > 0);
        let account = own.get(&token).and_then(Weak::upgrade).unwrap_or_else(|| {
            Arc::new(Self {
                is_own: true,
                ..Self::default()
            })
        });
        own.insert(token, Arc::downgrade(&account));
        account
    }

    pub(super) fn totals(&self) -> [u64; 2] {
        [&self.inbound, &self.outbound].map(|lane| lane.total.load(Relaxed))
    }

    /// On a bridge.
    pub(super) fn set_rate(&self, rate: Option<u64>) {
        self.outbound.set_rate(rate);
        let looser = rate.map(|rate| rate.saturating_add(rate / 20));
        self.inbound.set_rate(looser);
    }

    pub(super) fn set_open(&self, open: bool) {
        if self.open.swap(open, SeqCst) && !open {
            self.closing.notify_waiters();
        }
    }

    /// On a bridge: whether the user is listed and has not expired.
    pub(in crate::net) fn is_open(&self) -> bool {
        self.open.load(SeqCst)
    }

    /// On a bridge: completes when the user's sessions must end.
    pub(in crate::net) async fn closed(self: Arc<Self>) {
        let closing = self.closing.notified();
        if self.is_open() {
            closing.await;
        }
    }
}

impl Lane {
    fn new(total: u64, burst: Duration) -> Self {
        Self {
            total: total.into(),
            rate: 0.into(),
            burst,
            paid: Mutex::default(),
        }
    }

    pub(in crate::net) fn rate(&self) -> Option<u64> {
        Some(self.rate.load(Relaxed)).filter(|rate| *rate > 0)
    }

    pub(super) fn set_rate(&self, rate: Option<u64>) {
        let rate = rate.unwrap_or(0);
        if self.rate.swap(rate, Relaxed) != rate {
            *lock(&self.paid) = None;
        }
    }

    /// Counts bytes that have passed. If the next must wait, returns until when.
    pub(in crate::net) fn charge(&self, bytes: usize) -> Option<Instant> {
        self.total.fetch_add(bytes as u64, Relaxed);
        let cost = Duration::from_secs_f64(bytes as f64 / self.rate()? as f64);
        let (now, mut paid) = (Instant::now(), lock(&self.paid));
        let until = paid.map_or(now, |paid| paid.max(now)) + cost;
        *paid = Some(until);
        until.checked_sub(self.burst).filter(|free| *free > now)
    }

    /// Whether a datagram may pass. It cannot wait, so beyond the rate it is lost.
    pub(in crate::net) fn has_room(&self) -> bool {
        self.charge(0).is_none()
    }
}
