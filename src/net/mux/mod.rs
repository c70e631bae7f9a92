//! Many connections in one session: yamux is the session's application.
//!
//! A record that fails looks here like a peer with nothing to say. So nothing in this module may
//! wait for the peer against a clock: that would be a reaction to tampering.

mod bridge;
mod client;
mod pipe;
mod stream;
#[cfg(test)]
mod tests;

use yamux::{Config, Connection, DEFAULT_CREDIT, Mode};

pub(super) use self::bridge::serve;
pub(crate) use self::client::Pool;
use self::pipe::Pipe;

/// How many connections a client puts in one session.
const CLIENT_STREAMS: usize = 256;
/// More, because a bridge may still be delivering streams with which the client has finished.
const BRIDGE_STREAMS: usize = 384;
/// What the windows of a session's fast streams may together grow by.
const EXTRA_WINDOW: usize = 8 << 20;
const LARGEST_FRAME: usize = 64 * 1024;
/// Every frame holds whole cells, as every window does. yamux spends up to 200 bytes on keeping a
/// frame, so a window of one-byte frames would take far more memory than its size.
const CELL: usize = 128;

fn connection(pipe: Pipe, mode: Mode) -> Connection<Pipe> {
    // Past this yamux ends the session. It also counts dropped streams whose RST has yet to leave.
    let most = match mode {
        Mode::Client => 4 * CLIENT_STREAMS,
        Mode::Server => 2 * CLIENT_STREAMS,
    };
    let windows = most * DEFAULT_CREDIT as usize + EXTRA_WINDOW;
    let mut config = Config::default();
    config
        .set_max_num_streams(most)
        .set_max_connection_receive_window(Some(windows))
        .set_split_send_size(LARGEST_FRAME);
    Connection::new(pipe, config, mode)
}
