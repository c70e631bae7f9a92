//! A session in either role, whose peer holds the keys and sends any frames at any time.

#![no_main]

use arbitrary::Arbitrary;
use rand::SeedableRng;
use schlep::fep::stream::Sender;
use schlep::options::{ClientOptions, ServerOptions};
use schlep::session::sim::UNIX_TIME;
use schlep::session::{Incoming, Screening, Session, SessionError, Wire, forge, screen};
use schlep::shape::{Rng, Time};
use schlep_fuzz::{Terms, identity, pairs};

const HANDSHAKE: u8 = 1;
const SWITCH: u8 = 2;
const READY: u8 = 3;
const DATA: u8 = 4;
const ABORT: u8 = 6;

const MAX_RATE: usize = 2_000_000;
const OWN_OPTIONS: [&str; 6] = [
    "",
    "shape=off",
    "shape=constant size=300 interval=50ms",
    "shape=adaptive",
    "close=boundary close-every=1000",
    "idle-timeout=5s",
];

#[derive(Arbitrary, Debug)]
struct Input<'a> {
    is_client: bool,
    own_options: u8,
    terms: Terms<'a>,
    /// How many frames of a correct handshake come before the steps.
    head_start: u8,
    steps: Vec<Step<'a>>,
}

#[derive(Arbitrary, Debug)]
enum Step<'a> {
    /// The next frame of a correct handshake.
    Proceed,
    Frame(u8, &'a [u8]),
    /// A handshake message of this length, filled with this byte.
    Message(u16, u8),
    Padding(u16),
    Garbage(u16),
    Fin,
    WaitMillis(u16),
    Send(u16),
    AnnounceUpstream,
    Finish,
    Abort,
}

struct Run {
    session: Session,
    /// Whether `close=boundary` and `idle-timeout` are off, so that arrivals move no timer.
    deaf: bool,
    now: Time,
    queued: usize,
    /// The application's bytes and the wire's, so far.
    sent: (usize, usize),
    /// Whether the shape may be `pages`, which counts what arrives.
    paged: bool,
    failed: bool,
    /// Puts valid padding in place of the first garbage and of all after it.
    padder: Option<Sender>,
    /// The time and size of each write.
    writes: Vec<(Time, usize)>,
}

impl Run {
    fn frame(&mut self, content: &[u8], padding: usize) {
        let Some(mut peer) = forge::peer_of(&self.session).filter(|_| !self.failed) else {
            return;
        };
        let mut wire = Vec::new();
        peer.send(content, 1 + padding, true, &mut wire);
        let open = self.session.is_established();
        let was = self.session.incoming();
        let inert = !matches!(content, [HANDSHAKE..=ABORT, ..]);
        let data = self.receive(wire, inert);
        if !data.is_empty() {
            assert!(open && was != Incoming::Ended, "data out of place");
            assert_eq!(content, [&[DATA], &data[..]].concat());
        }
    }

    /// `inert` bytes must change nothing that a censor could see.
    fn receive(&mut self, mut wire: Vec<u8>, inert: bool) -> Vec<u8> {
        // A handshake, a persona and `pages` keep pace with the count of bytes, whatever they are.
        let counts =
            !self.session.is_established() || forge::is_opening(&self.session) || self.paged;
        let visible = |s: &Session| {
            let write = s.write_deadline(0).filter(|_| !counts);
            (write, s.timer_deadline(), s.wire(), s.error())
        };
        let (before, mut data) = (visible(&self.session), Vec::new());
        self.session.receive(self.now, &mut wire, &mut data);
        assert!(!(inert && self.deaf) || visible(&self.session) == before);
        data
    }

    /// After a hundred events the rest of the time passes as one stall.
    fn wait(&mut self, until: Time) {
        for _ in 0..100 {
            let queued = self.queued.min(self.session.queue_limit());
            let write = self.session.write_deadline(queued);
            let next = write.into_iter().chain(self.session.timer_deadline()).min();
            let Some(next) = next.filter(|next| *next <= until) else {
                break;
            };
            self.now = self.now.max(next);
            if write == Some(next) {
                let mut wire = Vec::new();
                let used = self.session.write(self.now, &vec![0; queued], &mut wire);
                assert!(!wire.is_empty() && self.session.wire() == Wire::Open);
                self.queued -= used;
                self.writes.push((self.now, wire.len()));
                self.sent = (self.sent.0 + used, self.sent.1 + wire.len());
            }
            self.session.handle_timers(self.now);
            assert!(
                self.session
                    .timer_deadline()
                    .is_none_or(|next| next > self.now)
            );
            let allowed = MAX_RATE * self.now.as_millis() as usize / 1000 + 3 * self.sent.0;
            assert!(self.sent.1 <= allowed + 100_000, "more than max-rate");
        }
        self.now = until;
    }
}

