//! Strangers' datagrams on their way to the doorkeeper and back.
//!
//! Each address has one datagram screened at a time, and what it sends meanwhile waits for the
//! verdict. A datagram that finds no place is dropped unread.

use std::collections::HashMap;
use std::sync::{Arc, mpsc};

use mio::Waker;

use super::peer::Peer;
use super::places::Places;
use crate::handshake::Ticket;
use crate::net::admission::{Door, Doorkeeper};
use crate::session::datagram::{Knock, Screening, screen};
use crate::state::unix_time;

/// A request comes right behind its knock, and would be lost if it could not wait for the verdict.
const MAX_FOLLOWERS: usize = 16;
const MAX_FOLLOWING_BYTES: usize = 1 << 16;

pub(super) struct Lobby {
    places: Places,
    /// For each address that is being screened, what it has sent since.
    waiting: HashMap<Peer, Vec<Vec<u8>>>,
    answer: mpsc::Sender<(Peer, Option<Knock>)>,
    answers: mpsc::Receiver<(Peer, Option<Knock>)>,
    waker: Arc<Waker>,
}

impl Lobby {
    pub(super) fn new(waker: Arc<Waker>) -> Self {
        let (answer, answers) = mpsc::channel();
        Self {
            places: Places::default(),
            waiting: HashMap::new(),
            answer,
            answers,
            waker,
        }
    }

    /// Keeps the datagram if its address is being screened.
    pub(super) fn follow(&mut self, from: Peer, datagram: &[u8]) -> bool {
        let Some(followers) = self.waiting.get_mut(&from) else {
            return false;
        };
        let bytes = datagram.len() + followers.iter().map(Vec::len).sum::<usize>();
        if followers.len() < MAX_FOLLOWERS && bytes <= MAX_FOLLOWING_BYTES {
            followers.push(datagram.to_vec());
        }
        true
    }

    /// Has the datagram screened, if there is a place. `known` is the address's own ticket.
    pub(super) fn enter(
        &mut self,
        doorkeeper: &Doorkeeper,
        from: Peer,
        datagram: &[u8],
        known: impl FnOnce() -> Option<Ticket>,
    ) {
        if !self.places.has_room(from.address) {
            return;
        }
        let (datagram, known) = (datagram.to_vec(), known());
        let (answer, waker) = (self.answer.clone(), self.waker.clone());
        let verdict = move |knock| {
            let _ = answer.send((from, knock));
            let _ = waker.wake();
        };
        let job = move |door: &mut Door| judge(door, &datagram, known, verdict);
        doorkeeper.tell(from.address.ip(), job);
        self.places.take(from.address);
        self.waiting.insert(from, Vec::new());
    }

    /// The address, admitted knock and followers of each screening that has ended.
    pub(super) fn verdicts(&mut self) -> Vec<(Peer, Option<Knock>, Vec<Vec<u8>>)> {
        let answers = self.answers.try_iter();
        answers
            .map(|(from, knock)| {
                self.places.release(from.address, knock.is_some());
                (from, knock, self.waiting.remove(&from).unwrap_or_default())
            })
            .collect()
    }
}

fn judge(
    door: &mut Door,
    datagram: &[u8],
    known: Option<Ticket>,
    verdict: impl FnOnce(Option<Knock>) + Send + 'static,
) {
    match screen(door.identities(), datagram, unix_time()) {
        Screening::Garbage => door.note_garbage(),
        Screening::Stale(ticket) => door.note_stale(ticket),
        Screening::Knock(knock) if known == Some(knock.ticket()) => {}
        Screening::Knock(knock) => {
            return door.admit(knock.ticket(), |fresh| verdict(fresh.then_some(knock)));
        }
    }
    verdict(None);
}
