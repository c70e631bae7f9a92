//! A model of a TCP connection, for a virtual clock: bounded queues, half-closes, resets and outages.

use std::collections::VecDeque;
use std::sync::{Mutex, MutexGuard};

use super::*;
use crate::net::App;
use crate::net::driver::vitals::Vitals;

/// The size of each send queue and each receive queue.
const QUEUE: usize = 16 * 1024;

#[derive(Default)]
struct Host {
    unsent: VecDeque<u8>,
    unread: VecDeque<u8>,
    sent_fin: bool,
    heard_fin: bool,
    sent_reset: bool,
    failed: bool,
    closed_at: Option<Instant>,
    wakers: [Option<Waker>; 2],
}

#[derive(Default)]
struct State {
    hosts: [Host; 2],
    down_since: Option<Instant>,
    /// The path goes down once the first host has read this many bytes more.
    fuse: Option<(usize, oneshot::Sender<()>)>,
}

impl State {
    fn settle(&mut self) {
        let [a, b] = &mut self.hosts;
        if self.down_since.is_none() {
            carry(a, b);
            carry(b, a);
            carry(a, b);
        }
        for host in [a, b] {
            let ready = [
                !host.unread.is_empty() || host.heard_fin,
                host.unsent.len() < QUEUE,
            ];
            for (waker, ready) in host.wakers.iter_mut().zip(ready) {
                waker
                    .take_if(|_| ready || host.failed)
                    .into_iter()
                    .for_each(Waker::wake);
            }
        }
    }
}

fn carry(from: &mut Host, to: &mut Host) {
    to.failed |= from.sent_reset;
    if from.failed || from.sent_reset {
        return;
    }
    if to.closed_at.is_some() && !from.unsent.is_empty() {
        to.sent_reset = true;
    } else if !to.failed {
        let len = from.unsent.len().min(QUEUE - to.unread.len());
        to.unread.extend(&from.unsent.make_contiguous()[..len]);
        from.unsent.drain(..len);
        to.heard_fin |= from.sent_fin && from.unsent.is_empty();
    }
}

/// What lies between the two ends.
#[derive(Clone, Default)]
pub(in crate::net) struct Path(Arc<Mutex<State>>);

impl Path {
    pub(in crate::net) fn ends(&self) -> [End; 2] {
        [0, 1].map(|side| End {
            path: self.clone(),
            side,
            reset_on_drop: false,
        })
    }

    pub(super) fn reset(&self) {
        self.change(|state| state.hosts.iter_mut().for_each(|host| host.failed = true));
    }

    /// Takes the path down as soon as the first end has read `bytes`, before it can answer.
    pub(super) async fn drop_all_after(&self, bytes: usize) {
        let (tell, blown) = oneshot::channel();
        self.state().fuse = Some((bytes, tell));
        let _ = blown.await;
    }

    /// Drops everything for `length`. As on Linux, keepalive fails only a host that has nothing to
    /// send, and retransmission takes a quarter of an hour to fail the others.
    pub(super) async fn outage(&self, length: Duration) {
        let start = Instant::now();
        self.change(|state| state.down_since = Some(start));
        for (after, patient) in [(seconds(125), true), (seconds(950), false)] {
            if after < length {
                sleep_until(start + after).await;
                self.change(|state| {
                    for host in &mut state.hosts {
                        host.failed |= !patient || host.unsent.is_empty();
                    }
                });
            }
        }
        sleep_until(start + length).await;
        self.change(|state| state.down_since = None);
    }

    fn state(&self) -> MutexGuard<'_, State> {
        self.0.lock().unwrap()
    }

    fn change<T>(&self, change: impl FnOnce(&mut State) -> T) -> T {
        let mut state = self.state();
        let outcome = change(&mut state);
        state.settle();
        outcome
    }
}

pub(in crate::net) struct End {
    path: Path,
    side: usize,
    reset_on_drop: bool,
}

