//! The channels of Fenske and Johnson, "Bytes to Schlep? Use a FEP" (CCS 2024), usable alone.

pub(crate) mod cipher;
pub mod datagram;
pub mod stream;

pub use cipher::Key;
