//! Both sides over real drivers, on tokio's paused clock.

use std::future::poll_fn;
use std::io::ErrorKind;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicUsize, Ordering::SeqCst};
use std::time::Duration;

use rand::{RngExt, SeedableRng};
use tokio::io::{AsyncRead, AsyncReadExt, AsyncWrite, AsyncWriteExt, BufWriter, duplex, split};
use tokio::sync::{Mutex, mpsc};
use tokio::task::JoinHandle;
use tokio::time::{Instant, sleep, sleep_until, timeout};

use super::client::Shared;
use super::*;
use crate::net::admission::Census;
use crate::net::driver::tests::tcp::{End, Path};
use crate::net::driver::tests::{caller, options, seconds, spawn};
use crate::net::{App, Plain};
use crate::session::Session;
use crate::shape::{Constant, Rng, Shape, Time};

const ONE_WAY: Duration = Duration::from_millis(50);
const SYN: u8 = 1;
const FIN: u8 = 4;
const HOUR: Duration = Duration::from_secs(3600);

/// One direction of the wire.
#[derive(Default)]
struct Tap {
    bytes: AtomicUsize,
    flip: AtomicBool,
    closed: AtomicBool,
}

async fn relay(mut from: impl AsyncRead + Unpin, mut to: impl AsyncWrite + Unpin, tap: Arc<Tap>) {
    let (send, mut sent) = mpsc::unbounded_channel();
    let read = async move {
        let mut bytes = Vec::with_capacity(1 << 16);
        while let Ok(len @ 1..) = from.read_buf(&mut bytes).await {
            bytes[0] ^= u8::from(tap.flip.swap(false, SeqCst));
            tap.bytes.fetch_add(len, SeqCst);
            let _ = send.send((Instant::now() + ONE_WAY, bytes.clone()));
            bytes.clear();
        }
        tap.closed.store(true, SeqCst);
    };
    let write = async {
        while let Some((due, bytes)) = sent.recv().await {
            sleep_until(due).await;
            let _ = to.write_all(&bytes).await;
        }
        let _ = to.shutdown().await;
    };
    tokio::join!(read, write);
}

struct Tunnel {
    shared: Shared,
    upstreams: Mutex<mpsc::UnboundedReceiver<End>>,
    /// Up, then down.
    taps: [Arc<Tap>; 2],
}

impl Tunnel {
    async fn new(shape: Shape) -> Self {
        let ((near, a), (b, mut far)) = (duplex(1 << 18), duplex(1 << 18));
        let (a, b, taps) = (split(a), split(b), <[Arc<Tap>; 2]>::default());
        tokio::spawn(relay(a.0, b.1, taps[0].clone()));
        tokio::spawn(relay(b.0, a.1, taps[1].clone()));
        let options = options(shape);
        let session = Session::client_asking(&options, true, 0, Rng::seed_from_u64(1));
        let client = spawn(session, near, None);
        let mut caller = caller(&mut far).await.unwrap();
        caller.may_mux = true;
        let session = Session::bridge(*caller, &options.wire, Time::ZERO, Rng::seed_from_u64(2));
        let bridge = spawn(session, far, None).established().await.unwrap();
        let client = client.established().await.unwrap();
        assert!(client.is_mux() && bridge.is_mux());

        let (accept, upstreams) = mpsc::unbounded_channel();
        let dial = move || -> Box<dyn App> {
            let [ours, theirs] = Path::default().ends();
            let _ = accept.send(theirs);
            Box::new(ours)
        };
        let census = Arc::new(Census::new(10_000));
        let enter = move || census.enter_stream([192, 0, 2, 1].into());
        let (first, dial) = (dial(), move || std::future::ready(Ok(dial())));
        tokio::spawn(serve(bridge, first, enter, dial, Arc::default()));
        Self {
            shared: Shared::start(client),
            upstreams: Mutex::new(upstreams),
            taps,
        }
    }

