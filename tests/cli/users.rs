//! `schlep users`, on bridges that keep running.

use std::fs;
use std::io::{Read, Write};
use std::net::SocketAddr;
use std::process::Command;
use std::time::{Duration, Instant};

use base64::prelude::{BASE64_URL_SAFE_NO_PAD as BASE64, Engine};
use serde_json::{Value, json};
use sha2::{Digest, Sha256};
use tempfile::TempDir;

use crate::commands::{Client, Server, check, fails, schlep, server_command, text};
use crate::datagrams::{echo, exchange, sender};
use crate::peers::{Greeted, assert_reset, connect, greeter, is_held, payload};
use crate::process::{pause, prints, until};
use crate::relay::Tap;

/// A state directory.
struct Home(TempDir);

impl Home {
    fn new() -> Self {
        Self(TempDir::new().unwrap())
    }

    fn serve(&self, forward: SocketAddr, flags: &[&str]) -> Server {
        Server::metered(server_command("127.0.0.1:0", forward, self.0.path()).args(flags))
    }

    fn command(&self, args: &[&str]) -> Command {
        schlep(&[&["users", "--state", text(self.0.path())], args].concat())
    }

    #[track_caller]
    fn users(&self, args: &[&str]) -> String {
        prints(&mut self.command(args)).trim_end().to_owned()
    }

    fn list(&self) -> Vec<Value> {
        serde_json::from_str(&self.users(&["list", "--json"])).unwrap()
    }
}

fn works(args: &[&str]) -> bool {
    check(args).status.success()
}

/// `line` with a valid checksum around the bytes of its cert after `alter`.
fn altered(line: &str, alter: impl Fn(&mut Vec<u8>)) -> String {
    let (start, cert) = line.split_once("cert=").unwrap();
    let mut bytes = BASE64.decode(cert).unwrap();
    bytes.truncate(bytes.len() - 4);
    alter(&mut bytes);
    bytes.extend(&Sha256::digest(&bytes)[..4].to_vec());
    format!("{start}cert={}", BASE64.encode(bytes))
}

/// A withdrawn line, and what its holder could make of it.
fn forgeries(line: &str, server: &Server) -> [String; 4] {
    let shared = BASE64.decode(server.cert()).unwrap();
    [
        line.to_owned(),
        altered(line, |cert| *cert = [&[1], &cert[1..65]].concat()),
        altered(line, |cert| cert[65..].fill(0)),
        altered(line, |cert| cert[1..33].copy_from_slice(&shared[1..33])),
    ]
}

const GARBAGE: &str = "handshakes_total{outcome=\"garbage\"}";

#[test]
#[cfg_attr(windows, ignore = "Wine 8 spins on this test's own sockets")]
fn removed_user_loses_their_sessions_and_is_then_taken_for_garbage() {
    let home = Home::new();
    let server = home.serve(greeter(), &[]);
    let [alice, bob] = ["Alice", "Bob"].map(|name| home.users(&["add", name]));
    assert_eq!(home.users(&["line", "Alice"]), alice);
    let lines = [
        &[&*alice][..],
        &[&alice, "mux=on"],
        &[&bob],
        &[&server.line],
    ];
    let clients = lines.map(Client::new);
    let mut cut = [0, 1].map(|n| connect(clients[n].address));
    for stream in &mut cut {
        stream.read_exact(&mut [0]).unwrap();
    }
    let kept = [2, 3].map(|n| Greeted::at(clients[n].address));

    home.users(&["remove", "Alice"]);
    cut.into_iter().for_each(assert_reset);
    let log = || fs::read(home.0.path().join("schlep_replay")).unwrap();
    let (tap, logged) = (Tap::before(server.address()), log());
    let probes = forgeries(&alice, &server).map(|line| {
        let line = line.replace(&server.address().to_string(), &tap.address.to_string());
        let client = Client::new(&[&line, "handshake-timeout=1h"]);
        (connect(client.address), client)
    });
    server.reaches(GARBAGE, |count| count == 4);
    pause();
    assert!(probes.iter().all(|(stream, _)| is_held(stream)));
    assert_eq!(server.metric("held_probes"), 4);
    assert!(tap.reads()[1].is_empty() && log() == logged);

    kept.into_iter().for_each(|live| live.finish(10_000));
    assert!(works(&[&bob]) && works(&[&server.line]));
    assert_ne!(home.users(&["add", "Alice"]), alice);
    assert!(!server.process.output().contains("Alice"));
}

