//! A real ssh logs in to a real sshd through the tunnel.

use std::fs;
use std::os::unix::fs::MetadataExt;
use std::process::Command;

use tempfile::TempDir;

use crate::commands::{Client, SCHLEP, Server, text};
use crate::peers::{free_address, payload};
use crate::process::{Running, prints};
use crate::tools::tool;

/// As root, sshd wants a user and a directory that only an installed package makes. It gets them in
/// a mount namespace of its own.
const AS_ROOT: &str = "\
    { cat /etc/passwd; echo sshd:x:65533:65533::/run/sshd:/bin/false; } >passwd &&
    mount --bind passwd /etc/passwd && mount -t tmpfs tmpfs /run && mkdir -m 755 /run/sshd &&
    exec \"$@\"";

struct Host {
    home: TempDir,
    server: Server,
    _sshd: Running,
}

impl Host {
    fn start() -> Self {
        let home = TempDir::new().unwrap();
        let key = home.path().join("key");
        let keygen = ["-q", "-t", "ed25519", "-N", "", "-f", text(&key)];
        prints(Command::new(tool("ssh-keygen")).args(keygen));
        let (address, key) = (free_address(), text(&key));
        let config = format!(
            "ListenAddress {address}\nHostKey {key}\nAuthorizedKeysFile {key}.pub\nStrictModes no\n\
             PasswordAuthentication no\nKbdInteractiveAuthentication no\nPidFile none\n"
        );
        fs::write(home.path().join("config"), config).unwrap();

        let mut sshd = Command::new("env");
        if home.path().metadata().unwrap().uid() == 0 {
            sshd.args(["unshare", "--mount", "sh", "-c", AS_ROOT, "sh"]);
        }
        sshd.arg(tool("sshd"))
            .args(["-D", "-e", "-f"])
            .arg(home.path().join("config"));
        let mut sshd = Running::start(sshd.current_dir(home.path()));
        sshd.wait_for("Server listening");
        Self {
            home,
            server: Server::new(address, &[]),
            _sshd: sshd,
        }
    }

    /// Logs in with one more ssh option, and sends a file through `cat` and back.
    fn assert_echoes(&self, option: &str) {
        let (file, sent) = (self.home.path().join("file"), payload(2_000_000));
        fs::write(&file, &sent).unwrap();
        let output = Command::new(tool("ssh"))
            .args([
                "-F",
                "/dev/null",
                "-i",
                text(&self.home.path().join("key")),
                "-o",
                option,
            ])
            .args([
                "-oBatchMode=yes",
                "-oIdentitiesOnly=yes",
                "-oIdentityAgent=none",
            ])
            .args([
                "-oStrictHostKeyChecking=no",
                "-oUserKnownHostsFile=/dev/null",
            ])
            .args(["127.0.0.1", "cat; exit 42"])
            .stdin(fs::File::open(file).unwrap())
            .output()
            .unwrap();
        let log = String::from_utf8_lossy(&output.stderr);
        assert_eq!(output.status.code(), Some(42), "{log}");
        assert!(output.stdout == sent && !log.contains("error:"), "{log}");
    }
}

#[test]
fn ssh_works_through_a_listening_client() {
    let host = Host::start();
    let client = Client::new(&[&host.server.line]);
    host.assert_echoes(&format!("Port={}", client.address.port()));
}

#[test]
fn client_works_as_a_proxy_command() {
    let host = Host::start();
    host.assert_echoes(&format!(
        "ProxyCommand='{SCHLEP}' client --stdio '{}'",
        host.server.line
    ));
}
