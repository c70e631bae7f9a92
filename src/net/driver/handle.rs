//! What passes between a driver's task and the owner of its session.

use tokio::sync::{oneshot, watch};

use super::App;
use crate::session::SessionError;

/// The application, or the reason why there will be none.
pub(in crate::net) type Attachment = Result<Box<dyn App>, SessionError>;

/// What a driver tells its handles.
#[derive(Clone, Copy, Default, PartialEq)]
pub(in crate::net) struct Status {
    pub(in crate::net) established: bool,
    pub(in crate::net) mux: bool,
    pub(in crate::net) user_rate: Option<u64>,
    pub(in crate::net) upstream_ready: bool,
    /// The peer's authenticated end has arrived.
    pub(in crate::net) whole: bool,
    pub(in crate::net) error: Option<SessionError>,
    pub(in crate::net) app_done: bool,
}

/// The owner's end. Dropping it before an application is attached aborts the session.
pub(in crate::net) struct Handle {
    pub(in crate::net) attach: oneshot::Sender<Attachment>,
    pub(in crate::net) status: watch::Receiver<Status>,
}
