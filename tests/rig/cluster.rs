//! A real Redis, and a real HAProxy on `packaging/haproxy.cfg` with only its places changed.

use std::fs;
use std::io::Write;
use std::net::SocketAddr;
use std::os::unix::net::UnixStream;
use std::path::PathBuf;
use std::process::Command;

use tempfile::TempDir;

use super::peers::{connect, free_address};
use super::process::{Running, eventually, until};
use super::tools::tool;

pub const PASSWORD: &str = "s3cret/p@ss";

pub struct Redis {
    pub process: Running,
    address: SocketAddr,
    home: TempDir,
}

impl Redis {
    pub fn start() -> Self {
        let (address, home) = (free_address(), TempDir::new().unwrap());
        let url = format!("redis://:{PASSWORD}@{address}/3\n");
        fs::write(home.path().join("url"), url).unwrap();
        Self {
            process: Self::launch(address, &home),
            address,
            home,
        }
    }

    fn launch(address: SocketAddr, home: &TempDir) -> Running {
        let mut command = Command::new(tool("redis-server"));
        command.args(["--bind", "127.0.0.1", "--port", &address.port().to_string()]);
        command.args(["--save", "", "--requirepass", PASSWORD]);
        let mut process = Running::start(command.current_dir(home));
        process.wait_for("Ready to accept connections");
        process
    }

    /// Brings it back empty.
    pub fn restart(&mut self) {
        self.process.kill();
        self.process = Self::launch(self.address, &self.home);
    }

    pub fn url_file(&self) -> PathBuf {
        self.home.path().join("url")
    }

    /// A bridge's option.
    pub fn option(&self) -> String {
        format!("replay-store={}", self.url_file().display())
    }

    /// The lines of the reply.
    pub fn ask(&self, command: &str) -> Vec<String> {
        let mut stream = connect(self.address);
        let script = format!("AUTH {PASSWORD}\r\nSELECT 3\r\n{command}\r\nQUIT\r\n");
        stream.write_all(script.as_bytes()).unwrap();
        let replies = std::io::read_to_string(stream).unwrap();
        let lines: Vec<_> = replies.lines().map(String::from).collect();
        lines[2..lines.len() - 1].to_vec()
    }

    /// The keys of the openings that it holds.
    pub fn openings(&self) -> Vec<String> {
        let mut keys = self.ask("KEYS *");
        keys.retain(|key| key.starts_with("schlep:") && !key.contains("bridge"));
        keys
    }
}

/// Its two machines, `one` and `two`, are 127.0.0.11 and 127.0.0.12.
pub struct Haproxy {
    pub process: Running,
    pub address: SocketAddr,
    /// Where each machine must listen, and serve its metrics.
    pub machines: [[SocketAddr; 2]; 2],
    home: TempDir,
}

impl Haproxy {
    /// `send` is `send-proxy-v2`, as shipped, or `send-proxy`.
    pub fn start(send: &str) -> Self {
        let (address, home) = (free_address(), TempDir::new().unwrap());
        let ports = [(); 2].map(|()| free_address().port());
        let config = include_str!("../../packaging/haproxy.cfg")
            .replace("    user haproxy\n    group haproxy\n", "")
            .replace(":::8443 v4v6", "FRONT")
            .replace("9100", "METRICS")
            .replace("8443", &ports[0].to_string())
            .replace("METRICS", &ports[1].to_string())
            .replace("10.0.0.", "127.0.0.")
            .replace("FRONT", &address.to_string())
            .replace("/run/haproxy", home.path().to_str().unwrap())
            .replace("send-proxy-v2", send);
        let places = ["bind ", "server "].map(|word| format!("    {word}"));
        let is_place = |line: &&str| places.iter().any(|place| line.starts_with(place));
        let mut places = config.lines().filter(is_place);
        assert!(places.all(|line| line.contains(" 127.0.0.")), "{config}");
        fs::write(home.path().join("haproxy.cfg"), config).unwrap();
        let mut command = Command::new(tool("haproxy"));
        // By default it makes room for as many connections as the system would allow.
        command.args(["-db", "-n", "500", "-f", "haproxy.cfg"]);
        Self {
            process: Running::start(command.current_dir(&home)),
            address,
            machines: [11, 12].map(|host| ports.map(|port| ([127, 0, 0, host], port).into())),
            home,
        }
    }

    pub fn ask(&self, command: &str) -> String {
        let socket = eventually(|| UnixStream::connect(self.home.path().join("admin.sock")).ok());
        let mut socket = socket.expect("HAProxy did not start");
        writeln!(socket, "{command}").unwrap();
        std::io::read_to_string(socket).unwrap()
    }

    /// Waits until its checks have found each machine well or not.
    #[track_caller]
    pub fn finds(&self, well: [bool; 2]) {
        until(&format!("HAProxy finds {well:?}"), || {
            let table = self.ask("show stat");
            ["one", "two"].iter().zip(well).all(|(name, well)| {
                let start = format!("bridges,{name},");
                let row = table.lines().find(|row| row.starts_with(&start)).unwrap();
                match well {
                    true => row.contains(",UP,") && row.contains("L7OK"),
                    false => row.contains(",DOWN,"),
                }
            })
        });
    }
}
