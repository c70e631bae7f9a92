//! Bridges on one key that share a real Redis.

use std::fs;
use std::io::{Read, Write};
use std::net::{Shutdown, SocketAddr, TcpStream};
use std::path::Path;

use tempfile::TempDir;

use crate::commands::{Client, Server, check, fails, server_command};
use crate::peers::{Greeted, connect, greeter, is_held, payload};
use crate::prober::{first_flight, probe};
use crate::process::{pause, prints, under, until};
use crate::rig::cluster::{PASSWORD, Redis};
use crate::rig::datagrams;

const REPLAYS: &str = "handshakes_total{outcome=\"replay\"}";
const UNRECORDED: &str = "handshakes_total{outcome=\"unrecorded\"}";

/// Two state directories with one key.
pub fn homes() -> [TempDir; 2] {
    let homes = [(); 2].map(|()| TempDir::new().unwrap());
    drop(Server::at(homes[0].path(), greeter()));
    let [from, to] = homes.each_ref().map(|home| home.path().join("schlep_keys"));
    fs::copy(from, to).unwrap();
    homes
}

fn bridge(home: &Path, forward: SocketAddr, options: &[&str]) -> Server {
    Server::metered(server_command("127.0.0.1:0", forward, home).args(options))
}

fn pair(redis: &Redis, forward: SocketAddr, flag: &str) -> ([Server; 2], [TempDir; 2]) {
    let homes = homes();
    let start = |home: &TempDir| bridge(home.path(), forward, &[&redis.option(), flag]);
    let bridges = homes.each_ref().map(start);
    bridges.iter().for_each(|bridge| bridge.becomes("200"));
    (bridges, homes)
}

#[track_caller]
fn assert_answers(bridge: &Server, flight: &[u8]) {
    assert_eq!(probe(bridge, flight).read(&mut [0]).unwrap(), 1);
}

/// Requires silence, and that the bridge counted it under `outcome`.
#[track_caller]
fn assert_ignores(bridge: &Server, flight: &[u8], outcome: &str) {
    let (before, probe) = (bridge.metric(outcome), probe(bridge, flight));
    until("it is judged", || {
        bridge.metric(outcome) > before || !is_held(&probe)
    });
    pause();
    assert!(is_held(&probe));
}

#[test]
fn opening_is_answered_once_even_if_it_reaches_both_at_the_same_instant() {
    let redis = Redis::start();
    let (bridges, _homes) = pair(&redis, greeter(), "-v");
    let flight = first_flight(&bridges[0]);
    assert_answers(&bridges[0], &flight);
    for bridge in &bridges {
        assert_ignores(bridge, &flight, REPLAYS);
    }

    let race = |_| {
        let flight = first_flight(&bridges[0]);
        let probes = bridges.each_ref().map(|bridge| connect(bridge.address()));
        for mut probe in &probes {
            probe.write_all(&flight).unwrap();
        }
        until("one answers", || !probes.iter().all(is_held));
        probes
    };
    let races: Vec<_> = (0..20).map(race).collect();
    pause();
    assert!(races.iter().all(|probes| probes.iter().any(is_held)));
}

#[test]
fn redis_hears_of_no_garbage_and_keeps_an_opening_for_over_two_days() {
    let redis = Redis::start();
    let server = Server::custom(greeter(), |mut c| Server::metered(c.arg(redis.option())));
    let mut altered = first_flight(&server);
    altered[40] ^= 1;
    for garbage in [&altered, &payload(3000)] {
        assert_ignores(&server, garbage, "handshakes_total{outcome=\"garbage\"}");
    }
    assert!(redis.openings().is_empty());
    assert!(check(&[&server.line]).status.success());
    let [key] = &redis.openings()[..] else {
        panic!("not one key");
    };
    let hours = redis.ask(&format!("TTL {key}"))[0][1..].parse::<u64>();
    assert!((49..=51).contains(&(hours.unwrap() / 3600)));
}

#[test]
fn knock_is_answered_by_one_udp_bridge() {
    let redis = Redis::start();
    let (bridges, _homes) = pair(&redis, datagrams::echo(), "--udp");
    let nat = crate::rig::nat::Nat::start(bridges[0].address(), false);
    let client = Client::new(&["--udp", &bridges[0].line_to(nat.address)]);
    datagrams::exchange(&datagrams::sender(client.address), b"hello");
    let recording = nat.state().up.clone();
    for bridge in &bridges {
        let (prober, before) = (datagrams::sender(bridge.address()), bridge.metric(REPLAYS));
        until("the replay is noticed", || {
            for datagram in &recording {
                prober.send(datagram).unwrap();
            }
            assert_eq!(datagrams::receive(&prober), None);
            bridge.metric(REPLAYS) > before
        });
    }
    let client = Client::new(&["--udp", &bridges[1].line]);
    datagrams::exchange(&datagrams::sender(client.address), b"hello");
}

