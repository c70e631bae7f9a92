//! The orders to exit: a signal, the end of standard input, and the parent's death.

use std::future::pending;
use std::io;

use tokio::sync::oneshot;

/// Starts watching, and returns a future that ends at the first order. An order that comes before
/// the future is polled is kept, so start-up is never cut short halfway through a line or a file.
pub(super) fn watch(stdin: bool) -> io::Result<impl Future<Output = ()>> {
    let system = system()?;
    let stdin = stdin.then(watch_stdin).transpose()?;
    Ok(async move {
        let stdin = async {
            match stdin {
                Some(closed) => drop(closed.await),
                None => pending().await,
            }
        };
        tokio::select! {
            () = system => {}
            () = stdin => {}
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

#[cfg(unix)]
fn system() -> io::Result<impl Future<Output = ()>> {
    use std::os::unix::process::parent_id;
    use tokio::signal::unix::{SignalKind, signal};

    let mut terminate = signal(SignalKind::terminate())?;
    let mut interrupt = signal(SignalKind::interrupt())?;
    let parent = parent_id();
    let orphaned = async move {
        while parent_id() == parent {
            tokio::time::sleep(std::time::Duration::from_millis(500)).await;
        }
    };
    Ok(async move {
        tokio::select! {
            _ = terminate.recv() => {}
            _ = interrupt.recv() => {}
            () = orphaned => {}
        }
    })
}

/// On Windows a parent kills the process or closes its standard input.
#[cfg(not(unix))]
fn system() -> io::Result<impl Future<Output = ()>> {
    Ok(async {
        if tokio::signal::ctrl_c().await.is_err() {
            pending().await
        }
    })
}
