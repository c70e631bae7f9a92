//! Sockets: drives sessions on tokio, listens, dials and relays.

mod app;
mod bridge;
mod buffer;
mod census;
mod dial;
mod doorkeeper;
mod driver;
mod link;
mod listen;
mod metrics;
mod process;
pub(crate) mod proxy;
mod stranger;
mod stream;
mod target;
pub mod udp;

pub use app::{App, Plain};
pub use bridge::Bridge;
pub use dial::{DialError, Dialer};
pub use driver::Socket;
pub use link::{Connecting, Link, connect, connect_with_schedule};
pub use listen::{ListenError, listen};
pub use process::{raise_descriptor_limit, runtime};
pub use proxy::{Proxy, ProxyError, ProxyUriError};
pub use stream::Stream;
pub use target::{Target, TargetError};
