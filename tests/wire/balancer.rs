//! The PROXY header, by hand and from a real HAProxy.

use std::io::{Read, Write};
use std::net::{Shutdown, TcpStream};

use crate::commands::{Server, server_command};
use crate::peers::{Greeted, connect, connect_from, greeter, is_held, payload};
use crate::prober::{first_flight, probe};
use crate::process::{pause, under, until};
use crate::relay::Tap;
use crate::rig::cluster::{Haproxy, Redis};
use crate::store::homes;

const HEADER: &[u8] = b"PROXY TCP4 192.0.2.7 192.0.2.1 50000 443\r\n";
const LOCAL: &[u8] = b"\r\n\r\n\0\r\nQUIT\n\x20\0\0\0";

fn behind(options: &[&str]) -> Server {
    Server::custom(greeter(), |mut command| {
        Server::metered(command.arg("proxy-protocol=on").args(options))
    })
}

#[track_caller]
fn assert_silent(probes: impl IntoIterator<Item = TcpStream>) {
    let probes: Vec<_> = probes.into_iter().collect();
    pause();
    for mut probe in probes {
        assert!(is_held(&probe));
        probe.shutdown(Shutdown::Write).unwrap();
        assert_eq!(probe.read(&mut [0]).unwrap(), 0);
    }
}

#[test]
fn header_may_come_with_the_hello_or_byte_by_byte() {
    let bridge = behind(&[]);
    for header in [HEADER, LOCAL, b"PROXY UNKNOWN\r\n"] {
        let mut whole = probe(&bridge, &[header, &first_flight(&bridge)].concat());
        assert_eq!(whole.read(&mut [0]).unwrap(), 1);

        let mut slow = connect(bridge.address());
        slow.set_nodelay(true).unwrap();
        for byte in header {
            slow.write_all(&[*byte]).unwrap();
            std::thread::sleep(std::time::Duration::from_millis(5));
        }
        slow.write_all(&first_flight(&bridge)).unwrap();
        assert_eq!(slow.read(&mut [0]).unwrap(), 1);
    }
}

#[test]
fn bad_or_missing_header_gets_silence() {
    let mut bridge = behind(&[]);
    let flight = first_flight(&bridge);
    let too_long = [&LOCAL[..14], &[255, 255], &[0; 65_535]].concat();
    let endless = [&b"PROXY "[..], &[b'x'; 100_000]].concat();
    let bad = [&b""[..], b"PROXY TCP4 1 2 3 4\r\n", &too_long, &endless];
    let probes = bad.map(|header| probe(&bridge, &[header, &flight].concat()));
    bridge.reaches("handshakes_total{outcome=\"bad_header\"}", |n| n == 4);
    bridge.process.wait_for("send-proxy-v2");
    assert_silent(probes);
    let twice = probe(&bridge, &[HEADER, HEADER, &flight].concat());
    assert_silent([twice, probe(&bridge, &HEADER[..20]), probe(&bridge, LOCAL)]);
}

#[test]
fn header_from_an_unlisted_address_is_garbage() {
    let bridge = behind(&["proxy-from=127.0.0.2/31"]);
    let headed = [HEADER, &first_flight(&bridge)].concat();
    let unlisted = probe(&bridge, &headed);
    bridge.reaches("handshakes_total{outcome=\"garbage\"}", |n| n == 1);
    assert_silent([unlisted]);

    let mut listed = connect_from(3, bridge.address()).unwrap();
    listed.write_all(&headed).unwrap();
    assert_eq!(listed.read(&mut [0]).unwrap(), 1);
    let direct = bridge.client();
    Greeted::at(direct.address).finish(100);
}

#[test]
fn boundary_counts_from_the_first_byte_of_the_client() {
    let bridge = behind(&["close=boundary", "close-every=3000"]);
    let mut probe = probe(&bridge, &[HEADER, &payload(2999)].concat());
    pause();
    assert!(is_held(&probe));
    probe.write_all(b"x").unwrap();
    assert_eq!(probe.read(&mut [0]).unwrap(), 0);
}