    fn enter(&self) -> End {
        let [ours, theirs] = Path::default().ends();
        assert!(self.shared.offer(Box::new(ours)).is_none());
        theirs
    }

    /// The two applications of a new connection.
    async fn connect(&self) -> [End; 2] {
        let mut upstreams = self.upstreams.lock().await;
        [self.enter(), upstreams.recv().await.unwrap()]
    }

    fn closed(&self) -> [bool; 2] {
        [0, 1].map(|side| self.taps[side].closed.load(SeqCst))
    }
}

fn payload(len: usize) -> Vec<u8> {
    (0u32..).flat_map(u32::to_le_bytes).take(len).collect()
}

async fn pass(from: &mut End, to: &mut End) -> Duration {
    let start = Instant::now();
    from.write_all(b"x").await.unwrap();
    assert_eq!(to.read_u8().await.unwrap(), b'x');
    start.elapsed()
}

#[tokio::test(start_paused = true)]
async fn no_ping_is_sent_or_answered() {
    let (pipe, mut end, _) = Pipe::new();
    let mut connection = connection(pipe, Mode::Server);
    let [ping, pong] = [1, 2].map(|flag| [0, 2, 0, flag, 0, 0, 0, 0, 0, 0, 0, 7]);
    end.write_all(&[ping, pong].concat()).await.unwrap();
    tokio::spawn(async move { poll_fn(|cx| connection.poll_next_inbound(cx)).await });
    assert!(timeout(HOUR, end.read_u8()).await.is_err());
}

#[tokio::test(start_paused = true)]
async fn further_connection_costs_no_round_trip() {
    let tunnel = Tunnel::new(Shape::Off).await;
    let _first = tunnel.connect().await;
    let (start, mut near) = (Instant::now(), tunnel.enter());
    near.write_all(b"x").await.unwrap();
    let mut far = tunnel.upstreams.lock().await.recv().await.unwrap();
    far.read_u8().await.unwrap();
    assert!(start.elapsed() < 2 * ONE_WAY, "{:?}", start.elapsed());
}

#[tokio::test(start_paused = true)]
async fn keystroke_does_not_wait_behind_bulk_under_a_slow_shape() {
    let tunnel = Tunnel::new(Shape::Constant(Constant::default())).await;
    let [mut sink, mut source] = tunnel.connect().await;
    tokio::spawn(async move { source.write_all(&payload(2 << 20)).await });
    tokio::spawn(async move { sink.read_to_end(&mut Vec::new()).await });
    let [mut near, mut far] = tunnel.connect().await;
    for _ in 0..5 {
        sleep(seconds(2)).await;
        let took = pass(&mut far, &mut near).await;
        assert!(took < Duration::from_millis(600), "{took:?}");
    }
}

#[tokio::test(start_paused = true)]
async fn flipped_bit_draws_no_write_close_or_reset_and_the_term_still_ends() {
    for side in [0, 1] {
        let tunnel = Tunnel::new(Shape::Off).await;
        let mut apps = tunnel.connect().await;
        apps.rotate_left(side);
        let [from, to] = &mut apps;
        pass(from, to).await;
        sleep(seconds(1)).await;
        tunnel.taps[side].flip.store(true, SeqCst);
        from.write_all(b"lost").await.unwrap();
        sleep(seconds(1)).await;
        let counts = || [0, 1].map(|side| tunnel.taps[side].bytes.load(SeqCst));
        let before = counts();
        sleep(seconds(290)).await;
        assert!(tunnel.shared.is_open());
        let heard = async {
            tokio::select! { _ = to.read_u8() => {} _ = from.read_u8() => {} }
        };
        assert!(timeout(HOUR, heard).await.is_err());
        assert_eq!((counts(), tunnel.closed()), (before, [false; 2]));
        assert!(!tunnel.shared.is_open());
    }
}

