//! Relays connections to a bridge, and notes when the kernel received each of its writes.

use std::io::{self, Write};
use std::net::{SocketAddr, TcpStream};
use std::sync::mpsc::{self, Receiver};
use std::thread;

use crate::rig::peers::serve;
use crate::rig::relay::pipe;

/// One read from the bridge: nanoseconds since the epoch, and bytes.
pub type Arrival = (u128, usize);

/// Returns the tap's address, and the arrivals of each connection in turn.
pub fn before(bridge: SocketAddr) -> (SocketAddr, Receiver<Receiver<Arrival>>) {
    let (connected, connections) = mpsc::channel();
    let address = serve(move |mut near| {
        let (arrived, arrivals) = mpsc::channel();
        let _ = connected.send(arrivals);
        let (far, mut buffer) = (TcpStream::connect(bridge)?, vec![0; 1 << 16]);
        near.set_nodelay(true)?;
        let (from, to) = (near.try_clone()?, far.try_clone()?);
        thread::spawn(move || pipe(&from, &to, |_| ()));
        let mut read = stamped(&far)?;
        while let (time, len @ 1..) = read(&mut buffer)? {
            // The kernel needs a moment to start stamping.
            let _ = time.map(|time| arrived.send((time, len)));
            near.write_all(&buffer[..len])?;
        }
        Ok(())
    });
    (address, connections)
}

type Stamped = io::Result<(Option<u128>, usize)>;

#[cfg(target_os = "linux")]
fn stamped(stream: &TcpStream) -> io::Result<impl FnMut(&mut [u8]) -> Stamped> {
    use nix::sys::socket::{ControlMessageOwned, MsgFlags, recvmsg, setsockopt, sockopt};
    use std::os::fd::AsRawFd;

    setsockopt(stream, sockopt::ReceiveTimestampns, &true)?;
    let mut control = nix::cmsg_space!(nix::sys::time::TimeSpec);
    Ok(move |buffer: &mut [u8]| {
        let (socket, mut into) = (stream.as_raw_fd(), [io::IoSliceMut::new(buffer)]);
        let read = recvmsg::<()>(socket, &mut into, Some(&mut control), MsgFlags::empty())?;
        let time = read.cmsgs()?.find_map(|message| match message {
            ControlMessageOwned::ScmTimestampns(time) => Some(std::time::Duration::from(time)),
            _ => None,
        });
        Ok((time.map(|time| time.as_nanos()), read.bytes))
    })
}

#[cfg(not(target_os = "linux"))]
fn stamped(_: &TcpStream) -> io::Result<fn(&mut [u8]) -> Stamped> {
    Err(io::ErrorKind::Unsupported.into())
}
