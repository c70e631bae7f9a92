//! `schlep check` names the stage at which a bridge fails.

use std::process::Output;

use serde_json::Value;

use crate::commands::{Server, check};
use crate::peers::{greeter, refusing, serve};

/// Requires the same verdict as text and as JSON.
#[track_caller]
fn assert_verdict(args: &[&str], stage: &str, code: i32, hints: &[&str]) {
    let message = assert_json(&check(&[args, &["--json"]].concat()), stage, code, hints);
    let output = check(args);
    let printed = String::from_utf8(output.stdout).unwrap();
    assert_eq!(output.status.code(), Some(code));
    assert!(
        printed.contains(stage) && printed.contains(&message),
        "{printed}"
    );
}

#[track_caller]
fn assert_json(output: &Output, stage: &str, code: i32, hints: &[&str]) -> String {
    let json: Value = serde_json::from_slice(&output.stdout).unwrap();
    assert_eq!(
        (json["stage"].as_str(), output.status.code()),
        (Some(stage), Some(code)),
        "{json}"
    );
    assert!(json["ok"] == (code == 0) && json["exit_code"] == code && json["elapsed_ms"].is_u64());
    let message = json["message"].as_str().unwrap();
    assert!(hints.iter().all(|hint| message.contains(hint)), "{message}");
    message.to_owned()
}

#[test]
fn working_bridge_passes() {
    assert_verdict(&[&Server::new(greeter(), &[]).line], "ok", 0, &["answered"]);
}

#[test]
fn faults_of_the_line_are_told_apart() {
    let server = Server::new(greeter(), &[]);
    let (line, cert) = (&server.line, server.cert());
    for (line, hint) in [
        (
            line.replacen("schlep", "obfs4", 1),
            "the transport \"obfs4\"",
        ),
        (line.replace(cert, &cert[1..]), "cert is damaged"),
        (line.replace(cert, &cert.to_lowercase()), "cert is damaged"),
        (line.replace(&format!("cert={cert}"), ""), "no cert"),
        (server.line_to("127.0.0.1:70000"), "port"),
        (server.line_to("<ADDRESS>:443"), "placeholder"),
        (format!("{line} shape=square"), "square"),
        (String::new(), "no Bridge line"),
    ] {
        assert_verdict(&[&line], "line", 3, &[hint]);
    }
    assert_verdict(
        &["--line-file", "/nonexistent"],
        "line",
        3,
        &["/nonexistent"],
    );
    #[cfg(unix)]
    assert_verdict(&["--line-file", "/dev/zero"], "line", 3, &["bytes long"]);
}

#[cfg(target_os = "linux")]
#[test]
fn machine_without_a_network_has_no_route() {
    let line = Server::new(greeter(), &[]).line;
    let check = crate::commands::schlep(&["check", "--json", &line]);
    let output = crate::process::under("unshare --map-root-user --net", &check)
        .output()
        .unwrap();
    assert_json(&output, "route", 4, &["no route"]);
}

#[test]
fn closed_port_is_refused() {
    let (_held, closed) = refusing();
    assert_verdict(
        &[&Server::new(closed, &[]).line_to(closed)],
        "refused",
        5,
        &["port"],
    );
}

#[test]
fn another_bridges_cert_meets_silence() {
    let [one, other] = [(); 2].map(|()| Server::new(greeter(), &[]));
    let args = [&one.line_to(other.address()), "--timeout", "1s"];
    assert_verdict(
        &args,
        "silent",
        6,
        &["another cert", "more than a day off", "blocked"],
    );
}

#[test]
fn dead_upstream_is_named() {
    let (_held, closed) = refusing();
    assert_verdict(
        &[&Server::new(closed, &[]).line],
        "upstream",
        7,
        &["operator"],
    );
}

#[test]
fn server_that_hangs_up_is_named() {
    let line = Server::new(greeter(), &[]).line_to(serve(|_| Ok(())));
    assert_verdict(&[&line], "closed", 8, &["firewall"]);
}

#[test]
fn shape_above_max_rate_is_refused() {
    let server = Server::new(greeter(), &["max-rate=10k"]);
    let args = [&server.line, "shape=constant", "size=1400", "interval=5ms"];
    assert_verdict(&args, "options", 9, &["max-rate"]);
}
