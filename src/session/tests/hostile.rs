//! Peers that hold the keys and misuse them.

use rand::{RngExt, SeedableRng};

use super::*;
use crate::fep::stream::Sender;
use crate::handshake::messages::ClientHello;
use crate::handshake::{Identity, opening};
use crate::session::frame;
use crate::session::negotiation::{UP, direction_key};
use crate::session::sim::UNIX_TIME;
use crate::shape::Rng;

/// Gives `session` one authentic record for each of `frames`, and returns the data delivered.
fn inject(session: &mut Session, frames: &[&[u8]]) -> Vec<u8> {
    let mut delivered = Vec::new();
    for content in frames {
        let Some(mut peer) = session.inbox.impersonate() else {
            break;
        };
        let mut wire = Vec::new();
        peer.send(content, 1, true, &mut wire);
        session.receive(ms(100), &mut wire, &mut delivered);
    }
    delivered
}

/// A bridge's session after a hello with these fields, and its answer as a client would read it.
fn answer_to(versions: &[u8], terms: &[u8]) -> Session {
    let (identity, mut rng) = (Identity::from_bytes(&[1; 64]), Rng::seed_from_u64(1));
    let opened = opening::make(identity.cert(), &Default::default(), &mut rng);
    let hello = ClientHello {
        versions,
        unix_time: UNIX_TIME,
        options: terms,
    }
    .encode();
    let mut wire = opened.opening.to_vec();
    let content = [&[frame::HANDSHAKE][..], &frame::message(&hello)].concat();
    Sender::new(direction_key(&opened.ck1, UP, &[])).send(&content, 0, true, &mut wire);
    let Screening::Caller(caller) = screen(&[identity], &wire, UNIX_TIME) else {
        panic!()
    };
    Session::bridge(*caller, &options(""), ms(0), rng)
}

#[test]
fn later_versions_and_unknown_options_are_passed_over() {
    assert_eq!(
        answer_to(&[3, 1, 2], b"colour=blue flag \xff\xfe=1").error(),
        None
    );
    assert_eq!(answer_to(&[2, 3], b"").error(), Some(SessionError::Version));
    assert_eq!(answer_to(&[], b"").error(), Some(SessionError::Version));
}

#[test]
fn absurd_options_are_refused() {
    let huge_model = format!("shape=mimic model={}", "A".repeat(800));
    for terms in [
        "shape=spiral",
        "shape=constant size=0",
        "shape=constant size=99999999999999999999",
        "shape=constant interval=0ms",
        "shape=constant interval=1us",
        "shape=adaptive epoch=999999999999h",
        "shape=constant size=1 interval=10s",
        "close-every=1",
        &huge_model,
    ] {
        assert_eq!(
            answer_to(&[1], terms.as_bytes()).error(),
            Some(SessionError::OptionsRefused),
            "{terms}"
        );
    }
    let greedy = answer_to(&[1], b"shape=constant size=65535 interval=1ms");
    assert_eq!(
        greedy.error(),
        Some(SessionError::ShapeRefused {
            max_rate: 4_100_000
        })
    );
}

/// The bytes that a bridge sends to a caller who never goes on, and when it gives up.
fn drawn_by(terms: &str) -> (usize, Duration) {
    let (mut bridge, mut sent, mut now) = (answer_to(&[1], terms.as_bytes()), 0, ms(0));
    assert_eq!(bridge.error(), None, "{terms}");
    while let Some(timer) = bridge.timer_deadline() {
        let write = bridge.write_deadline(0).filter(|due| *due < timer);
        now = now.max(write.unwrap_or(timer));
        // A closed window must not buy time either.
        bridge.note_backpressure(now, usize::MAX);
        if write.is_some() {
            let mut wire = Vec::new();
            bridge.write(now, &[], &mut wire);
            sent += wire.len();
        }
        bridge.handle_timers(now);
    }
    (sent, now)
}

#[test]
fn unfinished_handshake_is_bounded_in_bytes_and_in_time() {
    let (sent, lasted) = drawn_by("shape=constant size=39000 interval=10ms");
    assert!(
        sent < 2_200_000 && lasted < ms(121_000),
        "{sent} {lasted:?}"
    );
    let (_, lasted) = drawn_by("shape=constant size=60 interval=10s");
    assert!(lasted <= ms(660_000), "{lasted:?}");
}

