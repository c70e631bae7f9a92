//! The address that a UDP bridge forwards to, kept up to date if it is given as a name.

use std::io;
use std::net::SocketAddr;
use std::time::Duration;

use tokio::sync::watch;

use crate::net::Target;

const REFRESH: Duration = Duration::from_secs(10);
/// For a name that has had no address yet.
const RETRY: Duration = Duration::from_secs(1);

pub(super) struct Upstream {
    latest: watch::Receiver<Option<SocketAddr>>,
    in_use: Option<SocketAddr>,
}

impl Upstream {
    /// A lookup that fails leaves the address as it was.
    pub(super) async fn follow(target: Target) -> Self {
        let in_use = look_up(&target, None).await;
        let (sender, latest) = watch::channel(in_use);
        tokio::spawn(async move {
            let mut known = in_use;
            while target.socket_addr().is_none() && sender.send(known).is_ok() {
                tokio::time::sleep(known.map_or(RETRY, |_| REFRESH)).await;
                known = look_up(&target, known).await.or(known);
            }
        });
        Self { latest, in_use }
    }

    pub(super) fn address(&self) -> io::Result<SocketAddr> {
        self.in_use
            .ok_or_else(|| io::Error::other("its name has no address yet"))
    }

    /// Whether the address has changed since the last call.
    pub(super) fn has_moved(&mut self) -> bool {
        let latest = *self.latest.borrow();
        std::mem::replace(&mut self.in_use, latest) != latest
    }
}

/// UDP cannot try one address after another, and a service is likelier to have IPv4.
async fn look_up(target: &Target, known: Option<SocketAddr>) -> Option<SocketAddr> {
    let addresses = target.resolve().await.ok()?.into_iter();
    addresses.min_by_key(|address| (Some(*address) != known, address.is_ipv6()))
}
