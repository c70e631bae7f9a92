//! A client with several bridges.

use std::fs;
use std::io::{Read, Write};
use std::net::{TcpStream, UdpSocket};
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::SeqCst};
use std::time::Duration;

use serde_json::Value;
use tempfile::TempDir;

use crate::commands::{Client, Server, check, fails, schlep, text};
use crate::datagrams::{self, receive};
use crate::peers::{
    Greeted, accept, assert_turned_away, connect, counted, greeter, listener, refusing, serve,
    stop_listening, swallow,
};
use crate::process::{Running, eventually, pause, until};
use crate::relay::splice;

/// A bridge whose service says `name` and then listens.
fn named(name: &'static str) -> Server {
    let service = serve(move |mut stream| {
        stream
            .write_all(name.as_bytes())
            .and_then(|()| swallow(stream))
    });
    Server::new(service, &[])
}

fn session(client: &Client) -> (TcpStream, char) {
    let (mut stream, mut name) = (connect(client.address), [0]);
    stream.read_exact(&mut name).unwrap();
    (stream, name[0].into())
}

#[test]
fn client_passes_dead_bridges_within_one_connection_and_then_keeps_to_the_live_one() {
    let ((_held, closed), live) = (refusing(), Server::new(greeter(), &[]));
    let no_upstream = Server::new(closed, &[]);
    // A busy machine can hold the live bridge up for longer than its head start.
    until("only the silent bridge is tried, and once", || {
        let [(silent, silent_count), (spare, spare_count)] = [(); 2].map(|()| counted(swallow));
        let damaged = live.line.replace("cert=", "cert=x");
        let dead = [closed, silent, spare].map(|address| live.line_to(address));
        let client = Client::new(&[
            &dead[0],
            &damaged,
            &no_upstream.line,
            &dead[1],
            &live.line,
            &dead[2],
        ]);
        for _ in 0..4 {
            Greeted::at(client.address).finish(100);
        }
        assert!(client.process.output().contains("skipping Bridge line 2"));
        (silent_count(), spare_count()) == (1, 0)
    });
}

/// A bridge whose upstream takes one connection of a client, and then no more.
fn with_upstream_for_one(name: &'static str) -> Server {
    let (upstream, address) = listener();
    let server = Server::new(address, &[]);
    std::thread::spawn(move || {
        let mut stream = accept(&upstream);
        stop_listening(upstream);
        stream
            .write_all(name.as_bytes())
            .and_then(|()| swallow(stream))
    });
    server
}

#[test]
fn new_bridge_without_an_upstream_is_passed_over_and_a_proven_one_costs_one_connection() {
    let ((_held, closed), live) = (refusing(), named("b"));
    let (no_upstream, failing) = (Server::new(closed, &[]), with_upstream_for_one("a"));
    let mut client = Client::new(&[&no_upstream.line, &failing.line, &live.line]);
    assert_eq!(session(&client).1, 'a');
    assert_turned_away(client.address);
    client.process.wait_for("upstream");
    assert_eq!(session(&client).1, 'b');
}

#[test]
fn stdio_leaves_a_remembered_bridge_that_has_lost_its_upstream() {
    let (home, (_held, closed)) = (TempDir::new().unwrap(), refusing());
    let (no_upstream, failing) = (Server::new(closed, &[]), with_upstream_for_one("first\n"));
    let live = named("second\n");
    let mut command = schlep(&[
        "client",
        "--stdio",
        &no_upstream.line,
        &failing.line,
        &live.line,
    ]);
    command.env("XDG_RUNTIME_DIR", home.path());
    Running::start(&mut command).wait_for("first");
    fails(&mut command, &["upstream"]);
    Running::start(&mut command).wait_for("second");
}

