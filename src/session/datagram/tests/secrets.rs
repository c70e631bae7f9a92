//! Where a session's keys come from, and whom they bind.

use std::convert::Infallible;
use std::sync::{Arc, Mutex};

use rand::{TryCryptoRng, TryRng};
use x25519_dalek::{PublicKey, StaticSecret};

use super::super::hellos::{Reply, Request};
use super::super::inbox::{Arrival, Inbox};
use super::*;

/// Notes the public key of each secret key that it may have given out.
struct Spy(Rng, Arc<Mutex<Vec<PublicKey>>>);

impl TryRng for Spy {
    type Error = Infallible;

    fn try_next_u32(&mut self) -> Result<u32, Infallible> {
        self.0.try_next_u32()
    }

    fn try_next_u64(&mut self) -> Result<u64, Infallible> {
        self.0.try_next_u64()
    }

    fn try_fill_bytes(&mut self, bytes: &mut [u8]) -> Result<(), Infallible> {
        self.0.try_fill_bytes(bytes)?;
        let secret = <[u8; 32]>::try_from(&*bytes).map(StaticSecret::from);
        self.1
            .lock()
            .unwrap()
            .extend(secret.iter().map(PublicKey::from));
        Ok(())
    }
}

impl TryCryptoRng for Spy {}

fn knock(identity: &Identity, datagram: &[u8]) -> Knock {
    match screen(std::slice::from_ref(identity), datagram, UNIX) {
        Screening::Knock(knock) => knock,
        _ => panic!("the first datagram is a knock"),
    }
}

#[test]
fn ephemeral_keys_come_from_no_generator_that_an_end_keeps() {
    let (mut world, drawn) = (World::new("shape=off", 1), Arc::default());
    let spy = |seed| Spy(Rng::seed_from_u64(seed), Arc::clone(&drawn));
    let mut options = ClientOptions::new(world.identity.cert().clone());
    options.wire = world.options.wire.clone();
    world.board = Switchboard::new(options.wire.clone(), spy(2)).unwrap();
    world.client = Client::new(options, spy(3)).unwrap();
    drawn.lock().unwrap().clear();
    let world = world.settled();

    let ck1 = knock(&world.identity, &world.sent[0].bytes).ck1;
    let [request, reply] = [Up, Down].map(|way| {
        let mut inbox = Inbox::new(&ck1, way);
        let whole = |sent: &Datagram| match inbox.receive(&sent.bytes, &mut Vec::new(), |_, _| {}) {
            Arrival::Early(message) => message,
            _ => None,
        };
        world.sent(way).find_map(whole).unwrap()
    });
    let x = Request::decode(&request).unwrap().public;
    let y: [u8; 32] = *Reply::decode(&reply)
        .unwrap()
        .hello
        .share
        .first_chunk()
        .unwrap();
    let drawn = drawn.lock().unwrap();
    assert_eq!([x, y.into()].map(|key| drawn.contains(&key)), [true; 2]);
}

#[test]
fn handshake_passed_on_to_another_bridge_gives_no_session() {
    for passed_on in [false, true] {
        let mut world = World::new("shape=off", 2);
        world.up(0, b"hello");
        // What a second bridge would see, had the client's own knocked there with the same `ck1`.
        let mut knock = knock(&world.identity, &world.sent[0].bytes);
        if passed_on {
            knock.cert = World::new("", 3).identity.cert().clone();
        }
        world.filter.admit(knock.ticket(), UNIX);
        world.board.admit(world.now, world.address(), knock);
        world.run(2000);
        assert_eq!(world.at_bridge.is_empty(), passed_on);
    }
}
