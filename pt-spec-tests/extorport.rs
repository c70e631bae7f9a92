//! The Extended ORPort.

use std::io::Read;
use std::net::{SocketAddr, TcpListener, TcpStream};

use hmac::{Hmac, KeyInit, Mac};
use sha2::Sha256;

use crate::mock::parent::{Launch, Pt};
use crate::mock::service::*;
use crate::mock::socks;
use crate::peers::{accept, assert_never_dialled, assert_read_reset, is_held, listener};

const HEADER: &[u8] = b"! Extended ORPort Auth Cookie !\n";
const OKAY: &[u8] = b"\x10\x00\0\0";

/// A client, a bridge, and tor's end of the Extended ORPort. As under `ptadapter -E`, there is no
/// ORPort. The cookie file does not exist yet.
struct Setup {
    client: Pt,
    bridge: Pt,
    port: TcpListener,
}

impl Setup {
    fn new() -> Self {
        Self::with(|address| {
            Launch::server("")
                .env("EXTENDED_SERVER_PORT", address)
                .env("AUTH_COOKIE_FILE", "cookie")
        })
    }

    fn with_cookie() -> Self {
        let setup = Self::new();
        setup.write_cookie(HEADER, [1; 32]);
        setup
    }

    fn with(launch: impl FnOnce(SocketAddr) -> Launch) -> Self {
        let (port, address) = listener();
        Self {
            client: Launch::client().start(),
            bridge: launch(address).start(),
            port,
        }
    }

    fn write_cookie(&self, header: &[u8], secret: [u8; 32]) {
        let path = self.bridge.home.path().join("cookie");
        std::fs::write(path, [header, &secret].concat()).unwrap();
    }

    /// Returns the application's socket and tor's.
    fn connect(&mut self) -> (TcpStream, TcpStream) {
        let app = socks::with_args(&mut self.client, &self.bridge.args());
        let bridge = format!("127.0.0.1:{}", self.bridge.address().port());
        assert_eq!(socks::connect(&app, bridge), 0);
        (app, accept(&self.port))
    }
}

/// Plays tor up to its hash, and returns the hash that the bridge must answer with.
fn challenge(tor: &TcpStream, secret: [u8; 32]) -> Vec<u8> {
    send(tor, &[7, 1, 0]);
    assert_eq!(take(tor, 1), [1]);
    let nonces = [take(tor, 32), vec![0x55; 32]].concat();
    let hash = |direction: &str| {
        let mac = Hmac::<Sha256>::new_from_slice(&secret).unwrap();
        let mac = mac.chain_update(format!("ExtORPort authentication {direction} hash"));
        mac.chain_update(&nonces).finalize().into_bytes().to_vec()
    };
    send(tor, &[&hash("server-to-client"), &nonces[32..]].concat());
    hash("client-to-server")
}

/// Plays tor up to the bridge's DONE, and returns USERADDR.
fn admit(tor: &TcpStream, secret: [u8; 32]) -> SocketAddr {
    let expected = challenge(tor, secret);
    assert_eq!(take(tor, 32), expected);
    send(tor, &[1]);
    let head = take(tor, 4);
    assert_eq!(head[..3], [0, 1, 0]);
    let address = String::from_utf8(take(tor, head[3].into())).unwrap();
    assert_eq!(take(tor, 14), b"\0\x02\0\x06schlep\0\0\0\0");
    address.parse().unwrap()
}

#[test]
fn payload_waits_for_okay_and_unknown_commands_are_skipped() {
    let mut setup = Setup::with_cookie();
    let (app, tor) = setup.connect();
    send(&app, b"early");
    admit(&tor, [1; 32]);
    send(&tor, b"\x10\x02\0\x03???");

    crate::process::pause();
    assert!(is_held(&tor));

    send(&tor, &[OKAY, b"reply"].concat());
    assert_eq!(take(&tor, 5), b"early");
    assert_eq!(take(&app, 5), b"reply");
}

