//! Drivers on tokio's paused clock, joined by pipes.

mod faults;
pub(in crate::net) mod tcp;

use std::cell::Cell;
use std::io::{self, ErrorKind};
use std::time::Duration;

use rand::SeedableRng;
use tokio::io::{AsyncReadExt, AsyncWriteExt, DuplexStream, ReadBuf, duplex};
use tokio::time::{sleep, sleep_until};

use super::*;
use crate::handshake::Identity;
use crate::net::{Link, Stream};
use crate::options::{ClientOptions, WireOptions};
use crate::session::{Caller, Screening, SessionError, screen};
use crate::shape::{Constant, Rng, Shape};

pub(in crate::net) fn seconds(n: u64) -> Duration {
    Duration::from_secs(n)
}

pub(in crate::net) fn options(shape: Shape) -> ClientOptions {
    let wire = WireOptions {
        shape: Some(shape),
        ..WireOptions::default()
    };
    ClientOptions {
        wire,
        ..ClientOptions::new(Identity::from_bytes(&[1; 64]).cert().clone())
    }
}

pub(in crate::net) fn spawn<S: Socket>(
    session: Session,
    socket: S,
    keeper: Option<Keeper<S>>,
) -> Link {
    let (mut driver, handle) = Driver::new(session, socket);
    driver.keeper = keeper;
    tokio::spawn(driver.run());
    Link(handle)
}

pub(in crate::net) async fn caller(socket: &mut impl Socket) -> io::Result<Box<Caller>> {
    let (identities, mut bytes) = ([Identity::from_bytes(&[1; 64])], Vec::new());
    loop {
        match screen(&identities, &bytes, 0) {
            Screening::NeedMore(needed) => {
                let had = bytes.len();
                bytes.resize(needed, 0);
                socket.read_exact(&mut bytes[had..]).await?;
            }
            Screening::Caller(caller) => return Ok(caller),
            _ => panic!("not a hello"),
        }
    }
}

/// A client and a bridge, and the bridge's socket if its session gives up.
pub(super) async fn tunnel(
    options: &ClientOptions,
) -> (Link, Link, oneshot::Receiver<DuplexStream>) {
    let (near, mut far) = duplex(100_000);
    let client = spawn(
        Session::client(options, 0, Rng::seed_from_u64(1)),
        near,
        None,
    );
    let caller = caller(&mut far).await.unwrap();
    let (keep, kept) = oneshot::channel();
    let session = Session::bridge(*caller, &options.wire, Time::ZERO, Rng::seed_from_u64(2));
    let bridge = spawn(
        session,
        far,
        Some(Box::new(move |socket, _| drop(keep.send(socket)))),
    );
    (
        client.established().await.unwrap(),
        bridge.established().await.unwrap(),
        kept,
    )
}

async fn streams(options: &ClientOptions) -> (Stream, Stream) {
    let (client, bridge, _) = tunnel(options).await;
    (client.into_stream(), bridge.into_stream())
}

fn tasks() -> usize {
    tokio::runtime::Handle::current()
        .metrics()
        .num_alive_tasks()
}

#[tokio::test(start_paused = true)]
async fn reader_that_stalls_for_minutes_after_its_half_close_loses_nothing() {
    let (mut client, mut bridge) = streams(&options(Shape::Random)).await;
    client.shutdown().await.unwrap();
    assert_eq!(bridge.read(&mut [0]).await.unwrap(), 0);
    sleep(seconds(120)).await;
    bridge.write_all(&[7; 400_000]).await.unwrap();
    drop(bridge);
    sleep(seconds(300)).await;

    let mut reply = Vec::new();
    client.read_to_end(&mut reply).await.unwrap();
    assert!(reply == [7; 400_000]);
    client.closed().await;
    sleep(seconds(1)).await;
    assert_eq!(tasks(), 0);
}

#[tokio::test(start_paused = true)]
async fn stalled_reader_bounds_what_the_sender_can_write() {
    for shape in [
        Shape::Off,
        Shape::Random,
        Shape::Constant(Constant::default()),
    ] {
        let (mut client, _bridge) = streams(&options(shape)).await;
        let mut written = 0;
        while tokio::time::timeout(seconds(60), client.write_all(&[0; 10_000]))
            .await
            .is_ok()
        {
            written += 10_000;
            assert!(written < 1_000_000);
        }
    }
}

