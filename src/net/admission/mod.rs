//! What a bridge does with a peer that has no session yet.

mod census;
mod doorkeeper;
mod proxy_header;
mod queue;
mod redis;
mod store;
mod stranger;

pub(super) use census::{Census, Place};
pub(super) use doorkeeper::{Door, Doorkeeper};
pub(super) use stranger::Stranger;
