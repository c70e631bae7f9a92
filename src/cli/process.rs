//! What a command does as a process: prints, runs its tasks, and stops on a signal.

use std::fmt::Display;
use std::io::{self, Write};

use anyhow::{Context, Result};

use crate::{logging, net};

/// Writes a line to standard output. A reader that has left, such as `head`, is no error.
pub(super) fn print(text: impl Display) -> Result<()> {
    match writeln!(io::stdout(), "{text}") {
        Err(error) if error.kind() == io::ErrorKind::BrokenPipe => Ok(()),
        written => written.context("cannot write to standard output"),
    }
}

pub(super) fn report(error: &anyhow::Error) {
    let _ = writeln!(
        io::stderr(),
        "error: {}",
        logging::one_line(&format!("{error:#}"))
    );
}

pub(super) fn block_on<T>(task: impl Future<Output = Result<T>>) -> Result<T> {
    let runtime = net::runtime().context("cannot start threads")?;
    let outcome = runtime.block_on(task);
    net::save_totals();
    // A read of standard input or a name lookup cannot be cancelled, and must not delay the exit.
    runtime.shutdown_background();
    outcome
}

/// Runs `task` until it ends or the process is asked to stop.
pub(super) fn until_stopped(task: impl Future<Output = Result<()>>) -> Result<()> {
    block_on(async {
        tokio::select! {
            // The handlers must be in place before the task says that it is ready.
            biased;
            stopped = stop_signal() => stopped.context("cannot watch for signals"),
            outcome = task => outcome,
        }
    })
}

/// A terminal that closes, or an operator's habit of reloading, should not cut every session.
pub(super) fn ignore_hangup() -> Result<()> {
    #[cfg(unix)]
    {
        use tokio::signal::unix::{SignalKind, signal};
        // The handler outlives its stream.
        drop(signal(SignalKind::hangup()).context("cannot watch for signals")?);
    }
    Ok(())
}

#[cfg(unix)]
async fn stop_signal() -> io::Result<()> {
    use tokio::signal::unix::{SignalKind, signal};
    let mut terminate = signal(SignalKind::terminate())?;
    tokio::select! {
        _ = terminate.recv() => Ok(()),
        interrupted = tokio::signal::ctrl_c() => interrupted,
    }
}

#[cfg(not(unix))]
async fn stop_signal() -> io::Result<()> {
    tokio::signal::ctrl_c().await
}
