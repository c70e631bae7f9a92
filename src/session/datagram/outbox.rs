//! The sending half of a session: fills each datagram that the schedule calls for.

use rand::SeedableRng;

use super::credit::Credit;
use super::fragments::Carousel;
use super::knock::{Knock, Knocker};
use super::packet::{self, Sealer};
use super::plan::Plan;
use super::queue::Queue;
use super::{Entropy, draw_millis};
use crate::fep::Key;
use crate::shape::datagram::{Backlog, Pacer};
use crate::shape::{Rng, Time};

pub(super) struct Outbox {
    pub(super) sealer: Sealer,
    pacer: Box<dyn Pacer>,
    /// Until the switch to `ck2`, before which no message leaves.
    carousel: Option<Carousel>,
    /// On a client, until it hears from the bridge. Each round then starts with a knock.
    pub(super) knocker: Option<Knocker>,
    knocks: u32,
    /// On a bridge, until the address has proved that it receives.
    pub(super) credit: Option<Credit>,
    not_before: Time,
    rng: Rng,
}

impl Outbox {
    /// Starts to send a handshake message.
    pub(super) fn new(
        plan: &Plan,
        accent: &[u8; 32],
        ck1: &Key,
        message: Vec<u8>,
        now: Time,
        entropy: &mut Entropy,
    ) -> Self {
        Self {
            sealer: Sealer::new(ck1, plan.direction),
            pacer: plan.pacer(accent, now, Rng::from_rng(entropy)),
            carousel: Some(Carousel::new(message)),
            knocker: None,
            knocks: 0,
            credit: None,
            not_before: now,
            rng: Rng::from_rng(entropy),
        }
    }

    pub(super) fn replan(&mut self, plan: &Plan, accent: &[u8; 32], now: Time) {
        self.pacer = plan.pacer(accent, now, Rng::from_rng(&mut self.rng));
    }

    /// Ends the handshake.
    pub(super) fn switch(&mut self, sealer: Sealer) {
        self.sealer = sealer;
        (self.carousel, self.knocker, self.credit) = (None, None, None);
        self.not_before = Time::ZERO;
    }

    pub(super) fn deadline(&self, queue: &Queue) -> Time {
        let deadline = match &self.carousel {
            Some(carousel) => {
                let round = self.pacer.deadline(true).max(carousel.due);
                round.min(self.pacer.deadline(false))
            }
            None => self.pacer.deadline(!queue.is_empty()),
        };
        deadline.max(self.not_before)
    }

    /// Puts the datagram that is due in `wire`. If it returns false, the slot stays empty.
    pub(super) fn write(&mut self, now: Time, queue: &mut Queue, wire: &mut Vec<u8>) -> bool {
        wire.clear();
        queue.expire(now);
        let backlog = match &self.carousel {
            Some(carousel) if carousel.due > now => Backlog::Nothing,
            Some(_) => Backlog::Handshake {
                most: self
                    .credit
                    .map_or(usize::MAX, |credit| credit.most().unwrap_or(0)),
            },
            None => queue.backlog(),
        };
        let size = self.pacer.next_size(now, backlog);
        if !self.may_send(now, size) {
            return false;
        }
        let (room, rng) = (size.saturating_sub(packet::OVERHEAD), &mut self.rng);
        let rounds = self.carousel.as_ref().map(|carousel| carousel.rounds);
        let knocker = self
            .knocker
            .as_ref()
            .filter(|_| Some(self.knocks) <= rounds);
        match (backlog, &mut self.carousel, knocker) {
            (Backlog::Handshake { .. }, _, Some(knocker)) if size >= Knock::MIN_LEN => {
                self.knocks += 1;
                knocker.write(size, rng, wire);
                return true;
            }
            (Backlog::Handshake { .. }, Some(carousel), None) => {
                if let Some(len) = carousel.next_len(room) {
                    let fill = |body: &mut [u8]| carousel.fill(body);
                    self.sealer
                        .seal((packet::FRAGMENT, len), size, rng, wire, fill);
                    carousel.turn(now, rng);
                    return true;
                }
            }
            (Backlog::Messages { .. }, ..) => {
                if let Some(len) = queue.next_len(room) {
                    let fill = |body: &mut [u8]| queue.fill(body);
                    self.sealer
                        .seal((packet::MESSAGES, len), size, rng, wire, fill);
                    return true;
                }
            }
            _ => {}
        }
        self.sealer
            .seal((packet::CHAFF, 0), size, rng, wire, |_| {});
        true
    }

    fn may_send(&mut self, now: Time, size: usize) -> bool {
        match (&mut self.credit, &self.knocker) {
            (Some(credit), _) => {
                let paid = credit.spend(size);
                // A shape that sends at once would otherwise ask again without end.
                if !paid && self.pacer.deadline(true) <= now {
                    self.not_before = now + draw_millis(10..40, &mut self.rng);
                }
                paid
            }
            // The prefix is of use only in a flow's first datagram, so that must be the knock.
            (_, Some(knocker)) if knocker.prefix.needs > 0 && self.knocks == 0 => {
                size >= Knock::MIN_LEN
            }
            _ => true,
        }
    }
}
