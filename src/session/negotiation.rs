//! The handshake's states, each named for what it awaits, and the steps between them.

use rand::{Rng as _, RngExt, SeedableRng};
use x25519_dalek::PublicKey;

use super::outbox::Outbox;
use super::patience;
use super::{Caller, SessionError, frame};
use crate::fep::Key;
use crate::fep::stream::Receiver;
use crate::handshake::Cert;
use crate::handshake::exchange::{self, CLIENT_SHARE_LEN, Offer, Transcript};
use crate::handshake::messages::{BridgeHello, ClientHello, VERSION};
use crate::handshake::opening::{self, SALT_LEN};
use crate::options::{ClientOptions, Terms, WireOptions};
use crate::shape::persona::{BARE_HELLO, HELLO_PADDING, Opened, Turns};
use crate::shape::{Direction, Rng, Schedule, Shape, Time};

pub(super) const UP: &[u8] = b"schlep up";
pub(super) const DOWN: &[u8] = b"schlep down";

/// The key of one direction's records. Only the bridge's key under `ck1` has a salt.
pub(super) fn direction_key(chain: &Key, direction: &[u8], salt: &[u8]) -> Key {
    chain.expand(&[direction, salt])
}

/// The states are boxed and never moved out, so that their secrets are wiped where they lie.
pub(super) enum Phase {
    BridgeHello(Box<AwaitingBridgeHello>),
    ClientShare(Box<AwaitingClientShare>),
    /// The bridge holds the client's next key.
    Switch(Key),
    /// The client has switched, but has not yet shown that it has `ck2`.
    Ready,
    Established,
    /// The handshake was refused or has timed out. Only an abort is still heard.
    Abandoned,
}

pub(super) struct AwaitingBridgeHello {
    ck1: Key,
    offer: Offer,
    transcript: Transcript,
    options: WireOptions,
    accent: [u8; 32],
    rng: Rng,
}

/// The outcome of a bridge's hello that is authentic and well formed.
pub(super) struct Settled {
    pub(super) receive_key: Key,
    pub(super) shape: Result<Shape, SessionError>,
    pub(super) mux: bool,
    pub(super) user_rate: Option<u64>,
}

impl AwaitingBridgeHello {
    /// Queues the client's opening, hello and share.
    pub(super) fn start(
        options: &ClientOptions,
        mux: bool,
        unix_time: u64,
        rng: &mut Rng,
    ) -> (Self, Outbox) {
        let wire = &options.wire;
        let accent = options.cert.accent();
        let shape = wire.shape.clone().unwrap_or_default();
        let prefix = wire.prefix(&options.cert, shape.has_persona(), rng);
        let opened = opening::make(&options.cert, &prefix, rng);
        let (offer, share) = Offer::new(opened.ephemeral, rng);
        let terms = Terms {
            shape: wire.shape.clone(),
            close_every: wire.close_every,
            persona: wire.persona.clone().filter(|_| shape.has_persona()),
            mux,
            user: options.cert.token,
            user_rate: None,
        };
        let mut turns = turns(
            &shape,
            &terms,
            &options.cert,
            Direction::Up,
            Time::ZERO,
            rng,
        );
        let terms = terms.encode();
        let hello = ClientHello {
            versions: &[VERSION],
            unix_time,
            options: &terms,
        }
        .encode();
        let first_flight = match (&mut turns, &shape) {
            (Some(turns), _) => turns.lengthen_first(terms.len()),
            (None, Shape::Constant(constant)) => constant.up.size(),
            (None, _) => usize::MAX,
        };
        if let (Some(turns), Some(gap)) = (&mut turns, prefix.gap) {
            turns.lead_with(prefix.needs, gap);
        }

        let steady = shape.schedule(Direction::Up, &accent, Time::ZERO, Rng::from_rng(rng));
        let mut outbox = Outbox::new(
            &opened.opening,
            direction_key(&opened.ck1, UP, &[]),
            Opened::new(turns, steady, Time::ZERO),
        );
        outbox.align(wire.close_every);
        outbox.lengthen_first_write(prefix.needs);
        let mut transcript = Transcript::default();
        transcript.add(&opened.opening);
        for message in [hello, share] {
            transcript.add(&message);
            outbox.push(frame::HANDSHAKE, frame::message(&message), None);
        }
        // A bridge answers once the hello is whole. With a fixed length, flipping bits on either
        // side of its end would show where that is.
        let room = first_flight.saturating_sub(BARE_HELLO + terms.len());
        let most = room.clamp(*HELLO_PADDING.start(), *HELLO_PADDING.end());
        outbox.pad_next(rng.random_range(0..=most));
        let (options, rng) = (wire.clone(), Rng::from_rng(rng));
        (
            Self {
                ck1: opened.ck1,
                offer,
                transcript,
                options,
                accent,
                rng,
            },
            outbox,
        )
    }

    pub(super) fn take_salt(&mut self, salt: &[u8]) -> Receiver {
        self.transcript.add(salt);
        Receiver::new(direction_key(&self.ck1, DOWN, salt))
    }

