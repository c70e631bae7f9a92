//! `make demo`: fetches a file through schlep on a private Tor network, and shows the wire.

// This is the tests' rig put on show: it stops at the first failure, and uses only a part of them.
#![allow(dead_code, clippy::unwrap_used, clippy::expect_used, clippy::panic)]
#![allow(clippy::print_stdout, clippy::print_stderr)]

mod examples;
mod network;
#[path = "../../tests/rig/mod.rs"]
mod rig;
mod tor;

use std::time::Instant;

use rig::{peers, process, relay, tools};

fn main() {
    let binary = std::env::args_os()
        .nth(1)
        .expect("usage: demo PATH-TO-SCHLEP");
    let schlep = examples::Plugin::at(binary);
    let start = Instant::now();

    println!("Starting three directory authorities and a bridge, all on loopback.");
    let network = network::Network::start();
    let mut bridge = network.join(&schlep.bridge_torrc("private-bridge.torrc"));
    let tap = relay::Tap::before(bridge.transport("schlep"));
    let line = schlep.bridge_line(&bridge, tap.address);
    println!("\n{line}\n");

    println!("Starting a tor client with that line. The new network needs about half a minute.");
    let mut client = network.join(&schlep.client_torrc(&line));
    let file = peers::payload(1 << 20);
    assert!(client.fetch(&file) == file, "the file arrived damaged");
    let seconds = start.elapsed().as_secs();
    println!(
        "Bootstrapped, and fetched {} bytes intact, after {seconds} s.",
        file.len()
    );

    for (sender, reads) in ["client", "bridge"].iter().zip(tap.reads()) {
        let sizes: Vec<usize> = reads.iter().take(12).map(Vec::len).collect();
        println!("\nThe first bytes from the {sender}, which came in pieces of {sizes:?}:");
        for row in reads.concat().chunks(32).take(3) {
            println!("  {}", hex::encode(row));
        }
    }

    drop((client, bridge, network));
    println!("\nStopped every process and removed its files.");
}