fn message(body: &[u8]) -> Vec<u8> {
    [&[HANDSHAKE], &(body.len() as u16).to_be_bytes()[..], body].concat()
}

/// A session that awaits the peer's key share, and the frames that would establish it.
fn start(input: &Input, own: &str) -> Option<(Session, Vec<Vec<u8>>)> {
    let own = pairs(&format!("{own} max-rate={MAX_RATE}"));
    let (wire, rng) = (
        ServerOptions::parse(&own).unwrap().wire,
        Rng::seed_from_u64(1),
    );
    let terms = input.terms.encode();
    if input.is_client {
        let mut options = ClientOptions::new(identity().cert().clone());
        options.wire = wire;
        let mut session = Session::client(&options, UNIX_TIME, rng);
        session.receive(Time::ZERO, &mut [0; 32], &mut Vec::new());
        let hello = message(&[&[1; 1 + 32 + 1088], &terms[..]].concat());
        return Some((session, vec![hello, vec![READY]]));
    }
    let (mut first, mut sender) = forge::opening(identity().cert());
    let hello = message(&[&[1, 1], &UNIX_TIME.to_be_bytes()[..], &terms].concat());
    sender.send(&hello, 0, true, &mut first);
    let identities = std::slice::from_ref(identity());
    let Screening::Caller(caller) = screen(identities, &first, UNIX_TIME) else {
        return None;
    };
    let handshake = vec![message(&[1; 1184]), vec![SWITCH], vec![READY]];
    Some((Session::bridge(*caller, &wire, Time::ZERO, rng), handshake))
}

/// Returns the writes, and how the wire is left. With `padded`, garbage is replaced by padding.
fn play(input: &Input, own: &str, padded: bool) -> Option<(Vec<(Time, usize)>, Wire)> {
    let (session, handshake) = start(input, own)?;
    let mut handshake = handshake.into_iter();
    let mut run = Run {
        session,
        deaf: !own.starts_with("close") && !own.starts_with("idle"),
        now: Time::ZERO,
        queued: 0,
        sent: (0, 0),
        paged: input
            .terms
            .encode()
            .to_ascii_lowercase()
            .windows(5)
            .any(|word| word == b"pages"),
        failed: false,
        padder: None,
        writes: Vec::new(),
    };
    let head_start = std::iter::repeat_n(&Step::Proceed, (input.head_start % 4).into());
    for step in head_start.chain(&input.steps).take(40) {
        let wire = run.session.wire();
        match *step {
            Step::Proceed => run.frame(&handshake.next().unwrap_or_default(), 0),
            Step::Frame(kind, body) => run.frame(&[&[kind % 8], body].concat(), 0),
            Step::Message(len, byte) => run.frame(&message(&vec![byte; (len % 5000).into()]), 0),
            Step::Padding(len) => run.frame(&[], len.into()),
            Step::Garbage(len) => {
                if padded && !run.failed {
                    run.padder = forge::peer_of(&run.session);
                }
                run.failed = true;
                let mut bytes = vec![0; 18 + usize::from(len)];
                if let Some(padder) = &mut run.padder {
                    bytes.clear();
                    padder.send(&[], 18 + usize::from(len), false, &mut bytes);
                }
                // The first part is enough to fail, so the second meets a session that has.
                let rest = bytes.split_off(18);
                assert!(run.receive(bytes, true).is_empty() && run.receive(rest, true).is_empty());
            }
            Step::Fin => run.session.receive_fin(),
            Step::WaitMillis(millis) => run.wait(run.now + Time::from_millis(millis.into())),
            Step::Send(len) => run.queued += usize::from(len),
            Step::AnnounceUpstream => run.session.announce_upstream(),
            Step::Finish => run.session.finish(run.now),
            Step::Abort => run.session.abort(run.now, SessionError::Aborted),
        }
        assert!(run.session.wire() >= wire, "the wire reopened");
        run.session.shrink();
    }
    run.wait(run.now + Time::from_secs(3));
    Some((run.writes, run.session.wire()))
}

libfuzzer_sys::fuzz_target!(|input: Input| {
    let own = OWN_OPTIONS[usize::from(input.own_options) % OWN_OPTIONS.len()];
    let spoiled = play(&input, own, false);
    let has_garbage = input
        .steps
        .iter()
        .any(|step| matches!(step, Step::Garbage(_)));
    if has_garbage && !own.starts_with("close") {
        assert_eq!(spoiled, play(&input, own, true), "a failure shows");
    }
});
