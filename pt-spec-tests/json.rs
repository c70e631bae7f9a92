//! JSON in PT 2.x: per-connection arguments under method 09, and options.

use std::net::TcpStream;

use crate::mock::parent::{Launch, Pt};
use crate::mock::service::{assert_echoes, echo, echo_bridge, send, take_all};
use crate::mock::socks::{attempt, connect, greet, reply};

fn with_block(client: &mut Pt, method: u8, length: usize, block: &[u8]) -> TcpStream {
    let (stream, chosen) = greet(client, &[0, method]);
    assert_eq!(chosen, method);
    let length = u32::try_from(length).unwrap().to_be_bytes();
    send(&stream, &[&length, block].concat());
    stream
}

#[test]
fn a_block_gets_no_reply_of_its_own_and_carries_the_arguments() {
    let (mut client, mut bridge) = (Launch::client().version("2").start(), echo_bridge());
    let cert = bridge.cert();
    let block = format!(r#"{{"cert":"{cert}","shape":"constant","size":1400,"interval":"5ms"}}"#);
    for method in [0x09, 0x80] {
        let stream = with_block(&mut client, method, block.len(), block.as_bytes());
        assert_eq!(connect(&stream, bridge.address()), 0);
        assert_echoes(&stream);
    }
}

#[test]
fn each_fault_of_a_block_has_its_code() {
    let mut client = Launch::client().version("2.2").start();
    let late = with_block(&mut client, 9, 100, b"{");
    for length in [65_537, u32::MAX as usize] {
        assert_eq!(reply(&with_block(&mut client, 9, length, b"{")), 0x10);
    }
    for (block, code) in [
        (&b""[..], 0x12),
        (b"{", 0x12),
        (b"[1]", 0x12),
        (b"{\"cert\":\"\xff\"}", 0x12),
        (b"{}", 0x13),
        (br#"{"cert":"abc"}"#, 0x13),
        (br#"{"cert":null}"#, 0x13),
    ] {
        let stream = with_block(&mut client, 9, block.len(), block);
        assert_eq!((reply(&stream), take_all(&stream)), (code, vec![]));
    }
    assert_eq!(reply(&late), 0x11);
}

#[test]
fn the_code_reaches_a_parent_that_has_already_sent_connect() {
    let (mut client, mut bridge) = (Launch::client().version("2").start(), echo_bridge());
    let stream = with_block(&mut client, 9, 1, b"{");
    assert_eq!(connect(&stream, bridge.address()), 0x12);
}

#[test]
fn server_options_are_read_in_every_form() {
    for (version, options) in [
        (
            "2.2",
            r#"{"schlep":{"shape":"constant","size":777},"x":{}}"#,
        ),
        ("2.2", r#"{"shape":"constant","size":"777"}"#),
        ("1", r#"{"schlep":{"shape":"constant","size":777}}"#),
        ("2", r"x:a\=b=c\=d;schlep:shape=constant;schlep:size=777"),
    ] {
        let launch = Launch::server(echo()).version(version);
        let args = launch.flags("-options").flags(options).start().args();
        assert!(args.contains("shape=constant") && args.contains("size=777"));
    }
}

#[test]
fn malformed_json_options_get_env_error_with_the_place() {
    let launch = Launch::server(echo()).version("2.2");
    let line = launch.flags(r#"-options {"schlep":}"#).fails(64);
    assert!(line.contains("line 1 column 11"), "{line}");
}

#[test]
fn an_options_file_works_however_it_was_saved() {
    let text = "\u{feff}{\r\n  \"schlep\": { \"shape\": \"off\" }\r\n}\r\n";
    let utf16 = text.encode_utf16().flat_map(u16::to_le_bytes).collect();
    for bytes in [text.into(), utf16, Vec::from("schlep:shape=off\r\n")] {
        let launch = Launch::server(echo()).flags("-ptversion 2.2 -optionsFile f");
        std::fs::write(launch.home.path().join("f"), bytes).unwrap();
        assert!(launch.start().args().contains("shape=off"));
    }
}

#[test]
fn a_client_s_options_are_defaults_that_a_connection_may_override() {
    let (mut first, mut second) = (echo_bridge(), echo_bridge());
    let flags = format!(
        r#"-transports schlep -options {{"cert":"{}"}}"#,
        first.cert()
    );
    let mut client = Launch::with_flags(&flags).start();
    let (stream, _) = greet(&mut client, &[0]);
    assert_eq!(connect(&stream, first.address()), 0);
    assert_eq!(attempt(&mut client, &second.args(), second.address()), 0);
}
