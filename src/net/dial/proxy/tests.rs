use super::*;

/// Plays `reply` to the client. Returns its result, what it sent, and what it left unread.
async fn exchange(
    uri: &str,
    target: &str,
    reply: &[u8],
) -> (Result<(), ProxyError>, Vec<u8>, Vec<u8>) {
    let proxy: Proxy = uri.parse().unwrap();
    let mut stream = tokio::io::join(reply, Vec::new());
    let result = proxy.tunnel(&mut stream, &target.parse().unwrap()).await;
    let (unread, sent) = stream.into_inner();
    (result, sent, unread.to_vec())
}

/// URI, target, the bytes that the client must send, and the proxy's reply.
const EXCHANGES: &[(&str, &str, &[u8], &[u8])] = &[
    (
        "socks5://127.0.0.1:1",
        "192.0.2.1:258",
        b"\x05\x01\x00\x05\x01\x00\x01\xc0\x00\x02\x01\x01\x02",
        b"\x05\x00\x05\x00\x00\x01\0\0\0\0\0\0",
    ),
    (
        "socks5://u:pw@127.0.0.1:1",
        "a.test:258",
        b"\x05\x02\x00\x02\x01\x01u\x02pw\x05\x01\x00\x03\x06a.test\x01\x02",
        b"\x05\x02\x01\x00\x05\x00\x00\x03\x02hi\0\0",
    ),
    (
        "socks5://u@proxy.test:1",
        "192.0.2.1:258",
        b"\x05\x02\x00\x02\x01\x01u\x00\x05\x01\x00\x01\xc0\x00\x02\x01\x01\x02",
        b"\x05\x02\x01\x00\x05\x00\x00\x01\0\0\0\0\0\0",
    ),
    (
        "socks4a://me@127.0.0.1:1",
        "192.0.2.1:258",
        b"\x04\x01\x01\x02\xc0\x00\x02\x01me\0",
        b"\0\x5a\0\0\0\0\0\0",
    ),
    (
        "socks4://127.0.0.1:1",
        "a.test:258",
        b"\x04\x01\x01\x02\0\0\0\x01\0a.test\0",
        b"\0\x5a\0\0\0\0\0\0",
    ),
    (
        "http://u:pw@127.0.0.1:1",
        "[::1]:258",
        b"CONNECT [::1]:258 HTTP/1.1\r\nHost: [::1]:258\r\n\
          Proxy-Authorization: Basic dTpwdw==\r\n\r\n",
        b"HTTP/1.1 100 Continue\r\n\r\nHTTP/1.0 200 OK\r\nVia: x\r\n\r\n",
    ),
];

#[tokio::test]
async fn requests_are_exact_and_nothing_past_the_reply_is_read() {
    for (uri, target, request, reply) in EXCHANGES {
        let (result, sent, unread) = exchange(uri, target, &[reply, &b"data"[..]].concat()).await;
        result.unwrap();
        assert_eq!(sent, *request, "{uri}");
        assert_eq!(unread, b"data", "{uri}");
    }
}

#[tokio::test]
async fn every_truncated_reply_fails() {
    for (uri, target, _, reply) in EXCHANGES {
        for length in 0..reply.len() {
            let (result, ..) = exchange(uri, target, &reply[..length]).await;
            assert!(result.is_err(), "{uri} at {length}");
        }
    }
}

#[tokio::test]
async fn refusals_name_their_cause() {
    let endless = [&b"HTTP/1.1 200 OK\r\n"[..], &[b'x'; 100_000]].concat();
    let cases: [(&str, &[u8], &str); 9] = [
        ("socks5://", b"\x05\xff", "login"),
        ("socks5://u:p@", b"\x05\x02\x01\x01", "login"),
        ("socks5://", b"\x05\x00\x05\x05", "connection refused"),
        ("socks5://", b"HTTP/1.1 400", "does not speak SOCKS5"),
        ("socks4a://", b"\0\x5b\0\0\0\0\0\0", "rejected"),
        ("http://", b"HTTP/1.1 407 No\r\n\r\n", "login"),
        ("http://", b"HTTP/1.1 403 No\n\n", "status 403"),
        ("http://", b"\x05\xff", "does not speak HTTP"),
        ("http://", &endless, "does not speak HTTP"),
    ];
    for (start, reply, cause) in cases {
        let (result, ..) = exchange(&format!("{start}127.0.0.1:1"), "a.test:1", reply).await;
        let message = result.unwrap_err().to_string();
        assert!(message.contains(cause), "{message}");
    }
}

#[test]
fn credentials_are_read_both_raw_and_percent_encoded() {
    for uri in [
        "socks5://me:p@s:/%w@[::1]:1080",
        "socks5://m%65:p%40s%3A%2f%25w@[::1]:1080",
    ] {
        let proxy: Proxy = uri.parse().unwrap();
        assert!(!format!("{proxy:?}").contains("login"));
        let Login { user, password } = proxy.login.unwrap();
        assert_eq!((&user[..], &password[..]), (&b"me"[..], &b"p@s:/%w"[..]));
    }
}

#[test]
fn bad_uris_are_refused_without_repeating_the_password() {
    let long = format!("socks5://u:hunter2{}@127.0.0.1:1", "x".repeat(249));
    for uri in [
        "127.0.0.1:1080",
        "https://u:hunter2@127.0.0.1:1",
        "socks5://u:hunter2@127.0.0.1",
        "socks5://u:hunter2@127.0.0.1:0",
        "socks5://u:hunter2@127.0.0.1:1/path",
        "socks5://:hunter2@127.0.0.1:1",
        "socks4a://u:hunter2@127.0.0.1:1",
        "socks4a://u%00x@127.0.0.1:1",
        &long,
    ] {
        let error = uri.parse::<Proxy>().unwrap_err().to_string();
        assert!(!error.contains("hunter2"), "{error}");
    }
}
