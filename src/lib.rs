//! schlep is a fully encrypted transport: every byte looks random, every write has the size that a
//! schedule chose, and nothing that an attacker sends makes it close or answer.

#[doc(hidden)]
pub mod cli;
pub mod fep;
pub mod handshake;
pub mod learn;
mod lock;
pub mod logging;
pub mod net;
pub mod options;
pub mod preview;
pub mod pt;
pub mod session;
pub mod shape;
pub mod state;
mod text;
