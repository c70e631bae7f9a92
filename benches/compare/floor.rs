//! What the kernel alone charges for many clocked connections: no cipher, no runtime, no polling.

use std::{
    io::{Read, Write},
    net::{TcpListener, TcpStream},
    path::Path,
    thread::{self, sleep},
    time::{Duration, Instant},
};

use anyhow::{Result, anyhow};

use crate::rig::procfs::thread_seconds;

const STEP: Duration = Duration::from_millis(1);
const DURATION: Duration = Duration::from_secs(4);

/// The cores that one end needs when both write `size` bytes on each connection every `interval`.
pub fn cores(connections: usize, size: usize, interval: Duration) -> Result<f64> {
    let listener = TcpListener::bind("127.0.0.1:0")?;
    let (mut near, mut far) = (Vec::new(), Vec::new());
    for _ in 0..connections {
        near.push(TcpStream::connect(listener.local_addr()?)?);
        far.push(listener.accept()?.0);
    }
    for socket in near.iter().chain(&far) {
        socket.set_nodelay(true)?;
        socket.set_nonblocking(true)?;
    }
    thread::scope(|scope| {
        let other = scope.spawn(|| tick(&near, size, interval));
        sleep(interval / 2);
        let own = tick(&far, size, interval)?;
        Ok((own + other.join().map_err(|_| anyhow!("an end panicked"))??) / 2.0)
    })
}

/// Gives each socket one read and one write in each interval, a share of them every millisecond.
fn tick(sockets: &[TcpStream], size: usize, interval: Duration) -> Result<f64> {
    let shares = sockets.chunks(sockets.len().div_ceil(interval.as_millis() as usize));
    let mut buffer = vec![0; 16 * size];
    let own = Path::new("/proc/thread-self");
    let (started, before) = (Instant::now(), thread_seconds(own)?);
    for (step, share) in (0..DURATION.as_millis() as u32).zip(shares.cycle()) {
        sleep((STEP * step).saturating_sub(started.elapsed()));
        for mut socket in share {
            let _ = socket.read(&mut buffer);
            socket.write_all(&buffer[..size])?;
        }
    }
    Ok((thread_seconds(own)? - before) / DURATION.as_secs_f64())
}
