//! The two ends of a tunnel, and the sockets beyond them.

use std::io::{Read, Write};
use std::net::{SocketAddr, TcpStream, UdpSocket};
use std::path::Path;
use std::process::Command;
use std::time::Duration;

use crate::peers::free_address;
use crate::process::{Running, eventually};

pub const SCHLEP: &str = env!("CARGO_BIN_EXE_schlep");

pub fn schlep(words: &str) -> Command {
    let mut command = Command::new(SCHLEP);
    command.args(words.split_whitespace());
    command
}

/// `words` are the flags and options other than the upstream and the state directory.
pub fn server(words: &str, upstream: SocketAddr, state: &Path) -> Command {
    let mut command = schlep(&format!("server --forward {upstream} {words} --state"));
    command.arg(state);
    command
}

pub struct Bridge {
    pub process: Running,
    pub address: SocketAddr,
    /// The Bridge line's options, from `cert=` on.
    pub options: String,
    metrics: SocketAddr,
}

impl Bridge {
    pub fn start(listen: &str, upstream: SocketAddr, state: &Path, options: &str) -> Self {
        let metrics = free_address();
        let words = format!(
            "--udp --listen {listen} metrics={} {options}",
            metrics.port()
        );
        let mut process = Running::start(&mut server(&words, upstream, state));
        let line = process.wait_for("Bridge schlep ");
        let words: Vec<_> = line.splitn(4, ' ').collect();
        Self {
            process,
            address: words[2].parse().unwrap(),
            options: words[3].into(),
            metrics,
        }
    }

    pub fn line(&self, via: SocketAddr) -> String {
        format!("Bridge schlep {via} {}", self.options)
    }

    pub fn metric(&self, name: &str) -> u64 {
        let (mut socket, mut text) = (TcpStream::connect(self.metrics).unwrap(), String::new());
        socket.write_all(b"GET /metrics HTTP/1.0\r\n\r\n").unwrap();
        socket.read_to_string(&mut text).unwrap();
        let value = |line: &str| {
            line.strip_prefix("schlep_")?
                .strip_prefix(name)?
                .trim()
                .parse()
                .ok()
        };
        text.lines().find_map(value).unwrap()
    }

    #[track_caller]
    pub fn reaches(&self, name: &str, wanted: impl Fn(u64) -> bool) {
        eventually(|| wanted(self.metric(name)).then_some(())).expect(name);
    }
}

pub struct Client {
    pub process: Running,
    pub address: SocketAddr,
}

impl Client {
    pub fn start(listen: &str, line: &str) -> Self {
        let mut process = Running::start(&mut schlep(&format!(
            "client --udp --listen {listen} {line}"
        )));
        let address = process
            .wait_for("listening on ")
            .rsplit(' ')
            .next()
            .unwrap()
            .parse()
            .unwrap();
        Self { process, address }
    }
}

pub fn socket() -> UdpSocket {
    let socket = UdpSocket::bind("127.0.0.1:0").unwrap();
    socket
        .set_read_timeout(Some(Duration::from_millis(300)))
        .unwrap();
    socket
}

/// Sends each datagram back, followed by the two bytes of the port that it came from.
pub fn echo() -> SocketAddr {
    let socket = UdpSocket::bind("127.0.0.1:0").unwrap();
    let (address, mut buffer) = (socket.local_addr().unwrap(), vec![0; 1 << 16]);
    std::thread::spawn(move || {
        while let Ok((len, from)) = socket.recv_from(&mut buffer) {
            let _ = socket.send_to(&[&buffer[..len], &from.port().to_be_bytes()].concat(), from);
        }
    });
    address
}

pub fn sender(to: SocketAddr) -> UdpSocket {
    let socket = socket();
    socket.connect(to).unwrap();
    socket
}

pub fn receive(socket: &UdpSocket) -> Option<Vec<u8>> {
    let mut buffer = vec![0; 1 << 16];
    socket
        .recv(&mut buffer)
        .ok()
        .map(|len| buffer[..len].to_vec())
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
