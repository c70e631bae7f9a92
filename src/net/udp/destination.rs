//! Where a UDP client's next handshake goes: which bridge, and which of its addresses.

use std::io;
use std::net::SocketAddr;
use std::sync::{Arc, mpsc};
use std::time::Duration;

use mio::Waker;
use tokio::runtime::Handle;

use crate::net::roster::{Roster, Route};

/// How long a lookup may hold up a handshake to an address that worked last time.
const QUICK_LOOKUP: Duration = Duration::from_secs(1);
const LOOKUP_PAUSE: Duration = Duration::from_secs(1);
const MAX_ADDRESSES: usize = 8;

type Lookup = io::Result<Vec<SocketAddr>>;

pub(super) struct Destination {
    /// `None` for a client that was given addresses alone.
    bridges: Option<Bridges>,
    /// The next to try is first.
    addresses: Vec<SocketAddr>,
    /// Handshakes that have failed on this visit to the bridge.
    failures: usize,
    /// Whether the latest one did.
    failing: bool,
    lookup: Option<mpsc::Receiver<Lookup>>,
    /// Whether a lookup has ended since the latest handshake began.
    looked_up: bool,
    /// Changes of bridge since the latest message or session.
    moves: usize,
}

struct Bridges {
    roster: Arc<Roster>,
    route: Arc<Route>,
    /// Lookups run here, since they would stall the client's own thread.
    runtime: Handle,
}

/// A change of destination.
pub(super) struct Move {
    /// The new bridge, if it is another.
    pub(super) route: Option<Arc<Route>>,
    /// Whether it goes somewhere that has not just failed, and so needs no pause.
    pub(super) promising: bool,
}

impl Destination {
    pub(super) fn fixed(addresses: Vec<SocketAddr>) -> Self {
        Self {
            bridges: None,
            addresses,
            failures: 0,
            failing: false,
            lookup: None,
            looked_up: false,
            moves: 0,
        }
    }

    /// Starts at `route`, inside a runtime.
    pub(super) fn among(roster: Arc<Roster>, route: Arc<Route>) -> Self {
        Self::at(Bridges {
            roster,
            route,
            runtime: Handle::current(),
        })
    }

    fn at(bridges: Bridges) -> Self {
        let addresses = bridges.route.target.socket_addr().into_iter().collect();
        Self {
            bridges: Some(bridges),
            ..Self::fixed(addresses)
        }
    }

    pub(super) fn len(&self) -> usize {
        self.addresses.len()
    }

    /// The address for a handshake that is starting. A name is looked up anew for each, and until
    /// [`Self::take_lookup`] there is then none.
    pub(super) fn address(&mut self, waker: &Arc<Waker>) -> Option<SocketAddr> {
        let named = self
            .bridges
            .as_ref()
            .is_some_and(|bridges| bridges.route.target.socket_addr().is_none());
        if named && !std::mem::take(&mut self.looked_up) {
            self.look_up(waker, Duration::ZERO);
            return None;
        }
        self.addresses.first().copied()
    }

    /// Asks again in a moment for a name that has no address.
    pub(super) fn retry_lookup(&mut self, waker: &Arc<Waker>) {
        self.look_up(waker, LOOKUP_PAUSE);
    }

    fn look_up(&mut self, waker: &Arc<Waker>, delay: Duration) {
        let (Some(bridges), None) = (&self.bridges, &self.lookup) else {
            return;
        };
        let (sender, receiver) = mpsc::channel();
        self.lookup = Some(receiver);
        let hurried = !self.failing && !self.addresses.is_empty();
        let (route, waker) = (bridges.route.clone(), waker.clone());
        bridges.runtime.spawn(async move {
            tokio::time::sleep(delay).await;
            let found = tokio::select! {
                found = route.target.resolve() => found,
                () = tokio::time::sleep(QUICK_LOOKUP), if hurried => Err(io::ErrorKind::TimedOut.into()),
            };
            let _ = (sender.send(found), waker.wake());
        });
    }

