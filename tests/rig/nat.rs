//! A NAT in front of a bridge, which records the wire and can lose, double and reorder.

use std::collections::HashMap;
use std::net::{SocketAddr, UdpSocket};
use std::sync::{Arc, Mutex, MutexGuard};
use std::thread;

use rand::{RngExt, SeedableRng};

use super::datagrams::{receive, sender, socket};

pub struct Nat {
    pub address: SocketAddr,
    shared: Arc<Mutex<Shared>>,
}

#[derive(Default)]
pub struct Shared {
    pub up: Vec<Vec<u8>>,
    pub down: Vec<Vec<u8>>,
    /// The outer socket of each client address. Clearing it gives every client a new address.
    pub mappings: HashMap<SocketAddr, Arc<UdpSocket>>,
}

impl Nat {
    /// A `rough` relay loses a tenth, doubles a tenth, and holds a tenth back behind the next.
    pub fn start(bridge: SocketAddr, rough: bool) -> Self {
        let (inner, shared) = (Arc::new(socket()), Arc::<Mutex<Shared>>::default());
        let relay = Self {
            address: inner.local_addr().unwrap(),
            shared: shared.clone(),
        };
        thread::spawn(move || {
            let (mut buffer, mut path) = (vec![0; 1 << 16], path(rough));
            loop {
                let Ok((len, client)) = inner.recv_from(&mut buffer) else {
                    continue;
                };
                let mut state = shared.lock().unwrap();
                state.up.push(buffer[..len].to_vec());
                let outer = state.mappings.entry(client).or_insert_with(|| {
                    let outer = Arc::new(sender(bridge));
                    let parts = (outer.clone(), inner.clone(), shared.clone());
                    thread::spawn(move || carry_down(parts, client, rough));
                    outer
                });
                for datagram in path(buffer[..len].to_vec()) {
                    let _ = outer.send(&datagram);
                }
            }
        });
        relay
    }

    pub fn state(&self) -> MutexGuard<'_, Shared> {
        self.shared.lock().unwrap()
    }
}

fn carry_down(
    (outer, inner, shared): (Arc<UdpSocket>, Arc<UdpSocket>, Arc<Mutex<Shared>>),
    client: SocketAddr,
    rough: bool,
) {
    let mut path = path(rough);
    // Ends with the mapping.
    while Arc::strong_count(&outer) > 1 {
        if let Some(datagram) = receive(&outer) {
            shared.lock().unwrap().down.push(datagram.clone());
            for datagram in path(datagram) {
                let _ = inner.send_to(&datagram, client);
            }
        }
    }
}

fn path(rough: bool) -> impl FnMut(Vec<u8>) -> Vec<Vec<u8>> {
    let (mut rng, mut held) = (rand_chacha::ChaCha20Rng::seed_from_u64(1), None);
    move |datagram| match rng.random_range(0..10) {
        0 if rough => Vec::new(),
        1 if rough => vec![datagram; 2],
        2 if rough => held.replace(datagram).into_iter().collect(),
        _ => [datagram].into_iter().chain(held.take()).collect(),
    }
}
