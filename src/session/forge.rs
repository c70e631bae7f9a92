//! Lets the fuzz targets speak behind the encryption. No part of the API.

use std::sync::OnceLock;

use rand::SeedableRng;

use super::Session;
use super::negotiation::{UP, direction_key};
use crate::fep::stream::Sender;
use crate::handshake::{Cert, opening};
use crate::shape::Rng;

/// An opening, and the sender of the records after it. Made once, for the first `cert` given.
pub fn opening(cert: &Cert) -> (Vec<u8>, Sender) {
    static OPENED: OnceLock<opening::Opened> = OnceLock::new();
    let opened =
        OPENED.get_or_init(|| opening::make(cert, &Default::default(), &mut Rng::seed_from_u64(1)));
    let sender = Sender::new(direction_key(&opened.ck1, UP, &[]));
    (opened.opening.to_vec(), sender)
}

/// A sender whose next record `session` would open, unless it has failed.
pub fn peer_of(session: &Session) -> Option<Sender> {
    session.inbox.impersonate()
}

/// Whether `session` is still playing its persona.
pub fn is_opening(session: &Session) -> bool {
    session.is_opening()
}
