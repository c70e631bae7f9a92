//! Each contender as a client and a server between two loopback addresses.

use std::{
    io::{Read, Write},
    net::{Ipv4Addr, SocketAddr, TcpStream, UdpSocket},
    path::Path,
    process::Command,
    thread::sleep,
    time::{Duration, Instant},
};

use anyhow::{Context, Result, ensure};
use base64::{Engine, prelude::BASE64_STANDARD};
use socket2::{Domain, Socket, Type};
use tempfile::TempDir;

use crate::{
    plan::Plan,
    rig::{commands::Client, peers::free_address, process::Running, tools::tool},
};

/// The bound on every wait for a contender, so that a stall is an error and not a hang.
pub const PATIENCE: Duration = Duration::from_secs(30);
/// On loopback, a persona is over well within this.
pub const OPENING: Duration = Duration::from_millis(1500);
/// One Tor cell in its TLS record.
pub const CELL: usize = 536;

#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub enum Contender {
    Schlep,
    /// The last release of schlep.
    Release,
    Obfs4,
    Shadowsocks,
    Relays,
}

impl Contender {
    pub const ALL: [Self; 5] = [
        Self::Schlep,
        Self::Release,
        Self::Obfs4,
        Self::Shadowsocks,
        Self::Relays,
    ];

    pub fn name(self) -> &'static str {
        match self {
            Self::Schlep => "schlep",
            Self::Release => "release",
            Self::Obfs4 => "obfs4proxy",
            Self::Shadowsocks => "shadowsocks-rust",
            Self::Relays => "socat",
        }
    }

    /// How long a new connection may write on a script of its own.
    pub fn opening(self) -> Duration {
        match self {
            Self::Schlep => OPENING,
            Self::Release => Duration::from_millis(3200),
            _ => Duration::ZERO,
        }
    }
}

/// Where an application connects.
#[derive(Clone)]
pub struct Entrance {
    pub address: SocketAddr,
    /// For a managed proxy: the bridge to ask for, and its arguments.
    socks: Option<(SocketAddr, String)>,
}

pub struct Tunnel {
    pub who: Contender,
    pub client: Running,
    pub server: Running,
    pub entrance: Entrance,
    /// Where the server listens.
    pub wire: SocketAddr,
    /// Where the server forwards to: a listener, or a datagram socket.
    pub exit: Socket,
    _state: TempDir,
}

impl Tunnel {
    pub fn tcp(plan: &Plan, who: Contender) -> Result<Self> {
        Self::start(plan, who, false, &[])
    }

    pub fn udp(plan: &Plan, who: Contender) -> Result<Self> {
        Self::start(plan, who, true, &[])
    }

    pub fn schlep_with(plan: &Plan, options: &[&str]) -> Result<Self> {
        Self::start(plan, Contender::Schlep, false, options)
    }

    fn start(plan: &Plan, who: Contender, udp: bool, options: &[&str]) -> Result<Self> {
        let state = TempDir::new()?;
        let (forward, wire, local) = (free_address(), free_address(), free_address());
        let exit = Socket::new(
            Domain::IPV4,
            if udp { Type::DGRAM } else { Type::STREAM },
            None,
        )?;
        exit.set_reuse_address(true)?;
        exit.bind(&forward.into())?;
        exit.set_read_timeout(Some(PATIENCE))?;
        if !udp {
            exit.listen(4096)?;
        }

        let mut entrance = Entrance::plain(local);
        let (mut server, mut client) = match who {
            Contender::Schlep | Contender::Release => {
                let binary = plan.binary(who)?;
                let mut server = Running::start(
                    Command::new(binary)
                        .args(["server", "--listen", &wire.to_string()])
                        .args(["--forward", &forward.to_string(), "--state"])
                        .arg(state.path())
                        .args(udp.then_some("--udp"))
                        .args(&plan.options)
                        .args(options),
                );
                let client =
                    schlep_client(binary, &mut server, wire, udp.then_some("--udp").as_slice());
                entrance.address = client.address;
                (server, client.process)
            }
            Contender::Obfs4 => {
                let mut server = Running::start(
                    obfs4proxy(&state)
                        .env("TOR_PT_SERVER_TRANSPORTS", "obfs4")
                        .env("TOR_PT_SERVER_BINDADDR", format!("obfs4-{wire}"))
                        .env("TOR_PT_ORPORT", forward.to_string()),
                );
                let args = server.after(&format!("SMETHOD obfs4 {wire} ARGS:"));
                let mut client =
                    Running::start(obfs4proxy(&state).env("TOR_PT_CLIENT_TRANSPORTS", "obfs4"));
                entrance.address = client.after("CMETHOD obfs4 socks5 ").parse()?;
                entrance.socks = Some((wire, args.replace(',', ";")));
                (server, client)
            }
            Contender::Shadowsocks => {
                let mut key = [0; 32];
                getrandom::fill(&mut key)?;
                let mut server = shadowsocks("ssserver", wire, &key, udp);
                let mut client = shadowsocks("sslocal", wire, &key, udp);
                client.args(["--protocol", "tunnel", "-b", &local.to_string()]);
                client.args(["-f", &forward.to_string()]);
                (Running::start(&mut server), Running::start(&mut client))
            }
            Contender::Relays => (socat(wire, forward, udp), socat(local, wire, udp)),
        };
        server.await_bound(wire, udp);
        client.await_bound(entrance.address, udp);
        Ok(Self {
            who,
            client,
            server,
            entrance,
            wire,
            exit,
            _state: state,
        })
    }

