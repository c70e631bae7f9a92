//! The flags of PT 2.x, and how they combine with variables and subcommands.

use crate::mock::parent::Launch;
use crate::mock::service::{assert_carries, assert_echoes, echo, echo_bridge};
use crate::mock::socks;

#[test]
fn every_spelling_of_a_server_carries_traffic() {
    let echo = echo();
    let port = echo.port();
    let bind = "-bindaddr schlep-127.0.0.1:0";
    for flags in [
        format!("-ptversion 2 -transports schlep {bind} -orport localhost:{port}"),
        format!("--ptversion=2.1 --transports=obfs4,schlep {bind} --orport {echo}"),
        format!("-server -transports * {bind} -target={echo} -client=false"),
        format!(
            "-server -transport schlep -bindhost ::1 -bindport 0 \
             -targethost localhost -targetport {port}"
        ),
    ] {
        assert_carries(&mut Launch::with_flags(&flags).start());
    }
}

#[test]
fn a_client_listens_where_it_is_told() {
    let mut bridge = echo_bridge();
    for flags in [
        "-transport schlep -proxylistenaddr [::1]:0",
        "-client -transports schlep -proxylistenhost ::1 -proxylistenport 0",
    ] {
        let mut client = Launch::with_flags(flags).start();
        assert_eq!(client.address().ip().to_string(), "::1");
        assert_echoes(&socks::tunnel(&mut client, &mut bridge));
    }
}

#[test]
fn a_flag_wins_over_its_variable() {
    let flags = format!("-ptversion 2 -state flagged -orport {}", echo());
    let mut pt = Launch::server("nonsense").flags(&flags).start();
    assert_eq!(pt.lines()[0], "VERSION 2");
    assert!(pt.home.path().join("flagged").is_dir() && !pt.state().exists());
    assert_carries(&mut pt);
}

#[test]
fn without_a_state_location_version_2_uses_the_working_directory() {
    let launch = Launch::server(echo()).version("2");
    let pt = launch.without("STATE_LOCATION").start();
    assert!(pt.home.path().join("schlep_bridgeline.txt").is_file());
}

#[test]
fn bad_flags_get_env_error_and_code_64() {
    let echo = echo();
    let client = "-transports schlep";
    let server = format!("-server -transports schlep -target {echo}");
    let bound = format!("{server} -bindaddr schlep-127.0.0.1:0");
    for (base, flags, cause) in [
        ("-client", "", "no transport is named"),
        (client, "-stat x", "did you mean -state?"),
        (client, "-state", "-state needs a value"),
        (client, "stray", "not a flag"),
        (client, "-client=maybe", "true or false"),
        (client, "-client -server", "exclude each other"),
        (client, "-transport schlep", "exclude each other"),
        ("-transport", "schlep,obfs4", "takes one name"),
        (client, "-options a=b -optionsFile f", "exclude each other"),
        (client, "-optionsFile absent", "cannot read absent"),
        (client, "-mode carrier-pigeon", "-mode: must be"),
        (client, "-mode STUN", "needs the bridge in -target"),
        (client, "-mode STUN -ptversion 1 -state s", "only socks5"),
        (client, "-ipcLogLevel LOUD", "-ipcLogLevel: must be"),
        (client, "-proxylistenhost ::1", "need each other"),
        (
            client,
            "-proxylistenaddr [::1]:0 -proxylistenhost ::1 -proxylistenport 0",
            "exclude each other",
        ),
        (client, "-bindaddr schlep-127.0.0.1:0", "add -server"),
        (&server, "", "needs a bind address"),
        (&server, "-bindhost ::1 -bindport 0", "need -transport"),
        (&bound, "-bindhost ::1 -bindport 0", "exclude each other"),
        (
            &bound,
            "-targethost ::1 -targetport 1",
            "exclude each other",
        ),
        (&bound, &format!("-orport {echo}"), "exclude each other"),
        (&bound, &format!("-extorport {echo}"), "-authcookie"),
        (&bound, "-proxylistenaddr [::1]:0", "is for a client"),
        (
            "-server -transports schlep",
            "-bindaddr schlep-127.0.0.1:0",
            "somewhere to send traffic",
        ),
    ] {
        let line = Launch::with_flags(base).flags(flags).fails(64);
        assert!(line.starts_with("ENV-ERROR "), "{flags}: {line}");
        assert!(line.contains(cause), "{flags}: {line}");
    }
}

#[test]
fn a_bad_flag_is_reported_in_the_version_that_a_later_flag_offers() {
    let mut pt = Launch::client().flags("-bogus -ptversion 2").spawn();
    assert_eq!(pt.stop(), 64);
    assert_eq!(pt.lines(), ["VERSION 2", "ENV-ERROR unknown flag -bogus"]);
}

#[test]
fn an_obfs4proxy_exec_line_works_unchanged() {
    for flags in ["managed", "-enableLogging=true --logLevel DEBUG managed"] {
        assert_carries(&mut Launch::server(echo()).flags(flags).start());
    }
}

#[test]
fn the_version_flag_prints_the_name_and_version() {
    let output = Launch::with_flags("-version").command.output().unwrap();
    assert!(output.status.success());
    let expected = format!("schlep-{}\n", env!("CARGO_PKG_VERSION"));
    assert_eq!(output.stdout, expected.as_bytes());
}

#[test]
fn help_and_subcommands_keep_their_meaning_under_a_parent_s_environment() {
    for flags in ["--help", "-h", "server --help"] {
        let output = Launch::client().flags(flags).command.output().unwrap();
        let text = String::from_utf8(output.stdout).unwrap();
        assert!(text.contains("Usage:"), "{flags}: {text}");
    }
}
