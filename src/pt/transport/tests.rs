use ptrs::{ClientBuilder, ClientTransport, PluggableTransport, ServerBuilder, ServerTransport};
use tokio::io::{AsyncReadExt, AsyncWriteExt, DuplexStream};

use super::*;

/// Knows nothing of schlep but what the traits say.
async fn round_trip<T: PluggableTransport<DuplexStream>>(state: &str, options: &Args) -> String {
    let mut server = T::server_builder();
    server.statefile_location(state).unwrap();
    server.options(options).unwrap();
    let params = server.get_client_params();
    let mut client = T::client_builder();
    let args = Args::parse_client_parameters(&params).unwrap();
    client.options(&args).unwrap();

    // Every build must share the one locked state directory, and no end may race with its reader.
    for _ in 0..200 {
        let (near, far) = tokio::io::duplex(4096);
        let (near, far) = tokio::join!(client.build().wrap(near), server.build().reveal(far));
        let (mut near, mut far) = (near.unwrap(), far.unwrap());
        assert_eq!(pass(&mut near, &mut far, "ping").await, "ping");
        assert_eq!(pass(&mut far, &mut near, "pong").await, "pong");
    }
    params
}

async fn pass(
    from: &mut (impl AsyncWriteExt + Unpin),
    to: &mut (impl AsyncReadExt + Unpin),
    text: &str,
) -> String {
    from.write_all(text.as_bytes()).await.unwrap();
    from.shutdown().await.unwrap();
    let mut received = String::new();
    to.read_to_string(&mut received).await.unwrap();
    received
}

#[tokio::test(flavor = "multi_thread")]
async fn generic_code_carries_a_stream_with_the_server_s_options() {
    let state = tempfile::tempdir().unwrap();
    let options = Args::parse_client_parameters("shape=off").unwrap();
    let params = round_trip::<Schlep>(state.path().to_str().unwrap(), &options).await;
    assert!(params.contains(",shape=off"), "{params}");
}

#[tokio::test]
async fn unconfigured_builders_fail_and_say_what_is_missing() {
    let (near, far) = tokio::io::duplex(1);
    let error = Client::default().wrap(near).await.err().unwrap();
    assert!(error.to_string().contains("no cert"));
    let error = Server::default().reveal(far).await.err().unwrap();
    assert!(error.to_string().contains("statefile_location"));
}

#[tokio::test]
async fn a_running_bridge_refuses_new_settings() {
    let state = tempfile::tempdir().unwrap();
    let path = state.path().to_str().unwrap();
    let locate = <Server as ServerBuilder<TcpStream>>::statefile_location;
    let mut server = Server::default();
    locate(&mut server, path).unwrap().bridge().unwrap();
    assert!(locate(&mut server, path).is_err());
}

#[tokio::test]
async fn tcp_sockets_get_nagle_turned_off() {
    let listener = net::listen("127.0.0.1:0".parse().unwrap()).unwrap();
    let socket = TcpStream::connect(listener.local_addr().unwrap()).await;
    assert!(without_nagle(socket.unwrap()).unwrap().nodelay().unwrap());
}
