//! The two ends of a UDP tunnel.

use std::net::SocketAddr;
use std::path::Path;

use crate::commands::{Client, Server, server_command};

pub const ANY: &str = "127.0.0.1:0";

pub fn bridge(listen: &str, upstream: SocketAddr, state: &Path, options: &str) -> Server {
    let mut command = server_command(listen, upstream, state);
    Server::metered(command.arg("--udp").args(options.split_whitespace()))
}

pub fn client(line: &str) -> Client {
    Client::new(&["--udp", line])
}
