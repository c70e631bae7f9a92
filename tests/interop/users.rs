//! Named users, beside a peer that may not know of them.

use base64::prelude::{BASE64_URL_SAFE_NO_PAD as BASE64, Engine};
use sha2::{Digest, Sha256};
use tempfile::TempDir;

use crate::commands::{check, fails};
use crate::ends::{Build, Carrier, line_of, split};

#[test]
#[ignore = "needs SCHLEP_PEER"]
fn peer_honours_a_token_or_asks_for_an_upgrade_and_never_admits_without_one() {
    let home = TempDir::new().unwrap();
    let home = home.path();
    let shared = line_of(&mut Build::This.serve(home, Carrier::Tcp, ""));
    let own = Build::This.prints(home, "users add a --state state");
    let mut bridge = Build::Peer.serve(home, Carrier::Tcp, "");
    let address = split(&line_of(&mut bridge)).0;
    let moved = |line: &str| format!("schlep {address} {}", split(line).1);
    assert!(check(&[&moved(&shared)]).status.success());

    let cert = BASE64.decode(own.trim_end().split_once("cert=").unwrap().1);
    let mut cut = [&[1], &cert.unwrap()[1..65]].concat();
    cut.extend(&Sha256::digest(&cut)[..4].to_vec());
    let cut = format!("schlep {address} cert={}", BASE64.encode(cut));
    assert_eq!(check(&[&cut, "--timeout", "2s"]).status.code(), Some(6));

    if Build::Peer.prints(home, "--help").contains("  users ") {
        let client = Build::Peer.client(Carrier::Tcp, &moved(&own));
        Carrier::Tcp.assert_carries(client.address);
    } else {
        let mut client = Build::Peer.command(home, "client --listen 0");
        fails(client.arg(&own), &["upgrade schlep"]);
    }
}
