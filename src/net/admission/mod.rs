//! What a bridge does with a peer that has no session yet.

mod census;
mod doorkeeper;
mod stranger;

pub(super) use census::{Census, Live, source};
pub(super) use doorkeeper::{Door, Doorkeeper};
pub(super) use stranger::Stranger;
