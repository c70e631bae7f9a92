//! The orders to exit: a signal, the end of standard input, and the parent's death.

use std::future::pending;
use std::io;

use tokio::sync::oneshot;

use crate::net::Link;

/// Starts watching, and returns a future that ends when it is time to exit. An order that comes
/// before it is polled is kept, so start-up is never cut short halfway through a line or a file.
///
/// The first interrupt only calls `stop_accepting`, and lets the open sessions finish.
pub(super) fn watch(
    stdin: bool,
    stop_accepting: impl FnOnce(),
) -> io::Result<impl Future<Output = ()>> {
    let (system, mut interrupt) = (system()?, interrupt()?);
    let stdin = stdin.then(watch_stdin).transpose()?;
    Ok(async move {
        let stdin = async {
            match stdin {
                Some(closed) => drop(closed.await),
                None => pending().await,
            }
        };
        let interrupted = async {
            interrupt.recv().await;
            stop_accepting();
            log::info!("exiting when the open sessions have ended, or at a second interrupt");
            tokio::select! {
                _ = interrupt.recv() => {}
                () = Link::all_closed() => {}
            }
        };
        tokio::select! {
            () = system => {}
            () = stdin => {}
            () = interrupted => {}
        }
    })
}

/// Uses a plain thread, because a pending read of tokio's stdin holds up the runtime's shutdown.
fn watch_stdin() -> io::Result<oneshot::Receiver<()>> {
    let (open, closed) = oneshot::channel();
    std::thread::Builder::new()
        .name("stdin".into())
        .spawn(move || {
            // A parent may leave the pipe non-blocking, and "not yet" is not the end.
            while io::copy(&mut io::stdin(), &mut io::sink())
                .is_err_and(|error| error.kind() == io::ErrorKind::WouldBlock)
            {
                std::thread::sleep(std::time::Duration::from_millis(100));
            }
            drop(open);
        })?;
    Ok(closed)
}

/// Completes when the process that is now the parent has died.
#[cfg(unix)]
pub(crate) fn orphaned() -> impl Future<Output = ()> {
    use std::os::unix::process::parent_id;

    let parent = parent_id();
    async move {
        while parent_id() == parent {
            tokio::time::sleep(std::time::Duration::from_millis(500)).await;
        }
    }
}

#[cfg(not(unix))]
pub(crate) use std::future::pending as orphaned;

#[cfg(unix)]
fn system() -> io::Result<impl Future<Output = ()>> {
    use tokio::signal::unix::{SignalKind, signal};

    let mut terminate = signal(SignalKind::terminate())?;
    // The handler outlives its stream. A hang-up means a reload to tor, and nothing here.
    drop(signal(SignalKind::hangup())?);
    let orphaned = orphaned();
    Ok(async move {
        tokio::select! {
            _ = terminate.recv() => {}
            () = orphaned => {}
        }
    })
}

/// On Windows a parent kills the process or closes its standard input.
#[cfg(not(unix))]
fn system() -> io::Result<impl Future<Output = ()>> {
    Ok(pending())
}

#[cfg(unix)]
fn interrupt() -> io::Result<tokio::signal::unix::Signal> {
    tokio::signal::unix::signal(tokio::signal::unix::SignalKind::interrupt())
}

#[cfg(windows)]
use tokio::signal::windows::ctrl_c as interrupt;
