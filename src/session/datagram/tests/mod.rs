//! A client and a bridge on a virtual clock, with a network between them that a test controls.

mod attacks;
mod delivery;
mod retries;
mod secrets;
mod shaping;
mod vectors;

use std::collections::BTreeMap;

use rand::{RngExt, SeedableRng};

use super::*;
use crate::handshake::{Admission, Identity, ReplayFilter};
use crate::options::{ClientOptions, ServerOptions};
use crate::session::SessionError;
use crate::shape::Direction::{self, Down, Up};
use crate::shape::Rng;

const UNIX: u64 = 1_800_000_000;
const SHAPES: [&str; 4] = [
    "shape=random",
    "shape=off",
    "shape=adaptive",
    "shape=constant size=1400 interval=20ms",
];

/// A host, and a port that is new for each attempt.
type Address = (u8, u64);
const ELSEWHERE: Address = (66, 0);

fn ms(millis: u64) -> Time {
    Time::from_millis(millis)
}

fn pairs(words: &str) -> Vec<(String, String)> {
    let pairs = words.split(' ').filter_map(|word| word.split_once('='));
    pairs
        .map(|(key, value)| (key.into(), value.into()))
        .collect()
}

#[derive(Clone, PartialEq)]
struct Datagram {
    at: Time,
    way: Direction,
    /// The client's end.
    address: Address,
    bytes: Vec<u8>,
}

#[derive(Debug)]
struct Message {
    at: Time,
    flow: u32,
    bytes: Vec<u8>,
}

/// Turns a datagram that was sent into those that arrive, with `at` as their time of arrival.
type Path = Box<dyn FnMut(Datagram) -> Vec<Datagram>>;

fn delayed(millis: u64, sent: &Datagram) -> Datagram {
    let at = sent.at + ms(millis);
    Datagram { at, ..sent.clone() }
}

/// Loses a fifth, doubles a fifth, and delays each copy by 10 to 90 ms.
fn rough_path(seed: u64) -> Path {
    let mut rng = Rng::seed_from_u64(seed);
    Box::new(move |sent| {
        let copies = [0, 1, 1, 1, 2][rng.random_range(0..5)];
        (0..copies)
            .map(|_| delayed(rng.random_range(10..90), &sent))
            .collect()
    })
}

struct World {
    now: Time,
    client: Client,
    host: u8,
    first_port: u64,
    board: Switchboard<Address>,
    options: ServerOptions,
    identity: Identity,
    filter: ReplayFilter,
    path: Path,
    in_flight: BTreeMap<(Time, usize), Datagram>,
    serial: usize,
    /// All that either side has sent, and all that has reached the bridge.
    sent: Vec<Datagram>,
    arrived: Vec<Datagram>,
    tunnel: Option<TunnelId>,
    at_bridge: Vec<Message>,
    at_client: Vec<Message>,
}

impl World {
    fn new(options: &str, seed: u64) -> Self {
        Self::with(options, options, seed)
    }

    fn with(bridge: &str, client: &str, seed: u64) -> Self {
        let mut rng = Rng::seed_from_u64(seed);
        let identity = Identity::generate(&mut rng);
        let line = pairs(&format!("cert={} {client}", identity.cert()));
        let client = ClientOptions::parse(&line).unwrap().0;
        let options = ServerOptions::parse(&pairs(bridge)).unwrap();
        Self {
            now: Time::ZERO,
            client: Client::new(client, Rng::from_rng(&mut rng)).unwrap(),
            host: 1,
            first_port: 0,
            board: Switchboard::new(options.wire.clone(), rng).unwrap(),
            options,
            identity,
            filter: ReplayFilter::new(10_000),
            path: Box::new(|sent| vec![delayed(20, &sent)]),
            in_flight: BTreeMap::new(),
            serial: 0,
            sent: Vec::new(),
            arrived: Vec::new(),
            tunnel: None,
            at_bridge: Vec::new(),
            at_client: Vec::new(),
        }
    }

