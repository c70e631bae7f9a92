//! The frozen handshake and packets, which `tests/python/datagram_vectors.py` produced.

use x25519_dalek::StaticSecret;

use super::super::hellos::{self, Reply, Request};
use super::super::inbox::{Arrival, Inbox};
use super::*;
use crate::fep::Key;
use crate::handshake::exchange::Offer;

fn all(name: &str) -> Vec<Vec<u8>> {
    let lines = include_str!("../../../../tests/vectors/datagram.txt").lines();
    let values = lines.filter_map(|line| line.strip_prefix(name)?.strip_prefix(' '));
    values.map(|value| hex::decode(value).unwrap()).collect()
}

fn bytes(name: &str) -> Vec<u8> {
    all(name).remove(0)
}

fn array(name: &str) -> [u8; 32] {
    bytes(name).try_into().unwrap()
}

fn identity() -> Identity {
    Identity::from_bytes(&[bytes("S"), bytes("b")].concat().try_into().unwrap())
}

#[test]
fn bridge_answers_the_frozen_knock_and_request() {
    let mut world = World::new("", 1);
    world.identity = identity();
    for bytes in [all("knock"), all("up-fragment")].concat() {
        world.arrive(Datagram {
            at: world.now,
            way: Up,
            address: ELSEWHERE,
            bytes,
        });
    }
    world.run(100);
    let mut inbox = Inbox::new(&Key::from_bytes(array("ck1")), Down);
    let reply = world.sent.iter().find_map(|sent| {
        match inbox.receive(&sent.bytes, &mut Vec::new(), |_, _| {}) {
            Arrival::Early(reply) => reply,
            _ => None,
        }
    });
    let (reply, frozen) = (reply.unwrap(), bytes("reply"));
    // The bridge draws its own share.
    assert_eq!(
        (&reply[..3], &reply[1123..]),
        (&frozen[..3], &frozen[1123..])
    );
}

#[test]
fn frozen_messages_give_the_frozen_session_key() {
    let (request, reply) = (bytes("request"), bytes("reply"));
    let (offer, share) = Offer::new(StaticSecret::from(array("x")), &mut Rng::from_seed([0; 32]));
    let (asked, answered) = (
        Request::decode(&request).unwrap(),
        Reply::decode(&reply).unwrap(),
    );
    assert_eq!(
        (asked.share, asked.mtu, &asked.tunnel.0[..]),
        (&share[..], 1444, &bytes("tunnel")[..])
    );
    assert!(asked.encode() == request && answered.encode() == reply);

    let agreed = offer.finish(answered.hello.share).unwrap();
    let ck2 = hellos::session_key(
        agreed,
        identity().cert(),
        &Key::from_bytes(array("ck1")),
        &request,
        &reply,
    );
    assert_eq!(*ck2.as_bytes(), array("ck2"));
    assert!((0..request.len()).all(|len| Request::decode(&request[..len]).is_none()));
    assert!((0..1123).all(|len| Reply::decode(&reply[..len]).is_err()));
}

#[test]
fn frozen_datagrams_open_in_both_directions() {
    for (way, name, hello) in [(Up, "up", "request"), (Down, "down", "reply")] {
        let mut inbox = Inbox::new(&Key::from_bytes(array("ck1")), way);
        inbox.expect(&Key::from_bytes(array("ck2")));
        let (mut hellos, mut messages) = (Vec::new(), Vec::new());
        for datagram in [
            all(&format!("{name}-fragment")),
            all(&format!("{name}-data")),
        ]
        .concat()
        {
            let deliver = |flow, message: &[u8]| messages.push((flow, message.to_vec()));
            if let Arrival::Early(hello) = inbox.receive(&datagram, &mut Vec::new(), deliver) {
                hellos.push(hello);
            }
        }
        assert_eq!(hellos, [None, Some(bytes(hello))]);
        assert_eq!(
            messages,
            [(7, b"ping".into()), (u32::MAX, vec![]), (7, b"pong".into())]
        );
    }
}
