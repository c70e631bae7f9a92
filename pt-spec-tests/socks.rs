//! The client's SOCKS5 listener, and arguments under method 02.

use crate::mock::parent::Launch;
use crate::mock::service::{assert_echoes, echo_bridge, send, take_all};
use crate::mock::socks::{connect, greet, login, reply, tunnel, with_args};
use crate::peers::{accept, listener};

#[test]
fn a_method_with_arguments_is_preferred_in_any_order() {
    let mut client = Launch::client().start();
    for (offer, choice) in [
        (&[0, 2][..], 2),
        (&[2, 0], 2),
        (&[0], 0),
        (&[0, 2, 0x80], 0x80),
        (&[0, 2, 0x80, 9], 9),
        (&[1], 0xff),
        (&[], 0xff),
    ] {
        assert_eq!(greet(&mut client, offer).1, choice, "{offer:?}");
    }
}

#[test]
fn the_two_fields_are_joined_before_they_are_parsed() {
    let (mut client, mut bridge) = (Launch::client().start(), echo_bridge());
    let args = format!(r"x=é\;a=b;{}", bridge.args());
    // Inside the character, inside the escape, inside the cert, and with an empty password.
    for cut in [3, 5, 30, args.len()] {
        let (user, password) = args.as_bytes().split_at(cut);
        let (stream, status) = login(&mut client, user, password);
        assert_eq!((status, connect(&stream, bridge.address())), (0, 0));
    }
}

#[test]
fn arguments_of_255_256_and_510_bytes_arrive_whole() {
    let (mut client, mut bridge) = (Launch::client().start(), echo_bridge());
    let args = bridge.args();
    for length in [255, 256, 510] {
        let filler = "x".repeat(length - args.len() - 3);
        let stream = with_args(&mut client, &format!("x={filler};{args}"));
        assert_eq!(connect(&stream, bridge.address()), 0);
        assert_echoes(&stream);
    }
}

#[test]
fn unparsable_arguments_fail_the_login() {
    let mut client = Launch::client().start();
    for args in ["cert", "=x", "a=b;", "a=b\\"] {
        let (stream, status) = login(&mut client, args.as_bytes(), &[0]);
        assert_eq!((status, take_all(&stream)), (1, vec![]), "{args}");
    }
    client.warning("arguments are malformed");
}

#[test]
fn unsupported_requests_get_their_codes_in_ten_bytes() {
    let (mut client, mut bridge) = (Launch::client().start(), echo_bridge());
    for (request, code) in [
        (&b"\x05\x02\x00\x01\x7f\0\0\x01\0\0"[..], 7),
        (b"\x05\x03\x00\x01\x7f\0\0\x01\0\0", 7),
        (b"\x05\x01\x00\x09\x7f\0\0\x01\0\0", 8),
        (b"\x05\x01\x00\x01\x7f\0\0\x01\0\0", 1),
        (b"\x05\x01\x00\x03\x03a\r\n\0\0", 1),
    ] {
        let stream = with_args(&mut client, &bridge.args());
        send(&stream, request);
        assert_eq!((reply(&stream), take_all(&stream)), (code, vec![]));
    }
}

#[test]
fn a_stalled_or_foreign_request_is_closed_and_holds_up_nobody() {
    let (mut client, mut bridge) = (Launch::client().start(), echo_bridge());
    let (stalled, foreign) = (
        crate::peers::connect(client.address()),
        crate::peers::connect(client.address()),
    );
    send(&stalled, &[5]);
    send(&foreign, b"GET / HTTP/1.0\r\n\r\n");
    assert_echoes(&tunnel(&mut client, &mut bridge));
    assert_eq!((take_all(&foreign), take_all(&stalled)), (vec![], vec![]));
    client.warning("not SOCKS5");
}

#[test]
fn success_waits_for_the_handshake_and_not_only_for_tcp() {
    let (mut client, mut bridge) = (Launch::client().start(), echo_bridge());
    let (impostor, address) = listener();
    let stream = with_args(&mut client, &bridge.args());
    let hang_up = std::thread::spawn(move || drop(accept(&impostor)));
    assert_eq!(connect(&stream, address), 1);
    hang_up.join().unwrap();
}