    /// Queues the switch to `ck2`. `follow` lets the bridge's shape replace the default one.
    pub(super) fn finish(
        &mut self,
        now: Time,
        message: &[u8],
        follow: bool,
        outbox: &mut Outbox,
    ) -> Option<Settled> {
        let hello = BridgeHello::decode(message).filter(|hello| hello.version == VERSION)?;
        let agreed = self.offer.finish(hello.share)?;
        self.transcript.add(message);
        let ck2 = agreed.session_key(&self.ck1, std::mem::take(&mut self.transcript));
        outbox.push(
            frame::SWITCH,
            Vec::new(),
            Some(direction_key(&ck2, UP, &[])),
        );

        let terms = Terms::decode(hello.options);
        let mux = terms.as_ref().is_some_and(|terms| terms.mux);
        let user_rate = terms.as_ref().and_then(|terms| terms.user_rate);
        let shape = match terms {
            Some(Terms {
                shape: Some(shape),
                close_every,
                ..
            }) if self.options.accepts(&shape) => {
                outbox.align(close_every.or(self.options.close_every));
                if follow && shape != self.options.shape.clone().unwrap_or_default() {
                    let rng = Rng::from_rng(&mut self.rng);
                    let steady = shape.schedule(Direction::Up, &self.accent, Time::ZERO, rng);
                    outbox.schedule.change(steady, shape.has_persona(), now);
                }
                // Sent without waiting for data, because some servers speak first.
                outbox.push(frame::READY, Vec::new(), None);
                Ok(shape)
            }
            _ => Err(SessionError::ShapeImposed),
        };
        Some(Settled {
            receive_key: direction_key(&ck2, DOWN, &[]),
            shape,
            mux,
            user_rate,
        })
    }
}

pub(super) struct AwaitingClientShare {
    ck1: Key,
    client: PublicKey,
    transcript: Transcript,
    salt: [u8; SALT_LEN],
    terms: Terms,
    /// The seed of `y` and of the encapsulation. A generator would not wipe itself.
    seed: Key,
}

/// A bridge's first step.
pub(super) struct Answer {
    pub(super) next: Result<AwaitingClientShare, SessionError>,
    pub(super) shape: Shape,
    pub(super) mux: bool,
    pub(super) outbox: Outbox,
}

impl AwaitingClientShare {
    /// Decides on the caller's terms and starts the schedule. A refusal goes out in the shape that
    /// a client gets without asking.
    pub(super) fn start(
        caller: &Caller,
        options: &WireOptions,
        now: Time,
        rng: &mut Rng,
    ) -> Answer {
        let granted = caller
            .refusal
            .map_or_else(|| grant(&caller.hello, options), Err);
        let shape = match &granted {
            Ok(terms) => terms.shape.clone(),
            Err(_) => options.grant(None),
        };
        let shape = shape.unwrap_or_default();
        let asked = granted.as_ref().cloned().unwrap_or_default();
        let turns = turns(&shape, &asked, &caller.cert, Direction::Down, now, rng);
        let accent = caller.cert.accent();
        let steady = shape.schedule(Direction::Down, &accent, Time::ZERO, Rng::from_rng(rng));
        let mut schedule = Opened::new(turns, steady, now);
        schedule.hear(now, caller.consumed);
        // The salt keeps even a replay that slipped through from reusing a key and its nonces.
        let mut salt = [0; SALT_LEN];
        rng.fill_bytes(&mut salt);
        let mut outbox = Outbox::new(&salt, direction_key(&caller.ck1, DOWN, &salt), schedule);
        outbox.align(asked.close_every.or(options.close_every));

        let mut transcript = Transcript::default();
        transcript.add(&caller.opening);
        transcript.add(&caller.hello);
        let mux = asked.mux && caller.may_mux;
        let next = granted.map(|granted| Self {
            ck1: caller.ck1.clone(),
            client: caller.public,
            transcript,
            salt,
            terms: Terms {
                shape: granted.shape,
                close_every: options.close_every,
                mux,
                user_rate: caller.user_rate,
                ..Terms::default()
            },
            seed: Key::generate(rng),
        });
        Answer {
            next,
            shape,
            mux,
            outbox,
        }
    }

    /// Queues the bridge's hello, and returns the key that the client will switch to.
    pub(super) fn finish(&mut self, message: &[u8], outbox: &mut Outbox) -> Option<Key> {
        let share = message.get(..CLIENT_SHARE_LEN)?;
        let (agreed, share) = exchange::answer(
            &self.client,
            share,
            &mut Rng::from_seed(*self.seed.as_bytes()),
        )?;
        let options = &self.terms.encode();
        let hello = BridgeHello {
            version: VERSION,
            share: &share,
            options,
        }
        .encode();
        for item in [message, &self.salt, &hello] {
            self.transcript.add(item);
        }
        let ck2 = agreed.session_key(&self.ck1, std::mem::take(&mut self.transcript));
        outbox.push(
            frame::HANDSHAKE,
            frame::message(&hello),
            Some(direction_key(&ck2, DOWN, &[])),
        );
        Some(direction_key(&ck2, UP, &[]))
    }
}

/// One side's part in the opening, if the shape has one: the persona that the client named, or
/// else the cert's. The bridge follows the client, so a line works whatever persona it holds.
fn turns(
    shape: &Shape,
    terms: &Terms,
    cert: &Cert,
    direction: Direction,
    now: Time,
    rng: &mut Rng,
) -> Option<Turns> {
    shape.has_persona().then(|| {
        let persona = terms.persona.clone().unwrap_or_else(|| cert.persona());
        Turns::new(&persona, direction, now, rng)
    })
}

/// The caller's terms with the shape that it gets, or the reason to refuse it.
pub(super) fn grant(hello: &[u8], options: &WireOptions) -> Result<Terms, SessionError> {
    let hello = ClientHello::decode(hello).filter(|hello| hello.versions.contains(&VERSION));
    let asked = Terms::decode(hello.ok_or(SessionError::Version)?.options);
    let asked = asked.ok_or(SessionError::OptionsRefused)?;
    if asked
        .shape
        .as_ref()
        .is_some_and(|shape| patience::is_hopeless(shape, options))
    {
        return Err(SessionError::OptionsRefused);
    }
    let refused = SessionError::ShapeRefused {
        max_rate: options.max_rate,
    };
    Ok(Terms {
        shape: Some(options.grant(asked.shape).ok_or(refused)?),
        ..asked
    })
}
