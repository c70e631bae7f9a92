//! A private Tor network on loopback: three directory authorities that are also exits.

use std::fs;
use std::io::Write;
use std::process::Command;

use crate::peers::free_address;
use crate::process::{Running, prints};
use crate::tools::tool;
use crate::tor::{Home, NO_NETWORK, Tor};

/// The exit policy is wide because clients see only its summary, which leaves out private ranges.
/// The outbound bind address still keeps every exit connection on loopback.
const AUTHORITY: &str = "\
AuthoritativeDirectory 1
V3AuthoritativeDirectory 1
ContactInfo nobody
ExitRelay 1
ExitPolicy accept *:*
TestingDirAuthVoteExit *
TestingDirAuthVoteGuard *
V3AuthVotingInterval 10
V3AuthVoteDelay 2
V3AuthDistDelay 2
TestingV3AuthInitialVotingInterval 10
TestingV3AuthInitialVoteDelay 2
TestingV3AuthInitialDistDelay 2
";

pub struct Network {
    lines: String,
    _authorities: Vec<Tor>,
}

impl Network {
    /// Starts the authorities, which need some 20 seconds more to agree on a consensus.
    pub fn start() -> Self {
        let mut lines = String::new();
        let prepared = [0, 1, 2].map(|n| {
            let home = Home::new();
            let (or, dir) = (free_address(), free_address());
            let relay = format!("Nickname authority{n}\nORPort {or}\nDirPort {dir}\n");
            let (identity, fingerprint) = (authority_identity(&home), fingerprint(&home, &relay));
            let or = or.port();
            lines += &format!("DirAuthority authority{n} orport={or} no-v2 v3ident={identity} {dir} {fingerprint}\n");
            (home, relay + AUTHORITY)
        });
        let authorities = prepared.map(|(home, torrc)| home.start(&lines, &torrc));
        Self {
            lines,
            _authorities: authorities.into(),
        }
    }

    /// Starts a bridge or a client on this network.
    pub fn join(&self, torrc: &str) -> Tor {
        self.join_from(Home::new(), torrc)
    }

    pub fn join_from(&self, home: Home, torrc: &str) -> Tor {
        home.start(&self.lines, torrc)
    }
}

/// Makes an authority's signing keys.
fn authority_identity(home: &Home) -> String {
    fs::create_dir(home.path("keys")).unwrap();
    let mut gencert = Running::start(
        Command::new(tool("tor-gencert"))
            .args(["--create-identity-key", "--passphrase-fd", "0"])
            .current_dir(home.path("keys")),
    );
    writeln!(gencert.child.stdin.take().unwrap(), "private network").unwrap();
    assert!(gencert.wait_for_exit().success());
    let certificate = fs::read_to_string(home.path("keys/authority_certificate")).unwrap();
    let identity = certificate
        .lines()
        .find_map(|line| line.strip_prefix("fingerprint "));
    identity.unwrap().to_owned()
}

/// Makes a relay's keys.
fn fingerprint(home: &Home, torrc: &str) -> String {
    prints(home.command(NO_NETWORK, torrc).arg("--list-fingerprint"));
    let file = fs::read_to_string(home.path("fingerprint")).unwrap();
    file.split_whitespace().nth(1).unwrap().to_owned()
}
