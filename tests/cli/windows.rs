//! What is typed differently on Windows.

use std::fs;
use std::os::windows::process::CommandExt;
use std::process::Command;

use tempfile::TempDir;

use crate::commands::{Client, SCHLEP, Server, succeeds, text};
use crate::peers::{Greeted, greeter};

#[test]
fn line_passes_through_cmd_in_any_quotes_or_none() {
    let server = Server::new(greeter(), &["shape=constant", "size=1400"]);
    let program = std::path::absolute(SCHLEP).unwrap();
    // cmd does not know single quotes, so schlep gets them, with the line in pieces.
    for quote in ["\"", "'", ""] {
        let typed = format!("\"{}\" check {quote}{}{quote}", text(&program), server.line);
        let output = Command::new("cmd")
            .raw_arg(format!("/s /c \"{typed}\""))
            .output()
            .unwrap();
        let printed = String::from_utf8_lossy(&output.stdout);
        assert!(printed.contains("answered"), "{typed}: {output:?}");
    }
}

#[test]
fn paths_may_hold_spaces_and_backslashes() {
    let home = TempDir::new().unwrap();
    let state = format!(r"{}\Tor Browser\new données\", text(home.path()));
    let server = Server::at(state.as_ref(), greeter());
    let rotated = succeeds(&["keys", "rotate", "--state", &state]);
    assert_ne!(rotated, server.line);
    let file = format!("{state}my line.txt");
    fs::write(&file, rotated).unwrap();
    let client = Client::new(&["--line-file", &file]);
    Greeted::at(client.address).finish(1000);
}
