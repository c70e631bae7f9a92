//! When the process exits, and when it must not.

use std::io::{BufRead, BufReader};
use std::process::Stdio;

use crate::mock::parent::{Launch, wait};
use crate::mock::service::*;
use crate::mock::socks;

#[test]
fn the_end_of_stdin_is_a_clean_exit_even_with_sessions_and_probes_open() {
    let flagged = Launch::with_flags("-transports schlep -exit-on-stdin-close");
    for launch in [Launch::client(), flagged] {
        let (mut client, mut bridge) = (launch.start(), echo_bridge());
        let _probe = dial(bridge.address());
        let stream = socks::tunnel(&mut client, &mut bridge);
        assert_echoes(&stream);
        assert_eq!((client.stop(), bridge.stop()), (0, 0));
    }
}

#[test]
fn stdin_that_is_closed_from_the_start_still_gets_a_whole_start_up() {
    let mut launch = Launch::server(echo());
    launch.command.stdin(Stdio::null());
    assert_eq!(launch.start().exit_code(), 0);
}

#[test]
fn the_end_of_stdin_is_ignored_unless_asked_for() {
    for value in ["0", "", "true"] {
        let launch = Launch::server(echo()).env("EXIT_ON_STDIN_CLOSE", value);
        let mut bridge = launch.start();
        bridge.close_stdin();
        assert_carries(&mut bridge);
        assert!(bridge.child.try_wait().unwrap().is_none());
    }
}

#[test]
fn closed_output_pipes_do_no_harm() {
    let mut launch = Launch::client();
    let mut child = launch.command.spawn().unwrap();
    drop(child.stderr.take());
    let lines = BufReader::new(child.stdout.take().unwrap()).lines();
    let mut lines = lines.map(Result::unwrap);
    let method = lines.find(|line| line.starts_with("CMETHOD ")).unwrap();
    drop(lines);

    let address = method.rsplit(' ').next().unwrap().parse().unwrap();
    for _ in 0..3 {
        let stream = dial(address);
        send(&stream, &[5, 1, 1]);
        assert_eq!(take_all(&stream), [5, 0xff]);
    }
    drop(child.stdin.take());
    assert_eq!(wait(&mut child), 0);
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
fn signal(name: &str, child: &std::process::Child) {
    let kill = format!("kill -{name} {}", child.id());
    let status = std::process::Command::new("sh")
        .args(["-c", &kill])
        .status();
    assert!(status.unwrap().success());
}

#[cfg(unix)]
#[test]
fn sigterm_is_a_clean_exit_and_sighup_is_none() {
    let (mut client, mut bridge) = (Launch::client().start(), echo_bridge());
    signal("HUP", &client.child);
    signal("HUP", &bridge.child);
    let stream = socks::tunnel(&mut client, &mut bridge);
    assert_echoes(&stream);
    for pt in [&mut client, &mut bridge] {
        signal("TERM", &pt.child);
        assert_eq!(pt.exit_code(), 0);
    }
}

#[cfg(unix)]
#[test]
fn first_sigint_stops_accepting_and_lets_sessions_finish_and_a_second_exits() {
    for second in [false, true] {
        let (mut client, mut bridge) = (Launch::client().start(), echo_bridge());
        let _probe = dial(bridge.address());
        let stream = socks::tunnel(&mut client, &mut bridge);
        for pt in [&mut client, &mut bridge] {
            signal("INT", &pt.child);
            let address = pt.address();
            let refused = |_| {
                std::thread::sleep(std::time::Duration::from_millis(20));
                std::net::TcpStream::connect(address).is_err()
            };
            assert!((0..3000).any(refused));
        }
        assert_echoes(&stream);
        if second {
            signal("INT", &bridge.child);
        } else {
            stream.shutdown(std::net::Shutdown::Write).unwrap();
        }
        assert_eq!((bridge.exit_code(), client.exit_code()), (0, 0));
    }
}

#[cfg(unix)]
#[test]
fn the_parent_s_death_ends_the_process() {
    let launch = Launch::of("/bin/sh").managed();
    let mut launch = launch
        .env("CLIENT_TRANSPORTS", "schlep")
        .without("EXIT_ON_STDIN_CLOSE");
    let script = ["-c", "\"$0\" & wait", crate::mock::parent::BINARY];
    launch.command.args(script);
    let mut shell = launch.start();
    shell.child.kill().unwrap();
    // The pipe ends only when the orphan has exited too.
    assert_eq!(shell.out.finish().last().unwrap(), "CMETHODS DONE");
}
