//! `schlep server` and `schlep client` carry TCP.

use std::io::Write;
use std::net::Shutdown;
use std::process::Stdio;
use std::sync::mpsc;

use crate::commands::{Client, Server, fails, schlep};
use crate::peers::{Greeted, assert_turned_away, greeter, payload, refusing, serve};
use crate::process::{PATIENCE, Running};

#[test]
fn every_shape_carries_conversations_side_by_side() {
    for shape in [
        "random",
        "off",
        "adaptive",
        "constant size=8000 interval=2ms",
    ] {
        let options = format!("shape={shape}");
        let server = Server::new(greeter(), &options.split(' ').collect::<Vec<_>>());
        let client = Client::new(&[&server.line]);
        let open = [0, 1, 200_000].map(|len| (len, Greeted::at(client.address)));
        for (len, conversation) in open {
            conversation.finish(len);
        }
    }
}

#[test]
fn options_after_the_line_replace_its_own() {
    let server = Server::new(greeter(), &["shape=constant", "size=1", "interval=10s"]);
    let client = Client::new(&[&server.line, "shape=constant", "size=1000", "interval=10ms"]);
    Greeted::at(client.address).finish(10_000);
}

#[test]
fn failure_reaches_the_application_as_a_reset_and_the_user_as_a_message() {
    let (_held, closed) = refusing();
    let mut server = Server::new(closed, &[]);
    for (line, message) in [
        (server.line.clone(), "upstream"),
        (server.line_to(closed), "refused"),
    ] {
        let mut client = Client::new(&[&line]);
        assert_turned_away(client.address);
        client.process.wait_for(message);
    }
    server.process.wait_for("the upstream is unreachable");
}

#[test]
fn stdio_carries_the_reply_after_its_input_ends() {
    let server = Server::new(greeter(), &[]);
    let mut client = Running::start(&mut schlep(&["client", "--stdio", &server.line]));
    let request = payload(1_000_000);
    client
        .child
        .stdin
        .take()
        .unwrap()
        .write_all(&request)
        .unwrap();
    assert!(client.wait_for_exit().success());
    let output = client.stdout_bytes();
    assert!(output.starts_with(b"220 ") && output.ends_with(&request));
}

#[cfg(unix)]
#[test]
fn stdio_passes_on_the_servers_half_close_and_keeps_sending() {
    let (sender, received) = mpsc::channel();
    let upstream = serve(move |mut stream| {
        stream.write_all(b"done")?;
        stream.shutdown(Shutdown::Write)?;
        sender.send(std::io::read_to_string(stream)?).unwrap();
        Ok(())
    });
    let server = Server::new(upstream, &[]);
    let mut command = schlep(&["client", "--stdio", &server.line]);
    let mut client = Running::start_with(&mut command, |c| c.stdout(Stdio::piped()));
    assert_eq!(
        std::io::read_to_string(client.child.stdout.take().unwrap()).unwrap(),
        "done"
    );
    client
        .child
        .stdin
        .take()
        .unwrap()
        .write_all(b"late")
        .unwrap();
    assert_eq!(received.recv_timeout(PATIENCE).unwrap(), "late");
    assert!(client.wait_for_exit().success());
}

#[cfg(unix)]
#[test]
fn stdio_outlives_a_hangup_to_close_on_its_schedule() {
    let server = Server::new(greeter(), &[]);
    let mut client = Running::start(&mut schlep(&["client", "--stdio", &server.line]));
    client.wait_for("220 ");
    client.signal("HUP");
    client.close_stdin();
    assert_eq!(client.wait_for_exit().code(), Some(0));
}

#[test]
fn stdio_fails_when_the_stream_is_cut() {
    let server = Server::new(greeter(), &[]);
    let mut client = Running::start(&mut schlep(&["client", "--stdio", &server.line]));
    client.wait_for("220 ");
    drop(server);
    client.wait_for("cut before the end");
    assert_eq!(client.wait_for_exit().code(), Some(1));
}

#[test]
fn dead_proxy_is_never_bypassed() {
    let server = Server::new(greeter(), &[]);
    let (_held, closed) = refusing();
    let proxy = format!("socks5://{closed}");
    fails(
        &mut schlep(&["client", "--stdio", "--proxy", &proxy, &server.line]),
        &["proxy"],
    );
}
