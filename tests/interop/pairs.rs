//! Each binary as the client of the other.

use std::path::Path;

use tempfile::TempDir;

use crate::ends::{Build, Carrier, DIRECTIONS, line_of, split};
use crate::mock::parent::Launch;
use crate::mock::service::{assert_echoes, echo};
use crate::mock::socks;
use crate::peers::assert_turned_away;
use crate::process::Running;

/// The options for each shape with which the peer starts a bridge. It names its shapes itself, so
/// none is forgotten here, and this tree may lack none of them.
fn shapes(home: &Path, carrier: Carrier) -> Vec<String> {
    let mut refusal = Build::Peer.serve(home, carrier, "shape=xyz");
    let message = refusal.wait_for("expected ").replace(" or ", ", ");
    let names = message.split_once("expected ").unwrap().1.split(", ");
    let shapes: Vec<_> = names
        .map(|name| match name {
            "mimic" => "shape=mimic profile=web.profile".into(),
            name => format!("shape={name}"),
        })
        .filter(|options| {
            let mut bridge = Build::Peer.serve(home, carrier, options);
            let started = bridge.watch(|bridge| bridge.stdout().find("Bridge"));
            assert!(started.is_some() || carrier == Carrier::Udp);
            started.is_some()
        })
        .collect();
    assert!(shapes.len() >= 4, "{shapes:?} from {message}");
    shapes
}

fn every_shape_works_in_both_directions(carrier: Carrier, others: &[&str]) {
    let home = TempDir::new().unwrap();
    Build::Peer.learn(home.path());
    let shapes = shapes(home.path(), carrier);
    for options in shapes.iter().map(String::as_str).chain(others.to_vec()) {
        for (client, bridge) in DIRECTIONS {
            eprintln!("{carrier:?} from {client:?} to {bridge:?} with {options}");
            let home = TempDir::new_in(&home).unwrap();
            let options = options.replace("profile=", "profile=../");
            let mut bridge = bridge.serve(home.path(), carrier, &options);
            let line = line_of(&mut bridge);
            // A client whose line names no shape follows the bridge.
            let (address, arguments) = split(&line);
            let bare = format!("schlep {address} {}", arguments.split(' ').next().unwrap());
            let clients = [line, bare].map(|line| client.client(carrier, &line));
            std::thread::scope(|scope| {
                for client in &clients {
                    scope.spawn(|| carrier.assert_carries(client.address));
                }
            });
        }
    }
}

#[test]
#[ignore = "needs SCHLEP_PEER"]
fn tcp_passes_under_every_shape() {
    every_shape_works_in_both_directions(Carrier::Tcp, &["prefix=printable close=boundary"]);
}

/// Whichever side does not know the option, the connections are plain.
#[test]
#[ignore = "needs SCHLEP_PEER"]
fn line_with_mux_works_in_both_directions() {
    let knows = Build::Peer
        .prints(Path::new("."), "client --help")
        .contains("mux=on");
    for (client, bridge) in DIRECTIONS {
        let home = TempDir::new().unwrap();
        let mut bridge = bridge.serve(home.path(), Carrier::Tcp, "");
        let mut client = client.client(Carrier::Tcp, &(line_of(&mut bridge) + " mux=on"));
        (0..2).for_each(|_| Carrier::Tcp.assert_carries(client.address));
        if !knows {
            assert!(client.process.wait_for("mux").starts_with("warning"));
        }
    }
}

/// With a weaker shape, its user would believe in a protection that is off.
#[test]
#[ignore = "needs SCHLEP_PEER"]
fn client_has_pages_or_says_that_it_has_not() {
    let home = TempDir::new().unwrap();
    let mut bridge = Build::This.serve(home.path(), Carrier::Tcp, "shape=pages");
    let line = line_of(&mut bridge);
    let (address, arguments) = split(&line);
    let bare = format!("schlep {address} {}", arguments.split(' ').next().unwrap());
    let mut follower = Build::Peer.client(Carrier::Tcp, &bare);
    let help = Build::Peer.prints(home.path(), "server --help");
    if help.contains("shape=pages") {
        return Carrier::Tcp.assert_carries(follower.address);
    }
    assert_turned_away(follower.address);
    follower.process.wait_for("does not accept");

    let mut command = Build::Peer.command(home.path(), "client --listen 127.0.0.1:0");
    let mut client = Running::start(command.arg(line));
    assert!(client.wait_for("shape").contains("pages"));
    assert!(!client.wait_for_exit().success());
}

#[test]
#[ignore = "needs SCHLEP_PEER"]
fn udp_passes_under_every_shape() {
    every_shape_works_in_both_directions(Carrier::Udp, &["prefix=printable mtu=1280"]);
}

#[test]
#[ignore = "needs SCHLEP_PEER"]
fn tcp_passes_between_managed_proxies() {
    for (client, bridge) in DIRECTIONS {
        let managed = |build: Build| Launch::of(&build.path()).managed();
        let mut client = managed(client).env("CLIENT_TRANSPORTS", "schlep").start();
        let mut bridge = managed(bridge)
            .env("SERVER_TRANSPORTS", "schlep")
            .env("SERVER_BINDADDR", "schlep-127.0.0.1:0")
            .env("ORPORT", echo())
            .start();
        assert_echoes(&socks::tunnel(&mut client, &mut bridge));
        assert_eq!((client.stop(), bridge.stop()), (0, 0));
    }
}

#[test]
#[ignore = "needs SCHLEP_PEER"]
fn udp_passes_between_managed_proxies() {
    for (client, bridge) in DIRECTIONS {
        let start = |build: Build, flags: String| {
            let launch = Launch::of(&build.path()).flags("-transport schlep -mode transparent-UDP");
            launch.flags(&flags).start()
        };
        let service = Carrier::Udp.service();
        let flags = format!("-server -bindhost 127.0.0.1 -bindport 0 -target {service}");
        let mut bridge = start(bridge, flags);
        let flags = format!("-target {} -options {}", bridge.address(), bridge.args());
        Carrier::Udp.assert_carries(start(client, flags).address());
    }
}

/// Wine turns this signal into Ctrl-C.
#[test]
#[ignore = "needs SCHLEP_PEER"]
fn interrupt_is_a_clean_exit_for_the_peer() {
    let home = TempDir::new().unwrap();
    let mut bridge = Build::Peer.serve(home.path(), Carrier::Tcp, "");
    let client = Build::Peer.client(Carrier::Tcp, &line_of(&mut bridge));
    for mut end in [client.process, bridge] {
        end.signal("INT");
        assert_eq!(end.wait_for_exit().code(), Some(0));
    }
    let managed = Launch::of(&Build::Peer.path()).managed();
    let mut client = managed.env("CLIENT_TRANSPORTS", "schlep").start();
    client.process.signal("INT");
    assert_eq!(client.exit_code(), 0);
}
