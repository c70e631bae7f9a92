//! The frozen vectors, which an independent implementation produced.
//!
//! A whole `Session` draws its own secrets. So the parts are checked against the file byte for
//! byte, and each role then meets a peer that is put together from those parts.

use std::convert::Infallible;

use rand::{SeedableRng, TryCryptoRng, TryRng};
use sha2::{Digest, Sha256};

use super::*;
use crate::fep::Key;
use crate::fep::stream::{RECORD_OVERHEAD, Receiver, Sender};
use crate::handshake::Identity;
use crate::handshake::exchange::{self, Agreed, Offer, Transcript};
use crate::handshake::messages::BridgeHello;
use crate::handshake::opening::SALT_LEN;
use crate::options::ClientOptions;
use crate::session::inbox::{Inbox, Notice};
use crate::session::negotiation::{DOWN, UP, direction_key};
use crate::shape::Rng;

const VECTORS: &str = include_str!("../../../tests/vectors/stream.txt");

/// The values of each line called `name`.
fn lines(name: &str) -> Vec<Vec<&'static str>> {
    let words = VECTORS.lines().map(str::split_whitespace);
    let found: Vec<_> = words
        .filter_map(|mut words| (words.next()? == name).then(|| words.collect()))
        .collect();
    assert!(!found.is_empty(), "no vector is called {name}");
    found
}

fn unhex(word: &str) -> Vec<u8> {
    hex::decode(word.trim_matches('-')).unwrap()
}

fn bytes(name: &str) -> Vec<u8> {
    unhex(lines(name)[0][0])
}

fn array(name: &str) -> [u8; 32] {
    bytes(name).try_into().unwrap()
}

fn key(name: &str) -> Key {
    Key::from_bytes(array(name))
}

fn time() -> u64 {
    lines("time")[0][0].parse().unwrap()
}

fn identity() -> Identity {
    Identity::from_bytes(&[bytes("S"), bytes("b")].concat().try_into().unwrap())
}

/// Hands out the named secrets in turn.
struct Secrets(Vec<u8>);

impl Secrets {
    fn new(names: &[&str]) -> Self {
        Self(names.iter().flat_map(|name| bytes(name)).collect())
    }
}

impl TryRng for Secrets {
    type Error = Infallible;

    fn try_next_u32(&mut self) -> Result<u32, Infallible> {
        unreachable!("secrets are drawn as bytes")
    }

    fn try_next_u64(&mut self) -> Result<u64, Infallible> {
        unreachable!("secrets are drawn as bytes")
    }

    fn try_fill_bytes(&mut self, out: &mut [u8]) -> Result<(), Infallible> {
        out.copy_from_slice(self.0.drain(..out.len()).as_slice());
        Ok(())
    }
}

impl TryCryptoRng for Secrets {}

fn offer() -> (Offer, Vec<u8>) {
    Offer::new(array("x").into(), &mut Secrets::new(&["ml-kem-seed"]))
}

fn ck2(ck1: &Key, agreed: Agreed, items: [&[u8]; 5]) -> Key {
    let mut transcript = Transcript::default();
    items.iter().for_each(|item| transcript.add(item));
    agreed.session_key(ck1, transcript)
}

/// `ck2` after the file's opening and client messages, and this answer to them.
fn ck2_after(agreed: Agreed, salt: &[u8], answer: &[u8]) -> Key {
    let [opening, hello, share] = ["opening", "ClientHello", "KeyShare"].map(bytes);
    ck2(
        &key("ck1"),
        agreed,
        [&opening, &hello, &share, salt, answer],
    )
}

/// Seals those of the file's records called `name` that are under the file's key `under`.
fn seal(name: &str, under: &str, key: Key) -> Vec<u8> {
    let (mut sender, mut wire) = (Sender::new(key), Vec::new());
    for record in lines(name).iter().filter(|record| record[0] == under) {
        let content = unhex(record[2]);
        let p = RECORD_OVERHEAD + record[1].parse::<usize>().unwrap() + content.len();
        sender.send(&content, p, true, &mut wire);
    }
    wire
}

fn caller(wire: &[u8]) -> Caller {
    match screen(&[identity()], wire, time()) {
        Screening::Caller(caller) => *caller,
        _ => panic!("the hello does not open"),
    }
}

