//! A named user of a bridge that tor runs.

use serde_json::Value;

use crate::network::Network;
use crate::peers::payload;
use crate::process::until;
use crate::rig::commands::{check, succeeds, text};
use crate::schlep;

#[test]
fn running_tor_bridge_follows_its_users_and_keeps_their_totals() {
    let (schlep, network) = (schlep(), Network::start());
    let mut bridge = network.join(&schlep.bridge_torrc("private-bridge.torrc"));
    let address = bridge.transport("schlep");
    let shared = schlep.bridge_line(&bridge, address);
    let state = bridge.home.path("pt_state");
    let users = |args: &[&str]| succeeds(&[&["users", "--state", text(&state)], args].concat());
    let [alice, bob] = ["Alice", "Bob"].map(|name| users(&["add", name, "--rate", "1M"]));
    let mut clients = [&alice, &bob].map(|line| network.join(&schlep.client_torrc(line)));
    let file = payload(300_000);
    assert!(clients.iter_mut().all(|client| client.fetch(&file) == file));

    users(&["remove", "Alice"]);
    assert_eq!(check(&[&alice, "--timeout", "2s"]).status.code(), Some(6));
    assert!(check(&[&shared]).status.success() && clients[1].fetch(&file) == file);

    bridge.process.signal("TERM");
    until("both of Bob's downloads are stored", || {
        let list: Value = serde_json::from_str(&users(&["list", "--json"])).unwrap();
        list[0]["bytes_down"].as_u64() > Some(600_000)
    });
    assert!(!bridge.process.output().contains("Alice"));
}
