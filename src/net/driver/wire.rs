//! Watches the connection itself, for what neither a read nor a write can show: that it has ended
//! while it is not being read, or that the path drops everything.
//!
//! Nothing here sees a record, so nothing here can react to one that failed.

use std::any::Any;
use std::net::Shutdown;
use std::time::Duration;

use rand::RngExt;
use socket2::{SockRef, TcpKeepalive};
use tokio::net::TcpStream;

use super::CHECK_PERIOD;
use super::vitals::Vitals;
use crate::shape::{Rng, Time};

/// A live peer is heard more often, even through a closed window, which is probed every 120 s.
/// After an outage of 60 s, the next retransmission also comes within that time.
const SILENCE: Duration = Duration::from_secs(135);

/// Has the system end an idle connection whose path is dead, within 125 s.
///
/// The time between keepalives shows on the path, so each connection draws its own.
/// `TCP_USER_TIMEOUT` stays off, because it also ends a connection whose window is merely closed.
pub(super) fn keep_alive(socket: &dyn Any, rng: &mut Rng) {
    if let Some(tcp) = socket.downcast_ref::<TcpStream>() {
        let idle = Duration::from_secs(rng.random_range(10..=20));
        let keepalive = TcpKeepalive::new().with_time(idle);
        #[cfg(any(
            target_os = "linux",
            target_os = "android",
            target_os = "macos",
            target_os = "freebsd",
            windows
        ))]
        let keepalive = keepalive
            .with_interval(Duration::from_secs(15))
            .with_retries(7);
        let _ = SockRef::from(tcp).set_tcp_keepalive(&keepalive);
    }
}

#[derive(Default)]
pub(super) struct Watch {
    /// `None` while keepalive is enough: all is acknowledged, and a read would see an end.
    next_check: Option<Time>,
    /// The count of the peer's segments, and when it was last seen to change.
    segments: Option<u32>,
    heard: Time,
    /// Nothing more will arrive than the system already holds.
    pub(super) ended: bool,
    /// The bytes that the system had not been able to send, at the last check.
    pub(super) unsent: usize,
}

impl Watch {
    /// When [`Self::check`] is due.
    pub(super) fn deadline(&self) -> Option<Time> {
        self.next_check
    }

    /// Call this after a write, and while the socket goes unread.
    pub(super) fn arm(&mut self, now: Time) {
        self.next_check.get_or_insert(now + CHECK_PERIOD);
    }

    pub(super) fn check(&mut self, now: Time, socket: &dyn Any, unread: bool) {
        if self.next_check.take_if(|due| *due <= now).is_none() {
            return;
        }
        let Some(vitals) = Vitals::of(socket) else {
            return;
        };
        if self
            .segments
            .replace(vitals.segments)
            .is_some_and(|old| old != vitals.segments)
        {
            self.heard = now;
        }
        if vitals.quiet.min(now - self.heard) >= SILENCE {
            self.ended = true;
            give_up(socket);
        }
        self.ended |= vitals.ended;
        self.unsent = vitals.unsent;
        if unread || vitals.unacknowledged {
            self.arm(now);
        } else {
            self.segments = None;
        }
    }
}

/// Makes reads end after what has already arrived, and a close discard what is unsent.
fn give_up(socket: &dyn Any) {
    #[cfg(test)]
    if let Some(model) = socket.downcast_ref::<super::tests::tcp::End>() {
        model.give_up();
    }
    if let Some(tcp) = socket.downcast_ref::<TcpStream>().map(SockRef::from) {
        let _ = tcp.set_linger(Some(Duration::ZERO));
        let _ = tcp.shutdown(Shutdown::Read);
    }
}

#[cfg(all(test, target_os = "linux"))]
mod tests {
    use std::collections::HashSet;

    use rand::SeedableRng;

    use super::*;

    #[tokio::test]
    async fn keepalive_outlasts_an_outage_ends_in_time_and_has_no_one_period() {
        let listener = tokio::net::TcpListener::bind("127.0.0.1:0").await.unwrap();
        let tcp = TcpStream::connect(listener.local_addr().unwrap())
            .await
            .unwrap();
        let (socket, mut periods) = (SockRef::from(&tcp), HashSet::new());
        for seed in 0..50 {
            keep_alive(&tcp, &mut Rng::seed_from_u64(seed));
            let idle = socket.tcp_keepalive_time().unwrap();
            let interval = socket.tcp_keepalive_interval().unwrap();
            let probing = interval * socket.tcp_keepalive_retries().unwrap();
            assert!(socket.keepalive().unwrap() && idle + probing <= SILENCE);
            assert!(probing - interval > Duration::from_secs(60));
            assert_eq!(socket.tcp_user_timeout().unwrap(), None);
            periods.insert(idle);
        }
        assert!(periods.len() > 5);
    }
}
