//! What a process needs before it carries traffic.

use std::io;

use tokio::runtime::{Builder, Runtime};

/// The runtime that the binary uses.
pub fn runtime() -> io::Result<Runtime> {
    Builder::new_multi_thread().enable_all().build()
}

/// Raises the soft limit on open descriptors as far as it goes, and returns it.
pub fn raise_descriptor_limit() -> usize {
    #[cfg(unix)]
    let limit = rlimit::increase_nofile_limit(1 << 20)
        .or_else(|_| rlimit::Resource::NOFILE.get_soft())
        .map_or(1024, |limit| limit.try_into().unwrap_or(usize::MAX));
    // Windows has no such limit on sockets.
    #[cfg(not(unix))]
    let limit = 16_384;
    limit
}
