//! Real tor clients bootstrap through each example bridge and fetch a file.

use std::fs;

use crate::examples::{DIRECTORY, Plugin};
use crate::network::Network;
use crate::peers::{free_address, listener, payload, stop_listening};
use crate::relay::Tap;
use crate::schlep;
use crate::tools::tool;
use crate::tor::Tor;

/// What `constant-rate.torrc` sets.
const CONSTANT_SIZE: usize = 1400;
/// The writes of a round of `pages` are multiples of this.
const ROUND_SIZE: usize = 3000;

/// One test, because the network takes far longer to start than any of these to check.
#[test]
fn clients_fetch_a_file_through_every_example_bridge() {
    let schlep = schlep();
    let network = Network::start();
    let obfs4proxy = Plugin::at(tool("obfs4proxy"));
    let mut runs = BRIDGES.map(|name| {
        let torrc = schlep
            .bridge_torrc(name)
            .replace("/usr/bin/obfs4proxy", &obfs4proxy.path)
            .replace("[::]:8080", &free_address().to_string());
        let mut bridge = network.join(&torrc);
        let tap = Tap::before(bridge.transport("schlep"));
        let line = schlep.bridge_line(&bridge, tap.address);
        let fingerprint = fs::read_to_string(bridge.home.path("fingerprint")).unwrap();
        assert_eq!(
            line.split(' ').nth(3),
            fingerprint.split_whitespace().nth(1)
        );
        let client = network.join(&schlep.client_torrc(&line));
        (name, bridge, tap, client)
    });
    let (_, both, ..) = runs
        .iter_mut()
        .find(|run| run.0 == "beside-obfs4.torrc")
        .unwrap();
    let mut obfs4_client = network.join(&obfs4_torrc(both, &obfs4proxy.path));

    let file = payload(300_000);
    assert!(obfs4_client.fetch(&file) == file);
    for (name, bridge, tap, client) in &mut runs {
        assert!(client.fetch(&file) == file, "{name}");
        let [up, down] = tap.reads();
        assert!(
            down.concat().len() > file.len(),
            "{name}: the file went another way"
        );
        // The client's torrc names no shape, so these came through the Bridge line.
        let rounds = down
            .iter()
            .map(Vec::len)
            .filter(|len| len % ROUND_SIZE == 0);
        let paged = rounds.sum::<usize>() > file.len();
        assert_eq!(paged, *name == "hide-pages.torrc", "{name}");
        for reads in [up, down] {
            // TCP may cut a write in two when the machine is busy.
            let whole = reads.iter().filter(|read| read.len() % CONSTANT_SIZE == 0);
            let constant = whole.count() * 10 > reads.len() * 9;
            assert_eq!(constant, *name == "constant-rate.torrc", "{name}");
        }
        for tor in [bridge, client] {
            let log = tor.process.output();
            let complaint = |line: &&str| line.contains("Managed proxy") && line.contains("[warn]");
            assert_eq!(log.lines().find(complaint), None, "{name}");
        }
    }
}

#[test]
#[ignore = "needs SCHLEP_PEER"]
fn client_fetches_a_file_with_the_peer_as_its_transport() {
    let peer = Plugin::at(std::env::var("SCHLEP_PEER").expect("SCHLEP_PEER names no binary"));
    let (schlep, network) = (schlep(), Network::start());
    let mut bridge = network.join(&schlep.bridge_torrc("private-bridge.torrc"));
    let tap = Tap::before(bridge.transport("schlep"));
    let mut client = network.join(&peer.client_torrc(&schlep.bridge_line(&bridge, tap.address)));
    let file = payload(300_000);
    assert!(client.fetch(&file) == file);
    let [_, down] = tap.reads();
    assert!(down.concat().len() > file.len(), "it went another way");
}

#[test]
fn bridge_whose_port_was_taken_comes_up_at_a_reload() {
    let (schlep, (taken, address)) = (schlep(), listener());
    let torrc = format!(
        "BridgeRelay 1\nORPort {}\nServerTransportPlugin schlep exec {}\n\
         ServerTransportListenAddr schlep {address}\n",
        free_address(),
        schlep.path
    );
    let mut tor = crate::tor::Home::new().start(crate::tor::NO_NETWORK, &torrc);
    tor.process.wait_for("encountered a method error");
    stop_listening(taken);
    tor.process.signal("HUP");
    tor.process.wait_for("Received reload signal");
    assert_eq!(tor.transport("schlep"), address);
}

const BRIDGES: [&str; 5] = [
    "public-bridge.torrc",
    "private-bridge.torrc",
    "constant-rate.torrc",
    "hide-pages.torrc",
    "beside-obfs4.torrc",
];

fn obfs4_torrc(bridge: &mut Tor, obfs4proxy: &str) -> String {
    let address = bridge.transport("obfs4");
    let file = fs::read_to_string(bridge.home.path("pt_state/obfs4_bridgeline.txt")).unwrap();
    let (_, args) = file.rsplit_once("<FINGERPRINT>").unwrap();
    format!(
        "SocksPort auto\nUseBridges 1\nClientTransportPlugin obfs4 exec {obfs4proxy}\n\
         Bridge obfs4 {address}{args}"
    )
}

#[test]
fn no_example_is_left_untested() {
    let others = [
        "client.torrc",
        "ptadapter-client.ini",
        "ptadapter-server.ini",
    ];
    for entry in fs::read_dir(DIRECTORY).unwrap() {
        let name = entry.unwrap().file_name();
        assert!(
            BRIDGES.iter().chain(&others).any(|tested| name == *tested),
            "{name:?}"
        );
    }
}
