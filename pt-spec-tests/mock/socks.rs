//! The parent's side of SOCKS5.

use std::net::{SocketAddr, TcpStream};

use super::parent::Pt;
use super::service::{send, take};
use crate::rig::peers;

/// Offers `methods`, and returns the connection with the method chosen.
pub fn greet(client: &mut Pt, methods: &[u8]) -> (TcpStream, u8) {
    let stream = peers::connect(client.address());
    send(&stream, &[&[5], &counted(methods)[..]].concat());
    let answer = take(&stream, 2);
    assert_eq!(answer[0], 5);
    (stream, answer[1])
}

pub fn counted(field: &[u8]) -> Vec<u8> {
    [&[u8::try_from(field.len()).unwrap()], field].concat()
}

/// Does method 02, and returns the connection with the status.
pub fn login(client: &mut Pt, user: &[u8], password: &[u8]) -> (TcpStream, u8) {
    let (stream, method) = greet(client, &[0, 2]);
    assert_eq!(method, 2);
    send(
        &stream,
        &[vec![1], counted(user), counted(password)].concat(),
    );
    let answer = take(&stream, 2);
    assert_eq!(answer[0], 1);
    (stream, answer[1])
}

/// Passes `args` as tor does.
pub fn with_args(client: &mut Pt, args: &str) -> TcpStream {
    let (stream, status) = match args.as_bytes().split_at_checked(255) {
        Some((user, password @ [_, ..])) => login(client, user, password),
        _ => login(client, args.as_bytes(), &[0]),
    };
    assert_eq!(status, 0);
    stream
}

/// Sends CONNECT, and returns the reply's code. `target` is `HOST:PORT`.
pub fn connect(stream: &TcpStream, target: impl ToString) -> u8 {
    let target = target.to_string();
    let (host, port) = target.rsplit_once(':').unwrap();
    let address = match target.parse() {
        Ok(SocketAddr::V4(v4)) => [&[1], &v4.ip().octets()[..]].concat(),
        Ok(SocketAddr::V6(v6)) => [&[4], &v6.ip().octets()[..]].concat(),
        Err(_) => [vec![3], counted(host.as_bytes())].concat(),
    };
    let port = port.parse::<u16>().unwrap().to_be_bytes();
    send(stream, &[&[5, 1, 0], &address[..], &port].concat());
    reply(stream)
}

/// Reads a reply, which is ten bytes whatever its code.
pub fn reply(stream: &TcpStream) -> u8 {
    let reply = take(stream, 10);
    assert_eq!(reply, [5, reply[1], 0, 1, 0, 0, 0, 0, 0, 0]);
    reply[1]
}

/// The code that a request ends with.
pub fn attempt(client: &mut Pt, args: &str, target: impl ToString) -> u8 {
    connect(&with_args(client, args), target)
}

/// A stream through `client` to what `bridge` forwards to.
#[track_caller]
pub fn tunnel(client: &mut Pt, bridge: &mut Pt) -> TcpStream {
    let stream = with_args(client, &bridge.args());
    assert_eq!(connect(&stream, bridge.address()), 0);
    stream
}
