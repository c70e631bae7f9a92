//! Commands as people really type them, and what a server says at its start.

use std::fs;
use std::os::unix::fs::PermissionsExt;

use tempfile::TempDir;

use crate::commands::{Server, check, fails, schlep, server_command, succeeds, text};
use crate::peers::{greeter, refusing};

#[test]
fn typed_word_is_used_or_refused() {
    let line = Server::new(greeter(), &["max-rate=10k"]).line.clone();
    let unquoted: Vec<_> = line.split(' ').chain(["shap=constant"]).collect();
    for (words, hint) in [
        (&[&line, "shap=constant"][..], "did you mean shape"),
        (&["shap=constant", &line], "did you mean shape"),
        (
            &[&line, "shape=constant intervl=5ms"],
            "did you mean interval",
        ),
        (&unquoted, "did you mean shape"),
        (&[&line, "future=1"], "the options are"),
        (&[&line, "metrics=9000"], "for a bridge"),
        (&["constant", &line], "key=value"),
        (&[&line, "shape=off", &line], "between two Bridge lines"),
    ] {
        fails(schlep(&["client", "--listen", "0"]).args(words), &[hint]);
    }
    let server = Server::new(greeter(), &["max-rate=10k"]);
    assert_eq!(
        check(&["shape=constant", &server.line]).status.code(),
        Some(9)
    );
}

#[test]
fn tilde_ports_alone_and_names_are_understood() {
    let (home, port) = (TempDir::new().unwrap(), greeter().port().to_string());
    let mut command = schlep(&[
        "-v",
        "server",
        "--listen=localhost:0",
        "--state=~/x",
        "--forward",
        &port,
    ]);
    command.args(["--public-address", "localhost"]);
    let server = Server::start(command.env("HOME", home.path()).current_dir(&home));
    assert!(server.line.starts_with("Bridge schlep localhost:") && !home.path().join("~").exists());
    let state = home.path().join("x");
    assert_eq!(
        succeeds(&["bridge-line", "--state", text(&state)]),
        server.line
    );

    let terminal = format!(
        "{}{}",
        server.process.output(),
        "warning: shape=off is\n^C\n$ "
    );
    fs::write(home.path().join("pasted"), terminal).unwrap();
    let checked = schlep(&["check", "--line-file=~/pasted", "--timeout", "1m30s"])
        .env("HOME", home.path())
        .output();
    assert!(checked.unwrap().status.success());
}

#[test]
fn server_names_its_troubles_at_the_start_and_only_then() {
    let (state, (_held, closed)) = (TempDir::new().unwrap(), refusing());
    let troubles = |listen, forward, options: &[&str]| {
        let mut server = Server::start(server_command(listen, forward, state.path()).args(options));
        server.process.wait_for("listening on");
        let output = server.process.output();
        let all = [
            "new key",
            "loopback only",
            "nothing listens",
            "chmod 600",
            "Arti",
        ];
        all.into_iter()
            .filter(|trouble| output.contains(trouble))
            .collect::<Vec<_>>()
    };
    assert_eq!(
        troubles("127.0.0.1:0", closed, &[]),
        ["new key", "loopback only", "nothing listens"]
    );
    assert_eq!(
        troubles("127.0.0.1:0", greeter(), &["shape=constant"]),
        ["loopback only"]
    );
    let keys = state.path().join("schlep_keys");
    fs::set_permissions(keys, fs::Permissions::from_mode(0o644)).unwrap();
    let slow = ["shape=constant", "size=100", "interval=1s"];
    assert_eq!(
        troubles("127.0.0.1:0", greeter(), &slow),
        ["loopback only", "chmod 600", "Arti"]
    );
}

#[cfg(target_os = "linux")]
#[test]
fn names_are_raced_followed_and_outlast_a_failed_lookup() {
    let directory = TempDir::new().unwrap();
    let mut command = std::process::Command::new("unshare");
    command.args([
        "--map-root-user",
        "--net",
        "--mount",
        "--pid",
        "--fork",
        "--kill-child",
    ]);
    command.arg(concat!(env!("CARGO_MANIFEST_DIR"), "/tests/cli/names.sh"));
    command
        .env("SCHLEP", crate::commands::SCHLEP)
        .current_dir(&directory);
    for program in ["ip", "socat"] {
        command.env(program.to_uppercase(), crate::tools::tool(program));
    }
    assert!(
        crate::process::Running::start(&mut command)
            .wait_for_exit()
            .success()
    );
}
