//! Small TCP peers on loopback, for the two ends of a tunnel.

use std::io::{self, ErrorKind, Read, Write};
use std::net::{Shutdown, SocketAddr, TcpListener, TcpStream, UdpSocket};
use std::sync::Arc;
use std::sync::atomic::{AtomicU16, AtomicUsize, Ordering::SeqCst};
use std::thread;
use std::time::Duration;

use socket2::{Domain, SockRef, Socket, Type};

use super::process::{PATIENCE, eventually};
use super::procfs::is_bound;

fn loopback(host: u8, port: u16) -> SocketAddr {
    ([127, 0, 0, host], port).into()
}

fn bound(address: SocketAddr) -> io::Result<Socket> {
    let socket = Socket::new(Domain::IPV4, Type::STREAM, None)?;
    socket.set_reuse_address(cfg!(unix) && address.port() != 0)?;
    socket.bind(&address.into()).map(|()| socket)
}

/// An address for a program that must be told its port, or that leaves it and comes back. It is free
/// for both TCP and UDP. Closed connections may linger on it, so a listener needs `SO_REUSEADDR`.
///
/// The port is below those that a system hands out by default. Tests keep out of each other's way,
/// across processes too, by holding the port 5,000 above it until they exit. So does
/// `experiments/process.py`.
pub fn free_address() -> SocketAddr {
    static TRIED: AtomicU16 = AtomicU16::new(0);
    let is_free = |&port: &u16| {
        let claimed = TcpListener::bind(loopback(1, port + 5000)).map(std::mem::forget);
        // A child that another thread starts just now gets a copy of a socket that tries the port.
        // For TCP that is harmless, since it does not listen.
        let has_udp = || match cfg!(target_os = "linux") {
            true => is_bound(port, true),
            false => UdpSocket::bind(loopback(1, port)).is_err(),
        };
        claimed.is_ok() && bound(loopback(1, port)).is_ok() && !has_udp()
    };
    let mut ports = (0..5000).map(|_| 10_000 + TRIED.fetch_add(1, SeqCst) % 5000);
    loopback(1, ports.find(is_free).expect("no port is free"))
}

/// An address that refuses connections for as long as the socket lives.
pub fn refusing() -> (Socket, SocketAddr) {
    let socket = bound(loopback(1, 0)).unwrap();
    let address = socket.local_addr().unwrap().as_socket().unwrap();
    (socket, address)
}

/// A listener that a test will [`accept`] from by hand.
pub fn listener() -> (TcpListener, SocketAddr) {
    let listener = TcpListener::bind(free_address()).unwrap();
    let address = listener.local_addr().unwrap();
    (listener, address)
}

pub fn pending(listener: &TcpListener) -> Option<TcpStream> {
    listener.set_nonblocking(true).unwrap();
    let (stream, _) = listener.accept().ok()?;
    stream.set_nonblocking(false).unwrap();
    stream.set_read_timeout(Some(PATIENCE)).unwrap();
    Some(stream)
}

#[track_caller]
pub fn accept(listener: &TcpListener) -> TcpStream {
    eventually(|| pending(listener)).expect("nobody connected")
}

#[track_caller]
pub fn assert_never_dialled(listener: &TcpListener) {
    assert!(pending(listener).is_none(), "somebody connected");
}

/// Frees the port at once, even if a child that is just starting has a copy of the socket.
pub fn stop_listening(listener: TcpListener) {
    let _ = SockRef::from(&listener).shutdown(Shutdown::Both);
}

pub trait Handler: Fn(TcpStream) -> io::Result<()> + Clone + Send + 'static {}
impl<T: Fn(TcpStream) -> io::Result<()> + Clone + Send + 'static> Handler for T {}

/// Runs `handle` on a thread for each connection to the address returned.
pub fn serve(handle: impl Handler) -> SocketAddr {
    serve_on("127.0.0.1:0", handle)
}

