//! A relay that records what an observer of the wire would see.

use std::io::{self, Read, Write};
use std::net::{Shutdown, SocketAddr, TcpStream};
use std::sync::{Arc, Mutex};
use std::thread;

use crate::peers::serve;

type Reads = Arc<Mutex<Vec<Vec<u8>>>>;

pub struct Tap {
    pub address: SocketAddr,
    up: Reads,
    down: Reads,
}

impl Tap {
    pub fn before(bridge: SocketAddr) -> Self {
        let (up, down) = (Reads::default(), Reads::default());
        let seen = (up.clone(), down.clone());
        let address = serve(move |client| {
            let bridge = TcpStream::connect(bridge)?;
            thread::scope(|scope| {
                scope.spawn(|| copy(&client, &bridge, &seen.0));
                copy(&bridge, &client, &seen.1)
            })
        });
        Self { address, up, down }
    }

    /// What each read returned: from the client, and from the bridge.
    pub fn reads(&self) -> [Vec<Vec<u8>>; 2] {
        [&self.up, &self.down].map(|reads| reads.lock().unwrap().clone())
    }
}

fn copy(mut from: &TcpStream, mut to: &TcpStream, seen: &Reads) -> io::Result<()> {
    to.set_nodelay(true)?;
    let mut buffer = vec![0; 1 << 20];
    while let len @ 1.. = from.read(&mut buffer)? {
        seen.lock().unwrap().push(buffer[..len].to_vec());
        to.write_all(&buffer[..len])?;
    }
    to.shutdown(Shutdown::Write)
}
