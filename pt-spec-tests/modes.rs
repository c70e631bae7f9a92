//! The modes `transparent-TCP`, `transparent-UDP` and `STUN`.

use std::net::{SocketAddr, UdpSocket};
use std::time::{Duration, Instant};

use crate::datagrams::{self, next, receive};
use crate::mock::parent::{Launch, Pt};
use crate::mock::service::*;
use crate::mock::socks;
use crate::peers::{accept, assert_turned_away, connect, listener, payload, refusing, serve};
use crate::process::until;

fn server(mode: &str, target: SocketAddr) -> Launch {
    Launch::with_flags(&format!(
        "-server -transport schlep -mode {mode} -bindhost 127.0.0.1 -bindport 0 -target {target}"
    ))
}

fn client(mode: &str, args: &str, bridge: SocketAddr) -> Pt {
    let flags = format!("-transport schlep -mode {mode} -target {bridge} -options {args}");
    let mut client = Launch::with_flags(&flags).start();
    client.says(&format!("CMETHOD schlep {mode} 127.0.0.1:"));
    client
}

fn client_of(mode: &str, bridge: &mut Pt) -> Pt {
    client(mode, &bridge.args(), bridge.address())
}

fn udp_echo() -> SocketAddr {
    datagrams::serve(|datagram, _| datagram.to_vec())
}

/// A STUN packet with `body` bytes after its header, which is also a fine datagram.
fn stun(body: u16, mark: u8) -> Vec<u8> {
    let head = [[0, 1], body.to_be_bytes(), [0x21, 0x12], [0xa4, 0x42]];
    [head.concat(), vec![mark; 12], payload(body.into())].concat()
}

/// An application that sends datagrams to a client.
struct Sender(UdpSocket);

impl Sender {
    fn to(client: &mut Pt) -> Self {
        Self(datagrams::sender(client.address()))
    }

    fn send(&self, datagram: &[u8]) {
        self.0.send(datagram).unwrap();
    }

    /// Sends until an echo shows that the tunnel is up, and then clears the tunnel of those.
    fn warm_up(&self) {
        until("a tunnel is up", || {
            self.send(&stun(0, 1));
            receive(&self.0).is_some()
        });
        self.send(&stun(0, 2));
        while next(&self.0) != stun(0, 2) {}
    }

    #[track_caller]
    fn assert_echoes(&self, datagram: &[u8]) {
        self.send(datagram);
        assert!(next(&self.0) == datagram);
    }
}

#[test]
fn transparent_tcp_tunnels_without_socks() {
    let mut bridge = server("transparent-TCP", echo()).start();
    let mut client = client_of("transparent-TCP", &mut bridge);
    assert_echoes(&connect(client.address()));
    assert_echoes(&connect(client.address()));
}

#[test]
fn transparent_tcp_resets_the_application_when_the_bridge_is_down() {
    let (_held, closed) = refusing();
    let mut client = client("transparent-TCP", &echo_bridge().args(), closed);
    assert_turned_away(client.address());
    client.complains("connection refused");
}

#[test]
fn a_transparent_client_without_a_cert_gets_cmethod_error() {
    let (_held, closed) = refusing();
    let flags = format!("-transport schlep -mode transparent-TCP -target {closed}");
    let line = Launch::with_flags(&flags).fails(69);
    assert!(line.starts_with("CMETHOD-ERROR schlep ") && line.contains("no cert"));
}

#[test]
fn transparent_udp_keeps_datagrams_whole_and_senders_apart() {
    let mut bridge = server("transparent-UDP", udp_echo()).start();
    let mut client = client_of("transparent-UDP", &mut bridge);
    let senders = [Sender::to(&mut client), Sender::to(&mut client)];
    senders.iter().for_each(Sender::warm_up);
    let largest = if cfg!(target_os = "linux") {
        65_507
    } else {
        8000
    };
    for size in [0, 1, 1025, largest] {
        for (mark, sender) in senders.iter().enumerate() {
            sender.assert_echoes(&vec![mark as u8; size]);
        }
    }
}

#[test]
fn dispatcher_s_switches_choose_the_mode_and_a_lone_datagram_is_answered() {
    let target = udp_echo();
    let flags = format!(
        "-server -transparent -udp -transports Schlep -bindaddr Schlep-localhost:0 -target {}",
        target.port()
    );
    let mut bridge = Launch::with_flags(&flags).start();
    let mut client = client_of("transparent-UDP", &mut bridge);
    for _ in 0..5 {
        Sender::to(&mut client).assert_echoes(b"asked once, as dig does");
    }
}

#[test]
fn stun_carries_packets_and_drops_what_would_break_its_framing() {
    let mut bridge = server("STUN", udp_echo()).start();
    let mut client = client_of("STUN", &mut bridge);
    let sender = Sender::to(&mut client);
    sender.warm_up();
    for body in [0, 4, 1400] {
        sender.send(b"short");
        sender.send(&stun(100, 3)[..60]);
        sender.assert_echoes(&stun(body, 4));
    }
    client.complains("not a STUN packet");
}

#[test]
fn the_stream_holds_a_big_endian_length_or_bare_stun() {
    let packet = stun(280, 5);
    for (mode, prefix) in [("transparent-UDP", &[1, 44][..]), ("STUN", &[])] {
        let framed = [prefix, &packet].concat().repeat(2);

        let mut bridge = server(mode, udp_echo()).start();
        let mut socks_client = Launch::client().start();
        let stream = socks::tunnel(&mut socks_client, &mut bridge);
        send(&stream, &framed);
        assert_eq!(take(&stream, framed.len()), framed, "{mode} server");

        let (service, address) = listener();
        let mut bridge = Launch::server(address).start();
        let mut client = client_of(mode, &mut bridge);
        let sender = Sender::to(&mut client);
        sender.send(&packet);
        let stream = accept(&service);
        send(&stream, &framed);
        for _ in 0..2 {
            assert_eq!(next(&sender.0), packet);
        }
        sender.send(&packet);
        assert_eq!(take(&stream, framed.len()), framed, "{mode} client");
    }
}

#[test]
fn a_closed_tunnel_is_forgotten_and_the_next_datagram_opens_another() {
    let first = std::sync::Arc::new(std::sync::Once::new());
    let service = serve(move |stream| {
        let mut hang_up = false;
        first.call_once(|| hang_up = true);
        if hang_up { Ok(()) } else { echo_back(stream) }
    });
    let mut bridge = Launch::server(service).start();
    let mut client = client_of("transparent-UDP", &mut bridge);
    let sender = Sender::to(&mut client);
    sender.warm_up();
    sender.assert_echoes(b"again");
}

#[test]
fn a_failing_tunnel_is_reported_and_redialled_at_most_once_a_second() {
    let (_held, closed) = refusing();
    let mut bridge = Launch::server(closed).start();
    let mut client = client_of("transparent-UDP", &mut bridge);
    let (sender, started) = (Sender::to(&mut client), Instant::now());
    for _ in 0..200 {
        sender.send(b"again");
        std::thread::sleep(Duration::from_millis(10));
    }
    client.complains("cannot reach its upstream");
    bridge.stop();
    let dials = bridge.errors().into_iter().filter(|l| l.contains("ORPort"));
    assert!(dials.count() as u64 <= started.elapsed().as_secs() + 1);
}