    /// CPU seconds of both ends.
    pub fn cpu(&self) -> Result<f64> {
        Ok(self.client.cpu()? + self.server.cpu()?)
    }

    pub fn descriptors(&self) -> usize {
        self.client.descriptors() + self.server.descriptors()
    }

    /// Waits until both ends hold no more than `descriptors` together, or `limit` has passed.
    pub fn settle(&self, descriptors: usize, limit: Duration) {
        let started = Instant::now();
        while self.descriptors() > descriptors && started.elapsed() < limit {
            sleep(Duration::from_millis(50));
        }
    }

    pub fn await_opening(&self) {
        sleep(self.who.opening());
    }

    pub fn accept(&self) -> Result<TcpStream> {
        let accepted = self.exit.accept();
        let (stream, _) = accepted.with_context(|| self.blame("did not dial its upstream"))?;
        prepare(stream.into())
    }

    pub fn blame(&self, what: &str) -> String {
        let logs = [&self.client, &self.server].map(|end| end.output());
        format!(
            "{} {what}\nclient: {}\nserver: {}",
            self.who.name(),
            logs[0],
            logs[1]
        )
    }

    pub fn datagram_exit(&self) -> Result<UdpSocket> {
        Ok(self.exit.try_clone()?.into())
    }
}

impl Entrance {
    pub fn plain(address: SocketAddr) -> Self {
        Self {
            address,
            socks: None,
        }
    }

    pub fn connect(&self) -> Result<TcpStream> {
        let mut stream = prepare(TcpStream::connect(self.address)?)?;
        if let Some((bridge, args)) = &self.socks {
            let mut login = vec![1, u8::try_from(args.len())?];
            login.extend(args.as_bytes());
            login.extend([1, 0]);
            let mut request = vec![5, 1, 0, 1];
            request.extend(Ipv4Addr::LOCALHOST.octets());
            request.extend(bridge.port().to_be_bytes());
            for (message, length, status) in
                [(vec![5, 1, 2], 2, 2), (login, 2, 0), (request, 10, 0)]
            {
                let mut reply = vec![0; length];
                stream.write_all(&message)?;
                stream.read_exact(&mut reply)?;
                ensure!(reply[1] == status, "SOCKS refusal {reply:?}");
            }
        }
        Ok(stream)
    }
}

/// A client of `server` that dials `via`.
pub fn schlep_client(
    binary: &Path,
    server: &mut Running,
    via: SocketAddr,
    arguments: &[&str],
) -> Client {
    let line = format!("schlep {via} cert={}", server.after(" cert="));
    Client::start(
        Command::new(binary)
            .args(["client", "--listen", "127.0.0.1:0", &line])
            .args(arguments),
    )
}

fn obfs4proxy(state: &TempDir) -> Command {
    let mut command = Command::new(tool("obfs4proxy"));
    command
        .env("TOR_PT_MANAGED_TRANSPORT_VER", "1")
        .env("TOR_PT_EXIT_ON_STDIN_CLOSE", "1")
        .env("TOR_PT_STATE_LOCATION", state.path());
    command
}

fn shadowsocks(program: &str, wire: SocketAddr, key: &[u8], udp: bool) -> Command {
    let mut command = Command::new(tool(program));
    command
        .args(["-s", &wire.to_string(), "-k", &BASE64_STANDARD.encode(key)])
        .args(["-m", "2022-blake3-aes-256-gcm", "--tcp-no-delay"])
        .args(udp.then_some("-u"));
    command
}

/// Serves one connection, without forking, so that its one process bears the whole cost.
fn socat(from: SocketAddr, to: SocketAddr, udp: bool) -> Running {
    let (kind, options) = if udp {
        ("UDP4", "")
    } else {
        ("TCP4", ",nodelay")
    };
    Running::start(Command::new(tool("socat")).args([
        "-b262144".to_owned(),
        format!(
            "{kind}-LISTEN:{},bind={},reuseaddr{options}",
            from.port(),
            from.ip()
        ),
        format!("{kind}:{to}{options}"),
    ]))
}

fn prepare(stream: TcpStream) -> Result<TcpStream> {
    stream.set_nodelay(true)?;
    stream.set_read_timeout(Some(PATIENCE))?;
    stream.set_write_timeout(Some(PATIENCE))?;
    Ok(stream)
}
