//! Small UDP peers on loopback.

use std::net::{SocketAddr, UdpSocket};
use std::time::Duration;

use super::peers::free_address;
use super::process::eventually;

/// How long [`receive`] listens.
const MOMENT: Duration = Duration::from_millis(300);

fn bind(address: SocketAddr) -> UdpSocket {
    let socket = UdpSocket::bind(address).unwrap();
    socket.set_read_timeout(Some(MOMENT)).unwrap();
    socket
}

/// A socket that hears anyone. A port from the system might still get another test's datagrams.
pub fn socket() -> UdpSocket {
    bind(free_address())
}

pub fn sender(to: SocketAddr) -> UdpSocket {
    let socket = bind(([127, 0, 0, 1], 0).into());
    socket.connect(to).unwrap();
    socket
}

/// An address that refuses datagrams for as long as the socket lives.
pub fn refusing() -> (UdpSocket, SocketAddr) {
    let socket = sender(free_address());
    let address = socket.local_addr().unwrap();
    (socket, address)
}

/// Answers each datagram with what `answer` makes of it and its sender.
pub fn serve(answer: fn(&[u8], SocketAddr) -> Vec<u8>) -> SocketAddr {
    let socket = UdpSocket::bind(free_address()).unwrap();
    let (address, mut buffer) = (socket.local_addr().unwrap(), vec![0; 1 << 16]);
    std::thread::spawn(move || {
        loop {
            // Windows reports an earlier sender's closed port here.
            if let Ok((len, from)) = socket.recv_from(&mut buffer) {
                let _ = socket.send_to(&answer(&buffer[..len], from), from);
            }
        }
    });
    address
}

/// Sends each datagram back, followed by the two bytes of the port that it came from.
pub fn echo() -> SocketAddr {
    serve(|datagram, from| [datagram, &from.port().to_be_bytes()].concat())
}

/// A datagram that comes within a moment.
pub fn receive(socket: &UdpSocket) -> Option<Vec<u8>> {
    let mut buffer = vec![0; 1 << 16];
    let len = socket.recv(&mut buffer).ok()?;
    Some(buffer[..len].to_vec())
}

/// The next datagram, which must come.
#[track_caller]
pub fn next(socket: &UdpSocket) -> Vec<u8> {
    eventually(|| receive(socket)).expect("no datagram came")
}

/// Sends `message` until [`echo`] returns it, and gives the port that the echo saw.
#[track_caller]
pub fn exchange(socket: &UdpSocket, message: &[u8]) -> [u8; 2] {
    let answered = eventually(|| {
        socket.send(message).unwrap();
        let mut replies = std::iter::from_fn(|| receive(socket));
        replies.find_map(|reply| reply.strip_prefix(message)?.try_into().ok())
    });
    answered.expect("no echo came")
}