#[tokio::test(start_paused = true)]
async fn pause_for_a_slow_reader_is_not_idleness() {
    let mut options = options(Shape::Constant(Constant::default()));
    options.wire.idle_timeout = Some(seconds(5));
    let (mut client, mut bridge) = streams(&options).await;
    bridge.write_all(&[7; 200_000]).await.unwrap();
    sleep(seconds(60)).await;
    client.read_exact(&mut vec![0; 200_000]).await.unwrap();
    client.write_all(b"still here").await.unwrap();
    bridge.read_exact(&mut [0; 10]).await.unwrap();
}

#[tokio::test(start_paused = true)]
async fn dropped_link_shows_as_a_reset_and_leaves_no_task() {
    let (client, bridge, _) = tunnel(&options(Shape::Random)).await;
    let mut client = client.into_stream();
    drop(bridge);
    assert_eq!(
        client.read(&mut [0]).await.unwrap_err().kind(),
        ErrorKind::ConnectionReset
    );
    sleep(seconds(1)).await;
    assert_eq!(tasks(), 0);
}

#[tokio::test(start_paused = true)]
async fn what_a_departed_application_left_waits_a_day_for_its_reader() {
    for way in 0..2 {
        let (client, bridge) = streams(&options(Shape::Off)).await;
        let mut ends = [client, bridge];
        ends.rotate_left(way);
        let [mut writer, mut reader] = ends;
        writer.write_all(&[7; 350_000]).await.unwrap();
        drop(writer);
        sleep(seconds(86_400)).await;
        assert_eq!(reader.read_to_end(&mut Vec::new()).await.unwrap(), 350_000);
    }
}

#[tokio::test(start_paused = true)]
async fn bridge_whose_peer_never_answers_hands_its_socket_over_unclosed() {
    let (client, bridge, kept) = tunnel(&options(Shape::Off)).await;
    // A client without an application stops reading once its queue is full. The pipe takes the rest.
    let mut bridge = bridge.into_stream();
    bridge.write_all(&[0; 90_000]).await.unwrap();
    sleep(seconds(1)).await;
    drop(bridge);
    let start = Instant::now();
    let mut socket = kept.await.unwrap();
    assert!((seconds(620)..seconds(670)).contains(&start.elapsed()));
    assert!(
        tokio::time::timeout(seconds(1), socket.read(&mut [0]))
            .await
            .is_err()
    );
    drop(client);
}

/// The times and sizes of a client's writes while it receives `noise`, and when it closes.
async fn conduct(shape: Shape, noise: &'static [u8]) -> (Vec<(Duration, usize)>, Duration) {
    let (near, far) = duplex(100_000);
    let start = Instant::now();
    let link = spawn(
        Session::client(&options(shape), 0, Rng::seed_from_u64(1)),
        near,
        None,
    );
    let (mut from_client, mut to_client) = tokio::io::split(far);
    tokio::spawn(async move {
        for _ in 0..3000 {
            sleep(Duration::from_millis(7)).await;
            to_client.write_all(noise).await.unwrap();
        }
    });
    let reported = tokio::spawn(async move { (link.established().await.err(), start.elapsed()) });
    let mut writes = Vec::new();
    while let len @ 1.. = from_client.read(&mut [0; 10_000]).await.unwrap() {
        writes.push((start.elapsed(), len));
    }
    let (error, at) = reported.await.unwrap();
    assert_eq!((error, at.as_secs()), (Some(SessionError::NoAnswer), 20));
    (writes, start.elapsed())
}

#[tokio::test(start_paused = true)]
async fn garbage_moves_no_close_and_only_its_length_moves_a_write() {
    let constant = || Shape::Constant(Constant::default());
    let silence = conduct(constant(), b"").await;
    assert!(silence.0.len() > 50 && silence.1 >= seconds(40));
    assert_eq!(conduct(constant(), b"garbage").await, silence);
    let garbage = conduct(Shape::Random, b"garbage").await;
    assert_eq!(conduct(Shape::Random, &[0; 7]).await, garbage);
    assert_eq!(conduct(Shape::Random, b"").await.1, garbage.1);
}