    /// The end of a lookup. One that fails leaves the last addresses in use, if there are any.
    pub(super) fn take_lookup(&mut self) -> Option<io::Result<()>> {
        let found = self.lookup.as_ref()?.try_recv().ok()?;
        self.lookup = None;
        match found {
            Ok(mut found) if !found.is_empty() => {
                // Known addresses keep their order. New ones come first unless a known one works.
                found.sort_by_key(|address| {
                    let place = self.addresses.iter().position(|known| known == address);
                    (place.is_none() && !self.failing, place)
                });
                found.truncate(MAX_ADDRESSES);
                self.addresses = found;
            }
            _ if !self.addresses.is_empty() => {}
            none => return Some(none.and(Err(io::ErrorKind::NotFound.into()))),
        }
        self.looked_up = true;
        Some(Ok(()))
    }

    /// Whether a failure now would lead somewhere that has not just failed.
    pub(super) fn has_alternative(&self) -> bool {
        let other =
            |Bridges { roster, route, .. }: &Bridges| roster.choose(std::slice::from_ref(route));
        self.failures + 1 < self.len()
            || self
                .bridges
                .as_ref()
                .and_then(other)
                .is_some_and(|other| !other.resting)
    }

    /// A message earns one pass through the list. Without that bound a long list would be swept for
    /// ever, since its first bridge has rested by the time that its last fails.
    pub(super) fn note_message(&mut self) {
        self.moves = 0;
    }

    pub(super) fn worked(&mut self) {
        (self.failures, self.failing, self.moves) = (0, false, 0);
        if let Some(bridges) = &self.bridges {
            bridges.roster.worked(&bridges.route);
        }
    }

    /// Goes on to the bridge's next address or, after the last, to the next bridge.
    pub(super) fn failed(&mut self) -> Move {
        let turn = self.len().min(1);
        self.addresses.rotate_left(turn);
        (self.failures, self.failing) = (self.failures + 1, true);
        if self.failures < self.len() {
            return Move {
                route: None,
                promising: true,
            };
        }
        self.failures = 0;
        if let Some(bridges) = &self.bridges {
            bridges.roster.failed(&bridges.route);
        }
        self.choose()
    }

    /// Leaves a bridge whose line has been withdrawn.
    pub(super) fn review(&mut self) -> Option<Move> {
        let Bridges { roster, route, .. } = self.bridges.as_ref()?;
        let listed = roster.routes().iter().any(|other| other.id == route.id);
        (!listed).then(|| Move {
            promising: false,
            ..self.choose()
        })
    }

    fn choose(&mut self) -> Move {
        let choice = self
            .bridges
            .as_ref()
            .and_then(|bridges| bridges.roster.choose(&[]));
        let differs = |bridges: &mut Bridges| {
            choice
                .as_ref()
                .is_some_and(|choice| choice.route.id != bridges.route.id)
        };
        let (Some(bridges), Some(choice)) = (self.bridges.take_if(differs), choice) else {
            return Move {
                route: None,
                promising: false,
            };
        };
        log::warn!("leaving {} for {}", bridges.route, choice.route);
        let (moves, lines) = (self.moves + 1, bridges.roster.routes().len());
        *self = Self::at(Bridges {
            route: choice.route.clone(),
            ..bridges
        });
        self.moves = moves;
        Move {
            route: Some(choice.route),
            promising: !choice.resting && moves < lines,
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::net::roster::tests::routes;

    #[tokio::test(start_paused = true)]
    async fn message_earns_one_pass_through_a_long_list() {
        let (roster, all) = (Arc::new(Roster::default()), routes(&Vec::from_iter(1..=64)));
        roster.replace(all.clone());
        let mut destination = Destination::among(roster, all[0].clone());
        for _ in 0..2 {
            destination.note_message();
            let mut tries = 1;
            while tries < 1000 && destination.failed().promising {
                tokio::time::sleep(Duration::from_secs(5)).await;
                tries += 1;
            }
            assert_eq!(tries, 64);
        }
    }
}
