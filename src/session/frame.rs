//! What a record carries: nothing (padding), or one type byte and a body.

use super::SessionError;

/// A piece of a handshake message, each of which starts with its length (2).
pub(super) const HANDSHAKE: u8 = 1;
/// The client's last record under `ck1`.
pub(super) const SWITCH: u8 = 2;
/// From a client: it has `ck2`. From a bridge: its upstream is connected.
pub(super) const READY: u8 = 3;
pub(super) const DATA: u8 = 4;
pub(super) const END: u8 = 5;
/// A reason (1) and a detail (8), and for some a refinement (1).
pub(super) const ABORT: u8 = 6;

/// The refinement that blames other sessions.
const BUSY: u8 = 1;

/// The longest handshake message, without its length.
pub(super) const MAX_MESSAGE: usize = 4096;

/// A handshake message behind its length.
pub(super) fn message(body: &[u8]) -> Vec<u8> {
    [&(body.len() as u16).to_be_bytes(), body].concat()
}

pub(super) fn abort_body(reason: SessionError) -> Vec<u8> {
    let (code, detail) = match reason {
        SessionError::UpstreamDown | SessionError::Full => (1, 0),
        SessionError::Version => (2, 0),
        SessionError::ShapeRefused { max_rate: rate } | SessionError::OverBudget { room: rate } => {
            (3, rate)
        }
        SessionError::OptionsRefused => (4, 0),
        _ => (0, 0),
    };
    let mut body = [&[code][..], &detail.to_be_bytes()].concat();
    // A client that does not know these reports the nearest reason that it does.
    if matches!(reason, SessionError::Full | SessionError::OverBudget { .. }) {
        body.push(BUSY);
    }
    body
}

pub(super) fn abort_reason(body: &[u8]) -> SessionError {
    let detail = body
        .get(1..)
        .and_then(<[u8]>::first_chunk)
        .copied()
        .map_or(0, u64::from_be_bytes);
    let busy = body.get(9) == Some(&BUSY);
    match body {
        [1, ..] if busy => SessionError::Full,
        [1, ..] => SessionError::UpstreamDown,
        [2, ..] => SessionError::Version,
        [3, ..] if busy => SessionError::OverBudget { room: detail },
        [3, ..] => SessionError::ShapeRefused { max_rate: detail },
        [4, ..] => SessionError::OptionsRefused,
        _ => SessionError::Aborted,
    }
}
