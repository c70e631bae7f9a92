//! `LOG` in each version, the log file, scrubbing, and floods.

use crate::mock::parent::{Launch, Pt};
use crate::mock::service::*;
use crate::mock::socks;
use crate::peers::{connect, payload, refusing};

/// Makes the client log one debug message and then one warning, and stops it.
fn session_then_refusal(launch: Launch) -> Pt {
    let mut client = launch.flags("-exit-on-stdin-close").start();
    let (mut bridge, (_held, closed)) = (echo_bridge(), refusing());
    assert_echoes(&socks::tunnel(&mut client, &mut bridge));
    assert_eq!(socks::attempt(&mut client, &bridge.args(), closed), 5);
    assert_eq!(client.stop(), 0);
    client
}

fn levels(pt: &Pt) -> Vec<String> {
    let lines = pt.lines();
    let logs = lines.iter().filter_map(|l| l.strip_prefix("LOG "));
    let mut levels: Vec<_> = logs
        .filter_map(|line| line.split(' ').next())
        .map(String::from)
        .collect();
    levels.sort_unstable();
    levels.dedup();
    levels
}

#[test]
fn each_version_has_its_own_log_lines_and_warnings_always_reach_stderr() {
    for (version, flags, expected) in [
        ("1", "", &["SEVERITY=warning"][..]),
        (
            "1",
            "-logLevel ERROR -ipcLogLevel DEBUG",
            &["SEVERITY=warning"],
        ),
        (
            "1",
            "-logLevel DEBUG",
            &["SEVERITY=info", "SEVERITY=warning"],
        ),
        ("2", "-ipcLogLevel DEBUG", &[]),
        ("2.2", "", &[]),
        ("2.2", "-ipcLogLevel NONE", &[]),
        ("2.2", "-ipcLogLevel ERROR", &[]),
        ("2.2", "-ipcLogLevel WARN", &["WARN"]),
        ("2.2", "-ipcLogLevel DEBUG", &["DEBUG", "WARN"]),
    ] {
        let mut pt = session_then_refusal(Launch::client().version(version).flags(flags));
        assert_eq!(levels(&pt), expected, "{version} {flags}");
        pt.complains("connection refused");
        assert!(!pt.state().join("schlep.log").exists());
    }
}

#[test]
fn enable_logging_writes_a_private_file_at_its_level() {
    for (level, refusal, session) in [("ERROR", 0, 0), ("warn", 1, 0), ("DEBUG", 1, 1)] {
        let flags = format!("-enableLogging -logLevel {level}");
        let pt = session_then_refusal(Launch::client().flags(&flags));
        let path = pt.state().join("schlep.log");
        let text = std::fs::read_to_string(&path).unwrap();
        assert_eq!(text.matches("Z [WARN] cannot connect").count(), refusal);
        assert_eq!(text.matches("Z [DEBUG] connected").count(), session);
        assert!(!text.contains("127.0.0.1"), "{text}");
        #[cfg(unix)]
        {
            use std::os::unix::fs::PermissionsExt;
            assert_eq!(path.metadata().unwrap().permissions().mode() & 0o777, 0o600);
        }
    }
}

#[test]
fn a_large_log_file_is_rotated() {
    let launch = Launch::client().flags("-enableLogging");
    let state = launch.home.path().join("state");
    std::fs::create_dir(&state).unwrap();
    std::fs::write(state.join("schlep.log"), vec![b'x'; 4 << 20]).unwrap();
    let _pt = session_then_refusal(launch);
    let size = |name| state.join(name).metadata().unwrap().len();
    assert_eq!(size("schlep.log.old"), 4 << 20);
    assert!((1..1000).contains(&size("schlep.log")));
}

#[test]
fn a_bridge_s_address_shows_only_with_unsafe_logging() {
    for (flags, shown) in [("", "[scrubbed]"), ("-unsafeLogging", "127.0.0.1:")] {
        let mut pt = session_then_refusal(Launch::client().flags(flags));
        assert!(pt.warning("connection refused").contains(shown));
    }
}

#[test]
fn even_debug_logs_hold_no_client_address_bridge_address_or_cert() {
    let verbose = "-enableLogging -logLevel DEBUG";
    let (_held, closed) = refusing();
    let launch = Launch::server(closed).env("SERVER_BINDADDR", "schlep-[::1]:0");
    let mut bridge = launch.flags(verbose).start();
    let mut client = Launch::client().flags(verbose).start();
    let cert = bridge.cert();
    send(&connect(bridge.address()), &payload(5000));
    socks::login(&mut client, cert.as_bytes(), &[0]);
    let _stream = socks::tunnel(&mut client, &mut bridge);
    bridge.warning("ORPort");
    client.warning("upstream");
    for mut pt in [client, bridge] {
        pt.stop();
        let mut logs = std::fs::read_to_string(pt.state().join("schlep.log")).unwrap();
        logs.extend(pt.lines().into_iter().filter(|l| l.starts_with("LOG")));
        logs.extend(pt.errors());
        assert!(
            !logs.contains("::1") && !logs.contains(&cert[..16]),
            "{logs}"
        );
    }
}

#[test]
fn a_flood_of_probes_cannot_fill_the_log() {
    let mut bridge = Launch::server(echo()).flags("-logLevel DEBUG").start();
    for length in 0..500 {
        send(&connect(bridge.address()), &payload(length));
    }
    assert_carries(&mut bridge);
    bridge.stop();
    assert!(bridge.lines().len() < 100, "{:#?}", bridge.lines());
}

#[test]
fn a_flood_of_failures_is_summed_up_and_hides_no_other_message() {
    let mut client = Launch::client().start();
    let (_held, closed) = refusing();
    for _ in 0..100 {
        assert_eq!(socks::attempt(&mut client, "cert=", closed), 1);
    }
    socks::attempt(&mut client, &echo_bridge().args(), closed);
    client.warning("connection refused");
    client.stop();
    // There is a summary each minute, and one at the end.
    let summed = |line: &String| {
        let (before, _) = line.split_once(" similar messages suppressed")?;
        before
            .strip_prefix("LOG SEVERITY=warning MESSAGE=\"")?
            .parse::<u32>()
            .ok()
    };
    assert_eq!(client.lines().iter().filter_map(summed).sum::<u32>(), 80);
    assert!(client.lines().len() < 30);
}
