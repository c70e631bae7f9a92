//! One session of a bridge, from an admitted knock until the client falls silent.

use std::net::IpAddr;
use std::time::Duration;

use super::credit::Credit;
use super::hellos::{self, Reply, Request, TunnelId};
use super::inbox::{Arrival, Inbox};
use super::outbox::Outbox;
use super::packet::Sealer;
use super::plan::Plan;
use super::queue::Queue;
use super::{Entropy, Knock, draw_millis};
use crate::fep::Key;
use crate::handshake::exchange;
use crate::handshake::messages::{BridgeHello, VERSION};
use crate::options::{Terms, WireOptions};
use crate::session::SessionError;
use crate::session::budget::{Budget, Share};
use crate::shape::datagram::LONGEST_BEAT;
use crate::shape::{Direction, Shape, Time};

/// How long a request may stand still: two ticks of the slowest shape that it could ask for.
const PATIENCE: Duration = Duration::from_secs(130);

pub(super) struct Answer {
    pub(super) knock: Knock,
    inbox: Inbox,
    /// There is none until the request is whole, so no single datagram ever draws an answer.
    outbox: Option<Outbox>,
    pub(super) queue: Queue,
    /// The bytes that came before there was an outbox.
    earned: Credit,
    /// What takes effect when the client shows that it has `ck2`. In a box, since taking a key out
    /// of an option would leave its bytes behind.
    promised: Option<(TunnelId, Box<Key>)>,
    /// Set once the session is established.
    pub(super) tunnel: Option<TunnelId>,
    pub(super) refusal: Option<SessionError>,
    /// What pays for the padding, and the source that it is charged to.
    account: (Option<Budget>, IpAddr),
    shape: Shape,
    pub(super) expiry: Time,
    silence: Duration,
}

impl Answer {
    /// `own` is the plan of the bridge's options.
    pub(super) fn new(
        knock: Knock,
        own: &Plan,
        now: Time,
        account: (Option<Budget>, IpAddr),
    ) -> Self {
        let mut earned = Credit::default();
        earned.earn(knock.size);
        Self {
            inbox: Inbox::new(&knock.ck1, Direction::Up),
            outbox: None,
            queue: Queue::new(own),
            earned,
            knock,
            promised: None,
            tunnel: None,
            refusal: None,
            account,
            shape: Shape::Random,
            expiry: now + PATIENCE,
            silence: PATIENCE,
        }
    }

    /// Returns whether the datagram belongs to this session.
    pub(super) fn receive(
        &mut self,
        now: Time,
        (datagram, scratch): (&[u8], &mut Vec<u8>),
        (options, own): (&WireOptions, &Plan),
        entropy: &mut Entropy,
        mut deliver: impl FnMut(TunnelId, u32, &[u8]),
    ) -> bool {
        let tunnel = self.tunnel.or(self.promised.as_ref().map(|(id, _)| *id));
        let deliver =
            |flow, message: &[u8]| tunnel.into_iter().for_each(|id| deliver(id, flow, message));
        match self.inbox.receive(datagram, scratch, deliver) {
            Arrival::Foreign => return false,
            Arrival::Void => return true,
            Arrival::Early(_) if self.tunnel.is_some() => return true,
            Arrival::Early(request) => {
                match self
                    .outbox
                    .as_mut()
                    .and_then(|outbox| outbox.credit.as_mut())
                {
                    Some(credit) => credit.earn(datagram.len()),
                    None => self.earned.earn(datagram.len()),
                }
                if let Some(request) = request {
                    self.reply(now, &request, (options, own), entropy);
                }
            }
            // `ck2` takes the reply, which went to this address alone. That is the proof.
            Arrival::Late => {
                if let (Some((id, ck2)), Some(outbox)) = (self.promised.take(), &mut self.outbox) {
                    outbox.switch(Sealer::new(&ck2, Direction::Down));
                    self.tunnel = Some(id);
                }
            }
        }
        self.expiry = now + self.silence;
        true
    }

    /// Takes the granted shape's share of the budget.
    pub(super) fn claim(&self) -> Result<Option<Share>, SessionError> {
        let (budget, source) = &self.account;
        budget
            .as_ref()
            .map_or(Ok(None), |budget| budget.claim(*source, &self.shape))
    }

    /// When [`Self::write`] is due, or the session expires.
    pub(super) fn deadline(&self) -> Time {
        let write = self
            .outbox
            .as_ref()
            .map(|outbox| outbox.deadline(&self.queue));
        write.map_or(self.expiry, |write| write.min(self.expiry))
    }

    pub(super) fn write(&mut self, now: Time, wire: &mut Vec<u8>) -> bool {
        let outbox = self.outbox.as_mut();
        outbox.is_some_and(|outbox| outbox.write(now, &mut self.queue, wire))
    }

    fn reply(
        &mut self,
        now: Time,
        request: &[u8],
        (options, own): (&WireOptions, &Plan),
        entropy: &mut Entropy,
    ) {
        let (plan, reply) = self
            .grant(request, options, own, entropy)
            .unwrap_or_else(|reason| {
                self.refusal = Some(reason);
                // In the default shape, which suits every `mtu` and is over soon.
                let asked = Request::decode(request).map(|request| request.mtu.min(own.mtu));
                let plan = Plan::new(Shape::Random, asked.unwrap_or(256), Direction::Down);
                (plan.unwrap_or_else(|_| own.clone()), Reply::refusal(reason))
            });
        let Knock { ck1, cert, .. } = &self.knock;
        let mut outbox = Outbox::new(&plan, &cert.accent(), ck1, reply, now, entropy);
        outbox.credit = Some(self.earned);
        self.outbox = Some(outbox);
        self.queue.replan(&plan);
        let usual = draw_millis(12_000..18_000, entropy);
        let asked = options.idle_timeout.map(|idle| idle.max(2 * LONGEST_BEAT));
        self.silence = plan.silence(asked.map_or(usual, |asked| asked.min(usual)));
    }

    fn grant(
        &mut self,
        message: &[u8],
        options: &WireOptions,
        own: &Plan,
        entropy: &mut Entropy,
    ) -> Result<(Plan, Vec<u8>), SessionError> {
        let request = Request::decode(message).ok_or(SessionError::Version)?;
        let asked = Terms::decode(request.hello.options).ok_or(SessionError::OptionsRefused)?;
        let shape = options
            .grant(asked.shape)
            .ok_or(SessionError::ShapeRefused {
                max_rate: options.max_rate,
            })?;
        let plan = Plan::new(shape.clone(), request.mtu.min(own.mtu), Direction::Down)
            .map_err(|_| SessionError::OptionsRefused)?;
        self.shape = shape.clone();
        // Only a trial, since the address may yet be forged.
        self.claim()?;
        let (agreed, share) = exchange::answer(&request.public, request.share, entropy)
            .ok_or(SessionError::Version)?;
        let terms = Terms {
            shape: Some(shape),
            ..Terms::default()
        };
        let reply = Reply {
            mtu: plan.mtu,
            hello: BridgeHello {
                version: VERSION,
                share: &share,
                options: &terms.encode(),
            },
        }
        .encode();
        let ck2 = hellos::session_key(agreed, &self.knock.cert, &self.knock.ck1, message, &reply);
        self.inbox.expect(&ck2);
        let tunnel = TunnelId(request.tunnel.0, self.knock.cert.token);
        self.promised = Some((tunnel, Box::new(ck2)));
        Ok((plan, reply))
    }
}