impl End {
    pub(in crate::net::driver) fn vitals(&self) -> Vitals {
        let state = self.path.state();
        let host = &state.hosts[self.side];
        Vitals {
            ended: host.failed || host.heard_fin,
            unacknowledged: !host.unsent.is_empty(),
            unsent: host.unsent.len(),
            segments: 0,
            quiet: state
                .down_since
                .map_or(Duration::ZERO, |since| since.elapsed()),
        }
    }

    pub(in crate::net::driver) fn give_up(&self) {
        self.host(|host| (host.failed, host.sent_reset) = (true, true));
    }

    fn host<T>(&self, change: impl FnOnce(&mut Host) -> T) -> T {
        self.path
            .change(|state| change(&mut state.hosts[self.side]))
    }
}

impl Host {
    fn error(&self) -> io::Error {
        match self.heard_fin {
            true => ErrorKind::BrokenPipe.into(),
            false => ErrorKind::ConnectionReset.into(),
        }
    }
}

impl App for End {
    fn reset_on_drop(&mut self, reset: bool) {
        self.reset_on_drop = reset;
    }

    fn is_gone(&mut self, _quiet: Duration) -> bool {
        let closed_at = self.path.state().hosts[1 - self.side].closed_at;
        closed_at.is_some_and(|at| at.elapsed() > seconds(60)) || self.take_error().is_some()
    }

    fn take_error(&mut self) -> Option<io::Error> {
        self.host(|host| host.failed.then(|| host.error()))
    }
}

impl AsyncRead for End {
    fn poll_read(
        self: Pin<&mut Self>,
        cx: &mut Context<'_>,
        buf: &mut ReadBuf<'_>,
    ) -> Poll<io::Result<()>> {
        self.path.change(|state| {
            let host = &mut state.hosts[self.side];
            let len = host.unread.len().min(buf.remaining());
            if let (Some((left, _)), 0) = (&mut state.fuse, self.side) {
                *left = left.saturating_sub(len);
                if *left == 0 {
                    (state.fuse, state.down_since) = (None, Some(Instant::now()));
                }
            }
            buf.put_slice(&host.unread.make_contiguous()[..len]);
            host.unread.drain(..len);
            if len > 0 || host.heard_fin {
                Poll::Ready(Ok(()))
            } else if host.failed {
                Poll::Ready(Err(host.error()))
            } else {
                host.wakers[0] = Some(cx.waker().clone());
                Poll::Pending
            }
        })
    }
}

impl AsyncWrite for End {
    fn poll_write(
        self: Pin<&mut Self>,
        cx: &mut Context<'_>,
        buf: &[u8],
    ) -> Poll<io::Result<usize>> {
        self.host(|host| {
            let len = buf.len().min(QUEUE - host.unsent.len());
            if host.failed {
                Poll::Ready(Err(host.error()))
            } else if len > 0 {
                host.unsent.extend(&buf[..len]);
                Poll::Ready(Ok(len))
            } else {
                host.wakers[1] = Some(cx.waker().clone());
                Poll::Pending
            }
        })
    }

    fn poll_write_vectored(
        self: Pin<&mut Self>,
        cx: &mut Context<'_>,
        pieces: &[io::IoSlice<'_>],
    ) -> Poll<io::Result<usize>> {
        let pieces: Vec<_> = pieces.iter().map(|piece| &**piece).collect();
        self.poll_write(cx, &pieces.concat())
    }

    fn is_write_vectored(&self) -> bool {
        true
    }

    fn poll_flush(self: Pin<&mut Self>, _: &mut Context<'_>) -> Poll<io::Result<()>> {
        Poll::Ready(Ok(()))
    }

    fn poll_shutdown(self: Pin<&mut Self>, _: &mut Context<'_>) -> Poll<io::Result<()>> {
        self.host(|host| host.sent_fin = true);
        Poll::Ready(Ok(()))
    }
}

impl Drop for End {
    fn drop(&mut self) {
        self.host(|host| {
            host.closed_at = Some(Instant::now());
            host.sent_fin = true;
            host.sent_reset |= self.reset_on_drop || !host.unread.is_empty();
        });
    }
}