#[test]
fn proven_bridge_is_left_when_the_path_cuts_its_handshake_late() {
    let (first, live) = (Server::new(greeter(), &["shape=off"]), named("b"));
    let (bridge, blocked) = (first.address(), Arc::new(AtomicBool::new(false)));
    let is_blocked = blocked.clone();
    let path = serve(move |mut near| {
        let (mut far, mut flight) = (connect(bridge), [0; 4096]);
        if !is_blocked.load(SeqCst) {
            return splice(&near, &far, |_, _| {});
        }
        let len = near.read(&mut flight)?;
        far.write_all(&flight[..len])?;
        // The bridge's answer is longer than its salt, which may come alone.
        let mut passed = 0;
        while passed < 1000 {
            let len = far.read(&mut flight)?;
            near.write_all(&flight[..len])?;
            passed += len;
        }
        near.read(&mut flight).map(drop)
    });
    let client = Client::new(&[&first.line_to(path), &live.line]);
    Greeted::at(client.address).finish(1000);
    blocked.store(true, SeqCst);
    assert_turned_away(client.address);
    assert_eq!(session(&client).1, 'b');
}

/// Runs `--stdio` with no input until its output ends, which must be well before it exits.
fn stdio_that_lingers(args: &[&str]) -> Running {
    let (home, mut command) = (TempDir::new().unwrap(), schlep(&["client", "--stdio"]));
    command.args(args).env("XDG_RUNTIME_DIR", home.path());
    let mut client = Running::start_with(&mut command, |c| c.stdout(std::process::Stdio::piped()));
    client.close_stdin();
    std::io::read_to_string(client.child.stdout.take().unwrap()).unwrap();
    std::thread::sleep(Duration::from_secs(2));
    assert!(client.child.try_wait().unwrap().is_none());
    client
}

#[test]
fn stdio_lets_the_loser_of_a_race_close_in_its_own_time() {
    let ((silent, address), live) = (listener(), named("a"));
    let mut client = stdio_that_lingers(&[&live.line_to(address), &live.line]);
    drop(silent);
    assert!(client.wait_for_exit().success());
}

#[test]
fn stdio_tells_of_a_stall_before_its_wire_closes() {
    let live = Server::new(greeter(), &["shape=off"]);
    let bridge = live.address();
    // Only the client's first flight gets through.
    let path = serve(move |mut near| {
        let (mut far, mut flight) = (connect(bridge), [0; 4096]);
        let len = near.read(&mut flight)?;
        far.write_all(&flight[..len])?;
        std::io::copy(&mut far, &mut near).map(drop)
    });
    let client = stdio_that_lingers(&[&live.line_to(path), "handshake-timeout=2s"]);
    assert_ne!(client.stderr(), "");
}

#[test]
fn failure_in_a_session_starts_no_connection() {
    let (first, (spare, spare_count)) = (named("a"), counted(swallow));
    let mut client = Client::new(&[&first.line, &first.line_to(spare)]);
    let (mut stream, _) = session(&client);
    // Only a handshake that outlasted its head start has brought the spare in, as the log then says.
    let raced = client.process.output().matches("; trying").count();
    drop(first);
    assert!(stream.read(&mut [0]).is_err());
    client.process.wait_for("was cut");
    pause();
    assert_eq!(spare_count(), raced);
}

#[test]
fn dead_bridges_are_not_swept_for_every_connection() {
    let line = named("a");
    // Sweeping would give 40. A busy machine lets rests pass, and each adds three.
    until("ten connections make 13 attempts", || {
        let dead = [(); 4].map(|()| counted(|_| Ok(())));
        let lines = dead.each_ref().map(|(address, _)| line.line_to(address));
        let client = Client::new(&lines.each_ref().map(String::as_str));
        (0..10).for_each(|_| assert_turned_away(client.address));
        dead.iter().map(|(_, count)| count()).sum::<usize>() == 13
    });
}

