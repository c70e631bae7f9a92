//! What the applications see when something breaks.

use std::io::{self, ErrorKind, Read, Write};
use std::net::{Shutdown, SocketAddr, TcpStream};
use std::sync::mpsc;
use std::time::Duration;

use tempfile::TempDir;

use crate::peers::{self, Greeted, payload};
use crate::process::eventually;
use crate::tunnel::{Bridge, descriptors, is_held, pause};

/// Hands each connection to the test.
fn acceptor() -> (SocketAddr, mpsc::Receiver<TcpStream>) {
    let (sender, accepted) = mpsc::channel();
    (
        peers::serve(move |stream| sender.send(stream).map_err(io::Error::other)),
        accepted,
    )
}

fn ending(stream: &mut TcpStream) -> Result<u64, ErrorKind> {
    io::copy(stream, &mut io::sink()).map_err(|error| error.kind())
}

/// An application, its upstream, and the wire's two ends at a relay that passes the bytes on.
fn tapped(
    bridge: &Bridge,
    upstreams: &mpsc::Receiver<TcpStream>,
) -> (crate::process::Running, [TcpStream; 4]) {
    let (relay, relayed) = acceptor();
    let (client, entrance) = bridge.client_via(relay);
    let app = peers::connect(entrance);
    let (near, far) = (relayed.recv().unwrap(), peers::connect(bridge.address));
    for (from, to) in [(&near, &far), (&far, &near)] {
        let (mut from, mut to) = (from.try_clone().unwrap(), to.try_clone().unwrap());
        std::thread::spawn(move || io::copy(&mut from, &mut to));
    }
    (client, [app, upstreams.recv().unwrap(), near, far])
}

#[test]
fn forged_fin_resets_both_applications() {
    let (state, (forward, upstreams)) = (TempDir::new().unwrap(), acceptor());
    let bridge = Bridge::start(state.path(), forward, &[]);
    let (_client, [mut app, mut upstream, near, far]) = tapped(&bridge, &upstreams);
    for wire in [near, far] {
        wire.shutdown(Shutdown::Write).unwrap();
    }
    assert_eq!(
        [&mut app, &mut upstream].map(ending),
        [Err(ErrorKind::ConnectionReset); 2]
    );
}

#[test]
fn injected_garbage_closes_nothing_and_is_all_read() {
    let (state, (forward, upstreams)) = (TempDir::new().unwrap(), acceptor());
    let bridge = Bridge::start(state.path(), forward, &["shape=off"]);
    let (_client, mut streams) = tapped(&bridge, &upstreams);
    streams[2..]
        .iter_mut()
        .for_each(|wire| wire.write_all(&payload(30_000_000)).unwrap());
    pause();
    assert!(streams[..2].iter().all(is_held));
}

#[test]
fn reset_at_one_end_is_a_reset_at_the_other() {
    let (state, (forward, upstreams)) = (TempDir::new().unwrap(), acceptor());
    let bridge = Bridge::start(state.path(), forward, &[]);
    let (client, entrance) = bridge.client();
    let before = [&bridge.process, &client].map(descriptors);
    for n in 0..20 {
        let mut ends = [peers::connect(entrance), upstreams.recv().unwrap()];
        ends.rotate_left(n % 2);
        let [one, mut other] = ends;
        socket2::SockRef::from(&one)
            .set_linger(Some(Duration::ZERO))
            .unwrap();
        drop(one);
        assert_eq!(ending(&mut other), Err(ErrorKind::ConnectionReset));
    }
    assert!(
        eventually(|| ([&bridge.process, &client].map(descriptors) == before).then_some(()))
            .is_some()
    );
}

#[cfg(target_os = "linux")]
#[test]
fn neither_an_upstream_that_is_down_nor_a_clean_end_leaks_a_descriptor() {
    let (_socket, down) = peers::refusing();
    for forward in [down, peers::greeter()] {
        let state = TempDir::new().unwrap();
        let bridge = Bridge::start(state.path(), forward, &[]);
        let (client, entrance) = bridge.client();
        let before = [&bridge.process, &client].map(descriptors);
        for _ in 0..20 {
            match forward == down {
                true => assert_eq!(
                    ending(&mut peers::connect(entrance)),
                    Err(ErrorKind::ConnectionReset)
                ),
                false => Greeted::at(entrance).finish(100),
            }
        }
        assert!(
            eventually(|| ([&bridge.process, &client].map(descriptors) == before).then_some(()))
                .is_some()
        );
    }
}

#[test]
fn stalled_reader_stops_the_sender_and_loses_no_byte() {
    let (state, (forward, upstreams)) = (TempDir::new().unwrap(), acceptor());
    let bridge = Bridge::start(state.path(), forward, &["shape=off"]);
    let (_client, entrance) = bridge.client();
    // More than the kernel's buffers on three connections can hold.
    let data = payload(150_000_000);
    for direction in 0..2 {
        let mut ends = [peers::connect(entrance), upstreams.recv().unwrap()];
        ends.rotate_left(direction);
        let [mut sender, mut reader] = ends;
        sender
            .set_write_timeout(Some(Duration::from_secs(1)))
            .unwrap();
        let mut sent = 0;
        while let Ok(len) = sender.write(&data[sent..]) {
            sent += len;
            assert!(sent < data.len(), "the tunnel swallowed everything");
        }
        drop(sender);
        let mut received = Vec::new();
        reader.read_to_end(&mut received).unwrap();
        assert!(received == data[..sent]);
    }
}

/// Takes over a minute: the system must first forget the closed socket.
#[cfg(target_os = "linux")]
#[test]
fn closed_application_is_told_from_a_half_closed_one() {
    let (state, (forward, upstreams)) = (TempDir::new().unwrap(), acceptor());
    let bridge = Bridge::start(state.path(), forward, &[]);
    let (client, entrance) = bridge.client();
    let (mut waiting, mut answering) = (peers::connect(entrance), upstreams.recv().unwrap());
    waiting.shutdown(Shutdown::Write).unwrap();
    let before = [&bridge.process, &client].map(descriptors);

    let (closed, _silent) = (peers::connect(entrance), upstreams.recv().unwrap());
    drop(closed);
    assert!(
        eventually(|| ([&bridge.process, &client].map(descriptors) == before).then_some(()))
            .is_some()
    );

    answering.write_all(b"late").unwrap();
    drop(answering);
    assert_eq!(ending(&mut waiting), Ok(4));
}