    /// Past the handshake and the opening, with one message delivered.
    fn settled(mut self) -> Self {
        self.up(0, b"hello");
        self.run(2500);
        assert!(self.client.is_established() && self.at_bridge.len() == 1);
        self.at_bridge.clear();
        self
    }

    /// Keeps the keys and the replay filter, as the state directory does.
    fn restart_bridge(&mut self) {
        let rng = Rng::seed_from_u64(self.serial as u64);
        self.board = Switchboard::new(self.options.wire.clone(), rng).unwrap();
    }

    fn up(&mut self, flow: u32, message: &[u8]) {
        self.client.send(self.now, flow, message);
        self.run(0);
    }

    fn down(&mut self, flow: u32, message: &[u8]) {
        let mut out = Vec::new();
        let transmit = |to, bytes: &[u8]| out.push((to, bytes.to_vec()));
        self.board
            .send(self.now, (self.tunnel.unwrap(), flow), message, transmit);
        out.into_iter()
            .for_each(|(to, bytes)| self.transmit(Down, to, bytes));
    }

    fn run(&mut self, millis: u64) {
        let end = self.now + ms(millis);
        loop {
            let arrival = self.in_flight.keys().next().map(|(at, _)| *at);
            let deadlines = [arrival, self.client.deadline(), self.board.deadline()];
            let Some(next) = deadlines
                .into_iter()
                .flatten()
                .min()
                .filter(|next| *next <= end)
            else {
                self.now = end;
                return;
            };
            self.now = self.now.max(next);
            if arrival == Some(next) {
                let datagram = self.in_flight.pop_first().unwrap().1;
                self.arrive(datagram);
            }
            let (mut wire, mut out) = (Vec::new(), Vec::new());
            while self.client.write(self.now, || UNIX, &mut wire) {
                self.transmit(Up, self.address(), wire.clone());
            }
            self.board
                .write(self.now, |to, bytes| out.push((to, bytes.to_vec())));
            out.into_iter()
                .for_each(|(to, bytes)| self.transmit(Down, to, bytes));
        }
    }

    fn address(&self) -> Address {
        (self.host, self.first_port + self.client.attempts())
    }

    fn transmit(&mut self, way: Direction, address: Address, bytes: Vec<u8>) {
        let at = self.now;
        let datagram = Datagram {
            at,
            way,
            address,
            bytes,
        };
        self.sent.push(datagram.clone());
        for copy in (self.path)(datagram) {
            self.serial += 1;
            self.in_flight.insert((copy.at, self.serial), copy);
        }
    }

    fn arrive(&mut self, datagram: Datagram) {
        let (at, from) = (self.now, datagram.address);
        let message = |flow, bytes: &[u8]| Message {
            at,
            flow,
            bytes: bytes.into(),
        };
        if datagram.way == Down {
            if from == self.address() {
                let deliver = |flow, bytes: &[u8]| self.at_client.push(message(flow, bytes));
                self.client.receive(at, &datagram.bytes, deliver);
            }
            return;
        }
        let known = self
            .board
            .receive(at, from, &datagram.bytes, |tunnel, flow, bytes| {
                self.tunnel = Some(tunnel);
                self.at_bridge.push(message(flow, bytes));
            });
        let identities = std::slice::from_ref(&self.identity);
        if !known
            && let Screening::Knock(knock) = screen(identities, &datagram.bytes, UNIX)
            && self.filter.admit(knock.ticket(), UNIX) != Admission::Replay
        {
            self.board.admit(at, from, knock);
        }
        self.arrived.push(Datagram { at, ..datagram });
    }

    fn sent(&self, way: Direction) -> impl Iterator<Item = &Datagram> {
        self.sent.iter().filter(move |sent| sent.way == way)
    }

    /// What a censor who cannot decrypt sees of one direction.
    fn trace(&self, way: Direction) -> Vec<(Time, usize)> {
        self.sent(way)
            .map(|sent| (sent.at, sent.bytes.len()))
            .collect()
    }
}

fn numbered(number: u32, len: usize) -> Vec<u8> {
    number.to_be_bytes().into_iter().cycle().take(len).collect()
}
