//! The ways in which a session ends.

use std::collections::HashSet;

use super::*;

#[test]
fn reply_after_half_close_arrives_and_then_both_close() {
    for (shape, first, second) in SHAPES
        .iter()
        .flat_map(|shape| [(shape, Up, Down), (shape, Down, Up)])
    {
        let mut pair = pair(shape, 1);
        pair.send(first, &pattern(100_000));
        pair.finish(first);
        pair.run_until(ms(100_000));
        assert!(pair.receiver(first).received == pattern(100_000), "{shape}");
        assert_eq!(session(pair.receiver(first)).incoming(), Incoming::Ended);
        assert_eq!((pair.client.fin, pair.bridge.fin), (None, None));

        pair.send(second, &pattern(100_000));
        pair.finish(second);
        pair.run_until(ms(110_000));
        assert!(
            pair.receiver(second).received == pattern(100_000),
            "{shape}"
        );
        for side in [&mut pair.client, &mut pair.bridge] {
            let session = session(side);
            assert_eq!(
                (session.incoming(), session.wire(), session.error()),
                (Incoming::Ended, Wire::Closed, None)
            );
        }
    }
}

#[test]
fn close_waits_a_random_linger_on_the_schedule() {
    let mut closes = HashSet::new();
    for seed in 0..20 {
        let mut pair = pair("shape=constant size=500 interval=5ms", seed);
        pair.run_until(ms(1000));
        pair.finish(Up);
        pair.finish(Down);
        pair.run_until(ms(2000));
        let first = [&pair.client, &pair.bridge]
            .into_iter()
            .min_by_key(|side| side.fin)
            .unwrap();
        let fin = first.fin.unwrap();
        assert!(fin >= ms(1025) && fin - first.writes.last().unwrap().0 <= ms(5));
        closes.insert(fin);
    }
    assert_eq!(closes.len(), 20);
}

#[test]
fn fin_without_an_end_is_truncation() {
    for direction in [Up, Down] {
        let mut pair = pair("", 1);
        pair.run_until(ms(500));
        let session = session(pair.receiver(direction));
        session.receive_fin();
        assert_eq!(
            (session.incoming(), session.wire()),
            (Incoming::Broken, Wire::Closed)
        );
        assert_eq!(session.error(), Some(SessionError::Truncated));
    }
}

#[test]
fn abort_reaches_the_peer_with_its_reason_and_both_close() {
    for shape in SHAPES {
        let mut pair = pair(shape, 1);
        pair.run_until(ms(4000));
        session(&mut pair.bridge).abort(ms(4000), SessionError::UpstreamDown);
        pair.run_until(ms(6000));
        let client = session(&mut pair.client);
        assert_eq!(
            (client.incoming(), client.error()),
            (Incoming::Broken, Some(SessionError::UpstreamDown))
        );
        assert!(
            pair.client.fin.is_some() && pair.bridge.fin.is_some(),
            "{shape}"
        );
    }
}

#[test]
fn without_its_application_a_client_closes_and_a_bridge_falls_silent() {
    for direction in [Up, Down] {
        let mut pair = pair("shape=constant size=500 interval=100ms", 1);
        pair.run_until(ms(2000));
        pair.meddle(Box::new(|_, _, bytes| bytes.fill(0)));
        session(pair.sender(direction)).abort(ms(2000), SessionError::Aborted);
        pair.run_until(ms(200_000));
        let side = pair.sender(direction);
        assert!((ms(21_000)..ms(63_000)).contains(&side.writes.last().unwrap().0));
        assert_eq!(side.fin.is_some(), direction == Up);
    }
}

#[test]
fn client_that_closed_cleanly_gives_up_with_a_fin_and_reads_on() {
    let mut pair = pair("shape=off", 1);
    pair.run_until(ms(1000));
    pair.finish(Up);
    pair.run_until(ms(2000));
    let client = session(&mut pair.client);
    client.orphan(ms(2000));
    client.handle_timers(ms(62_000));
    client.handle_timers(ms(3_600_000));
    assert_eq!(client.wire(), Wire::Draining);
}

#[test]
fn only_unsent_content_holds_up_the_last_timer() {
    let mut pair = pair("shape=constant size=500 interval=100ms", 1);
    pair.run_until(ms(5000));
    let client = session(&mut pair.client);
    assert!(!client.note_backpressure(ms(5000), 2000));
    assert!(client.note_backpressure(ms(5000), 25_000));
}

#[test]
fn slow_schedule_still_sends_what_a_departed_application_left() {
    let mut pair = pair("shape=constant size=100 interval=1s", 1);
    pair.run_until(ms(60_000));
    pair.send(Down, &pattern(20_000));
    pair.finish(Down);
    session(&mut pair.bridge).orphan(ms(60_000));
    pair.run_until(ms(500_000));
    assert!(pair.client.received == pattern(20_000));
    assert_eq!(session(&mut pair.client).incoming(), Incoming::Ended);
}

#[test]
fn idle_timeout_counts_from_the_last_byte_whatever_it_was() {
    for garbage in [false, true] {
        let mut pair = Pair::new(
            options("shape=off"),
            options("idle-timeout=30s"),
            ms(10),
            1,
            1,
        );
        pair.run_until(ms(25_000));
        if garbage {
            pair.meddle(Box::new(|_, _, bytes| bytes.fill(0)));
        }
        pair.send(Up, b"x");
        pair.run_until(ms(100_000));
        assert_eq!(pair.bridge.fin, Some(ms(55_010)));
    }
}

#[test]
fn boundary_close_falls_on_the_same_byte_wherever_records_end() {
    for (seed, shape) in SHAPES.iter().enumerate() {
        for (direction, at) in [Up, Down]
            .into_iter()
            .flat_map(|way| [4000, 4001, 4517, 4999, 5000].map(|at| (way, at)))
        {
            let mut pair = pair(
                &format!("{shape} close=boundary close-every=1000"),
                seed as u64,
            );
            let held_back = Rc::new(RefCell::new(Vec::new()));
            let queue = held_back.clone();
            pair.meddle(Box::new(move |way, offset, bytes| {
                if way == direction {
                    flip(offset, bytes, at);
                    queue
                        .borrow_mut()
                        .extend(bytes.drain(3990_usize.saturating_sub(offset).min(bytes.len())..));
                }
            }));
            pair.send(direction, &pattern(20_000));
            pair.run_until(ms(10_000));
            let receiver = session(pair.receiver(direction));
            let fed = held_back.take().into_iter().position(|byte| {
                receiver.receive(ms(10_000), &mut [byte], &mut Vec::new());
                receiver.wire() != Wire::Open
            });
            assert_eq!(
                fed.map(|fed| 3991 + fed),
                Some((at / 1000 + 1) * 1000),
                "{shape} {direction:?} {at}"
            );
        }
    }
}

#[test]
fn boundaries_leave_an_honest_session_alone_even_if_the_sides_differ() {
    for (client, bridge) in [
        ("close=boundary close-every=1000", ""),
        ("", "close=boundary"),
        (
            "close=boundary close-every=1001",
            "close=boundary close-every=3000",
        ),
    ] {
        let mut pair = Pair::new(options(client), options(bridge), ms(10), 1, 1);
        [Up, Down]
            .into_iter()
            .for_each(|way| pair.send(way, &pattern(300_000)));
        pair.run_until(ms(10_000));
        assert!(
            pair.client.received == pattern(300_000) && pair.bridge.received == pattern(300_000)
        );
        assert_eq!((pair.client.fin, pair.bridge.fin), (None, None));
    }
}