#[test]
fn flood_through_a_balancer_evicts_only_its_own_source() {
    let bridge = Server::custom(greeter(), |mut command| {
        let command = command.arg("proxy-protocol=on");
        Server::metered(&mut under("prlimit --nofile=100", command))
    });
    let garbage = |header: &[u8]| probe(&bridge, &[header, &payload(100)].concat());
    let oldest = garbage(b"PROXY TCP6 2001:db8::7 ::1 50000 443\r\n");
    bridge.reaches("handshakes_total{outcome=\"garbage\"}", |n| n == 1);
    let flood: Vec<_> = (0..100).map(|_| garbage(HEADER)).collect();
    until("the flood loses some", || !flood.iter().all(is_held));
    assert_silent([oldest]);
}

struct Cluster {
    bridges: [Server; 2],
    haproxy: Haproxy,
    redis: Redis,
    _homes: [tempfile::TempDir; 2],
}

impl Cluster {
    fn start(send: &str) -> Self {
        let (haproxy, redis, homes) = (Haproxy::start(send), Redis::start(), homes());
        let bridges = [0, 1].map(|n| {
            let [listen, metrics] = haproxy.machines[n];
            let mut command = server_command(&listen.to_string(), greeter(), homes[n].path());
            command.args([
                &redis.option(),
                "proxy-protocol=on",
                "-v",
                "--unsafe-logging",
            ]);
            Server::metered_at(&mut command, metrics)
        });
        haproxy.finds([true, true]);
        Self {
            bridges,
            haproxy,
            redis,
            _homes: homes,
        }
    }

    fn probe(&self, bytes: &[u8]) -> TcpStream {
        let mut probe = connect(self.haproxy.address);
        probe.write_all(bytes).unwrap();
        probe
    }

    /// Sends all newcomers to one machine, by draining the other.
    fn send_to(&self, machine: usize) {
        let names = ["one", "two"];
        for (name, state) in [(names[machine], "ready"), (names[1 - machine], "drain")] {
            let reply = (self.haproxy).ask(&format!("set server bridges/{name} state {state}"));
            assert_eq!(reply.trim(), "");
        }
    }
}

#[test]
fn behind_haproxy_bridges_see_the_client_and_both_ignore_its_replay() {
    for send in ["send-proxy-v2", "send-proxy"] {
        let mut cluster = Cluster::start(send);
        cluster.send_to(0);
        let tap = Tap::from_host(77, cluster.haproxy.address);
        let client = cluster.bridges[0].client_via(tap.address);
        Greeted::at(client.address).finish(1_000_000);
        (cluster.bridges[0].process).wait_for("a session from 127.0.0.77:");

        let recording = tap.reads()[0].concat();
        for machine in [0, 1] {
            cluster.send_to(machine);
            let probes = [&recording[..], &payload(5000), b""].map(|bytes| cluster.probe(bytes));
            cluster.bridges[machine].reaches("handshakes_total{outcome=\"replay\"}", |n| n > 0);
            assert_silent(probes);
        }
        assert!(!cluster.haproxy.process.output().contains("timeouts"));
    }
}

#[test]
fn killing_one_bridge_loses_only_its_own_sessions() {
    let mut cluster = Cluster::start("send-proxy-v2");
    let client = cluster.bridges[0].client_via(cluster.haproxy.address);
    cluster.send_to(0);
    let spared = Greeted::at(client.address);
    cluster.send_to(1);
    let mut lost = connect(client.address);
    lost.read_exact(&mut [0]).unwrap();
    cluster.haproxy.ask("set server bridges/one state ready");

    cluster.bridges[1].process.kill();
    crate::peers::assert_reset(lost);
    // No check need have noticed yet.
    for _ in 0..4 {
        Greeted::at(client.address).finish(100);
    }
    spared.finish(100_000);
    cluster.haproxy.finds([true, false]);
}

#[test]
fn without_redis_haproxy_still_keeps_silence_and_service_returns_by_itself() {
    let mut cluster = Cluster::start("send-proxy-v2");
    let client = cluster.bridges[0].client_via(cluster.haproxy.address);
    let session = Greeted::at(client.address);
    cluster.redis.process.kill();
    cluster.haproxy.finds([false, false]);
    let flight = first_flight(&cluster.bridges[0]);
    assert_silent([&flight[..], &payload(5000), b""].map(|bytes| cluster.probe(bytes)));
    session.finish(100_000);

    cluster.redis.restart();
    cluster.haproxy.finds([true, true]);
    Greeted::at(client.address).finish(100);
}
