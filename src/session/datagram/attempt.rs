//! One session of a client, from its first knock until the bridge falls silent.

use std::time::Duration;

use x25519_dalek::{PublicKey, StaticSecret};

use super::hellos::{self, Reply, Request, TunnelId};
use super::inbox::{Arrival, Inbox};
use super::knock::{self, Knocker};
use super::outbox::Outbox;
use super::packet::Sealer;
use super::plan::Plan;
use super::queue::Queue;
use super::{Entropy, draw_millis};
use crate::fep::Key;
use crate::handshake::exchange::Offer;
use crate::handshake::messages::{ClientHello, VERSION};
use crate::options::{ClientOptions, Terms};
use crate::session::SessionError;
use crate::shape::{Direction, Time};

pub(super) struct Attempt {
    pub(super) outbox: Outbox,
    inbox: Inbox,
    /// In a box, since taking secrets out of an option would leave their bytes behind.
    awaiting: Option<Box<AwaitingReply>>,
    plan: Plan,
    /// The bridge has sent something under `ck2`.
    pub(super) confirmed: bool,
    /// When the attempt is given up, unless the bridge is heard from.
    pub(super) expiry: Time,
    silence: Duration,
}

struct AwaitingReply {
    ck1: Key,
    offer: Offer,
    request: Vec<u8>,
    began: Time,
    patience: Duration,
    /// The bytes of the reply that have come.
    progress: usize,
}

impl Attempt {
    /// `stretch` multiplies the usual patience.
    pub(super) fn start(
        options: &ClientOptions,
        plan: Plan,
        tunnel: TunnelId,
        (now, unix_time): (Time, u64),
        stretch: u32,
        entropy: &mut Entropy,
    ) -> Self {
        let ck1 = knock::draw_key(&options.cert, entropy);
        let ephemeral = StaticSecret::random_from_rng(entropy);
        let public = PublicKey::from(&ephemeral);
        let (offer, share) = Offer::new(ephemeral, entropy);
        let terms = Terms {
            shape: options.wire.shape.clone(),
            ..Terms::default()
        };
        let request = Request {
            hello: ClientHello {
                versions: &[VERSION],
                unix_time,
                options: &terms.encode(),
            },
            mtu: plan.mtu,
            tunnel,
            public,
            share: &share,
        }
        .encode();
        let mut outbox = Outbox::new(
            &plan,
            &options.cert.accent(),
            &ck1,
            request.clone(),
            now,
            entropy,
        );
        outbox.knocker = Some(Knocker {
            cert: options.cert.clone(),
            prefix: options.wire.prefix(&options.cert, false, entropy),
            unix_time,
            ck1: ck1.clone(),
        });
        let patience = draw_millis(3000..4000, entropy) * stretch + plan.slowness();
        Self {
            outbox,
            inbox: Inbox::new(&ck1, Direction::Down),
            awaiting: Some(Box::new(AwaitingReply {
                ck1,
                offer,
                request,
                began: now,
                patience,
                progress: 0,
            })),
            plan,
            confirmed: false,
            expiry: now + options.handshake_timeout.unwrap_or(patience),
            silence: draw_millis(5000..6500, entropy),
        }
    }

    /// An error is the bridge's authentic refusal, or terms that the client refuses.
    pub(super) fn receive(
        &mut self,
        now: Time,
        (datagram, scratch): (&[u8], &mut Vec<u8>),
        (options, queue): (&ClientOptions, &mut Queue),
        deliver: impl FnMut(u32, &[u8]),
    ) -> Result<(), SessionError> {
        match self.inbox.receive(datagram, scratch, deliver) {
            Arrival::Foreign | Arrival::Void => {}
            Arrival::Early(None) => {
                self.outbox.knocker = None;
                if options.handshake_timeout.is_none() {
                    self.wait_for_the_rest(now);
                }
            }
            Arrival::Early(Some(reply)) => self.finish(now, &reply, options, queue)?,
            Arrival::Late => {
                self.confirmed = true;
                self.expiry = now + self.silence;
            }
        }
        Ok(())
    }

    /// Whether the bridge's reply has begun to arrive and is not yet whole.
    pub(super) fn is_halfway(&self) -> bool {
        self.inbox.progress() > 0
    }

    /// The reply comes at the pace of a shape that only the whole reply names. A lost piece comes
    /// again a round later, and the time so far is the best guess at how long a round is.
    fn wait_for_the_rest(&mut self, now: Time) {
        if let Some(state) = &mut self.awaiting
            && state.progress < self.inbox.progress()
        {
            state.progress = self.inbox.progress();
            self.expiry = now + state.patience + 2 * now.saturating_sub(state.began);
        }
    }

    fn finish(
        &mut self,
        now: Time,
        message: &[u8],
        options: &ClientOptions,
        queue: &mut Queue,
    ) -> Result<(), SessionError> {
        let Some(state) = self.awaiting.take() else {
            return Ok(());
        };
        let Reply { mtu, hello } = Reply::decode(message)?;
        let plan = Terms::decode(hello.options)
            .and_then(|terms| terms.shape)
            .filter(|shape| options.wire.accepts(shape) && mtu <= self.plan.mtu)
            .and_then(|shape| Plan::new(shape, mtu, Direction::Up).ok())
            .ok_or(SessionError::ShapeImposed)?;
        let agreed = state
            .offer
            .finish(hello.share)
            .ok_or(SessionError::Version)?;
        let ck2 = hellos::session_key(agreed, &options.cert, &state.ck1, &state.request, message);
        self.inbox.expect(&ck2);
        self.outbox.switch(Sealer::new(&ck2, Direction::Up));
        if plan != self.plan {
            self.outbox.replan(&plan, &options.cert.accent(), now);
            queue.replan(&plan);
        }
        self.silence = plan.silence(self.silence);
        self.expiry = now + self.silence + plan.slowness();
        self.plan = plan;
        Ok(())
    }
}