fn written(session: &mut Session, data: &[u8]) -> Vec<u8> {
    let mut wire = Vec::new();
    assert_eq!(session.write(ms(0), data, &mut wire), data.len());
    wire
}

fn inbox(receiver: Receiver) -> Inbox {
    let mut inbox = Inbox::default();
    inbox.start(receiver);
    inbox
}

fn next_message(inbox: &mut Inbox, wire: &mut &mut [u8]) -> Vec<u8> {
    match inbox.next(wire, &mut drop) {
        Some(Notice::Message(message)) => message,
        _ => panic!("no handshake message"),
    }
}

/// The data between READY and END.
fn stream(mut inbox: Inbox, key: Key, mut wire: &mut [u8]) -> Vec<u8> {
    let mut data = Vec::new();
    inbox.switch(key);
    inbox.admit_data();
    assert!(matches!(
        inbox.next(&mut wire, &mut |piece| data.extend_from_slice(&piece)),
        Some(Notice::Ready)
    ));
    assert!(matches!(
        inbox.next(&mut wire, &mut |piece| data.extend_from_slice(&piece)),
        Some(Notice::End)
    ));
    assert!(
        inbox
            .next(&mut wire, &mut |piece| data.extend_from_slice(&piece))
            .is_none()
            && !inbox.has_failed()
    );
    data
}

#[test]
fn send_gives_the_frozen_bytes_and_recv_opens_them() {
    let (mut sender, mut receiver) = (Sender::new(key("key")), Receiver::new(key("key")));
    let (mut sent, mut received) = (Vec::new(), Vec::new());
    for line in lines("send") {
        let [calls, copies, p, f] = [0, 2, 3, 4].map(|at| line[at].parse::<usize>().unwrap());
        let (m, mut c) = (unhex(line[1]).repeat(copies), Vec::new());
        for _ in 0..calls {
            sender.send(&m, p, f == 1, &mut c);
            sent.extend_from_slice(&m);
        }
        match line[5].strip_prefix("sha256:") {
            Some(hash) => assert_eq!(hex::encode(Sha256::digest(&c)), hash, "{line:?}"),
            None => assert_eq!(c, unhex(line[5]), "{line:?}"),
        }
        receiver.recv(&c, &mut received);
    }
    assert!(received == sent);
}

#[test]
fn both_directions_seal_to_the_frozen_bytes() {
    for (way, preamble) in [("up", "opening"), ("down", "bridge-salt")] {
        let mut wire = bytes(preamble);
        for under in [format!("ck1-{way}"), format!("ck2-{way}")] {
            wire.extend(seal(&format!("{way}-record"), &under, key(&under)));
        }
        assert_eq!(wire, bytes(way));
    }
}

#[test]
fn bridge_derives_the_frozen_keys_and_reads_the_frozen_client() {
    assert_eq!(identity().cert().to_string(), lines("cert")[0][0]);
    let mut up = bytes("up");
    let caller = caller(&up);
    assert_eq!(caller.ck1.as_bytes(), &array("ck1"));
    assert_eq!(caller.public.as_bytes(), &array("X"));
    assert_eq!(caller.hello, bytes("ClientHello"));
    assert_eq!(caller.ticket().id.to_be_bytes()[..], bytes("replay-id"));

    let (mut inbox, mut wire) = (inbox(caller.receiver), &mut up[caller.consumed..]);
    let share = next_message(&mut inbox, &mut wire);
    let hello = bytes("BridgeHello");
    let frozen = BridgeHello::decode(&hello).unwrap().share;
    let (agreed, _) = [["y", "ml-kem-m"], ["ml-kem-m", "y"]]
        .iter()
        .filter_map(|order| exchange::answer(&caller.public, &share, &mut Secrets::new(order)))
        .find(|(_, answer)| answer == frozen)
        .unwrap();
    let ck2 = ck2_after(agreed, &bytes("bridge-salt"), &hello);
    assert_eq!(ck2.as_bytes(), &array("ck2"));

    let switch = inbox.next(&mut wire, &mut drop);
    assert!(matches!(switch, Some(Notice::Switch)));
    assert_eq!(stream(inbox, direction_key(&ck2, UP, &[]), wire), b"ping");
}

