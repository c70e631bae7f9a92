//! `TOR_PT_PROXY` and `-proxy`.

use crate::mock::parent::Launch;
use crate::mock::service::*;
use crate::mock::{proxy, socks};
use crate::peers::{assert_never_dialled, listener, refusing, serve, swallow};
use crate::process::PATIENCE;

const SCHEMES: [&str; 3] = ["socks5", "socks4a", "http"];

#[test]
fn each_kind_of_proxy_carries_traffic_with_its_login() {
    let mut bridge = echo_bridge();
    for (scheme, written, login) in [
        ("socks5", "", ""),
        ("socks5", "tor:p@ss:/%w@", "tor:p@ss:/%w"),
        ("socks5", "arti:p%40ss%3A@", "arti:p@ss:"),
        ("socks4a", "", ""),
        ("socks4", "user@", "user"),
        ("http", "", ""),
        ("http", "tor:p@ss@", "tor:p@ss"),
    ] {
        let (address, requests) = proxy::start(scheme, bridge.address());
        let uri = format!("{scheme}://{written}{address}");
        let mut client = Launch::client().env("PROXY", uri).start();
        assert_eq!(client.protocol_lines()[..2], ["VERSION 1", "PROXY DONE"]);
        assert_echoes(&socks::tunnel(&mut client, &mut bridge));
        let request = requests.recv_timeout(PATIENCE).unwrap();
        assert_eq!(request, format!("{login} {}", bridge.address()));
    }
}

#[test]
fn names_and_ipv6_addresses_are_left_to_the_proxy() {
    let launch = Launch::server(echo()).env("SERVER_BINDADDR", "schlep-[::1]:0");
    let mut bridge = launch.start();
    let port = bridge.address().port();
    for scheme in SCHEMES {
        let (address, requests) = proxy::start(scheme, bridge.address());
        let flags = format!("-transports schlep -proxy {scheme}://{address}");
        let mut client = Launch::with_flags(&flags).start();
        // Had the client resolved the name, the proxy would see an address.
        for (host, seen) in [("localhost", "localhost"), ("[::1]", "::1")] {
            let target = format!("{host}:{port}");
            assert_eq!(socks::attempt(&mut client, &bridge.args(), target), 0);
            let request = requests.recv_timeout(PATIENCE).unwrap();
            assert_eq!(request.replace(['[', ']'], ""), format!(" {seen}:{port}"));
        }
    }
}

#[test]
fn a_failed_proxy_never_leads_to_a_direct_connection() {
    let args = echo_bridge().args();
    let (bridge, target) = listener();
    let (_held, down) = refusing();
    let rude = serve(|stream| {
        send(&stream, b"HTTP/1.1 403 Forbidden\r\n\r\n");
        swallow(stream)
    });
    for scheme in SCHEMES {
        for proxy in [down, rude] {
            let uri = format!("{scheme}://{proxy}");
            let mut client = Launch::client().env("PROXY", uri).start();
            let code = socks::attempt(&mut client, &format!("{args};handshake-timeout=1s"), target);
            assert_never_dialled(&bridge);
            assert_eq!(code, 1);
            client.warning("upstream proxy");
        }
    }
}

#[test]
fn a_bad_uri_gets_proxy_error_and_code_69_and_keeps_its_password() {
    let (_held, address) = refusing();
    for uri in [
        format!("ftp://u:hunter2@{address}"),
        format!("socks4a://u:hunter2@{address}"),
        format!("socks5://u:hunter2@{address}/path"),
        "http://u:hunter2@127.0.0.1".into(),
    ] {
        let line = Launch::client().env("PROXY", uri).fails(69);
        assert!(line.starts_with("PROXY-ERROR "), "{line}");
        assert!(!line.contains("hunter2"), "{line}");
    }
}

#[test]
fn a_server_ignores_the_proxy_variable() {
    let (_held, down) = refusing();
    let launch = Launch::server(echo()).env("PROXY", format!("socks5://{down}"));
    let mut bridge = launch.start();
    assert!(!bridge.protocol_lines().contains(&"PROXY DONE".into()));
    assert_carries(&mut bridge);
}
