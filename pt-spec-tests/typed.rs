//! Settings as people type them, and what schlep says of them at the start.

use crate::mock::parent::Launch;
use crate::mock::service::*;
use crate::mock::socks;
use crate::peers::refusing;

#[cfg(unix)]
#[test]
fn typed_option_is_never_dropped() {
    for (flags, hint) in [
        ("-options shap=constant", "did you mean shape"),
        ("-options shape=constant -options size=9", "given twice"),
        (
            r#"-options {"shlep":{"shape":"constant"}}"#,
            "did you mean schlep",
        ),
        ("-transparent -mode STUN", "disagrees"),
        ("-state ~/x", "home directory"),
    ] {
        let mut launch = Launch::with_flags(&format!("-transports schlep {flags}"));
        // Without the variable, the system's own record of the user would be asked.
        launch.command.env("HOME", "relative");
        let error = launch.fails(64);
        assert!(error.contains(hint), "{error}");
    }
}

#[cfg(unix)]
#[test]
fn options_file_in_the_home_directory_works_however_it_was_saved() {
    for saved in [
        "\u{feff}{\r\n  // padded\r\n  \u{201c}Schlep\u{201d}: {\"shape\": \"constant\", \"size\": 700},\r\n}",
        "# padded\r\nschlep:shape=constant\r\n\r\nschlep:size=700;\r\n",
    ] {
        let mut launch = Launch::server(echo()).flags("-optionsFile ~/options");
        std::fs::write(launch.home.path().join("options"), saved).unwrap();
        launch.command.env("HOME", launch.home.path());
        assert!(launch.start().args().contains("size=700"));
    }
}

#[test]
fn bridge_names_its_troubles_at_the_start() {
    let (_held, closed) = refusing();
    let slow = "schlep:shape=constant;schlep:size=100;schlep:interval=1s";
    let mut bridge = Launch::server(closed)
        .env("SERVER_TRANSPORT_OPTIONS", slow)
        .start();
    for trouble in ["new key", "loopback", "Arti", "nothing listens"] {
        bridge.says(trouble);
        bridge.complains(trouble);
    }
}

#[test]
fn arti_which_reads_both_streams_hears_each_warning_once() {
    let launch = Launch::client().env("STATE_LOCATION", "pt_state/schlep");
    let (mut client, (_held, closed)) = (launch.start(), refusing());
    socks::attempt(&mut client, &echo_bridge().args(), closed);
    client.complains("connection refused");
    client.stop();
    assert!(!client.lines().concat().contains("connection refused"));
}
