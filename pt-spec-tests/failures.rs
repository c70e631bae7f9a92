//! Each common failure has its own message, at a severity that tor shows by default.

use crate::mock::parent::Launch;
use crate::mock::service::{assert_echoes, echo, echo_bridge};
use crate::mock::socks::{attempt, connect, greet, tunnel, with_args};
use crate::peers::refusing;

#[test]
fn a_missing_cert() {
    let (mut client, mut bridge) = (Launch::client().start(), echo_bridge());
    let (stream, _) = greet(&mut client, &[0]);
    assert_eq!(connect(&stream, bridge.address()), 1);
    client.warning("has no cert");
}

#[test]
fn a_mistyped_cert() {
    let (mut client, mut bridge) = (Launch::client().start(), echo_bridge());
    let mut cert = bridge.cert();
    let wrong = if &cert[20..21] == "A" { "B" } else { "A" };
    cert.replace_range(20..21, wrong);
    let args = format!("cert={cert}");
    assert_eq!(attempt(&mut client, &args, bridge.address()), 1);
    assert!(!client.warning("checksum").contains(&cert[..16]));
}

#[test]
fn a_bad_value_in_a_bridge_line() {
    let (mut client, mut bridge) = (Launch::client().start(), echo_bridge());
    let args = format!("cert={};shape=round", bridge.cert());
    assert_eq!(attempt(&mut client, &args, bridge.address()), 1);
    client.warning("for option shape");
}

#[test]
fn an_unknown_option_in_a_bridge_line_is_only_a_warning() {
    let (mut client, mut bridge) = (Launch::client().start(), echo_bridge());
    let stream = with_args(&mut client, &format!("{};colour=red", bridge.args()));
    assert_eq!(connect(&stream, bridge.address()), 0);
    assert_echoes(&stream);
    client.warning("colour");
}

#[test]
fn a_refused_connection() {
    let (mut client, (_held, closed)) = (Launch::client().start(), refusing());
    assert_eq!(attempt(&mut client, &echo_bridge().args(), closed), 5);
    client.warning("connection refused");
}

#[test]
fn a_bridge_that_never_answers() {
    let (mut client, mut bridge) = (Launch::client().start(), echo_bridge());
    let args = format!("cert={};handshake-timeout=1s", echo_bridge().cert());
    assert_eq!(attempt(&mut client, &args, bridge.address()), 6);
    client.warning("never answered");
}

#[test]
fn an_unreachable_orport_at_both_ends() {
    let (_held, closed) = refusing();
    let (mut client, mut bridge) = (Launch::client().start(), Launch::server(closed).start());
    let _stream = tunnel(&mut client, &mut bridge);
    bridge.warning(&format!("ORPort {closed}: connection refused"));
    client.warning("cannot reach its upstream");
}

#[test]
fn a_bad_server_option_gets_smethod_error_and_a_log_line() {
    for (option, cause) in [
        ("schlep:shap=off", "did you mean shape?"),
        ("schlep:shape=round", "for option shape"),
    ] {
        let launch = Launch::server(echo()).env("SERVER_TRANSPORT_OPTIONS", option);
        let mut pt = launch.start();
        assert!(pt.says("LOG SEVERITY=error ").contains(cause));
        assert!(pt.says("SMETHOD-ERROR schlep ").contains(cause));
        assert!(pt.complains("SMETHOD-ERROR schlep ").contains(cause));
    }
}

#[test]
fn a_second_bridge_on_one_state_directory() {
    let first = echo_bridge();
    let state = first.state().display().to_string();
    let second = Launch::server(echo()).env("STATE_LOCATION", &state);
    let line = second.fails(69);
    assert!(line.starts_with("SMETHOD-ERROR") && line.contains(&state));
}
