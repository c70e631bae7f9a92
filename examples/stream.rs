//! A bridge and a client in one process, each with an `AsyncRead + AsyncWrite` stream.
//!
//! Run it with `cargo run --example stream`.

#![allow(clippy::print_stdout)]

use anyhow::Result;
use schlep::net::{self, Bridge, Dialer};
use schlep::options::{ClientOptions, ServerOptions};
use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::net::TcpListener;

#[tokio::main]
async fn main() -> Result<()> {
    // A real bridge keeps this directory, or its cert would change with every start.
    let state = tempfile::tempdir()?;
    let bridge = Bridge::open(state.path(), ServerOptions::default())?;
    let listener = net::listen("127.0.0.1:0".parse()?)?;
    let address = listener.local_addr()?;
    // These are the `key=value` words of the Bridge line.
    let (options, _warnings) = ClientOptions::parse(&bridge.client_args())?;
    tokio::spawn(shout_back(bridge, listener));

    let socket = Dialer::default().dial(&address.into()).await?;
    let mut stream = net::connect(socket, &options).await?.into_stream();
    stream.write_all(b"hello, bridge").await?;
    stream.shutdown().await?;
    let mut reply = String::new();
    stream.read_to_string(&mut reply).await?;
    println!("{reply}");

    // The session ends on its schedule. Exiting sooner would show on the wire.
    stream.closed().await;
    Ok(())
}

/// Serves one client. To serve many, give each `accept` a task of its own.
async fn shout_back(bridge: Bridge, listener: TcpListener) -> Result<()> {
    let (socket, _) = listener.accept().await?;
    socket.set_nodelay(true)?;
    let mut stream = bridge.accept(socket).await?.into_stream();
    let mut request = String::new();
    stream.read_to_string(&mut request).await?;
    stream.write_all(request.to_uppercase().as_bytes()).await?;
    Ok(stream.shutdown().await?)
}
