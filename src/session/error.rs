//! Why a session did not end cleanly.

use std::io;

/// Why a session did not end cleanly. A failed record is never among the reasons: it looks like a
/// peer that has nothing to say.
#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
#[non_exhaustive]
pub enum SessionError {
    /// The handshake timed out.
    #[error(
        "the bridge never answered: it may have another cert by now or have withdrawn this line, \
         this computer's clock may be more than a day off, or the connection may be blocked"
    )]
    NoAnswer,
    /// The connection closed during the handshake.
    #[error(
        "the connection closed during the handshake: check the address and port, since a schlep \
         bridge does not hang up; a censor or a firewall may be cutting it"
    )]
    HungUp,
    /// The two sides share no version of the protocol.
    #[error(
        "the bridge speaks no version of the protocol that this schlep knows; upgrade the older one"
    )]
    Version,
    /// The shape that the client asked for costs more than the bridge grants.
    #[error(
        "the bridge refused the shape: it exceeds the bridge's max-rate of {max_rate} bytes per \
         second; ask for a slower shape"
    )]
    ShapeRefused {
        /// The bridge's `max-rate`.
        max_rate: u64,
    },
    /// The bridge does not know the shape that the client asked for.
    #[error(
        "the bridge refused the options, which it does not understand; use its own Bridge line"
    )]
    OptionsRefused,
    /// The bridge chose a shape that the client does not go along with.
    #[error(
        "the bridge chose a shape that this client does not accept; get its current Bridge line, \
         or name a shape in yours"
    )]
    ShapeImposed,
    /// The bridge has no room in its `max-padding` for the shape.
    #[error(
        "the bridge refused the shape: it has only about {room} bytes per second of padding to spare \
         for this address; close other connections, ask for a slower shape, or try later"
    )]
    OverBudget {
        /// What would have fitted, rounded down.
        room: u64,
    },
    /// The bridge has as many sessions as it can hold.
    #[error("the bridge is full; close other connections to it, or try later")]
    Full,
    /// The handshake timed out after the bridge's hello.
    #[error(
        "the bridge answered, but did not reach its upstream in time, or the connection stalled; \
         try again, and if this lasts tell its operator"
    )]
    Stalled,
    /// The bridge could not connect to what it forwards to.
    #[error(
        "the bridge answered, but cannot reach its upstream (tor's ORPort, or --forward); tell its operator"
    )]
    UpstreamDown,
    /// The application at one end failed or went away.
    #[error("the connection was aborted by the application at one end")]
    Aborted,
    /// The connection closed without the authenticated end of the stream.
    #[error("the connection was cut before the end of the stream")]
    Truncated,
    /// `idle-timeout` ran out.
    #[error("nothing arrived for the length of idle-timeout")]
    Idle,
}

impl From<SessionError> for io::Error {
    fn from(error: SessionError) -> Self {
        let kind = match error {
            SessionError::NoAnswer | SessionError::Stalled | SessionError::Idle => {
                io::ErrorKind::TimedOut
            }
            _ => io::ErrorKind::ConnectionReset,
        };
        Self::new(kind, error)
    }
}
