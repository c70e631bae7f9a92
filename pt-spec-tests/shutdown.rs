//! When the process exits, and when it must not.

use std::io::{BufRead, BufReader};
use std::process::Stdio;

use crate::mock::parent::{Launch, Pt};
use crate::mock::service::*;
use crate::mock::socks;
use crate::peers::connect;
use crate::process::Running;

#[test]
fn the_end_of_stdin_is_a_clean_exit_even_with_sessions_and_probes_open() {
    let flagged = Launch::with_flags("-transports schlep -exit-on-stdin-close");
    for launch in [Launch::client(), flagged] {
        let (mut client, mut bridge) = (launch.start(), echo_bridge());
        let _probe = connect(bridge.address());
        let stream = socks::tunnel(&mut client, &mut bridge);
        assert_echoes(&stream);
        assert_eq!((client.stop(), bridge.stop()), (0, 0));
    }
}

#[test]
fn stdin_that_is_closed_from_the_start_still_gets_a_whole_start_up() {
    let Launch { mut command, home } = Launch::server(echo());
    let process = Running::start_with(&mut command, |c| c.stdin(Stdio::null()));
    let mut pt = Pt { process, home };
    pt.says("SMETHODS DONE");
    assert_eq!(pt.exit_code(), 0);
}

#[test]
fn the_end_of_stdin_is_ignored_unless_asked_for() {
    for value in ["0", "", "true"] {
        let launch = Launch::server(echo()).env("EXIT_ON_STDIN_CLOSE", value);
        let mut bridge = launch.start();
        bridge.process.close_stdin();
        assert_carries(&mut bridge);
        assert!(bridge.process.child.try_wait().unwrap().is_none());
    }
}

#[test]
fn closed_output_pipes_do_no_harm() {
    let mut launch = Launch::client();
    let mut process = Running::start_with(&mut launch.command, |command| {
        command.stdout(Stdio::piped()).stderr(Stdio::piped())
    });
    let child = &mut process.child;
    drop(child.stderr.take());
    let lines = BufReader::new(child.stdout.take().unwrap()).lines();
    let mut lines = lines.map(Result::unwrap);
    let method = lines.find(|line| line.starts_with("CMETHOD ")).unwrap();
    drop(lines);

    let address = method.rsplit(' ').next().unwrap().parse().unwrap();
    for _ in 0..3 {
        let stream = connect(address);
        send(&stream, &[5, 1, 1]);
        assert_eq!(take_all(&stream), [5, 0xff]);
    }
    process.close_stdin();
    assert_eq!(process.wait_for_exit().code(), Some(0));
}

#[test]
fn after_a_fatal_line_the_process_stays_for_tor_to_read_it() {
    let started = std::time::Instant::now();
    let mut pt = Launch::client().without("STATE_LOCATION").spawn();
    assert_eq!(pt.exit_code(), 64);
    assert!(started.elapsed().as_secs() >= 1);
}

#[test]
fn a_failed_bridge_pauses_before_its_last_line_so_that_a_reload_finds_it_unfinished() {
    let launch = Launch::server(echo()).env("STATE_LOCATION", "pt_state/");
    let started = std::time::Instant::now();
    let mut pt = launch
        .env("SERVER_TRANSPORT_OPTIONS", "schlep:shape=round")
        .start();
    assert!(started.elapsed().as_secs() >= 5);
    assert_eq!(pt.exit_code(), 69);
}

#[cfg(unix)]
#[test]
fn sigterm_is_a_clean_exit_and_sighup_is_none() {
    let (mut client, mut bridge) = (Launch::client().start(), echo_bridge());
    client.process.signal("HUP");
    bridge.process.signal("HUP");
    let stream = socks::tunnel(&mut client, &mut bridge);
    assert_echoes(&stream);
    for pt in [&mut client, &mut bridge] {
        pt.process.signal("TERM");
        assert_eq!(pt.exit_code(), 0);
    }
}

#[cfg(unix)]
#[test]
fn first_sigint_stops_accepting_and_lets_sessions_finish_and_a_second_exits() {
    for second in [false, true] {
        let (mut client, mut bridge) = (Launch::client().start(), echo_bridge());
        let _probe = connect(bridge.address());
        let stream = socks::tunnel(&mut client, &mut bridge);
        for pt in [&mut client, &mut bridge] {
            pt.process.signal("INT");
            // The open session keeps the system from handing this port to another test.
            let address = pt.address();
            crate::process::until("it refuses", || {
                std::net::TcpStream::connect(address).is_err()
            });
        }
        assert_echoes(&stream);
        if second {
            bridge.process.signal("INT");
        } else {
            stream.shutdown(std::net::Shutdown::Write).unwrap();
        }
        assert_eq!((bridge.exit_code(), client.exit_code()), (0, 0));
    }
}

#[cfg(unix)]
#[test]
fn a_bridge_that_waits_for_its_sessions_to_end_fails_the_health_check() {
    let metrics = crate::peers::free_address();
    let options = format!("schlep:metrics={}", metrics.port());
    let bridge = Launch::server(echo()).env("SERVER_TRANSPORT_OPTIONS", options);
    let (mut client, mut bridge) = (Launch::client().start(), bridge.start());
    let stream = socks::tunnel(&mut client, &mut bridge);
    let health = || crate::rig::commands::get(metrics, "/health");
    assert!(health().starts_with("HTTP/1.1 200 "));
    bridge.process.signal("INT");
    crate::process::until("it is unwell", || health().starts_with("HTTP/1.1 503 "));
    assert_echoes(&stream);
}

#[cfg(unix)]
#[test]
fn the_parent_s_death_ends_the_process() {
    let launch = Launch::of("/bin/sh").managed();
    let mut launch = launch
        .env("CLIENT_TRANSPORTS", "schlep")
        .without("EXIT_ON_STDIN_CLOSE");
    let script = ["-c", "\"$0\" & wait", crate::rig::commands::SCHLEP];
    launch.command.args(script);
    let mut shell = Running::start_with(&mut launch.command, |c| c.stdout(Stdio::piped()));
    let mut lines = BufReader::new(shell.child.stdout.take().unwrap()).lines();
    assert!(lines.any(|line| line.unwrap() == "CMETHODS DONE"));
    shell.kill();
    // The pipe ends only when the orphan has exited too.
    let rest = std::thread::spawn(move || lines.count());
    crate::process::until("the orphan has exited", || rest.is_finished());
    assert_eq!(rest.join().unwrap(), 0);
}