#[tokio::test(start_paused = true)]
async fn session_outlives_its_last_stream_briefly_and_a_late_reader_loses_nothing() {
    let tunnel = Tunnel::new(Shape::Off).await;
    let [mut near, mut far] = tunnel.connect().await;
    far.shutdown().await.unwrap();
    near.write_all(&payload(200_000)).await.unwrap();
    assert_eq!(near.read(&mut [0]).await.unwrap(), 0);
    drop(near);
    sleep(seconds(29)).await;
    assert!(tunnel.shared.is_open());
    sleep(seconds(65)).await;
    assert_eq!(tunnel.closed(), [true; 2]);
    sleep(HOUR).await;
    let mut read = Vec::new();
    far.read_to_end(&mut read).await.unwrap();
    assert!(read == payload(200_000));
}

/// Streams side by side, with readers that stall for up to an hour.
#[tokio::test(start_paused = true)]
async fn each_stream_is_whole_after_a_clean_close_and_else_reset() {
    let (tunnel, mut rng) = (Tunnel::new(Shape::Off).await, Rng::seed_from_u64(3));
    let (mut readers, mut held) = (Vec::new(), Vec::new());
    for _ in 0..60 {
        let mut apps = tunnel.connect().await;
        apps.rotate_left(rng.random_range(0..2));
        let [mut writer, mut reader] = apps;
        let len = [0, 1, 40_000, 280_000, 700_000][rng.random_range(0..5)];
        let (stall, ending) = (
            [0, 20, 3600][rng.random_range(0..3)],
            rng.random_range(0..3),
        );
        if rng.random() {
            reader.shutdown().await.unwrap();
        }
        held.push(tokio::spawn(async move {
            writer.write_all(&payload(len)).await.unwrap();
            match ending {
                0 => writer.shutdown().await.unwrap(),
                1 => return None,
                _ => {
                    writer.reset_on_drop(true);
                    return None;
                }
            }
            Some(writer)
        }));
        readers.push(tokio::spawn(async move {
            sleep(seconds(stall)).await;
            let (start, mut read) = (Instant::now(), Vec::new());
            let outcome = reader.read_to_end(&mut read).await.map_err(|e| e.kind());
            let wanted = [Ok(len), Ok(len), Err(ErrorKind::ConnectionReset)][ending];
            assert_eq!(outcome, wanted, "{len} bytes, {stall} s, ending {ending}");
            assert!(payload(len).starts_with(&read) && start.elapsed() < seconds(15));
        }));
    }
    for reader in readers {
        timeout(2 * HOUR, reader).await.unwrap().unwrap();
    }
    // No stream is left behind to keep the session open.
    drop(held);
    sleep(seconds(300)).await;
    assert_eq!(tunnel.closed(), [true; 2]);
}

#[tokio::test(start_paused = true)]
async fn reset_reaches_a_writer_that_is_blocked() {
    let tunnel = Tunnel::new(Shape::Off).await;
    let [mut near, mut far] = tunnel.connect().await;
    let bulk = payload(10 << 20);
    let both = async { tokio::join!(near.write_all(&bulk), far.write_all(&bulk)) };
    assert!(timeout(HOUR, both).await.is_err());
    near.reset_on_drop(true);
    drop(near);
    assert!(
        timeout(seconds(20), far.write_all(&bulk))
            .await
            .unwrap()
            .is_err()
    );
}

