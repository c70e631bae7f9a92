//! What the peer wrote to disk opens whole in this tree.

use std::io::{Read, Write};
use std::net::SocketAddr;
use std::time::Duration;

use socket2::Socket;
use tempfile::TempDir;

use crate::datagrams;
use crate::ends::{Build, Carrier, line_of, split};
use crate::peers::{accept, connect, listener};
use crate::process::PATIENCE;

#[test]
#[ignore = "needs SCHLEP_PEER"]
fn every_key_and_the_bridge_line_are_kept() {
    let home = TempDir::new().unwrap();
    let home = home.path();
    let mut lines = vec![line_of(&mut Build::Peer.serve(home, Carrier::Tcp, ""))];
    lines.extend([(); 2].map(|()| Build::Peer.prints(home, "keys rotate --state state")));
    let retired = split(&lines[0]).1.split(' ').next().unwrap();
    Build::Peer.prints(home, &format!("keys retire --state state {retired}"));
    let [line, list] = ["bridge-line --state state", "keys list --state state"];
    assert_eq!(Build::This.prints(home, line), lines[2]);
    let keys = Build::Peer.prints(home, list);
    assert_eq!(keys.lines().count(), 2);

    for carrier in [Carrier::Tcp, Carrier::Udp] {
        let mut bridge = Build::This.serve(home, carrier, "");
        let address = split(&line_of(&mut bridge)).0;
        assert_eq!(Build::This.prints(home, list), keys);
        for line in &lines[1..] {
            let line = format!("schlep {address} {}", split(line).1);
            let client = Build::Peer.client(carrier, &line);
            carrier.assert_carries(client.address);
        }
    }
}

#[test]
#[ignore = "needs SCHLEP_PEER"]
fn profile_gives_the_same_model() {
    let home = TempDir::new().unwrap();
    Build::Peer.learn(home.path());
    let [theirs, ours] = [Build::Peer, Build::This].map(|build| {
        let options = "shape=mimic profile=web.profile";
        let line = line_of(&mut build.serve(home.path(), Carrier::Tcp, options));
        split(&line).1.to_owned()
    });
    assert!(theirs.contains(" model="), "{theirs}");
    assert_eq!(ours, theirs);
}

#[test]
#[ignore = "needs SCHLEP_PEER"]
fn opening_that_the_peer_answered_is_not_answered_again() {
    for carrier in [Carrier::Tcp, Carrier::Udp] {
        let home = TempDir::new().unwrap();
        let mut before = Build::Peer.serve(home.path(), carrier, "shape=constant");
        let line = line_of(&mut before);
        let [used, fresh] = [(); 2].map(|()| record(carrier, split(&line).1));
        assert!(answers(&play(carrier, &used, split(&line).0), PATIENCE));
        drop(before);

        let mut after = Build::This.serve(home.path(), carrier, "shape=constant");
        let address = split(&line_of(&mut after)).0;
        let replay = play(carrier, &used, address);
        assert!(answers(&play(carrier, &fresh, address), PATIENCE));
        assert!(!answers(&replay, Duration::from_secs(1)), "{carrier:?}");
    }
}

/// The first writes of a client with `shape=constant`, which reach no bridge.
fn record(carrier: Carrier, options: &str) -> Vec<Vec<u8>> {
    let client = |address| Build::This.client(carrier, &format!("schlep {address} {options}"));
    let (_client, _application, wire): (_, Socket, Socket) = match carrier {
        Carrier::Tcp => {
            let (listener, address) = listener();
            let client = client(address);
            let application = connect(client.address).into();
            (client, application, accept(&listener).into())
        }
        Carrier::Udp => {
            let wire = datagrams::socket();
            let client = client(wire.local_addr().unwrap());
            let application = datagrams::sender(client.address);
            application.send(b"wake").unwrap();
            (client, application.into(), wire.into())
        }
    };
    wire.set_read_timeout(Some(PATIENCE)).unwrap();
    let read = |_| {
        let mut buffer = [0; 2048];
        let len = (&wire).read(&mut buffer).unwrap();
        buffer[..len].to_vec()
    };
    (0..6).map(read).collect()
}

fn play(carrier: Carrier, writes: &[Vec<u8>], bridge: SocketAddr) -> Socket {
    let mut socket: Socket = match carrier {
        Carrier::Tcp => connect(bridge).into(),
        Carrier::Udp => datagrams::sender(bridge).into(),
    };
    for write in writes {
        socket.write_all(write).unwrap();
    }
    socket
}

fn answers(mut socket: &Socket, patience: Duration) -> bool {
    socket.set_read_timeout(Some(patience)).unwrap();
    socket.read(&mut [0; 2048]).is_ok_and(|len| len > 0)
}
