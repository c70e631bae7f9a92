//! Either binary as either end of a tunnel.

use std::fs;
use std::net::SocketAddr;
use std::path::Path;
use std::process::Command;

use crate::commands::{Client, SCHLEP};
use crate::peers::{Greeted, greeter, payload};
use crate::process::{Running, prints};
use crate::{capture, datagrams};

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Carrier {
    Tcp,
    Udp,
}

impl Carrier {
    fn flag(self) -> &'static str {
        match self {
            Self::Tcp => "",
            Self::Udp => "--udp",
        }
    }

    pub fn service(self) -> SocketAddr {
        match self {
            Self::Tcp => greeter(),
            Self::Udp => datagrams::echo(),
        }
    }

    /// Requires that `entrance` leads to a [`Self::service`], and that data comes back whole.
    #[track_caller]
    pub fn assert_carries(self, entrance: SocketAddr) {
        match self {
            Self::Tcp => Greeted::at(entrance).finish(20_000),
            Self::Udp => {
                let socket = datagrams::sender(entrance);
                for len in [40, 1100] {
                    datagrams::exchange(&socket, &payload(len));
                }
            }
        }
    }
}

#[derive(Clone, Copy, Debug)]
pub enum Build {
    This,
    Peer,
}

/// A client and a bridge.
pub const DIRECTIONS: [(Build, Build); 2] =
    [(Build::This, Build::Peer), (Build::Peer, Build::This)];

impl Build {
    pub fn path(self) -> String {
        match self {
            Self::This => SCHLEP.into(),
            Self::Peer => std::env::var("SCHLEP_PEER").expect("SCHLEP_PEER names no binary"),
        }
    }

    pub fn command(self, home: &Path, words: &str) -> Command {
        let mut command = Command::new(self.path());
        command.current_dir(home).args(words.split_whitespace());
        command
    }

    /// The standard output of a command that must succeed.
    #[track_caller]
    pub fn prints(self, home: &Path, words: &str) -> String {
        prints(&mut self.command(home, words))
    }

    /// Writes `web.profile`.
    pub fn learn(self, home: &Path) {
        fs::write(home.join("web.pcap"), capture::web()).unwrap();
        self.prints(home, "shape learn web.pcap -o web.profile");
    }

    /// Starts a bridge whose directory is `state`.
    pub fn serve(self, home: &Path, carrier: Carrier, options: &str) -> Running {
        let (flag, service) = (carrier.flag(), carrier.service());
        let words = format!("server {flag} --listen 127.0.0.1:0 --forward {service} {options}");
        Running::start(self.command(home, &words).args(["--state", "state"]))
    }

    pub fn client(self, carrier: Carrier, line: &str) -> Client {
        let words = format!("client {} --listen 127.0.0.1:0", carrier.flag());
        Client::start(self.command(Path::new("."), &words).arg(line))
    }
}

pub fn line_of(bridge: &mut Running) -> String {
    bridge.wait_for("Bridge schlep ")
}

/// The address in a Bridge line, and the options after it.
pub fn split(line: &str) -> (SocketAddr, &str) {
    let words: Vec<_> = line.splitn(4, ' ').collect();
    (words[2].parse().unwrap(), words[3])
}
