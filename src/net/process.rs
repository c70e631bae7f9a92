//! What a process needs before it carries traffic.

use std::io;
use std::sync::LazyLock;

use rand::SeedableRng;
use tokio::runtime::{Builder, Runtime};
use tokio::sync::watch;

use crate::shape::Rng;

/// The runtime that the binary uses: a worker for every core but one, unless `TOKIO_WORKER_THREADS`
/// says otherwise.
///
/// The spare core is for the doorkeeper, the clock and the application. With two cores, it also keeps
/// a session from moving between idle workers, which costs a tenth of its speed.
pub fn runtime() -> io::Result<Runtime> {
    let mut builder = Builder::new_multi_thread();
    if std::env::var_os("TOKIO_WORKER_THREADS").is_none() {
        let cores = std::thread::available_parallelism().map_or(1, usize::from);
        builder.worker_threads((cores - 1).max(1));
    }
    builder.enable_all().build()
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

/// A generator for one connection.
pub(super) fn os_rng() -> Rng {
    let mut seed = [0; 32];
    assert!(
        getrandom::fill(&mut seed).is_ok(),
        "the operating system gives no randomness"
    );
    Rng::from_seed(seed)
}

/// Each running session holds a receiver of this.
pub(super) static SESSIONS: LazyLock<watch::Sender<()>> = LazyLock::new(watch::Sender::default);
