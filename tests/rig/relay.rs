//! TCP relays.

use std::io::{self, Read, Write};
use std::net::{Shutdown, SocketAddr, TcpStream};
use std::sync::{Arc, Mutex};
use std::thread;

use super::peers::{connect_from, counted};

/// Copies until the end, shows each read to `see`, and passes the end on.
pub fn pipe(mut from: &TcpStream, mut to: &TcpStream, see: impl Fn(&[u8])) -> io::Result<()> {
    to.set_nodelay(true)?;
    let mut buffer = vec![0; 1 << 20];
    while let Ok(len @ 1..) = from.read(&mut buffer) {
        see(&buffer[..len]);
        to.write_all(&buffer[..len])?;
    }
    to.shutdown(Shutdown::Write)
}

/// Pipes both ways. `see` gets 0 with what `near` sent, and 1 with what `far` sent.
pub fn splice(
    near: &TcpStream,
    far: &TcpStream,
    see: impl Fn(usize, &[u8]) + Sync,
) -> io::Result<()> {
    near.set_read_timeout(None)
        .and(far.set_read_timeout(None))?;
    thread::scope(|scope| {
        scope.spawn(|| pipe(near, far, |read| see(0, read)));
        pipe(far, near, |read| see(1, read))
    })
}

/// A relay that records what an observer of the wire would see.
pub struct Tap {
    pub address: SocketAddr,
    reads: Arc<Mutex<[Vec<Vec<u8>>; 2]>>,
    connections: Box<dyn Fn() -> usize + Send + Sync>,
}

impl Tap {
    pub fn before(bridge: SocketAddr) -> Self {
        Self::from_host(1, bridge)
    }

    /// Its clients reach the bridge from 127.0.0.`host`.
    pub fn from_host(host: u8, bridge: SocketAddr) -> Self {
        let reads = Arc::<Mutex<[Vec<Vec<u8>>; 2]>>::default();
        let seen = reads.clone();
        let (address, connections) = counted(move |near| {
            splice(&near, &connect_from(host, bridge)?, |way, read| {
                seen.lock().unwrap()[way].push(read.to_vec());
            })
        });
        Self {
            address,
            reads,
            connections: Box::new(connections),
        }
    }

    /// What each read returned: from the client, and from the bridge.
    pub fn reads(&self) -> [Vec<Vec<u8>>; 2] {
        self.reads.lock().unwrap().clone()
    }

    pub fn connections(&self) -> usize {
        (self.connections)()
    }
}
