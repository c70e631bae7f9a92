//! The `TOR_PT_*` variables.

use crate::mock::parent::Launch;
use crate::mock::service::{assert_carries, echo};
use crate::peers::listener;

#[test]
fn a_bad_environment_gets_env_error_naming_the_variable() {
    let orport = echo();
    for (name, value) in [
        ("STATE_LOCATION", ""),
        ("SERVER_TRANSPORTS", ""),
        ("CLIENT_TRANSPORTS", "schlep"),
        ("ORPORT", ""),
        ("ORPORT", "127.0.0.1"),
        ("EXTENDED_SERVER_PORT", &orport.to_string()),
        ("SERVER_BINDADDR", "127.0.0.1:0"),
        ("SERVER_BINDADDR", "schlep-localhost:0"),
        ("SERVER_BINDADDR", "schlep-127.0.0.1:0,schlep-127.0.0.1:0"),
        ("SERVER_TRANSPORT_OPTIONS", "shape=off"),
        ("SERVER_TRANSPORT_OPTIONS", "schlep:shape"),
        ("SERVER_TRANSPORT_OPTIONS", "schlep:shape=off\\"),
        ("OUTBOUND_BIND_ADDRESS_V4", "[::1]"),
        ("OUTBOUND_BIND_ADDRESS_V6", "127.0.0.1"),
    ] {
        let line = Launch::server(orport).env(name, value).fails(64);
        assert!(line.starts_with("ENV-ERROR "), "{line}");
        assert!(line.contains(&format!("TOR_PT_{name}")), "{line}");
    }
}

#[test]
fn an_error_s_text_is_logged_first_because_tor_discards_it() {
    let mut pt = Launch::client().without("STATE_LOCATION").spawn();
    assert_eq!(pt.exit_code(), 64);
    let [.., log, error] = &pt.lines()[..] else {
        panic!("{:?}", pt.lines());
    };
    let text = error.strip_prefix("ENV-ERROR ").unwrap();
    assert_eq!(*log, format!("LOG SEVERITY=error MESSAGE=\"{text}\""));
}

#[test]
fn empty_variables_count_as_unset() {
    let empty = [
        "CLIENT_TRANSPORTS",
        "SERVER_TRANSPORT_OPTIONS",
        "AUTH_COOKIE_FILE",
        "OUTBOUND_BIND_ADDRESS_V4",
        "PROXY",
    ];
    let launch = Launch::server(echo());
    assert_carries(&mut empty.iter().fold(launch, |l, name| l.env(name, "")).start());
}

#[test]
fn without_a_bind_address_a_server_listens_on_the_ipv4_wildcard() {
    for value in ["", "schlep-0.0.0.0:0"] {
        let mut pt = Launch::server(echo()).env("SERVER_BINDADDR", value).start();
        assert_eq!(pt.address().ip().to_string(), "0.0.0.0");
        assert_ne!(pt.address().port(), 0);
    }
}

#[test]
fn other_transports_and_their_settings_are_skipped() {
    let mut pt = Launch::server(echo())
        .env("SERVER_TRANSPORTS", "obfs4,schlep")
        .env("SERVER_BINDADDR", "obfs4-127.0.0.1:0,schlep-[::1]:0")
        .env(
            "SERVER_TRANSPORT_OPTIONS",
            r"obfs4:url=a\://b\;c\=d=e;schlep:shape=off",
        )
        .start();
    assert_eq!(pt.address().ip().to_string(), "::1");
    assert!(pt.args().contains(";shape=off"));
    assert_eq!(pt.protocol_lines().len(), 3);
}

#[test]
fn unknown_names_alone_get_done_without_a_method_error() {
    let mut pt = Launch::client().env("CLIENT_TRANSPORTS", "obfs4").start();
    assert_eq!(pt.protocol_lines(), ["VERSION 1", "CMETHODS DONE"]);
    pt.warning("the only transport here is named schlep");
}

#[test]
fn a_taken_port_gets_smethod_error_then_done_then_an_exit() {
    let (_taken, address) = listener();
    let launch = Launch::server(echo()).env("SERVER_BINDADDR", format!("schlep-{address}"));
    let mut pt = launch.start();
    assert_eq!(pt.exit_code(), 69);
    let lines = pt.protocol_lines();
    assert!(lines[1].starts_with("SMETHOD-ERROR schlep "), "{lines:?}");
    assert!(lines[1].contains(&address.to_string()), "{lines:?}");
    assert_eq!(lines[2..], ["SMETHODS DONE"]);
}

#[test]
fn a_bridge_keeps_its_cert_and_writes_only_in_its_state_directory() {
    let mut first = Launch::server(echo()).start();
    let cert = first.cert();
    assert_eq!(first.stop(), 0);
    assert_eq!(first.home.path().read_dir().unwrap().count(), 1);
    let line = std::fs::read_to_string(first.state().join("schlep_bridgeline.txt")).unwrap();
    assert!(line.contains("Bridge schlep ") && line.contains(&cert));

    let again = Launch::server(echo()).env("STATE_LOCATION", first.state().display());
    assert_eq!(again.start().cert(), cert);
}

#[cfg(unix)]
#[test]
fn a_missing_state_directory_is_made_private_even_with_an_odd_name() {
    use std::os::unix::{ffi::OsStrExt, fs::PermissionsExt};
    for mut launch in [Launch::client(), Launch::server(echo())] {
        let name = std::ffi::OsStr::from_bytes(b"caf\xe9 \"x\"/pt_state/");
        let state = launch.home.path().join(name);
        launch.command.env("TOR_PT_STATE_LOCATION", &state);
        let mut pt = launch.start();
        assert_ne!(pt.address().port(), 0);
        let mode = state.metadata().unwrap().permissions().mode();
        assert_eq!(mode & 0o777, 0o700);
    }
}

#[test]
fn text_in_an_error_cannot_forge_a_line() {
    let name = "\"é\\\nSMETHODS DONE";
    let entries = format!("{name}-127.0.0.1:0,{name}-127.0.0.1:0");
    let launch = Launch::server(echo()).env("SERVER_BINDADDR", entries);
    let line = launch.fails(64);
    assert!(line.contains("\"?\\ SMETHODS DONE has two"), "{line}");
}
