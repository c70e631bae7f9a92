//! The UDP tunnel.
//!
//! Each end runs on one thread of its own, which reads, seals and sends a datagram without handing
//! it to anything else. Dropping the future that `serve` returns stops the thread.

mod bridge;
mod client;
mod destination;
mod entropy;
mod flows;
mod lobby;
mod peer;
mod places;
mod port;
mod reactor;
mod report;
#[cfg(target_os = "linux")]
mod source;
mod upstream;

pub use bridge::UdpBridge;
pub use client::{CheckError, UdpClient};
pub use port::Port;
