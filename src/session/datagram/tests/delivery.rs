use std::collections::BTreeSet;

use super::super::packet::{self, Opened, Opener, PACKETS_PER_KEY, Sealer};
use super::super::switchboard::MAX_HANDSHAKES;
use super::*;
use crate::fep::Key;

const SMALL: [&str; 5] = [
    "mtu=256",
    "shape=off mtu=256",
    "shape=adaptive mtu=256",
    "shape=constant up-size=135 down-size=64 interval=5ms",
    "shape=constant up-size=150 down-size=1400 down-interval=2ms",
];

#[test]
fn handshake_survives_a_rough_path() {
    for options in SHAPES.iter().chain(&SMALL) {
        for seed in 0..6 {
            let mut world = World::new(options, seed);
            world.path = rough_path(seed);
            world.client.wake(Time::ZERO);
            while world.board.sessions() == 0 {
                world.run(50);
                assert!(world.now < ms(8000), "{options}, seed {seed}");
            }
        }
    }
}

#[test]
fn first_message_waits_for_the_handshake() {
    for options in SHAPES.iter().chain(&SMALL) {
        let mut world = World::new(options, 1);
        world.up(7, b"query");
        world.run(1500);
        world.down(7, b"reply");
        world.run(500);
        for (got, bytes) in [(&world.at_bridge, b"query"), (&world.at_client, b"reply")] {
            assert!(
                got.len() == 1 && got[0].flow == 7 && got[0].bytes == bytes,
                "{options}"
            );
        }
    }
}

#[test]
fn rough_path_never_doubles_or_damages_a_message() {
    for options in SHAPES {
        let mut world = World::new(options, 2).settled();
        world.path = rough_path(2);
        let len = |number: u32| 4 + (number as usize * 37) % 1200;
        for number in 0..400 {
            world.up(number, &numbered(number, len(number)));
            world.down(number, &numbered(number, len(number)));
            world.run(25);
        }
        world.run(1000);
        for got in [&world.at_bridge, &world.at_client] {
            let flows: BTreeSet<_> = got.iter().map(|message| message.flow).collect();
            assert!(
                flows.len() == got.len() && got.len() > 280,
                "{options}: {}",
                got.len()
            );
            assert!(
                got.iter()
                    .all(|got| got.bytes == numbered(got.flow, len(got.flow)))
            );
        }
    }
}

#[test]
fn largest_and_empty_messages_pass_and_larger_ones_are_counted() {
    let mtus = [("mtu=9000", 8959), ("mtu=65507", 65_466)];
    for (options, largest) in SHAPES.into_iter().zip([1403, 1403, 1403, 1359]).chain(mtus) {
        let mut world = World::new(options, 3).settled();
        for len in [0, largest + 1, largest] {
            world.up(1, &vec![1; len]);
            world.down(1, &vec![1; len]);
        }
        world.run(600);
        for got in [&world.at_bridge, &world.at_client] {
            let lens: Vec<_> = got.iter().map(|message| message.bytes.len()).collect();
            assert_eq!(lens, [0, largest], "{options}");
        }
        for drops in [world.client.take_drops(), world.board.take_tally().drops] {
            assert_eq!((drops.too_large, drops.largest), (1, largest));
        }
    }
}

#[test]
fn smaller_mtu_of_either_side_holds_and_blocks_no_queue() {
    for (bridge, client) in [("mtu=600", ""), ("", "mtu=600")] {
        let mut world = World::with(bridge, client, 4);
        world.up(1, &[1; 560]);
        world.up(1, &[1; 559]);
        world.run(2000);
        assert_eq!(world.at_bridge[0].bytes.len(), 559);
        assert_eq!(world.client.take_drops().largest, 559);
        let agreed = |sent: &&Datagram| sent.way == Down || sent.at > ms(200);
        assert!(
            world
                .sent
                .iter()
                .filter(agreed)
                .all(|sent| sent.bytes.len() <= 600)
        );
    }
}

