//! The client side of HTTP CONNECT (RFC 9110, section 9.3.6).

use base64::prelude::{BASE64_STANDARD, Engine};
use tokio::io::{AsyncRead, AsyncReadExt, AsyncWrite, AsyncWriteExt};

use super::{Login, ProxyError, Target};

/// The most that is read of a reply, interim replies included.
const MAX_REPLY: u64 = 16 * 1024;
const NOT_HTTP: ProxyError = ProxyError::Protocol("HTTP");

pub(super) async fn tunnel<S: AsyncRead + AsyncWrite + Unpin>(
    stream: &mut S,
    target: &Target,
    login: Option<&Login>,
) -> Result<(), ProxyError> {
    // No User-Agent: the request is in the clear, and must not name this program.
    let mut request = format!("CONNECT {target} HTTP/1.1\r\nHost: {target}\r\n");
    if let Some(Login { user, password }) = login {
        let token = BASE64_STANDARD.encode([user, &b":"[..], password].concat());
        request += &format!("Proxy-Authorization: Basic {token}\r\n");
    }
    request += "\r\n";
    stream.write_all(request.as_bytes()).await?;

    let mut reply = stream.take(MAX_REPLY);
    loop {
        let status = read_status(&mut reply).await;
        match status {
            Ok(100..200) => {}
            Ok(200..300) => return Ok(()),
            Ok(401 | 407) => return Err(ProxyError::Login),
            Ok(code) => return Err(ProxyError::Denied(format!("HTTP status {code}"))),
            Err(_) if reply.limit() == 0 => return Err(NOT_HTTP),
            Err(error) => return Err(error),
        }
    }
}

/// Reads one head, a byte at a time so as to stop exactly at its end.
async fn read_status(reply: &mut (impl AsyncRead + Unpin)) -> Result<u16, ProxyError> {
    let mut head = Vec::new();
    while !head.ends_with(b"\n\r\n") && !head.ends_with(b"\n\n") {
        head.push(reply.read_u8().await?);
        if !head.iter().zip(b"HTTP/1.").all(|(got, want)| got == want) {
            return Err(NOT_HTTP);
        }
    }
    let head = String::from_utf8_lossy(&head);
    let code = head.split_ascii_whitespace().nth(1);
    code.and_then(|code| code.parse().ok()).ok_or(NOT_HTTP)
}