#[test]
fn damaged_handshake_does_not_slow_the_bridge_of_a_client_that_keeps_its_shape() {
    let writes = |at| {
        let mut pair = pair("shape=constant size=9000 interval=10ms", 1);
        flip_on_the_way(&mut pair, Up, at);
        pair.run_until(ms(1000));
        pair.bridge.writes
    };
    assert_eq!(writes(500), writes(usize::MAX));
}

#[test]
fn lopsided_shape_still_finishes_its_handshake() {
    let mut pair = pair("shape=constant up-size=20 down-size=60000 interval=20ms", 1);
    while !pair
        .bridge
        .session
        .as_ref()
        .is_some_and(Session::is_established)
    {
        assert!(pair.step(ms(10_000)));
    }
}

#[test]
fn refusal_for_lack_of_room_reads_as_its_nearest_reason_without_the_refinement() {
    for (reason, nearest) in [
        (
            SessionError::OverBudget { room: 512 },
            SessionError::ShapeRefused { max_rate: 512 },
        ),
        (SessionError::Full, SessionError::UpstreamDown),
    ] {
        let body = frame::abort_body(reason);
        assert_eq!(
            [&body, &body[..9]].map(frame::abort_reason),
            [reason, nearest]
        );
    }
}

#[test]
fn data_under_the_first_key_is_never_delivered() {
    let mut bridge = answer_to(&[1], b"");
    assert!(inject(&mut bridge, &[b"\x04early"]).is_empty());
    assert!(bridge.inbox.has_failed());
}

#[test]
fn data_is_never_delivered_before_the_session_is_established() {
    let mut bridge = answer_to(&[1], b"");
    let share = [&[frame::HANDSHAKE][..], &frame::message(&[1; 1184])].concat();
    inject(&mut bridge, &[&share, &[frame::SWITCH]]);
    assert!(!bridge.inbox.has_failed());
    assert!(inject(&mut bridge, &[b"\x04early"]).is_empty());
}

#[test]
fn client_that_refused_the_shape_takes_no_data() {
    let mut pair = pair("", 1);
    let client = session(&mut pair.client);
    client.receive(ms(0), &mut [0; 32], &mut Vec::new());
    let hello = frame::message(&[&[1; 1121][..], b"shape=off"].concat());
    inject(client, &[&[&[frame::HANDSHAKE][..], &hello].concat()]);
    assert_eq!(client.error(), Some(SessionError::ShapeImposed));
    assert!(inject(client, &[&[frame::READY], b"\x04unshaped"]).is_empty());
}

#[test]
fn handshake_message_cannot_grow_without_bound() {
    let mut bridge = answer_to(&[1], b"");
    let piece = [&[frame::HANDSHAKE][..], &[0xff; 1000]].concat();
    inject(&mut bridge, &[&piece[..]; 4]);
    assert!(!bridge.inbox.has_failed());
    inject(&mut bridge, &[&piece]);
    assert!(bridge.inbox.has_failed() && bridge.wire() == Wire::Open);
}

#[test]
fn unknown_frames_and_endless_padding_cause_no_write() {
    for direction in [Up, Down] {
        let mut pair = pair("shape=off", 1);
        pair.run_until(ms(100));
        let session = session(pair.receiver(direction));
        for _ in 0..1000 {
            assert!(inject(session, &[b"", b"\x00", b"\x07later", b"\xff", b"\x03"]).is_empty());
        }
        assert_eq!(
            (session.write_deadline(0), session.timer_deadline()),
            (None, None)
        );
        assert_eq!(inject(session, &[b"\x04a", b"\x05", b"\x04b"]), b"a");
    }
}

#[test]
fn any_frames_in_any_phase_cause_a_bounded_answer() {
    let mut rng = Rng::seed_from_u64(1);
    for _ in 0..300 {
        let mut pair = pair("shape=off", 1);
        pair.run_until(ms(rng.random_range(10..40)));
        let session = session(pair.receiver(if rng.random() { Up } else { Down }));
        for _ in 0..30 {
            let mut content: Vec<u8> = (0..rng.random_range(1..12))
                .map(|_| rng.random_range(0..3))
                .collect();
            content[0] = [1, 2, 3, 4, 5, 6, 6, 6, 9][rng.random_range(0..9)];
            inject(session, &[&content]);
        }
        assert!(session.outbox.backlog(0) < 100);
    }
}