#[test]
fn outage_spares_sessions_and_an_empty_redis_reopens_nothing() {
    let mut redis = Redis::start();
    let (mut bridges, _homes) = pair(&redis, greeter(), "-v");
    let client = bridges[0].client();
    let session = Greeted::at(client.address);
    let [before, during, after] = [(); 3].map(|()| first_flight(&bridges[0]));
    assert_answers(&bridges[0], &before);

    redis.process.kill();
    bridges.iter().for_each(|bridge| bridge.becomes("503"));
    assert_ignores(&bridges[0], &during, UNRECORDED);
    session.finish(100_000);

    redis.restart();
    bridges.iter().for_each(|bridge| bridge.becomes("200"));
    until("Redis is refilled", || redis.openings().len() >= 3);
    for bridge in &bridges {
        assert_ignores(bridge, &before, REPLAYS);
        assert_ignores(bridge, &during, REPLAYS);
    }
    assert_answers(&bridges[1], &after);

    // Neither of these breaks a connection.
    let mut known = redis.openings();
    redis.ask("FLUSHALL");
    bridges[1].process.wait_for("it has lost its keys");
    until("Redis is refilled", || {
        redis.openings().len() >= known.len()
    });
    bridges[1].becomes("200");
    known.insert(0, "DEL".into());
    redis.ask(&known.join(" "));
    assert_ignores(&bridges[1], &after, REPLAYS);
}

#[test]
fn hanging_redis_holds_up_no_probe_session_or_stop() {
    let redis = Redis::start();
    let ([mut server, _], _homes) = pair(&redis, greeter(), "-v");
    let client = server.client();
    let session = Greeted::at(client.address);
    // Each round must fit in the bridge's patience with Redis, which a busy machine can spoil.
    until("all is done while an opening still waits", || {
        redis.process.signal("CONT");
        server.becomes("200");
        let (flight, given_up) = (first_flight(&server), server.metric(UNRECORDED));
        let garbage = server.metric("handshakes_total{outcome=\"garbage\"}");
        redis.process.signal("STOP");
        let mut waiting = probe(&server, &flight);
        pause();
        let _probe = probe(&server, &payload(200));
        server.reaches("handshakes_total{outcome=\"garbage\"}", |n| n > garbage);
        waiting.write_all(&payload(100_000)).unwrap();
        waiting.shutdown(Shutdown::Write).unwrap();
        assert_eq!(waiting.read(&mut [0]).unwrap(), 0);
        server.metric(UNRECORDED) == given_up
    });
    session.finish(100_000);
    server.becomes("503");
    let _waiting: TcpStream = probe(&server, &first_flight(&server));
    server.process.signal("TERM");
    assert!(server.process.wait_for_exit().success());
}

#[test]
fn refusals_are_explained_without_the_password() {
    let (redis, home) = (Redis::start(), TempDir::new().unwrap());
    let (file, option) = (redis.url_file(), redis.option());
    let url = fs::read_to_string(&file).unwrap();
    let command = || {
        let mut command = server_command("127.0.0.1:0", greeter(), home.path());
        command.args([&option, "-v", "--unsafe-logging"]);
        command
    };
    for (url, cause) in [
        (url.replace("@ss", "@ss2"), "refused the user name or the"),
        (url.replace(PASSWORD, ""), "it wants a password"),
        (url.replace("/3", "/99"), "no such database"),
    ] {
        fs::write(&file, url).unwrap();
        let mut server = Server::metered(&mut command());
        server.process.wait_for(cause);
        assert_ignores(&server, &first_flight(&server), UNRECORDED);
        assert!(!(server.process.output() + &server.health()).contains("s3cret"));
    }
    for (text, cause) in [
        (url.replace("redis:", "rediss:"), "no TLS"),
        (url.replace("/3", "/x"), "write one URL"),
        (url.repeat(1000), "longer than 8 KiB"),
    ] {
        fs::write(&file, text).unwrap();
        let error = String::from_utf8(command().output().unwrap().stderr).unwrap();
        assert!(
            error.contains(cause) && !error.contains("s3cret"),
            "{error}"
        );
    }
    fs::remove_file(&file).unwrap();
    fails(&mut command(), &["replay-store file", "check the path"]);

    let notepad = format!("\u{feff}# Redis\r\n{}\r\n", url.trim());
    let notepad: Vec<_> = notepad.encode_utf16().flat_map(u16::to_le_bytes).collect();
    fs::write(&file, notepad).unwrap();
    let mut server = Server::metered(&mut command());
    server.becomes("200");
    redis.ask("CONFIG SET maxmemory 1");
    server.process.wait_for("it is full");
    server.becomes("503");
    redis.ask("CONFIG SET maxmemory 0");
    server.becomes("200");
}

#[test]
fn unwritable_log_fails_the_health_check_and_is_made_good_without_a_client() {
    let (redis, [home, _]) = (Redis::start(), homes());
    let mut command = server_command("127.0.0.1:0", greeter(), home.path());
    // The log's writes fail instead of killing the process.
    let mut command = under("env --ignore-signal=XFSZ", command.arg(redis.option()));
    let server = Server::metered(&mut command);
    let limit = |size: &str| {
        let (pid, size) = (server.process.child.id(), format!("--fsize={size}:"));
        prints(std::process::Command::new("prlimit").args([size, format!("--pid={pid}")]));
    };
    server.becomes("200");
    let flight = first_flight(&server);
    limit("20");
    assert_ignores(&server, &flight, UNRECORDED);
    assert!(server.health().contains("the replay log cannot be written"));
    until("the others know of it", || redis.openings().len() == 1);
    limit("unlimited");
    server.becomes("200");

    drop(server);
    assert_ignores(&bridge(home.path(), greeter(), &[]), &flight, REPLAYS);
}