#[test]
fn behind_a_load_balancer_it_gets_the_address_in_the_proxy_header() {
    let mut setup = Setup::with(|address| {
        Launch::server("")
            .env("EXTENDED_SERVER_PORT", address)
            .env("AUTH_COOKIE_FILE", "cookie")
            .env("SERVER_TRANSPORT_OPTIONS", "schlep:proxy-protocol=on")
    });
    setup.write_cookie(HEADER, [1; 32]);
    let bridge = setup.bridge.address();
    let balancer = crate::peers::serve(move |near| {
        let far = TcpStream::connect(bridge)?;
        send(&far, b"PROXY TCP6 2001:db8::7 ::1 50000 443\r\n");
        crate::rig::relay::splice(&near, &far, |_, _| {})
    });
    let app = socks::with_args(&mut setup.client, &setup.bridge.args());
    assert_eq!(socks::connect(&app, balancer), 0);
    let client = admit(&accept(&setup.port), [1; 32]);
    assert_eq!(client.to_string(), "[2001:db8::7]:50000");
}

#[test]
fn it_wins_over_the_orport_and_gets_an_unmapped_client_address() {
    let (orport, plain) = listener();
    let mut setup = Setup::with(|address| {
        let flags = format!("-ptversion 2 -extorport {address} -authcookie cookie");
        let launch = Launch::server(plain).env("SERVER_BINDADDR", "schlep-[::]:0");
        launch.flags(&flags)
    });
    setup.write_cookie(HEADER, [1; 32]);
    let (_app, tor) = setup.connect();
    let client = admit(&tor, [1; 32]);
    assert_eq!(client.ip().to_string(), "127.0.0.1");
    assert!(![0, setup.bridge.address().port()].contains(&client.port()));
    assert_never_dialled(&orport);
}

#[test]
fn the_cookie_is_read_for_each_connection() {
    let mut setup = Setup::new();
    let (_app, tor) = setup.connect();
    assert_eq!(take_all(&tor), b"");
    setup.bridge.warning("cannot read its cookie file");
    for secret in [[1; 32], [2; 32]] {
        setup.write_cookie(HEADER, secret);
        let (_app, tor) = setup.connect();
        admit(&tor, secret);
    }
}

#[test]
fn a_file_that_is_no_cookie_is_not_used() {
    for header in [&[b'x'; 32], &[HEADER, b"x"].concat()[..]] {
        let mut setup = Setup::new();
        setup.write_cookie(header, [1; 32]);
        let (_app, tor) = setup.connect();
        assert_eq!(take_all(&tor), b"");
        setup.bridge.warning("is not an Extended ORPort cookie");
    }
}

#[test]
fn a_port_without_the_cookie_learns_nothing() {
    let mut setup = Setup::with_cookie();
    let (_app, tor) = setup.connect();
    challenge(&tor, [2; 32]);
    assert_eq!(take_all(&tor), b"");
    setup.bridge.warning("its cookie differs");
}

#[test]
fn a_port_without_safe_cookie_is_declined() {
    let mut setup = Setup::with_cookie();
    let (_app, tor) = setup.connect();
    send(&tor, &[2, 0]);
    assert_eq!(take_all(&tor), [0]);
}

#[test]
fn an_exchange_that_times_out_is_reset() {
    let mut setup = Setup::with_cookie();
    let (_app, tor) = setup.connect();
    assert_read_reset((&tor).read(&mut [0]));
}

#[test]
fn an_exchange_that_is_cut_short_is_reset() {
    let mut setup = Setup::with_cookie();
    let (_app, tor) = setup.connect();
    admit(&tor, [1; 32]);
    setup.bridge.process.kill();
    assert_read_reset((&tor).read(&mut [0]));
}

#[test]
fn deny_drops_the_client() {
    let mut setup = Setup::with_cookie();
    let (mut app, tor) = setup.connect();
    send(&app, b"early");
    admit(&tor, [1; 32]);
    send(&tor, b"\x10\x01\0\0");
    assert_eq!(take_all(&tor), b"");
    assert_read_reset(app.read(&mut [0]));
    setup.bridge.warning("denied the client");
}