#[test]
fn overload_is_dropped_and_waits_about_a_second() {
    let mut world = World::new(SHAPES[3], 5).settled();
    for number in 0..3000 {
        world.up(number, &[0; 1300]);
        world.run(1);
    }
    world.run(3000);
    let waited = |got: &Message| got.at - ms(2500 + u64::from(got.flow));
    assert!(world.at_bridge.iter().map(waited).max() < Some(ms(1200)));
    assert_eq!(
        world.client.take_drops().backed_up,
        3000 - world.at_bridge.len() as u64
    );
}

#[test]
fn client_recovers_within_ten_seconds_of_a_restart_or_a_move() {
    for (options, seed) in SHAPES
        .into_iter()
        .flat_map(|shape| [(shape, 6), (shape, 7)])
    {
        for restart in [true, false] {
            let mut world = World::new(options, seed).settled();
            let tunnel = world.tunnel;
            match restart {
                true => world.restart_bridge(),
                false => world.host = 2,
            }
            // With a silent application, so that a flow that only receives comes back too.
            world.run(7500);
            world.down(1, b"down");
            world.up(1, b"up");
            world.run(1500);
            assert_eq!(
                (world.at_bridge.len(), world.at_client.len()),
                (1, 1),
                "{options}"
            );
            assert!(world.tunnel == tunnel && world.board.sessions() == 1);
        }
    }
}

#[test]
fn one_way_flow_keeps_its_one_session() {
    for options in SHAPES.into_iter().chain(["shape=constant interval=10s"]) {
        for way in [Up, Down] {
            let mut world = World::new(options, 8);
            world.up(0, b"hello");
            world.run(60_000);
            for _ in 0..40 {
                match way {
                    Up => world.up(0, b"one way"),
                    Down => world.down(0, b"one way"),
                }
                world.run(10_000);
            }
            assert_eq!(world.client.attempts(), 1, "{options}");
            assert!(
                world.at_bridge.len() + world.at_client.len() >= 40,
                "{options}"
            );
        }
    }
}

#[test]
fn idle_session_ends_on_both_sides_and_a_message_starts_another() {
    for options in SHAPES {
        let mut world = World::with(options, &format!("{options} idle-timeout=10s"), 9).settled();
        world.run(28_000);
        assert_eq!(
            (world.client.deadline(), world.board.deadline()),
            (None, None)
        );
        assert_eq!(world.board.sessions(), 0);
        world.up(0, b"again");
        world.run(1000);
        assert_eq!(world.at_bridge.len(), 1);
    }
}

#[test]
fn client_gives_up_on_a_dead_bridge_and_sends_nothing_stale_later() {
    let mut world = World::new("shape=off", 10);
    let path = std::mem::replace(&mut world.path, Box::new(|_| Vec::new()));
    world.up(0, b"stale");
    world.run(85_000);
    assert_eq!(world.client.take_error(), Some(SessionError::NoAnswer));
    assert_eq!(world.client.deadline(), None);
    world.path = path;
    world.up(0, b"fresh");
    world.run(1000);
    assert!(world.at_bridge.len() == 1 && world.at_bridge[0].bytes == b"fresh");
}

#[test]
fn refusal_reaches_the_client_and_is_not_retried_at_once() {
    let refused = SessionError::ShapeRefused { max_rate: 1000 };
    for (bridge, client, error) in [
        ("max-rate=1000", "shape=adaptive", refused),
        ("mtu=500", "shape=constant", SessionError::OptionsRefused),
        (
            "shape=constant",
            "max-rate=1000",
            SessionError::ShapeImposed,
        ),
    ] {
        let mut world = World::with(bridge, client, 11);
        for _ in 0..25 {
            world.up(0, b"hello");
            world.run(100);
        }
        assert_eq!(
            (world.client.take_error(), world.client.attempts()),
            (Some(error), 1)
        );
        assert!(world.at_bridge.is_empty());
    }
}

