//! Upstream proxies that note each request and connect it to one fixed address.

use std::net::{IpAddr, SocketAddr, TcpStream};
use std::sync::mpsc::{self, Receiver};

use base64::prelude::{BASE64_STANDARD, Engine};

use super::service::{send, take};
use crate::rig::peers::{connect, serve};
use crate::rig::relay::splice;

/// Returns the proxy's address, and its requests as `LOGIN HOST:PORT`.
pub fn start(scheme: &str, destination: SocketAddr) -> (SocketAddr, Receiver<String>) {
    let exchange = match scheme {
        "socks5" => socks5,
        "http" => http,
        _ => socks4a,
    };
    let (note, requests) = mpsc::channel();
    let address = serve(move |near| {
        note.send(exchange(&near)).unwrap();
        splice(&near, &connect(destination), |_, _| ())
    });
    (address, requests)
}

fn socks5(stream: &TcpStream) -> String {
    let counted = || take(stream, take(stream, 1)[0].into());
    let text = || String::from_utf8(counted()).unwrap();
    assert_eq!(take(stream, 1), [5]);
    let mut login = String::new();
    if counted().contains(&2) {
        send(stream, &[5, 2]);
        assert_eq!(take(stream, 1), [1]);
        login = format!("{}:{}", text(), text());
        send(stream, &[1, 0]);
    } else {
        send(stream, &[5, 0]);
    }
    let host = match take(stream, 4)[..] {
        [5, 1, 0, 1] => IpAddr::from(array::<4>(stream)).to_string(),
        [5, 1, 0, 4] => format!("[{}]", IpAddr::from(array::<16>(stream))),
        [5, 1, 0, 3] => text(),
        ref other => panic!("{other:?}"),
    };
    let port = u16::from_be_bytes(array(stream));
    send(stream, &[5, 0, 0, 1, 0, 0, 0, 0, 0, 0]);
    format!("{login} {host}:{port}")
}

fn socks4a(stream: &TcpStream) -> String {
    assert_eq!(take(stream, 2), [4, 1]);
    let port = u16::from_be_bytes(array(stream));
    let ip = array::<4>(stream);
    let login = until(stream, "\0");
    let host = match ip {
        [0, 0, 0, _] => until(stream, "\0"),
        _ => IpAddr::from(ip).to_string(),
    };
    send(stream, &[0, 0x5a, 0, 0, 0, 0, 0, 0]);
    format!("{login} {host}:{port}")
}

fn http(stream: &TcpStream) -> String {
    let head = until(stream, "\r\n\r\n");
    let target = head.strip_prefix("CONNECT ").unwrap().split(' ').next();
    let mut lines = head.lines();
    let token = lines.find_map(|line| line.strip_prefix("Proxy-Authorization: Basic "));
    let login = BASE64_STANDARD.decode(token.unwrap_or_default()).unwrap();
    send(stream, b"HTTP/1.1 200 Connection established\r\n\r\n");
    format!("{} {}", String::from_utf8(login).unwrap(), target.unwrap())
}

fn array<const N: usize>(stream: &TcpStream) -> [u8; N] {
    take(stream, N).try_into().unwrap()
}

fn until(stream: &TcpStream, end: &str) -> String {
    let mut text = String::new();
    while !text.ends_with(end) {
        text.push(take(stream, 1)[0].into());
    }
    text.replace(end, "")
}
