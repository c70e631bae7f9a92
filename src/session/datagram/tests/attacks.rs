use std::collections::HashSet;

use rand::Rng as _;

use super::super::packet::{self, Sealer};
use super::*;
use crate::handshake::opening;

fn from(address: Address, datagram: &Datagram) -> Datagram {
    Datagram {
        address,
        ..datagram.clone()
    }
}

fn is_knock(world: &World, datagram: &Datagram) -> bool {
    let identities = std::slice::from_ref(&world.identity);
    matches!(
        screen(identities, &datagram.bytes, UNIX),
        Screening::Knock(_)
    )
}

/// At no time may an address have got more than it had sent, with or without headers.
fn assert_no_amplification(world: &World, address: Address) -> usize {
    let (mut got, mut answers) = (0, 0);
    for answer in world.sent(Down).filter(|sent| sent.address == address) {
        got += answer.bytes.len();
        answers += 1;
        let before = |came: &&Datagram| came.address == address && came.at <= answer.at;
        let distinct: HashSet<_> = world
            .arrived
            .iter()
            .filter(before)
            .map(|came| &came.bytes)
            .collect();
        for headers in [0, 28, 48] {
            let came = distinct.iter().map(|bytes| bytes.len() + headers).sum();
            assert!(got + answers * headers <= came);
        }
    }
    got
}

#[test]
fn garbage_gets_silence_and_leaves_no_state() {
    let (mut world, mut rng) = (World::new("", 1), Rng::seed_from_u64(1));
    for len in (0..300).chain([1200, 65_507]) {
        let mut bytes = vec![0; len];
        rng.fill_bytes(&mut bytes);
        world.arrive(Datagram {
            at: world.now,
            way: Up,
            address: ELSEWHERE,
            bytes,
        });
    }
    assert_eq!(world.board.deadline(), None);
}

#[test]
fn recording_gets_silence_from_any_address_and_after_a_restart() {
    for options in SHAPES {
        for restart in [false, true] {
            let mut world = World::with(options, &format!("{options} idle-timeout=3s"), 2);
            // A slow path makes the client knock several times. The censor holds back all but one.
            let mut count = 0;
            world.path = Box::new(move |sent| {
                count += 1;
                let held = sent.way == Up && count > 1 && (ms(100)..ms(800)).contains(&sent.at);
                Vec::from_iter((!held).then(|| delayed(400, &sent)))
            });
            world.up(0, b"once");
            world.run(30_000);
            let recording: Vec<_> = world.sent(Up).cloned().collect();
            assert!(
                recording
                    .iter()
                    .filter(|sent| is_knock(&world, sent))
                    .count()
                    > 1
            );
            if restart {
                world.restart_bridge();
            }
            let before = world.sent.len();
            for address in [(1, 1), ELSEWHERE] {
                for datagram in recording.iter().chain(&recording) {
                    world.arrive(from(address, datagram));
                    world.run(5);
                }
            }
            assert_eq!(
                (world.sent.len(), world.at_bridge.len()),
                (before, 1),
                "{options}"
            );
        }
    }
}

#[test]
fn unproved_address_gets_no_more_than_it_sent() {
    let lopsided = [
        "shape=constant up-size=135 down-size=1444 down-interval=1ms",
        "shape=constant up-size=1444 down-size=64 down-interval=1ms",
    ];
    for options in SHAPES.into_iter().chain(lopsided) {
        for seed in 0..3 {
            // A holder of the cert forges a victim's address, and sends everything three times.
            let mut world = World::new(options, seed);
            world.path = Box::new(|sent| match sent.way {
                Up if sent.at < ms(500) => [1, 2, 300]
                    .map(|wait| delayed(wait, &from(ELSEWHERE, &sent)))
                    .into(),
                _ => Vec::new(),
            });
            world.up(0, b"hello");
            world.run(30_000);
            assert!(assert_no_amplification(&world, ELSEWHERE) > 0, "{options}");
            assert_eq!((world.board.sessions(), world.board.deadline()), (0, None));
        }
    }
}