#[test]
fn handshakes_and_sessions_are_capped() {
    let mut world = World::new("shape=off", 12).settled();
    let cert = world.identity.cert().clone();
    let knock = |n: usize| {
        let ck1 = Key::from_bytes([n as u8; 32]);
        let ticket = crate::handshake::Ticket::new(&ck1, UNIX, UNIX).unwrap();
        Knock {
            ticket,
            ck1,
            cert: cert.clone(),
            size: 200,
        }
    };
    for n in 0..1000 {
        world.board.admit(world.now, (9, n as u64), knock(n));
    }
    let tally = world.board.take_tally();
    assert_eq!(
        (tally.unfinished, world.board.sessions()),
        (1000 - MAX_HANDSHAKES as u64, 1)
    );

    world.restart_bridge();
    world.board.max_sessions = 5;
    let options = ClientOptions::new(world.identity.cert().clone());
    for host in 10..17 {
        world.client = Client::new(options.clone(), Rng::seed_from_u64(host.into())).unwrap();
        world.host = host;
        world.up(0, b"hello");
        world.run(300);
    }
    assert_eq!(
        (world.board.sessions(), world.board.take_tally().turned_away),
        (5, 2)
    );
}

/// A bridge on which each host is a source.
fn shared(options: &str) -> World {
    let mut world = World::with(options, "", 1);
    let budget = crate::session::budget::Budget::new(&world.options);
    world
        .board
        .share(budget, |(host, _)| [192, 0, 2, host].into());
    world
}

/// Starts another client on `host`, from a port of its own, and returns whether it got in.
fn joins(world: &mut World, host: u8, port: u64, options: &str) -> bool {
    let line = pairs(&format!("cert={} {options}", world.identity.cert()));
    let options = ClientOptions::parse(&line).unwrap().0;
    world.client = Client::new(options, Rng::seed_from_u64(port)).unwrap();
    (world.host, world.first_port) = (host, 100 * port);
    world.up(0, b"hello");
    world.run(600);
    world.client.is_established()
}

#[test]
fn one_host_may_fill_the_bridge_but_gives_way_to_another() {
    let mut world = shared("");
    world.board.max_sessions = 4;
    let hosts = [1, 1, 1, 1, 1, 2, 1, 2, 2];
    let joined: Vec<_> = (1..)
        .zip(hosts)
        .map(|(port, host)| u8::from(joins(&mut world, host, port, "")))
        .collect();
    assert_eq!(joined, [1, 1, 1, 1, 0, 1, 0, 1, 0]);
    let tally = world.board.take_tally();
    assert_eq!(
        (world.board.sessions(), tally.displaced, tally.turned_away),
        (4, 2, 3)
    );
}

#[test]
fn shape_beyond_the_budget_is_refused_until_a_session_ends() {
    let (mut world, shape) = (shared("max-padding=150k"), "shape=constant");
    assert!(joins(&mut world, 1, 1, shape));
    assert!(!joins(&mut world, 1, 2, shape));
    assert!(joins(&mut world, 2, 3, shape));
    world.run(40_000);
    assert!(world.board.take_tally().over_budget > 0);
    assert!(joins(&mut world, 1, 4, shape));
}

#[test]
fn keys_change_through_loss_and_reordering() {
    let (chain, mut rng) = (Key::from_bytes([1; 32]), Rng::seed_from_u64(13));
    let mut sealer = Sealer::new(&chain, Up);
    let mut seal = |index| {
        sealer.index = index;
        [(); 4].map(|()| {
            let mut wire = Vec::new();
            sealer.seal((packet::CHAFF, 0), 50, &mut rng, &mut wire, |_| {});
            wire
        })
    };
    let opens = |opener: &mut Opener, datagram: &[u8]| {
        matches!(
            opener.open(datagram, &mut Vec::new()),
            Opened::Packet { .. }
        )
    };
    let (mut opener, mut earlier) = (Opener::new(&chain, Up), Vec::new());
    for generation in 0..5 {
        // Two packets before the change of key, and two after it.
        let [a, b, c, d] = seal(PACKETS_PER_KEY - 2);
        assert_eq!(opens(&mut Opener::new(&chain, Up), &d), generation == 0);
        assert!([&d, &a, &c, &b].iter().all(|new| opens(&mut opener, new)));
        earlier.extend([a, b, c, d]);
        assert!(!earlier.iter().any(|again| opens(&mut opener, again)));
    }
}
