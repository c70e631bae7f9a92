//! The `schlep` binary.

fn main() {}
