//! Version negotiation, and the lines of a start-up.

use crate::mock::parent::Launch;
use crate::mock::service::echo;

#[test]
fn the_highest_known_version_is_echoed_as_it_was_spelled() {
    for (offer, answer) in [
        ("1", "1"),
        ("1.0", "1.0"),
        ("0,frob,1,3.0", "1"),
        ("1,2", "2"),
        ("2.0,1.0", "2.0"),
        ("2,2.1", "2.1"),
        ("1,2.2,2", "2.2"),
    ] {
        let pt = Launch::client().version(offer).start();
        assert_eq!(pt.lines()[0], format!("VERSION {answer}"), "{offer}");
    }
}

#[test]
fn no_offer_gets_the_newest_version() {
    let pt = Launch::with_flags("-transports schlep").start();
    assert_eq!(pt.lines()[0], "VERSION 2.2");
}

#[test]
fn no_shared_version_gets_the_exact_error_and_code_78() {
    for offer in ["3.0", "11", ","] {
        let line = Launch::client().version(offer).fails(78);
        assert_eq!(line, "VERSION-ERROR no-version");
    }
}

#[test]
fn a_client_reports_one_socks5_listener_on_loopback() {
    for version in ["1", "2", "2.2"] {
        let mut pt = Launch::client().version(version).start();
        let port = pt.address().port();
        assert_ne!(port, 0);
        let method = format!("CMETHOD schlep socks5 127.0.0.1:{port}");
        let version = format!("VERSION {version}");
        assert_eq!(pt.protocol_lines(), [&version, &method, "CMETHODS DONE"]);
    }
}

#[test]
fn a_server_reports_its_real_port_and_arguments_that_need_no_escapes() {
    let mut pt = Launch::server(echo()).start();
    let (address, args) = (pt.address(), pt.args().replace(';', ","));
    assert_ne!(address.port(), 0);
    let method = format!("SMETHOD schlep {address} ARGS:{args}");
    assert_eq!(pt.protocol_lines(), ["VERSION 1", &method, "SMETHODS DONE"]);
    assert!(args.starts_with("cert=") && args.len() <= 510);
    assert!(!args.contains([' ', '\\', '#', '%', ':']), "{args}");
}

#[test]
fn version_1_reports_the_implementation_straight_after_the_version() {
    let pt = Launch::client().start();
    let version = env!("CARGO_PKG_VERSION");
    assert_eq!(
        pt.lines()[1],
        format!("STATUS TRANSPORT=schlep TYPE=version IMPLEMENTATION=schlep VERSION={version}")
    );
}
