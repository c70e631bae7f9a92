//! Help, man pages and completions.

use std::fs;
use std::process::Command;

use tempfile::TempDir;

use crate::commands::{SCHLEP, fails, schlep, succeeds, text};

const COMMANDS: [&str; 6] = ["server", "client", "check", "bridge-line", "keys", "users"];

#[test]
fn no_arguments_give_the_usage() {
    fails(
        schlep(&[]).env_clear(),
        &[&["Usage:", "Examples:"][..], &COMMANDS].concat(),
    );
}

#[test]
fn every_command_has_help_and_a_man_page_with_examples() {
    let pages = TempDir::new().unwrap();
    succeeds(&["man", text(pages.path())]);
    for command in COMMANDS {
        assert!(succeeds(&[command, "--help"]).contains(&format!("  schlep {command} ")));
        let page = fs::read_to_string(pages.path().join(format!("schlep-{command}.1"))).unwrap();
        assert!(
            page.contains(".TH") && page.contains("Example"),
            "{command}"
        );
    }
}

#[cfg(unix)]
#[test]
fn bash_completes_a_flag() {
    let script = r#"source <("$0" completions bash); COMP_WORDS=(schlep server --forw); COMP_CWORD=2
        _schlep schlep --forw server; echo "${COMPREPLY[@]}""#;
    let output = Command::new("bash")
        .args(["-c", script, SCHLEP])
        .output()
        .unwrap();
    assert_eq!(String::from_utf8_lossy(&output.stdout), "--forward\n");
}