#[test]
fn knowing_ck1_proves_no_address_and_carries_no_message() {
    let mut world = World::new(SHAPES[3], 3);
    world.path = Box::new(|sent| Vec::from_iter((sent.way == Up).then(|| delayed(1, &sent))));
    world.client.wake(Time::ZERO);
    world.run(200);
    let Screening::Knock(knock) = screen(&[world.identity.clone()], &world.sent[0].bytes, UNIX)
    else {
        panic!("the first datagram is a knock");
    };
    let mut sealer = Sealer::new(&knock.ck1, Up);
    sealer.index = 1000;
    let mut rng = Rng::seed_from_u64(3);
    // Every kind, and bodies that claim absurd lengths and offsets.
    for (kind, len) in (0..=255).flat_map(|kind| [(kind, 0), (kind, 6), (kind, 9)]) {
        let mut bytes = Vec::new();
        let fill = |body: &mut [u8]| body.fill(if len == 6 { 0 } else { 0xff });
        sealer.seal(
            (kind, len),
            packet::OVERHEAD + len,
            &mut rng,
            &mut bytes,
            fill,
        );
        world.arrive(Datagram {
            at: world.now,
            way: Up,
            address: (1, 1),
            bytes,
        });
    }
    world.run(20_000);
    assert!(world.at_bridge.is_empty() && world.board.take_tally().established == 0);
    assert_no_amplification(&world, (1, 1));
}

#[test]
fn raced_copies_neither_capture_nor_disturb_a_session() {
    for options in SHAPES {
        let mut world = World::new(options, 4).settled();
        world.path = Box::new(|sent| vec![delayed(1, &from(ELSEWHERE, &sent)), delayed(20, &sent)]);
        for _ in 0..20 {
            world.up(0, b"up");
            world.down(0, b"down");
            world.run(500);
        }
        assert_eq!((world.at_bridge.len(), world.at_client.len()), (20, 20));
        assert_eq!(
            (
                assert_no_amplification(&world, ELSEWHERE),
                world.client.attempts()
            ),
            (0, 1)
        );
    }
}

#[test]
fn raced_handshake_costs_one_attempt() {
    for options in SHAPES {
        let mut world = World::new(options, 5);
        world.path = Box::new(|sent| {
            let raced = (sent.at < ms(2000)).then(|| delayed(1, &from(ELSEWHERE, &sent)));
            raced.into_iter().chain([delayed(20, &sent)]).collect()
        });
        world.client.wake(Time::ZERO);
        world.run(9000);
        assert!(
            world.client.is_established() && world.client.attempts() == 2,
            "{options}"
        );
        assert_no_amplification(&world, ELSEWHERE);
    }
}

#[test]
fn forgeries_reflections_and_repeats_move_no_write() {
    for options in SHAPES {
        let traces = [false, true].map(|attacked| {
            let mut world = World::new(options, 6);
            let mut rng = Rng::seed_from_u64(6);
            world.path = Box::new(move |sent| {
                let (mut flipped, mut cut, mut reflected) =
                    (sent.clone(), sent.clone(), sent.clone());
                let at = rng.random_range(0..=sent.bytes.len());
                flipped
                    .bytes
                    .iter_mut()
                    .skip(at.saturating_sub(1))
                    .take(1)
                    .for_each(|byte| *byte ^= 1);
                cut.bytes.truncate(at.saturating_sub(1));
                reflected.way = if sent.way == Up { Down } else { Up };
                let noise = [flipped, cut, reflected, delayed(30, &sent)];
                noise
                    .into_iter()
                    .filter(|_| attacked)
                    .chain([delayed(20, &sent)])
                    .collect()
            });
            world = world.settled();
            world.down(0, b"reply");
            world.run(4000);
            assert_eq!(world.at_client.len(), 1);
            (world.trace(Up), world.trace(Down))
        });
        assert!(traces[0] == traces[1], "{options}");
    }
}