#[test]
fn udp_user_is_counted_and_removed_in_the_same_way() {
    let home = Home::new();
    let server = home.serve(echo(), &["--udp"]);
    let [alice, bob] = ["Alice", "Bob"].map(|name| home.users(&["add", name]));
    // The smallest datagram that holds a knock holds a user's too.
    let small = ["--udp", &bob, "shape=constant", "up-size=135"];
    let clients = [&["--udp", &alice][..], &small].map(Client::new);
    let sockets = clients.each_ref().map(|client| sender(client.address));
    exchange(&sockets[0], &payload(1000));
    exchange(&sockets[1], b"small");
    until("the totals are stored", || {
        home.list()[0]["bytes_down"].as_u64() >= Some(1002)
    });

    home.users(&["remove", "Alice"]);
    server.reaches("sessions", |count| count == 1);
    for line in forgeries(&alice, &server) {
        let silent = check(&["--udp", "--timeout", "1s", &line]);
        assert_eq!(silent.status.code(), Some(6), "{silent:?}");
    }
    assert_eq!(server.metric("handshakes_total{outcome=\"refused\"}"), 0);
    exchange(&sockets[1], b"still here");
    assert!(works(&["--udp", &server.line]));
}

#[test]
fn expiry_ends_sessions_and_a_renewal_revives_the_same_line_but_no_recording() {
    let home = Home::new();
    let server = home.serve(greeter(), &[]);
    let line = home.users(&["add", "guest", "--expires", "30d"]);
    let client = Client::new(&[&line]);
    let _live = Greeted::at(client.address);
    home.users(&["set", "guest", "--expires", "2s"]);
    server.reaches("sessions", |count| count == 0);
    let tap = Tap::before(server.address());
    let tapped = line.replace(&server.address().to_string(), &tap.address.to_string());
    assert_eq!(check(&[&tapped, "--timeout", "1s"]).status.code(), Some(6));
    server.reaches("handshakes_total{outcome=\"stale\"}", |count| count == 1);
    assert_eq!(home.list()[0]["expired"], true);

    home.users(&["set", "guest", "--expires", "2099-12-31"]);
    Greeted::at(client.address).finish(1000);
    assert_eq!(home.list()[0]["expires"], "2099-12-31T23:59:59Z");
    let mut replay = connect(server.address());
    replay.write_all(&tap.reads()[0].concat()).unwrap();
    server.reaches("handshakes_total{outcome=\"replay\"}", |count| count == 1);
    assert!(is_held(&replay));
}

/// Only lower bounds on time, which no load can break.
#[test]
fn rate_holds_in_both_directions_over_tcp_and_udp() {
    let home = Home::new();
    let _server = home.serve(greeter(), &[]);
    let client = Client::new(&[&home.users(&["add", "slow", "--rate", "800kbit"])]);
    let (live, start) = (Greeted::at(client.address), Instant::now());
    live.finish(300_000);
    assert!(start.elapsed() > Duration::from_millis(4500));

    let server = home.serve(echo(), &["--udp"]);
    let address = server.address().to_string();
    let line = home.users(&["line", "slow", "--public-address", &address]);
    let client = Client::new(&["--udp", &line]);
    let (socket, start) = (sender(client.address), Instant::now());
    until("much has been offered", || {
        (0..50).for_each(|_| drop(socket.send(&[0; 1000])));
        server.metric("padding_bytes_total{direction=\"received\"}") > 2_000_000
    });
    let counts = ["sent", "received"]
        .map(|way| server.metric(&format!("payload_bytes_total{{direction=\"{way}\"}}")));
    let most = 105_000.0 * (start.elapsed().as_secs_f64() + 1.0);
    assert!(
        counts
            .iter()
            .all(|count| (1.0..most).contains(&(*count as f64)))
    );
}

#[test]
fn totals_survive_a_stop_and_a_kill() {
    let home = Home::new();
    let mut server = home.serve(greeter(), &[]);
    home.users(&["add", "a"]);
    let carry = || {
        let client = Client::new(&[&home.users(&["line", "a"])]);
        Greeted::at(client.address).finish(5000);
    };
    carry();
    until("the totals are stored", || {
        home.list()[0]["bytes"] == 10_029
    });
    server.process.kill();

    server = home.serve(greeter(), &[]);
    carry();
    let received = "user_bytes_total{user=\"a\",direction=\"received\"}";
    assert_eq!(server.metric(received), 10_000);
    #[cfg(unix)]
    {
        server.process.signal("TERM");
        server.process.wait_for_exit();
        let expected = json!({"name": "a", "expires": null, "expired": false, "rate": null,
            "bytes": 20_058, "bytes_up": 10_000, "bytes_down": 10_058});
        assert_eq!(home.list(), [expected]);
    }
}

