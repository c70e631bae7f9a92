//! What happens between one attempt and the next.

use std::collections::BTreeSet;

use super::*;

#[test]
fn pauses_between_attempts_are_drawn_and_grow() {
    let mut last_pauses = BTreeSet::new();
    for seed in 0..5 {
        let mut world = World::new(SHAPES[3], seed);
        world.path = Box::new(|_| Vec::new());
        world.client.wake(Time::ZERO);
        world.run(85_000);
        let changes = world
            .sent
            .windows(2)
            .filter(|pair| pair[0].address != pair[1].address);
        let pauses: Vec<_> = changes.map(|pair| pair[1].at - pair[0].at).collect();
        assert_eq!(pauses.len(), 7);
        assert!((ms(250)..ms(1020)).contains(&pauses[0]));
        assert!(
            pauses[2..]
                .iter()
                .all(|pause| (ms(1000)..ms(4020)).contains(pause))
        );
        last_pauses.insert(pauses[6]);
    }
    assert_eq!(last_pauses.len(), 5);
}

#[test]
fn client_is_back_within_ten_seconds_of_the_end_of_an_outage() {
    for options in SHAPES {
        for seconds in [1, 7, 10, 15, 31] {
            let mut world = World::new(options, seconds).settled();
            let path = std::mem::replace(&mut world.path, Box::new(|_| Vec::new()));
            world.run(1000 * seconds);
            world.path = path;
            world.restart_bridge();
            world.run(10_000);
            assert_eq!(world.board.sessions(), 1, "{options}, {seconds} s");
        }
    }
}

#[test]
fn client_without_a_shape_waits_for_a_slow_reply_and_its_lost_piece() {
    for lost in 0..9 {
        let mut world = World::with("shape=constant size=200 interval=1s", "", lost);
        let mut count = 0;
        world.path = Box::new(move |sent| {
            count += u64::from(sent.way == Down);
            Vec::from_iter((sent.way == Up || count != lost).then(|| delayed(20, &sent)))
        });
        world.client.wake(Time::ZERO);
        world.run(25_000);
        assert!(
            world.client.is_established() && world.client.attempts() == 1,
            "{lost}"
        );
    }
}

#[test]
fn retries_grow_patient_enough_for_the_slowest_reply() {
    // Slots of the larger size may stay empty at first, for want of credit.
    for (size, attempts) in [(700, 2), (1444, 4)] {
        for seed in 0..3 {
            let bridge = format!("shape=constant size={size} interval=10s");
            let mut world = World::with(&bridge, "", seed);
            world.client.wake(Time::ZERO);
            world.run(70_000);
            assert!(
                world.client.is_established() && world.client.attempts() <= attempts,
                "{size}"
            );
        }
    }
}

#[test]
fn handshake_timeout_is_never_extended() {
    let mut world = World::with(
        "shape=constant size=200 interval=1s",
        "handshake-timeout=3s",
        1,
    );
    world.client.wake(Time::ZERO);
    world.run(3001);
    assert_eq!(world.client.take_error(), Some(SessionError::NoAnswer));
}

#[test]
fn straggler_of_an_abandoned_attempt_ends_no_later_session() {
    let mut world = World::new("shape=off", 1);
    // The first attempt gets its reply, but all that it sends under `ck2` is held up.
    world.path = Box::new(|sent| {
        let held = sent.way == Up && sent.address.1 == 1 && sent.at >= ms(40);
        vec![delayed(if held { 9000 } else { 20 }, &sent)]
    });
    world.up(0, b"first");
    world.run(9000);
    assert!(world.client.is_established() && world.client.attempts() == 2);
    world.run(2500);
    world.down(0, b"reply");
    world.run(20_000);
    assert_eq!((world.at_client.len(), world.client.attempts()), (1, 2));
    assert_eq!(
        (world.board.sessions(), world.board.take_tally().established),
        (1, 1)
    );
}
