//! schlep as the plugin of shadowsocks-libev.

use std::io::{BufRead, BufReader, Write};
use std::net::SocketAddr;
use std::process::Command;

use tempfile::TempDir;

use crate::commands::{SCHLEP, check, fails, schlep, text};
use crate::peers::{Greeted, connect, free_address, greeter, payload, serve};
use crate::process::{Running, until};
use crate::procfs::is_bound;
use crate::tools::tool;

const PAGE: usize = 1_000_000;

fn web_server() -> SocketAddr {
    serve(|mut stream| {
        let mut request = BufReader::new(stream.try_clone()?).lines();
        request.find(|line| line.as_ref().is_ok_and(String::is_empty));
        write!(stream, "HTTP/1.0 200 OK\r\nContent-Length: {PAGE}\r\n\r\n")?;
        stream.write_all(&payload(PAGE))
    })
}

fn shadowsocks(program: &str, wire: SocketAddr, options: &str) -> Command {
    let mut command = Command::new(tool(program));
    command
        .args(["-s", "127.0.0.1", "-p", &wire.port().to_string()])
        .args(["-k", "secret", "-m", "aes-256-gcm"])
        .args(["--plugin", SCHLEP, "--plugin-opts", options]);
    command
}

fn client_options(server: &mut Running) -> String {
    server.after("Plugin options for clients: ")
}

#[test]
fn curl_fetches_through_shadowsocks_and_the_plugin_ends_with_its_parent() {
    let (home, web) = (TempDir::new().unwrap(), web_server());
    let (wire, socks) = (free_address(), free_address());
    let options = format!(r"server;state={}/a\;b\=c;shape=adaptive", text(home.path()));
    let mut server = Running::start(&mut shadowsocks("ss-server", wire, &options));
    let options = client_options(&mut server);
    assert!(options.contains(";shape=adaptive") && home.path().join("a;b=c").is_dir());
    assert!(
        check(&[&server.wait_for("Bridge schlep ")])
            .status
            .success()
    );

    let mut command = shadowsocks("ss-local", wire, &(options + ";mux=on"));
    let mut local = Running::start(command.args(["-l", &socks.port().to_string()]));
    let entrance = local.after("info: listening on ").parse().unwrap();
    connect(socks);
    let fetched = Command::new(tool("curl"))
        .args(["-q", "-sS", "--max-time", "170", "--noproxy", ""])
        .args(["--socks5", &socks.to_string(), &format!("http://{web}/")])
        .output()
        .unwrap();
    assert!(fetched.stdout == payload(PAGE), "{:?}", fetched.stderr);

    // SIGKILL gives a parent no chance to stop its plugin.
    drop((local, server));
    for address in [entrance, wire] {
        until("the plugin is gone", || !is_bound(address.port(), false));
    }
}

fn plugin(remote: (&str, u16), local: (&str, u16), options: &str) -> Command {
    let mut command = schlep(&["--fast-open"]);
    command
        .env("SS_REMOTE_HOST", remote.0)
        .env("SS_REMOTE_PORT", remote.1.to_string())
        .env("SS_LOCAL_HOST", local.0)
        .env("SS_LOCAL_PORT", local.1.to_string())
        .env("SS_PLUGIN_OPTIONS", options);
    command
}

#[cfg(target_os = "linux")]
#[test]
fn hosts_may_be_names_or_lists() {
    let (state, wire) = (TempDir::new().unwrap(), free_address().port());
    let options = format!("server;state={}", text(state.path()));
    let (remote, service) = ("localhost|127.0.0.1|127.0.0.2|[::1]", greeter().port());
    let mut command = plugin((remote, wire), ("localhost", service), &options);
    let mut server = Running::start(&mut command);
    let options = client_options(&mut server) + ";from-a-later-release=1";
    // Nothing listens on 127.0.0.3.
    for remote in ["localhost", "::1", "127.0.0.3|127.0.0.2"] {
        let local = free_address();
        let mut command = plugin((remote, wire), ("localhost", local.port()), &options);
        let _client = Running::start(&mut command);
        Greeted::at(local).finish(1000);
    }
}

#[test]
fn mistakes_are_named() {
    let (state, here) = (
        TempDir::new().unwrap(),
        ("127.0.0.1", free_address().port()),
    );
    let server = format!("server;state={}", text(state.path()));
    for (options, message) in [
        ("", "a client's cert=CERT"),
        ("server", "no directory"),
        ("state=s", "server;state=DIR"),
        ("server=no", "takes no value"),
        ("server;state=a;state=b", "twice"),
        ("cert=x\\", "lone backslash"),
        ("cert=x", "cert"),
        ("cert=x;shap=off", "did you mean shape?"),
        (&format!("{server};shape=xyz"), "expected"),
    ] {
        fails(&mut plugin(here, here, options), &[message]);
    }
    fails(&mut plugin(("a b", 1), here, &server), &["SS_REMOTE_HOST"]);
    fails(&mut plugin(here, (here.0, 0), &server), &["SS_LOCAL_PORT"]);
    let mut command = plugin(here, here, &server);
    fails(command.env_remove("SS_LOCAL_HOST"), &["SS_LOCAL_HOST"]);

    let mut version = schlep(&["--version"]);
    let output = version.env("SS_LOCAL_PORT", "1").output().unwrap();
    assert!(output.stdout.starts_with(b"schlep "));
}
