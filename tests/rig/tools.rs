//! Finds the real programs that tests run, fetching them on first use.

use std::path::{Path, PathBuf};
use std::process::Command;

use super::process::prints;

/// The absolute path of `program`, one of those that `scripts/tools.sh` lists.
///
/// Panics if it cannot be had: a missing tool fails its test.
pub fn tool(program: &str) -> PathBuf {
    let root = Path::new(env!("CARGO_MANIFEST_DIR"));
    let tools = root.join(std::env::var_os("SCHLEP_TOOLS").unwrap_or("target/tools".into()));
    let fetched = Command::new(root.join("scripts/tools.sh"))
        .arg(program)
        .env("SCHLEP_TOOLS", &tools)
        .output();
    assert!(
        fetched.as_ref().is_ok_and(|run| run.status.success()),
        "scripts/tools.sh cannot get {program}: {fetched:?}"
    );
    tools.join("bin").join(program)
}

/// What a script of `tests/python` prints. It must succeed.
#[track_caller]
pub fn python(script: &str, arguments: &[&str]) -> String {
    prints(
        Command::new(tool("python"))
            .current_dir(concat!(env!("CARGO_MANIFEST_DIR"), "/tests/python"))
            .env_remove("PYTHONOPTIMIZE")
            .args(["-B", script])
            .args(arguments),
    )
}
