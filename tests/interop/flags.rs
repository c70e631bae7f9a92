//! A script written for the peer finds its commands and flags in this tree.

use std::path::Path;

use crate::ends::Build;

/// The commands and flags that `--help` lists.
fn listed(build: Build, command: &str) -> Vec<String> {
    let help = build.prints(Path::new("."), &format!("{command} --help"));
    let (_, rest) = help.split_once("\nCommands:\n").unwrap_or_default();
    let commands = rest.lines().map_while(|row| row.split_whitespace().next());
    let flags = help.lines().flat_map(|row| {
        let words = row.split([' ', ',']).filter(|word| !word.is_empty());
        let is_entry = !row.starts_with("        ");
        words.take_while(move |word| is_entry && word.starts_with('-'))
    });
    commands.chain(flags).map(String::from).collect()
}

#[test]
#[ignore = "needs SCHLEP_PEER"]
fn every_command_and_flag_is_kept() {
    let (mut commands, mut checked) = (vec![String::new()], 0);
    while let Some(command) = commands.pop() {
        let ours = listed(Build::This, &command);
        for word in listed(Build::Peer, &command) {
            assert!(ours.contains(&word), "schlep{command} has lost {word}");
            checked += 1;
            if !word.starts_with('-') && word != "help" {
                commands.push(format!("{command} {word}"));
            }
        }
    }
    assert!(checked > 80, "only {checked} were found");
}