#[test]
fn arriving_chaff_and_messages_move_no_write() {
    for options in SHAPES {
        let traces = [false, true].map(|busy| {
            let mut world = World::new(options, 7).settled();
            if !busy {
                world.path = Box::new(|_| Vec::new());
            }
            for _ in 0..30 {
                world.up(0, b"message");
                world.run(100);
            }
            world.trace(Down)
        });
        assert!(traces[0] == traces[1], "{options}");
    }
}

#[test]
fn no_bytes_repeat_when_the_handshake_is_sent_again() {
    for options in SHAPES {
        // The bridge's answers are lost, so both sides go round and round.
        let mut world = World::new(options, 8);
        world.path = Box::new(|sent| Vec::from_iter((sent.way == Up).then(|| delayed(1, &sent))));
        world.client.wake(Time::ZERO);
        world.run(1500);
        let mut seen = HashSet::new();
        assert!(
            world
                .sent
                .iter()
                .flat_map(|sent| sent.bytes.windows(7))
                .all(|run| seen.insert(run))
        );

        // Nor does the key under the mask, which a holder of the cert can take off.
        let knocks = world.sent(Up).filter(|sent| is_knock(&world, sent));
        let keys: Vec<_> = knocks
            .map(|knock| {
                opening::read(&world.identity, knock.bytes.first_chunk().unwrap())
                    .unwrap()
                    .1
            })
            .collect();
        assert!(keys.len() > 3 && keys.iter().collect::<HashSet<_>>().len() == keys.len());
    }
}

#[test]
fn no_bit_of_a_first_datagram_is_biased() {
    let mut ones = [0; 8 * Knock::MIN_LEN];
    let options = ClientOptions::parse(&pairs(&format!(
        "cert={} shape=off",
        World::new("", 9).identity.cert()
    )))
    .unwrap()
    .0;
    for seed in 0..400 {
        let (mut client, mut wire) = (
            Client::new(options.clone(), Rng::seed_from_u64(seed)).unwrap(),
            Vec::new(),
        );
        client.wake(Time::ZERO);
        assert!(client.write(Time::ZERO, || UNIX, &mut wire));
        for (bit, count) in ones.iter_mut().enumerate() {
            *count += i32::from(wire[bit / 8] >> (bit % 8) & 1);
        }
    }
    assert!(ones.iter().all(|count| (count - 200).abs() < 48));
}

#[test]
fn openings_of_stream_and_datagram_are_garbage_to_each_other() {
    let world = World::new("shape=off", 10).settled();
    let identities = [world.identity.clone()];
    let knock = &world.sent[0].bytes;
    assert!(matches!(
        screen(&identities, knock, UNIX),
        Screening::Knock(_)
    ));
    let as_stream = crate::session::screen(&identities, knock, UNIX);
    assert!(matches!(as_stream, crate::session::Screening::Garbage));

    let line = pairs(&format!("cert={} shape=off", world.identity.cert()));
    let options = ClientOptions::parse(&line).unwrap().0;
    let mut wire = Vec::new();
    crate::session::Session::client(&options, UNIX, Rng::seed_from_u64(1)).write(
        Time::ZERO,
        &[],
        &mut wire,
    );
    for len in 0..300 {
        assert!(matches!(
            screen(&identities, &wire[..len], UNIX),
            Screening::Garbage
        ));
    }
}

#[test]
fn old_knock_is_stale_and_another_key_opens_none() {
    let world = World::new("shape=off", 11).settled();
    let (knock, other) = (&world.sent[0].bytes, World::new("", 12).identity);
    assert!(matches!(
        screen(std::slice::from_ref(&other), knock, UNIX),
        Screening::Garbage
    ));
    let both = [other, world.identity.clone()];
    assert!(matches!(
        screen(&both, knock, UNIX + 25 * 3600),
        Screening::Knock(_)
    ));
    assert!(matches!(
        screen(&both, knock, UNIX + 27 * 3600),
        Screening::Stale(_)
    ));
}
