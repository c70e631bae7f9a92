//! The files of `torrc-examples/`, with only their paths and addresses changed.

use std::fs;
#[cfg(not(unix))]
use std::fs::copy as link_to;
use std::net::SocketAddr;
#[cfg(unix)]
use std::os::unix::fs::symlink as link_to;
use std::path::{Path, PathBuf};
use std::process::Command;

use tempfile::TempDir;

use crate::peers::free_address;
use crate::process::prints;
use crate::tor::Tor;

pub const DIRECTORY: &str = concat!(env!("CARGO_MANIFEST_DIR"), "/torrc-examples");

/// The text of an example with each `(old, new)` replaced. Each `old` must be there.
pub fn example(name: &str, changes: &[(&str, &str)]) -> String {
    let text = fs::read_to_string(Path::new(DIRECTORY).join(name)).unwrap();
    changes.iter().fold(text, |text, (old, new)| {
        assert!(text.contains(old), "{name} lacks {old:?}");
        text.replace(old, new)
    })
}

/// A transport's binary, linked under a path without spaces: tor cannot run one that has them.
pub struct Plugin {
    pub path: String,
    _directory: TempDir,
}

impl Plugin {
    pub fn at(binary: impl Into<PathBuf>) -> Self {
        let directory = TempDir::new().unwrap();
        let link = directory.path().join("schlep");
        link_to(binary.into().canonicalize().unwrap(), &link).unwrap();
        Self {
            path: link.to_str().unwrap().to_owned(),
            _directory: directory,
        }
    }

    pub fn bridge_torrc(&self, name: &str) -> String {
        let (or_port, listen) = (free_address().to_string(), free_address().to_string());
        let torrc = example(
            name,
            &[("/usr/bin/schlep", &self.path), ("[::]:8443", &listen)],
        );
        set(&torrc, "ORPort ", &format!("ORPort {or_port}"))
    }

    pub fn client_torrc(&self, line: &str) -> String {
        let changes = [
            ("/usr/bin/schlep", &self.path[..]),
            ("SocksPort 9050", "SocksPort auto"),
        ];
        set(&example("client.torrc", &changes), "Bridge schlep ", line)
    }

    /// The line that the operator of `bridge` would hand out for `address`.
    pub fn bridge_line(&self, bridge: &Tor, address: SocketAddr) -> String {
        let mut command = Command::new(&self.path);
        command.args(["bridge-line", "--public-address", &address.to_string()]);
        prints(command.arg("--state").arg(bridge.home.path("pt_state")))
            .trim_end()
            .to_owned()
    }
}

/// Replaces the line that begins with `start`.
fn set(torrc: &str, start: &str, new: &str) -> String {
    let old = torrc.lines().find(|line| line.starts_with(start)).unwrap();
    torrc.replace(old, new)
}

#[test]
fn line_for_tor_browser_keeps_the_browser_s_own_transports() {
    let page = include_str!("../../docs/connecting.md");
    let (_, section) = page.split_once("## Tor Browser").unwrap();
    let line = section
        .lines()
        .find(|line| line.contains(" exec "))
        .unwrap();
    let home = TempDir::new().unwrap();
    fs::write(home.path().join("torrc"), line).unwrap();
    fs::write(
        home.path().join("defaults"),
        "ClientTransportPlugin obfs4 exec /bin/true",
    )
    .unwrap();
    let words = "--defaults-torrc defaults -f torrc --dump-config full";
    let mut tor = Command::new(crate::tools::tool("tor"));
    let dumped = prints(tor.args(words.split(' ')).current_dir(&home));
    assert!(
        dumped.contains("obfs4 exec") && dumped.contains("schlep exec"),
        "{dumped}"
    );
}