#[tokio::test(start_paused = true)]
async fn data_that_came_before_the_application_is_delivered_to_it() {
    let (client, bridge, _) = tunnel(&options(Shape::Off)).await;
    let mut bridge = bridge.into_stream();
    bridge.write_all(b"banner").await.unwrap();
    sleep(seconds(100)).await;
    let mut client = client.into_stream();
    let read = tokio::time::timeout(seconds(1), client.read_exact(&mut [0; 6])).await;
    assert!(read.is_ok_and(|read| read.is_ok()));
}

#[tokio::test(start_paused = true)]
async fn data_outlasts_the_wire_for_a_reader_that_comes_back_late() {
    let (mut client, mut bridge) = streams(&options(Shape::Off)).await;
    client.shutdown().await.unwrap();
    bridge.write_all(&[7; 100_000]).await.unwrap();
    bridge.shutdown().await.unwrap();
    bridge.closed().await;
    sleep(seconds(2000)).await;
    assert_eq!(client.read_to_end(&mut Vec::new()).await.unwrap(), 100_000);
}

/// An application whose connection timed out: one write reports it, and reads then find an end.
struct TimedOut(bool);

impl crate::net::App for TimedOut {}

impl AsyncRead for TimedOut {
    fn poll_read(
        self: Pin<&mut Self>,
        _: &mut Context<'_>,
        _: &mut ReadBuf<'_>,
    ) -> Poll<io::Result<()>> {
        if self.0 {
            Poll::Ready(Ok(()))
        } else {
            Poll::Pending
        }
    }
}

impl AsyncWrite for TimedOut {
    fn poll_write(
        mut self: Pin<&mut Self>,
        _: &mut Context<'_>,
        _: &[u8],
    ) -> Poll<io::Result<usize>> {
        self.0 = true;
        Poll::Ready(Err(ErrorKind::TimedOut.into()))
    }

    fn poll_flush(self: Pin<&mut Self>, _: &mut Context<'_>) -> Poll<io::Result<()>> {
        Poll::Ready(Ok(()))
    }

    fn poll_shutdown(self: Pin<&mut Self>, _: &mut Context<'_>) -> Poll<io::Result<()>> {
        Poll::Ready(Ok(()))
    }
}

#[tokio::test(start_paused = true)]
async fn upstream_that_timed_out_is_no_clean_end() {
    let (client, bridge, _) = tunnel(&options(Shape::Off)).await;
    let mut client = client.into_stream();
    client.write_all(b"request").await.unwrap();
    assert_eq!(
        bridge.relay(TimedOut(false)).await,
        Err(SessionError::Aborted)
    );
    assert!(client.read(&mut [0]).await.is_err());
}

thread_local! {
    /// Stands in for a clock with many alarms.
    pub(super) static CROWDED: Cell<bool> = const { Cell::new(false) };
}

#[tokio::test(start_paused = true)]
async fn crowded_process_reads_at_its_ticks_and_still_carries_and_closes() {
    CROWDED.set(true);
    let conduct = |noise| conduct(Shape::Constant(Constant::default()), noise);
    assert_eq!(conduct(b"garbage").await, conduct(b"").await);
    for shape in [
        Shape::Constant(Constant::default()),
        Shape::Random,
        Shape::Off,
    ] {
        let (mut client, mut bridge) = streams(&options(shape)).await;
        // Through the opening of `random`, where a message waits for its flight, and beyond it.
        for most in [400; 20].into_iter().chain([100; 80]) {
            let sent = Instant::now();
            client.write_all(b"ping").await.unwrap();
            bridge.read_exact(&mut [0; 4]).await.unwrap();
            assert!(sent.elapsed() < Duration::from_millis(most));
            sleep(Duration::from_millis(37)).await;
        }
        let (closed, start) = ([client.closed(), bridge.closed()], Instant::now());
        drop((client, bridge));
        for side in closed {
            side.await;
        }
        assert!(start.elapsed() < seconds(1));
    }
}
