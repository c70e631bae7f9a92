//! Servers for a bridge to forward to, and the means to talk to them.

use std::io::{Read, Write};
use std::net::{SocketAddr, TcpStream};

use super::parent::{Launch, Pt};
use super::socks;
use crate::rig::peers::{payload, serve};
use crate::rig::relay::pipe;

pub fn echo_back(stream: TcpStream) -> std::io::Result<()> {
    pipe(&stream, &stream, |_| ())
}

pub fn echo() -> SocketAddr {
    serve(echo_back)
}

#[track_caller]
pub fn take(mut stream: &TcpStream, count: usize) -> Vec<u8> {
    let mut bytes = vec![0; count];
    stream.read_exact(&mut bytes).unwrap();
    bytes
}

#[track_caller]
pub fn take_all(mut stream: &TcpStream) -> Vec<u8> {
    let mut bytes = Vec::new();
    stream.read_to_end(&mut bytes).unwrap();
    bytes
}

#[track_caller]
pub fn send(mut stream: &TcpStream, bytes: &[u8]) {
    stream.write_all(bytes).unwrap();
}

/// Checks that `stream` leads to an echo server.
#[track_caller]
pub fn assert_echoes(stream: &TcpStream) {
    let data = payload(20_000);
    send(stream, &data);
    assert!(take(stream, data.len()) == data);
}

/// A bridge in front of an echo server.
pub fn echo_bridge() -> Pt {
    Launch::server(echo()).start()
}

/// Checks that a fresh client gets through `bridge` to an echo server.
#[track_caller]
pub fn assert_carries(bridge: &mut Pt) {
    let mut client = Launch::client().start();
    assert_echoes(&socks::tunnel(&mut client, bridge));
}