pub fn serve_on(address: &str, handle: impl Handler) -> SocketAddr {
    let listener = TcpListener::bind(address).unwrap();
    let address = listener.local_addr().unwrap();
    thread::spawn(move || {
        for stream in listener.incoming().flatten() {
            let handle = handle.clone();
            thread::spawn(move || handle(stream));
        }
    });
    address
}

/// Like [`serve`], with the number of connections so far.
pub fn counted(handle: impl Handler) -> (SocketAddr, impl Fn() -> usize + Send + Sync + 'static) {
    let count = Arc::new(AtomicUsize::new(0));
    let seen = count.clone();
    let address = serve(move |stream| {
        count.fetch_add(1, SeqCst);
        handle(stream)
    });
    (address, move || seen.load(SeqCst))
}

/// Reads to the end, and says nothing.
pub fn swallow(mut stream: TcpStream) -> io::Result<()> {
    io::copy(&mut stream, &mut io::sink()).map(drop)
}

/// Connects as soon as something listens.
#[track_caller]
pub fn try_connect(address: SocketAddr) -> io::Result<TcpStream> {
    let stream = eventually(|| match TcpStream::connect(address) {
        Err(error) if error.kind() == ErrorKind::ConnectionRefused => None,
        outcome => Some(outcome),
    });
    let stream = stream.expect("nothing listens")?;
    stream.set_read_timeout(Some(PATIENCE)).map(|()| stream)
}

#[track_caller]
pub fn connect(address: SocketAddr) -> TcpStream {
    try_connect(address).unwrap()
}

/// Connects from 127.0.0.`host`. Only Linux has more hosts than the first.
pub fn connect_from(host: u8, to: SocketAddr) -> io::Result<TcpStream> {
    let socket = bound(loopback(host, 0))?;
    socket.connect(&to.into()).map(|()| socket.into())
}

/// Requires that a new connection gets a reset and no byte. It may come before `connect` returns.
#[track_caller]
pub fn assert_turned_away(address: SocketAddr) {
    assert_read_reset(try_connect(address).and_then(|mut stream| stream.read(&mut [0])));
}

/// Requires that a read met a reset. Wine 8 reports one as an end unless the read was waiting.
#[track_caller]
pub fn assert_read_reset(read: io::Result<usize>) {
    let read = read.map_err(|error| error.kind());
    let wine = cfg!(windows) && std::env::var_os("WINEPREFIX").is_some();
    if !(wine && read == Ok(0)) {
        assert_eq!(read, Err(ErrorKind::ConnectionReset));
    }
}

/// Requires that `stream` ends with a reset.
#[track_caller]
pub fn assert_reset(stream: TcpStream) {
    assert_read_reset(swallow(stream).map(|()| 0));
}

pub fn reset(stream: TcpStream) {
    let linger = Some(Duration::ZERO);
    SockRef::from(&stream).set_linger(linger).unwrap();
}

/// Whether the peer has neither written to `stream` nor closed it.
pub fn is_held(stream: &TcpStream) -> bool {
    stream.set_nonblocking(true).unwrap();
    let peeked = stream.peek(&mut [0]);
    stream.set_nonblocking(false).unwrap();
    peeked.is_err_and(|error| error.kind() == ErrorKind::WouldBlock)
}

/// Writes until `stream` takes no more, which must be before `data` ends, and closes it. Returns
/// what it took.
#[track_caller]
pub fn fill(mut stream: TcpStream, data: &[u8]) -> &[u8] {
    // On Windows a write that times out does not say how much of it left.
    stream.set_nonblocking(true).unwrap();
    let (mut sent, mut refusals) = (0, 0);
    while refusals < 100 {
        if let Ok(len) = stream.write(&data[sent..data.len().min(sent + (1 << 16))]) {
            (sent, refusals) = (sent + len, 0);
            assert!(sent < data.len(), "nothing holds the writer back");
        } else {
            refusals += 1;
            std::thread::sleep(Duration::from_millis(10));
        }
    }
    &data[..sent]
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
