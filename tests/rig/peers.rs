//! Small TCP peers on loopback, for the two ends of a tunnel.

use std::io::{self, Read, Write};
use std::net::{Shutdown, SocketAddr, TcpListener, TcpStream};
use std::thread;

use socket2::{Domain, Socket, Type};

use crate::process::{PATIENCE, eventually};

/// Runs `handle` on a thread for each connection to the address returned.
pub fn serve(handle: impl Fn(TcpStream) -> io::Result<()> + Clone + Send + 'static) -> SocketAddr {
    let listener = TcpListener::bind("127.0.0.1:0").unwrap();
    let address = listener.local_addr().unwrap();
    thread::spawn(move || {
        for stream in listener.incoming().flatten() {
            let handle = handle.clone();
            thread::spawn(move || handle(stream));
        }
    });
    address
}

/// An address for a program that must be told its port, free for both TCP and UDP.
///
/// The port is below those that the system hands out by itself. Tests keep out of each other's way,
/// across processes too, by holding a second port that stands for it until they exit.
pub fn free_address() -> SocketAddr {
    let at = |port: u16| SocketAddr::from(([127, 0, 0, 1], port));
    let is_free = |port, kind| {
        let probe = Socket::new(Domain::IPV4, kind, None).unwrap();
        // A child that another thread starts just now has a copy, which must not be in the way.
        probe.set_reuse_address(cfg!(unix)).unwrap();
        probe.bind(&at(port).into()).is_ok()
    };
    let port = (10_000..15_000).find(|&port| {
        let claimed = TcpListener::bind(at(port + 5000)).map(std::mem::forget);
        claimed.is_ok() && is_free(port, Type::STREAM) && is_free(port, Type::DGRAM)
    });
    at(port.expect("no port is free"))
}

/// An address that refuses connections for as long as the socket lives.
pub fn refusing() -> (Socket, SocketAddr) {
    let socket = Socket::new(Domain::IPV4, Type::STREAM, None).unwrap();
    socket
        .bind(&SocketAddr::from(([127, 0, 0, 1], 0)).into())
        .unwrap();
    let address = socket.local_addr().unwrap().as_socket().unwrap();
    (socket, address)
}

/// Connects as soon as something listens.
pub fn connect(address: SocketAddr) -> TcpStream {
    let stream = eventually(|| TcpStream::connect(address).ok()).expect("nothing listens");
    stream.set_read_timeout(Some(PATIENCE)).unwrap();
    stream
}

/// Bytes in which a lost, repeated or moved piece shows.
pub fn payload(len: usize) -> Vec<u8> {
    (0u32..).flat_map(u32::to_le_bytes).take(len).collect()
}

const GREETING: &[u8] = b"220 the server speaks first\r\n";

/// A server that speaks first, and sends back what it read only after the client's half-close.
pub fn greeter() -> SocketAddr {
    serve(|mut stream| {
        stream.write_all(GREETING)?;
        let mut request = Vec::new();
        stream.read_to_end(&mut request)?;
        stream.write_all(&request)
    })
}

/// A conversation with a [`greeter`], through whatever lies between.
pub struct Greeted(TcpStream);

impl Greeted {
    #[track_caller]
    pub fn at(address: SocketAddr) -> Self {
        let mut stream = connect(address);
        let mut greeting = [0; GREETING.len()];
        stream.read_exact(&mut greeting).expect("no greeting");
        assert_eq!(greeting, GREETING);
        Self(stream)
    }

    /// Sends `len` bytes, half-closes, and requires them back with a clean end.
    #[track_caller]
    pub fn finish(mut self, len: usize) {
        let (request, mut reply) = (payload(len), Vec::new());
        self.0.write_all(&request).unwrap();
        self.0.shutdown(Shutdown::Write).unwrap();
        self.0.read_to_end(&mut reply).unwrap();
        assert!(
            reply == request,
            "{} bytes came back for {len}",
            reply.len()
        );
    }
}
