//! Two tor processes with one identity behind HAProxy, set up as `docs/cluster.md` says.

use std::fs;
use std::process::Command;

use crate::examples::example;
use crate::network::Network;
use crate::peers::{free_address, payload};
use crate::process::prints;
use crate::rig::cluster::{Haproxy, Redis};
use crate::tor::Home;

#[test]
fn client_goes_on_through_the_second_machine_when_the_first_dies() {
    let (schlep, network) = (crate::schlep(), Network::start());
    let (haproxy, redis) = (Haproxy::start("send-proxy-v2"), Redis::start());
    let torrc = |machine: usize| {
        let [listen, metrics] = haproxy.machines[machine];
        let changes = [
            ("/usr/bin/schlep", &schlep.path[..]),
            ("[::]:8443", &listen.to_string()),
            ("127.0.0.1:9001", &free_address().to_string()),
        ];
        let options = format!("proxy-protocol=on metrics={metrics} {}", redis.option());
        example("private-bridge.torrc", &changes) + "ServerTransportOptions schlep " + &options
    };
    let mut first = network.join(&torrc(0));
    haproxy.finds([true, false]);
    first.transport("schlep");
    let mut client =
        network.join(&schlep.client_torrc(&schlep.bridge_line(&first, haproxy.address)));
    let file = payload(300_000);
    assert!(client.fetch(&file) == file);

    let home = Home::new();
    for name in ["secret_onion_key.old", "secret_onion_key_ntor.old"] {
        fs::create_dir(first.home.path("keys").join(name)).unwrap();
    }
    let mut copy = Command::new("cp");
    copy.args(["-a", "--parents", "keys", "pt_state/schlep_keys"]);
    prints(copy.arg(home.path("")).current_dir(first.home.path("")));
    let _second = network.join_from(home, &torrc(1));
    haproxy.finds([true, true]);
    first.process.kill();
    haproxy.finds([false, true]);
    assert!(client.fetch(&file) == file);
}