#[test]
fn client_follows_its_file_and_survives_a_bad_edit() {
    let (directory, a, b) = (TempDir::new().unwrap(), named("a"), named("b"));
    let file = directory.path().join("bridges");
    // A busy machine can hold a bridge up until the next one wins.
    until("each version of the file leads to its bridge", || {
        fs::write(&file, &a.line).unwrap();
        let client = Client::new(&["--line-file", text(&file)]);
        let versions = [
            (a.line.clone(), 'a'),
            (format!("{}\n{}", b.line, a.line), 'a'),
            (b.line[..40].to_owned(), 'a'),
            (format!("{}\n# {}", b.line, a.line), 'b'),
        ];
        versions.iter().all(|(saved, expected)| {
            fs::write(&file, saved).unwrap();
            session(&client).1 == *expected
        })
    });
}

#[test]
fn stdio_remembers_the_bridge_that_worked() {
    let live = named("hello\n");
    // A busy machine can hold the live bridge up for longer than its head start.
    until("the dead bridge is tried only at first", || {
        let home = TempDir::new().unwrap();
        let (dead, count) = counted(|_| Ok(()));
        for _ in 0..2 {
            let mut command = schlep(&["client", "--stdio", &live.line_to(dead), &live.line]);
            Running::start(command.env("XDG_RUNTIME_DIR", home.path())).wait_for("hello");
        }
        let kept = fs::read_to_string(home.path().join("schlep/last-bridge")).unwrap();
        assert!(!kept.contains("127.0.0.1") && !kept.contains(live.cert()));
        count() == 1
    });
}

#[test]
fn udp_client_moves_on_and_follows_its_file() {
    // A busy machine can hold a live bridge up until the client tries the spare.
    until("the silent bridge is tried and the spare is not", || {
        let [app, silent, spare, first, second] = [(); 5].map(|()| datagrams::socket());
        let bridge = |service: &UdpSocket| Server::new(service.local_addr().unwrap(), &["--udp"]);
        let (a, b, directory) = (bridge(&first), bridge(&second), TempDir::new().unwrap());
        let (refusing, _) = datagrams::refusing();
        let dead =
            [&refusing, &silent, &spare].map(|socket| a.line_to(socket.local_addr().unwrap()));
        let file = directory.path().join("bridges");
        fs::write(&file, [&*dead[0], &dead[1], &a.line, &dead[2]].join("\n")).unwrap();
        let client = Client::new(&["--udp", "--line-file", text(&file)]);
        let reaches = |service: &UdpSocket| {
            let arrived = eventually(|| {
                app.send_to(b"ping", client.address).unwrap();
                receive(service)
            });
            assert_eq!(arrived.unwrap(), b"ping");
        };
        reaches(&first);
        fs::write(&file, &b.line).unwrap();
        reaches(&second);
        receive(&silent).is_some() && receive(&spare).is_none()
    });
}

#[test]
fn check_gives_a_row_for_each_line() {
    let ((_held, closed), live) = (refusing(), named("a"));
    let lines = [
        &*live.line,
        &live.line_to(closed),
        "Bridge schlep 192.0.2.1:1 cert=x",
    ];
    let output = check(&lines);
    let rows = String::from_utf8(output.stdout).unwrap();
    let rows: Vec<_> = rows.lines().collect();
    assert!(
        rows[0].contains(" ok: ") && rows[2].contains("failed (line)"),
        "{rows:?}"
    );
    assert!(rows[1].contains(&closed.to_string()) && rows[1].contains("failed (refused)"));
    assert_eq!((rows.len(), output.status.code()), (3, Some(5)));

    let json = check(&["--json", &lines.join("\n")]).stdout;
    let objects = serde_json::Deserializer::from_slice(&json).into_iter::<Value>();
    let codes: Vec<_> = objects
        .map(|object| object.unwrap()["exit_code"].clone())
        .collect();
    assert_eq!(codes, [0, 5, 3]);
    fails(
        schlep(&["client", "--stdio"]).args([&live.line; 65]),
        &["more than 64"],
    );
}