#[tokio::test(start_paused = true)]
async fn garbage_from_an_authenticated_peer_never_panics() {
    let mut rng = Rng::seed_from_u64(4);
    for _ in 0..200 {
        let (pipe, mut end, appetite) = Pipe::new();
        for _ in 0..20 {
            let [kind, flags, id, len] = [3, 16, 4, 2].map(|most| rng.random_range(0..most));
            // Whole cells and no FIN, or the pipe would let little through.
            let (flags, len) = (flags & !FIN, len * 128);
            let mut frame = vec![0, kind, 0, flags, 0, 0, 0, id, 0, 0, 0, len];
            let body = (0..len).map(|_| [0, 0, 1, 255][rng.random_range(0..4)]);
            frame.extend(body.filter(|_| kind == 0));
            end.write_all(&frame).await.unwrap();
        }
        end.shutdown().await.unwrap();
        let (mut connection, mut streams) = (connection(pipe, Mode::Server), Vec::new());
        while let Some(Ok(stream)) = poll_fn(|cx| connection.poll_next_inbound(cx)).await {
            let [ours, theirs] = Path::default().ends();
            let carried = stream::carry(stream, Box::new(ours), appetite.clone());
            streams.push((tokio::spawn(carried), theirs));
        }
        for (carried, _app) in streams {
            let _ = timeout(seconds(60), carried).await.unwrap().unwrap();
        }
    }
}

/// A frame of data for stream 1.
fn frame(flags: u8, body: &[u8]) -> Vec<u8> {
    let len = (body.len() as u32).to_be_bytes();
    [&[0, 0, 0, flags, 0, 0, 0, 1], &len[..], body].concat()
}

/// A bridge that has been sent `frames` and carries their first stream to `app`. Returns the tasks
/// of the session and of the stream.
async fn bridge_given(frames: &[u8], app: impl App) -> (pipe::End, [JoinHandle<()>; 2]) {
    let (pipe, mut end, appetite) = Pipe::new();
    end.write_all(frames).await.unwrap();
    let mut connection = connection(pipe, Mode::Server);
    let first = poll_fn(|cx| connection.poll_next_inbound(cx)).await;
    let session = async move {
        while let Some(Ok(_)) = poll_fn(|cx| connection.poll_next_inbound(cx)).await {}
    };
    let carried = async move {
        if let Some(Ok(stream)) = first {
            let _ = stream::carry(stream, Box::new(app), appetite).await;
        }
    };
    (end, [tokio::spawn(session), tokio::spawn(carried)])
}

#[tokio::test(start_paused = true)]
async fn stream_with_a_fin_does_not_outlive_its_session() {
    for frames in [
        frame(SYN | FIN, &[]),
        [frame(SYN, &[]), frame(FIN, &[])].concat(),
        vec![0, 1, 0, SYN | FIN, 0, 0, 0, 1, 0, 0, 0, 0],
    ] {
        let [ours, _theirs] = Path::default().ends();
        let (end, [_, stream]) = bridge_given(&frames, ours).await;
        sleep(seconds(1)).await;
        drop(end);
        timeout(HOUR, stream).await.unwrap().unwrap();
    }
}

#[tokio::test(start_paused = true)]
async fn frame_that_costs_more_memory_than_window_ends_the_session() {
    for (len, ends) in [(1, true), (127, true), (128, false), (129, true)] {
        let [ours, _theirs] = Path::default().ends();
        let frames = [frame(SYN, &[]), frame(0, &vec![1; len])].concat();
        let (_end, [session, _]) = bridge_given(&frames, ours).await;
        assert_eq!(timeout(HOUR, session).await.is_ok(), ends, "{len}");
    }
}

#[tokio::test(start_paused = true)]
async fn application_that_buffers_is_flushed_and_waited_for() {
    let tunnel = Tunnel::new(Shape::Off).await;
    let (ours, mut near) = duplex(100);
    let buffered = Plain(BufWriter::new(ours));
    assert!(tunnel.shared.offer(Box::new(buffered)).is_none());
    let mut far = tunnel.upstreams.lock().await.recv().await.unwrap();
    far.write_all(&payload(1000)).await.unwrap();
    near.shutdown().await.unwrap();
    timeout(HOUR, near.read_u8()).await.unwrap().unwrap();
    sleep(HOUR).await;
    far.shutdown().await.unwrap();
    sleep(HOUR).await;
    assert_eq!(near.read_to_end(&mut Vec::new()).await.unwrap(), 999);
}
