//! Sockets: drives sessions on tokio, listens, dials and relays.

mod admission;
mod bridge;
mod buffer;
pub(crate) mod dial;
mod driver;
mod health;
mod link;
mod listen;
mod metrics;
pub(crate) mod mux;
mod nap;
pub(crate) mod preflight;
mod process;
pub(crate) mod roster;
mod stream;
pub mod udp;
mod users;

pub use bridge::Bridge;
pub use dial::{DialError, Dialer, Proxy, ProxyError, ProxyUriError, Target, TargetError};
pub use driver::{App, Plain, Socket};
pub use link::{Connecting, Link, connect, connect_with_schedule};
pub(crate) use listen::accept_app;
pub use listen::{ListenError, listen};
pub use process::{raise_descriptor_limit, runtime};
pub use stream::Stream;
pub(crate) use users::save_totals;
