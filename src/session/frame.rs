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
/// A reason (1) and a detail (8).
pub(super) const ABORT: u8 = 6;

/// The longest handshake message, without its length.
pub(super) const MAX_MESSAGE: usize = 4096;

/// A handshake message behind its length.
pub(super) fn message(body: &[u8]) -> Vec<u8> {
    [&(body.len() as u16).to_be_bytes(), body].concat()
}

pub(super) fn abort_body(reason: SessionError) -> Vec<u8> {
    let (code, detail) = match reason {
        SessionError::UpstreamDown => (1, 0),
        SessionError::Version => (2, 0),
        SessionError::ShapeRefused { max_rate } => (3, max_rate),
        SessionError::OptionsRefused => (4, 0),
        _ => (0, 0),
    };
    [&[code][..], &detail.to_be_bytes()].concat()
}

pub(super) fn abort_reason(body: &[u8]) -> SessionError {
    match body {
        [1, ..] => SessionError::UpstreamDown,
        [2, ..] => SessionError::Version,
        [3, detail @ ..] => SessionError::ShapeRefused {
            max_rate: detail.first_chunk().copied().map_or(0, u64::from_be_bytes),
        },
        [4, ..] => SessionError::OptionsRefused,
        _ => SessionError::Aborted,
    }
}
