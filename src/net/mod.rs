//! Sockets: drives sessions on tokio, listens, dials and relays.

mod dial;
pub(crate) mod proxy;
mod target;

pub use dial::{DialError, Dialer};
pub use proxy::{Proxy, ProxyError, ProxyUriError};
pub use target::{Target, TargetError};