#[test]
fn client_derives_the_frozen_keys_and_reads_the_frozen_bridge() {
    let (offer, share) = offer();
    assert_eq!(share, bytes("KeyShare"));
    let mut down = bytes("down");
    let (salt, mut wire) = down.split_at_mut(SALT_LEN);
    let mut inbox = inbox(Receiver::new(direction_key(&key("ck1"), DOWN, salt)));
    let hello = next_message(&mut inbox, &mut wire);
    let agreed = offer.finish(BridgeHello::decode(&hello).unwrap().share);
    let ck2 = ck2_after(agreed.unwrap(), salt, &hello);
    assert_eq!(ck2.as_bytes(), &array("ck2"));
    assert_eq!(stream(inbox, direction_key(&ck2, DOWN, &[]), wire), b"pong");
}

#[test]
fn bridge_session_serves_the_frozen_client() {
    let mut up = [bytes("opening"), seal("up-record", "ck1-up", key("ck1-up"))].concat();
    let (caller, mut data) = (caller(&up), Vec::new());
    let rest = &mut up[caller.consumed()..];
    let mut bridge = Session::bridge(caller, &options(""), ms(0), Rng::seed_from_u64(1));
    bridge.receive(ms(0), rest, &mut data);

    let mut down = written(&mut bridge, b"");
    let (salt, mut wire) = down.split_at_mut(SALT_LEN);
    let mut inbox = inbox(Receiver::new(direction_key(&key("ck1"), DOWN, salt)));
    let hello = next_message(&mut inbox, &mut wire);
    let decoded = BridgeHello::decode(&hello).unwrap();
    assert_eq!((decoded.version, decoded.options), (1, &b"shape=off"[..]));
    let ck2 = ck2_after(offer().0.finish(decoded.share).unwrap(), salt, &hello);

    let mut up = seal("up-record", "ck2-up", direction_key(&ck2, UP, &[]));
    bridge.receive(ms(0), &mut up, &mut data);
    assert_eq!(
        (&data[..], bridge.incoming()),
        (&b"ping"[..], Incoming::Ended)
    );
    bridge.announce_upstream();
    let mut down = written(&mut bridge, b"pong");
    bridge.finish(ms(0));
    down.extend(written(&mut bridge, b""));
    assert_eq!(
        stream(inbox, direction_key(&ck2, DOWN, &[]), &mut down),
        b"pong"
    );
}

#[test]
fn client_session_is_served_by_the_frozen_bridge() {
    let options = ClientOptions {
        wire: options("shape=off close=boundary close-every=10000"),
        ..ClientOptions::new(lines("cert")[0][0].parse().unwrap())
    };
    let mut client = Session::client(&options, time(), Rng::seed_from_u64(1));
    let mut up = written(&mut client, b"");
    let caller = caller(&up);
    assert_eq!(caller.hello, bytes("ClientHello"));
    let mut inbox = inbox(caller.receiver);
    let share = next_message(&mut inbox, &mut &mut up[caller.consumed..]);

    let mut secrets = Secrets::new(&["y", "ml-kem-m"]);
    let (agreed, answer) = exchange::answer(&caller.public, &share, &mut secrets).unwrap();
    let (salt, hello) = (
        bytes("bridge-salt"),
        [&[1], &answer[..], b"shape=off"].concat(),
    );
    let items = [&caller.opening[..], &caller.hello, &share, &salt, &hello];
    let ck2 = ck2(&caller.ck1, agreed, items);
    let (mut down, mut data) = (salt.clone(), Vec::new());
    let content = [&[frame::HANDSHAKE][..], &frame::message(&hello)].concat();
    Sender::new(direction_key(&caller.ck1, DOWN, &salt)).send(&content, 0, true, &mut down);
    down.extend(seal(
        "down-record",
        "ck2-down",
        direction_key(&ck2, DOWN, &[]),
    ));
    client.receive(ms(0), &mut down, &mut data);
    assert_eq!(
        (&data[..], client.incoming()),
        (&b"pong"[..], Incoming::Ended)
    );

    let mut up = written(&mut client, b"ping");
    client.finish(ms(0));
    up.extend(written(&mut client, b""));
    let mut wire = &mut up[..];
    assert!(matches!(
        inbox.next(&mut wire, &mut |piece| data.extend_from_slice(&piece)),
        Some(Notice::Switch)
    ));
    assert_eq!(stream(inbox, direction_key(&ck2, UP, &[]), wire), b"ping");
}
