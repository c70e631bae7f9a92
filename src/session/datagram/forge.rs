//! Lets the fuzz targets speak behind the encryption. No part of the API.

use rand::SeedableRng;
use x25519_dalek::{PublicKey, StaticSecret};

use super::hellos::{self, Reply, Request, TunnelId};
use super::inbox::{Arrival, Inbox};
use super::knock::{Knock, Knocker};
use super::packet::{first_key, next_key};
use crate::fep::Key;
use crate::fep::datagram::Channel;
use crate::handshake::Cert;
use crate::handshake::exchange::{self, Offer};
use crate::handshake::messages::{BridgeHello, ClientHello, VERSION};
use crate::session::sim::UNIX_TIME;
use crate::shape::{Direction, Rng};

/// A peer that gets the keys honestly and then hands them over.
pub struct Forger {
    /// Its handshake message. A bridge has one once it has heard the request.
    pub message: Vec<u8>,
    role: Role,
    inbox: Inbox,
    cert: Cert,
    ck1: Key,
    ck2: Option<Key>,
}

enum Role {
    Client(Box<Offer>),
    Bridge { mtu: usize, options: Vec<u8> },
}

impl Forger {
    /// A client that asks for these terms, and its knock.
    pub fn client(cert: &Cert, mtu: usize, options: &[u8]) -> (Self, Vec<u8>) {
        let (ck1, mut rng) = (Key::from_bytes([1; 32]), Rng::seed_from_u64(1));
        let ephemeral = StaticSecret::random_from_rng(&mut rng);
        let public = PublicKey::from(&ephemeral);
        let (offer, share) = Offer::new(ephemeral, &mut rng);
        let request = Request {
            hello: ClientHello {
                versions: &[VERSION],
                unix_time: UNIX_TIME,
                options,
            },
            mtu,
            tunnel: TunnelId([0; 16], None),
            public,
            share: &share,
        };
        let knocker = Knocker {
            cert: cert.clone(),
            prefix: Default::default(),
            unix_time: UNIX_TIME,
            ck1,
        };
        let mut knock = Vec::new();
        knocker.write(Knock::MIN_LEN, &mut rng, &mut knock);
        let forger = Self {
            message: request.encode(),
            role: Role::Client(Box::new(offer)),
            inbox: Inbox::new(&knocker.ck1, Direction::Down),
            cert: knocker.cert,
            ck1: knocker.ck1,
            ck2: None,
        };
        (forger, knock)
    }

    /// A bridge that answers `knock` with these terms.
    pub fn bridge(knock: Knock, mtu: usize, options: Vec<u8>) -> Self {
        Self {
            message: Vec::new(),
            role: Role::Bridge { mtu, options },
            inbox: Inbox::new(&knock.ck1, Direction::Up),
            cert: knock.cert,
            ck1: knock.ck1,
            ck2: None,
        }
    }

    /// Takes a datagram from the real side.
    pub fn hear(&mut self, datagram: &[u8]) {
        let arrival = self.inbox.receive(datagram, &mut Vec::new(), |_, _| {});
        if let Arrival::Early(Some(message)) = arrival {
            self.ck2 = self.agree(&message);
        }
    }

    /// The channel of one generation of its packets: under `ck2` if `late`, and else `ck1`.
    pub fn channel(&self, late: bool, generation: u8) -> Option<Channel> {
        let chain = if late { self.ck2.as_ref()? } else { &self.ck1 };
        let first = match self.role {
            Role::Client(_) => first_key(chain, Direction::Up),
            Role::Bridge { .. } => first_key(chain, Direction::Down),
        };
        Some(Channel::new(
            &(0..generation).fold(first, |key, _| next_key(&key)),
        ))
    }

    fn agree(&mut self, heard: &[u8]) -> Option<Key> {
        match &self.role {
            Role::Client(offer) => {
                let agreed = offer.finish(Reply::decode(heard).ok()?.hello.share)?;
                Some(hellos::session_key(
                    agreed,
                    &self.cert,
                    &self.ck1,
                    &self.message,
                    heard,
                ))
            }
            Role::Bridge { mtu, options } => {
                let (request, mut rng) = (Request::decode(heard)?, Rng::seed_from_u64(1));
                let (agreed, share) = exchange::answer(&request.public, request.share, &mut rng)?;
                let hello = BridgeHello {
                    version: VERSION,
                    share: &share,
                    options,
                };
                self.message = Reply { mtu: *mtu, hello }.encode();
                Some(hellos::session_key(
                    agreed,
                    &self.cert,
                    &self.ck1,
                    heard,
                    &self.message,
                ))
            }
        }
    }
}
