//! Real programs through the tunnel.

use std::process::Command;

use tempfile::TempDir;

use crate::ends;
use crate::peers::free_address;
use crate::process::Running;
use crate::rig::tools::{python, tool};

#[test]
fn one_dns_query_is_answered_without_a_retry() {
    let address = free_address();
    // With no servers of its own to ask, dnsmasq sends nothing anywhere else.
    let mut dnsmasq = Running::start(
        Command::new(tool("dnsmasq"))
            .args([
                "--no-daemon",
                "--conf-file=/dev/null",
                "--no-resolv",
                "--no-hosts",
            ])
            .args([
                "--bind-interfaces",
                "--listen-address=127.0.0.1",
                "--address=/schlep.test/192.0.2.7",
            ])
            .arg(format!("--port={}", address.port())),
    );
    dnsmasq.wait_for("started");
    for shape in ["random", "constant", "adaptive", "off"] {
        let state = TempDir::new().unwrap();
        let bridge = ends::bridge(
            "127.0.0.1:0",
            address,
            state.path(),
            &format!("shape={shape}"),
        );
        let client = ends::client(&bridge.line);
        let dig = Command::new(tool("dig"))
            .args(["-r", "@127.0.0.1", "-p", &client.address.port().to_string()])
            .args(["schlep.test", "+short", "+tries=1", "+timeout=170"])
            .output()
            .unwrap();
        assert_eq!(
            String::from_utf8_lossy(&dig.stdout),
            "192.0.2.7\n",
            "{shape}"
        );
    }
}

/// Needs user namespaces and `/dev/net/tun`. The namespaces take every process with them.
#[cfg(target_os = "linux")]
#[test]
fn wireguard_runs_unfragmented_and_follows_a_change_of_address() {
    let tools = ["ip", "wg", "wireguard-go", "iperf3"].map(tool);
    let mut script = Running::start(
        Command::new("unshare")
            .args([
                "--map-root-user",
                "--mount",
                "--net",
                "--pid",
                "--mount-proc",
                "--kill-child",
            ])
            .arg(concat!(
                env!("CARGO_MANIFEST_DIR"),
                "/tests/udp/wireguard.sh"
            ))
            .arg(crate::commands::SCHLEP)
            .arg(tools[0].parent().unwrap()),
    );
    script.wait_for("all passed");
}

#[test]
fn python_still_produces_the_frozen_vectors() {
    let frozen = include_str!("../vectors/datagram.txt");
    assert!(
        python("datagram_vectors.py", &[])
            .lines()
            .eq(frozen.lines())
    );
}
