//! A UDP tunnel in either role, whose peer holds the keys and sends any packets at any time.

#![no_main]

use arbitrary::Arbitrary;
use rand::SeedableRng;
use schlep::options::{ClientOptions, ServerOptions};
use schlep::session::datagram::forge::Forger;
use schlep::session::datagram::{
    Client, DEFAULT_MTU, Knock, Screening, Switchboard, TunnelId, screen,
};
use schlep::session::sim::UNIX_TIME;
use schlep::shape::{Rng, Time};
use schlep_fuzz::{Terms, identity, pairs};

const FRAGMENT: u8 = 1;
const MESSAGES: u8 = 2;
const OWN_OPTIONS: [&str; 4] = ["", "shape=off", "shape=constant size=900", "shape=adaptive"];

#[derive(Arbitrary, Debug)]
struct Input<'a> {
    is_client: bool,
    own_options: u8,
    mtu: Option<u16>,
    terms: Terms<'a>,
    /// Whether a correct handshake comes before the steps.
    head_start: bool,
    steps: Vec<Step<'a>>,
}

#[derive(Arbitrary, Debug)]
enum Step<'a> {
    /// The handshake message, with its end cut off or a byte changed.
    Handshake(Option<u16>, Option<(u16, u8)>),
    /// The length that is claimed, if not the true one, and the piece's offset and length.
    Fragment(Option<u16>, u16, u16),
    Packet(Header, u8, &'a [u8]),
    Message(Header, u32, &'a [u8]),
    Repeat(u8),
    Garbage(&'a [u8]),
    WaitMillis(u16),
    Send(u16),
}

#[derive(Arbitrary, Clone, Copy, Debug, Default)]
struct Header {
    late: bool,
    generation: u8,
    /// If not the next.
    index: Option<u32>,
}

enum Real {
    Client(Box<Client>),
    /// With the tunnel, once it has delivered a message.
    Bridge(Box<Switchboard<()>>, Option<TunnelId>),
}

struct Run {
    real: Real,
    forger: Forger,
    now: Time,
    forged: Vec<Vec<u8>>,
    /// The bytes that a bridge may still send to an address that has proved nothing.
    credit: Option<usize>,
}

impl Run {
    /// Returns the messages delivered, as a body would hold them.
    fn receive(&mut self, datagram: &[u8]) -> Vec<u8> {
        self.credit = self.credit.map(|credit| credit + datagram.len());
        let mut delivered = Vec::new();
        let mut deliver = |flow: u32, message: &[u8]| {
            let len = (message.len() as u16).to_be_bytes();
            delivered.extend([&flow.to_be_bytes()[..], &len, message].concat());
        };
        match &mut self.real {
            Real::Client(client) => client.receive(self.now, datagram, deliver),
            Real::Bridge(bridge, tunnel) => {
                bridge.receive(self.now, (), datagram, |id, flow, message| {
                    *tunnel = Some(id);
                    deliver(flow, message);
                });
            }
        }
        delivered
    }

    fn packet(&mut self, header: Header, kind: u8, body: &[u8]) {
        let Some(channel) = self.forger.channel(header.late, header.generation % 4) else {
            return;
        };
        let count = self.forged.len() as u32;
        let index = header.index.unwrap_or(count).to_be_bytes();
        let (packet, mut datagram) = ([&[kind], &index[1..], body].concat(), Vec::new());
        let mut rng = Rng::seed_from_u64(count.into());
        channel
            .send(Some(&packet), None, &mut rng, &mut datagram)
            .unwrap();
        self.credit.take_if(|_| header.late);
        let delivered = self.receive(&datagram);
        assert!(delivered.is_empty() || header.late && kind == MESSAGES);
        assert!(body.starts_with(&delivered));
        // A copy is not delivered, and earns no credit.
        let credit = self.credit;
        assert!(self.receive(&datagram).is_empty(), "delivered twice");
        self.credit = credit;
        self.forged.push(datagram);
    }

    fn fragment(&mut self, len: u16, offset: u16, piece: &[u8]) {
        let body = [&len.to_be_bytes(), &offset.to_be_bytes(), piece].concat();
        self.packet(Header::default(), FRAGMENT, &body);
    }

    fn transmitted(&mut self, datagrams: Vec<Vec<u8>>) {
        for datagram in datagrams {
            assert!(datagram.len() <= DEFAULT_MTU);
            let spend = |credit: usize| credit.checked_sub(datagram.len()).expect("an amplifier");
            self.credit = self.credit.map(spend);
            self.forger.hear(&datagram);
        }
    }

    /// After thirty events the rest of the time passes as one stall.
    fn wait(&mut self, until: Time) {
        for _ in 0..30 {
            let next = match &self.real {
                Real::Client(client) => client.deadline().filter(|_| client.attempts() == 1),
                Real::Bridge(bridge, _) => bridge.deadline(),
            };
            let Some(next) = next.filter(|next| *next <= until) else {
                break;
            };
            self.now = self.now.max(next);
            let (mut out, mut wire) = (Vec::new(), Vec::new());
            let mut transmit = |(), datagram: &[u8]| {
                assert!(out.len() < 1000, "a flood");
                out.push(datagram.to_vec());
            };
            match &mut self.real {
                Real::Client(client) => {
                    while client.write(self.now, || UNIX_TIME, &mut wire) {
                        transmit((), &wire);
                    }
                }
                Real::Bridge(bridge, _) => bridge.write(self.now, transmit),
            }
            self.transmitted(out);
        }
        self.now = until;
    }

    fn step(&mut self, step: &Step) {
        let mut message = self.forger.message.clone();
        match *step {
            Step::Handshake(cut, change) => {
                message.truncate(cut.map_or(usize::MAX, |len| usize::from(len) % 2048));
                if let Some((at, byte)) = change.filter(|_| !message.is_empty()) {
                    let at = usize::from(at) % message.len();
                    message[at] = byte;
                }
                self.fragment(message.len() as u16, 0, &message);
            }
            Step::Fragment(claimed, offset, len) => {
                let (offset, whole) = (offset % 2048, message.len() as u16);
                let piece = message.into_iter().skip(offset.into()).take(len.into());
                self.fragment(claimed.unwrap_or(whole), offset, &Vec::from_iter(piece));
            }
            Step::Packet(header, kind, body) => self.packet(header, kind % 4, body),
            Step::Message(header, flow, bytes) => {
                let len = (bytes.len() as u16).to_be_bytes();
                self.packet(
                    header,
                    MESSAGES,
                    &[&flow.to_be_bytes()[..], &len, bytes].concat(),
                );
            }
            // It may be new to the receiver once, if its key was too far ahead at first.
            Step::Repeat(which) => {
                if let Some(datagram) = self.forged.get(usize::from(which % 16)).cloned() {
                    self.receive(&datagram);
                    assert!(self.receive(&datagram).is_empty(), "delivered twice");
                }
            }
            Step::Garbage(bytes) => {
                assert!(open_knock(bytes).is_none() && self.receive(bytes).is_empty());
            }
            Step::WaitMillis(millis) => self.wait(self.now + Time::from_millis(millis.into())),
            Step::Send(len) => {
                let (message, mut out) = (vec![0; usize::from(len % 2048)], Vec::new());
                match &mut self.real {
                    Real::Client(client) => client.send(self.now, 1, &message),
                    Real::Bridge(bridge, Some(tunnel)) => {
                        bridge.send(self.now, (*tunnel, 1), &message, |(), d| {
                            out.push(d.to_vec())
                        });
                    }
                    Real::Bridge(_, None) => {}
                }
                self.transmitted(out);
            }
        }
    }
}

fn open_knock(datagram: &[u8]) -> Option<Knock> {
    match screen(std::slice::from_ref(identity()), datagram, UNIX_TIME) {
        Screening::Knock(knock) => Some(knock),
        _ => None,
    }
}

fn start(input: &Input) -> Run {
    let own = pairs(OWN_OPTIONS[usize::from(input.own_options) % OWN_OPTIONS.len()]);
    let (wire, rng) = (
        ServerOptions::parse(&own).unwrap().wire,
        Rng::seed_from_u64(2),
    );
    let (mtu, terms) = (
        input.mtu.map_or(DEFAULT_MTU, usize::from),
        input.terms.encode(),
    );
    let mut now = Time::ZERO;
    let (real, forger, credit) = if input.is_client {
        let mut options = ClientOptions::new(identity().cert().clone());
        options.wire = wire;
        let (mut client, mut datagram) = (Client::new(options, rng).unwrap(), Vec::new());
        client.wake(now);
        let knock = loop {
            now = now.max(client.deadline().unwrap());
            let written = client.write(now, || UNIX_TIME, &mut datagram);
            if let Some(knock) = written.then(|| open_knock(&datagram)).flatten() {
                break knock;
            }
        };
        (
            Real::Client(Box::new(client)),
            Forger::bridge(knock, mtu, terms),
            None,
        )
    } else {
        let (forger, knock) = Forger::client(identity().cert(), mtu, &terms);
        let mut bridge = Switchboard::new(wire, rng).unwrap();
        bridge.admit(now, (), open_knock(&knock).unwrap());
        (
            Real::Bridge(Box::new(bridge), None),
            forger,
            Some(knock.len()),
        )
    };
    Run {
        real,
        forger,
        now,
        forged: Vec::new(),
        credit,
    }
}

libfuzzer_sys::fuzz_target!(|input: Input| {
    let mut run = start(&input);
    // Either side's hello is whole by then, unless its shape is very slow.
    let mut head_start = [Step::Handshake(None, None), Step::WaitMillis(300)];
    head_start.rotate_left(input.is_client.into());
    let head_start = head_start.iter().filter(|_| input.head_start);
    head_start
        .chain(&input.steps)
        .take(30)
        .for_each(|step| run.step(step));
});