#[test]
fn any_name_stays_text_in_tables_logs_json_and_metrics() {
    let home = Home::new();
    let server = home.serve(greeter(), &[]);
    let hostile = "a\"} 1\nschlep_x{b=\"\\\u{1b}[2J\u{202e}";
    let long = "😀".repeat(64);
    let names = [hostile, &long, "../x", "-n", " # ", "می‌خواهم", "Ａ", "A"];
    for name in names {
        let output = home.command(&["add", "--", name]).output().unwrap();
        let log = String::from_utf8(output.stderr).unwrap();
        assert!(log.starts_with("info: added ") && !log.trim_end().contains(char::is_control));
    }
    let listed: Vec<_> = home.list().iter().map(|row| row["name"].clone()).collect();
    assert_eq!(listed, names);
    let table = home.users(&["list"]);
    assert_eq!(table.lines().count(), 1 + names.len());
    assert!(table.contains(names[5]) && !table.contains(['\u{1b}', '\u{202e}']));

    let client = Client::new(&[&home.users(&["line", hostile])]);
    Greeted::at(client.address).finish(10);
    let label = "a\\\"} 1\\nschlep_x{b=\\\"\\\\\u{1b}[2J\u{202e}";
    let name = format!("user_bytes_total{{user=\"{label}\",direction=\"received\"}}");
    assert_eq!(server.metric(&name), 10);
    for name in names {
        home.users(&["remove", "--", name]);
    }
    assert!(home.list().is_empty());
}

#[test]
fn mistakes_are_named_and_change_nothing() {
    let home = Home::new();
    for args in [&["add", "a"][..], &["list"], &["remove", "a"]] {
        fails(&mut home.command(args), &["pt_state", "start the bridge"]);
    }
    assert_eq!(fs::read_dir(home.0.path()).unwrap().count(), 0);
    drop(home.serve(greeter(), &[]));
    home.users(&["add", "a"]);
    let path = home.0.path().join("schlep_users");
    let before = fs::read_to_string(&path).unwrap();
    for (args, message) in [
        (&["add", "a"][..], "already a user"),
        (&["add", ""], "1 to 64"),
        (&["add", &"é".repeat(65)], "has 65"),
        (&["add", "b", "--expires", "30"], "with its unit"),
        (&["add", "b", "--expires", "3M"], "months"),
        (&["add", "b", "--expires", "2001-01-01"], "from now"),
        (&["add", "b", "--rate", "0"], "from 1k"),
        (&["set", "a"], "--expires or --rate"),
        (&["remove", "A"], "no user \"A\""),
    ] {
        fails(&mut home.command(args), &[message]);
    }
    assert_eq!(fs::read_to_string(&path).unwrap(), before);

    fs::write(&path, format!("\u{feff}{}", before.replace('\n', "\r\n"))).unwrap();
    assert_eq!(home.list().len(), 1);
    fs::write(&path, before.replace(" - - ", " - 9 ")).unwrap();
    let mut server = server_command("127.0.0.1:0", greeter(), home.0.path());
    for command in [&mut home.command(&["add", "b"]), &mut server] {
        fails(command, &["schlep_users is damaged", "checksum"]);
    }
}

#[test]
fn users_who_are_added_at_once_all_get_working_lines() {
    let home = Home::new();
    let _server = home.serve(greeter(), &[]);
    let home = &home;
    std::thread::scope(|scope| {
        for name in ["a", "b", "c", "d", "e", "f", "g", "h"] {
            scope.spawn(move || assert!(works(&[&home.users(&["add", name])])));
        }
    });
    assert_eq!(home.list().len(), 8);
}

#[test]
fn ten_thousand_users_fit_and_one_more_is_refused() {
    let home = Home::new();
    let _server = home.serve(greeter(), &[]);
    let mut file = format!("schlep-users 1\nkey {}\n", BASE64.encode([7; 64]));
    for n in 1..10_000u128 {
        let (token, name) = (BASE64.encode(n.to_be_bytes()), format!("{n:😀>64}"));
        file += &format!("user {token} - - {}\n", BASE64.encode(name));
    }
    file += &format!("checksum {}\n", BASE64.encode(&Sha256::digest(&file)[..8]));
    fs::write(home.0.path().join("schlep_users"), file).unwrap();
    let last = home.users(&["add", "last"]);
    let first = altered(&last, |cert| {
        cert[65..].copy_from_slice(&1u128.to_be_bytes())
    });
    assert!(works(&[&last]) && works(&[&first]));
    fails(&mut home.command(&["add", "more"]), &["10000 users"]);
    assert_eq!(home.list().len(), 10_000);
}
