//! What a prober sends.

use std::io::{Read, Write};
use std::net::TcpStream;

use crate::commands::Server;
use crate::peers::{accept, connect, listener};

/// The first write of a real client, which never reaches the bridge. It holds the whole hello, and
/// its length differs from one bridge and connection to the next.
pub fn first_flight(bridge: &Server) -> Vec<u8> {
    let (listener, address) = listener();
    let client = bridge.client_via(address);
    let _app = connect(client.address);
    let mut flight = vec![0; 1 << 16];
    let len = accept(&listener).read(&mut flight).unwrap();
    flight.truncate(len);
    flight
}

pub fn probe(bridge: &Server, bytes: &[u8]) -> TcpStream {
    let mut probe = connect(bridge.address());
    probe.write_all(bytes).unwrap();
    probe
}
