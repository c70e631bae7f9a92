//! Seeded mixes of slow readers, half-closes, resets and outages, on both sides and in every shape.

use rand::RngExt;
use tokio::time::timeout;

use super::tcp::{End, Path};
use super::*;
use crate::net::App;
use crate::shape::{Adaptive, Pace, Pages, Profile};

const SEEDS: u64 = 40;
/// The bytes down, less a little, that complete the bridge's hello.
const BRIDGE_HELLO: usize = 1200;
/// Longer than any plan takes when nothing hangs.
const FOR_EVER: Duration = Duration::from_secs(3000);
/// By then the handshake is over in every shape.
const SETTLED: Duration = Duration::from_secs(10);

#[derive(Clone, Copy, Debug, PartialEq)]
enum Manner {
    /// Reads while it writes, and half-closes.
    Duplex,
    /// Reads only once it has written all.
    WriteFirst,
    /// Writes and closes.
    Leave,
    /// The peer of one that leaves: it only reads, and does not half-close.
    Listen,
    /// Resets its connection at this time, if it is still there.
    Crash(Duration),
}

#[derive(Clone, Copy, Debug)]
struct Conduct {
    manner: Manner,
    writes: usize,
    /// It stops reading for `stall` once it has this much.
    stalls_at: usize,
    stall: Duration,
    /// Between reads of 4,000 bytes.
    gap: Duration,
}

#[derive(Clone, Copy, Debug)]
enum Fault {
    None,
    Reset(Duration),
    Outage(Duration, Duration),
    /// An outage that outlasts the bridge's patience, just as the client gets the bridge's hello.
    CutHandshake,
}

#[derive(Debug)]
struct Plan {
    apps: [Conduct; 2],
    fault: Fault,
}

impl Plan {
    fn draw(rng: &mut Rng) -> Self {
        let time =
            |rng: &mut Rng, most: u64| Duration::from_millis(rng.random_range(0..1000 * most));
        let mut apps = [(); 2].map(|()| Conduct {
            manner: Manner::Duplex,
            writes: rng.random_range(0..400_000) >> [20, 8, 1, 0][rng.random_range(0..4)],
            stalls_at: rng.random_range(0..20_000),
            stall: [Duration::ZERO, time(rng, 60), seconds(140) + time(rng, 200)]
                [rng.random_range(0..3)],
            gap: [Duration::ZERO, time(rng, 3)][rng.random_range(0..2)],
        });
        let odd = rng.random_range(0..2);
        match rng.random_range(0..7) {
            0..3 => {
                apps[odd].manner = Manner::Leave;
                // About what the queues on the way can hold.
                apps[odd].writes = rng.random_range(130_000..190_000);
                apps[1 - odd].writes = 0;
                apps[1 - odd].stall = time(rng, 400);
                apps[1 - odd].manner = Manner::Listen;
            }
            3 | 4 => apps[odd].manner = Manner::WriteFirst,
            5 => apps[odd].manner = Manner::Crash(time(rng, 60)),
            _ => {}
        }
        let fault = match rng.random_range(0..10) {
            0..3 => Fault::None,
            3 | 4 => Fault::Reset(time(rng, 40)),
            5 | 6 => Fault::Outage(SETTLED + time(rng, 100), time(rng, 60)),
            7 | 8 => Fault::Outage(time(rng, 40), FOR_EVER),
            _ => Fault::CutHandshake,
        };
        Self { apps, fault }
    }

    fn is_harmless(&self) -> bool {
        let crashes = self
            .apps
            .iter()
            .any(|app| matches!(app.manner, Manner::Crash(_)));
        !crashes
            && match self.fault {
                Fault::None => true,
                Fault::Outage(_, length) => length < FOR_EVER,
                _ => false,
            }
    }
}

fn data(side: usize, len: usize) -> Vec<u8> {
    static DATA: std::sync::LazyLock<Vec<u8>> =
        std::sync::LazyLock::new(|| (0u32..100_001).flat_map(u32::to_le_bytes).collect());
    DATA[side..][..len].to_vec()
}

/// Plays one application. Returns whether a clean end followed what it read.
async fn play(mut end: End, side: usize, conduct: Conduct, received: &mut Vec<u8>) -> bool {
    end.reset_on_drop(matches!(conduct.manner, Manner::Crash(_)));
    let (mut reader, mut writer) = tokio::io::split(end);
    let write = async {
        // As with a socket, whoever ignores an error must not go on to mark the stream as whole.
        if writer.write_all(&data(side, conduct.writes)).await.is_ok() {
            writer.shutdown().await.unwrap();
        }
    };
    let read = async {
        let (mut piece, mut stall) = ([0; 4000], Some(conduct.stall));
        loop {
            let stall = stall.take_if(|_| received.len() >= conduct.stalls_at);
            sleep(conduct.gap + stall.unwrap_or_default()).await;
            match reader.read(&mut piece).await {
                Ok(len @ 1..) => received.extend_from_slice(&piece[..len]),
                end => return end.is_ok(),
            }
        }
    };
    match conduct.manner {
        Manner::Duplex => tokio::join!(write, read).1,
        Manner::WriteFirst => (write.await, read.await).1,
        Manner::Leave => (write.await, false).1,
        Manner::Listen => read.await,
        Manner::Crash(at) => {
            let both = timeout(at, async { tokio::join!(write, read).1 });
            both.await.unwrap_or(false)
        }
    }
}

/// Gives the session its application, as the binary does, and waits for the session's end.
async fn attach(link: Link, app: End, status: watch::Sender<Status>) {
    let mut changes = link.0.status.clone();
    tokio::spawn(async move { link.established().await?.relay(app).await });
    while changes.changed().await.is_ok() {
        status.send_replace(*changes.borrow());
    }
}

/// The link of a bridge's session. One that gives up is held like a stranger.
async fn answer(mut wire: End, options: &WireOptions, seed: u64) -> io::Result<Link> {
    let caller = caller(&mut wire).await?;
    let session = Session::bridge(*caller, options, Time::ZERO, Rng::seed_from_u64(seed));
    let hold = |mut wire: End, _| {
        tokio::spawn(async move { tokio::io::copy(&mut wire, &mut tokio::io::sink()).await });
    };
    Ok(spawn(session, wire, Some(Box::new(hold))))
}

async fn run(shape: &Shape, seed: u64, plan: &Plan) -> Result<(), String> {
    let (options, path, start) = (options(shape.clone()), Path::default(), Instant::now());
    let [near, far] = path.ends();
    let (fault, wire) = (plan.fault, path);
    let fault = tokio::spawn(async move {
        match fault {
            Fault::None => {}
            Fault::Reset(at) => (sleep(at).await, wire.reset()).1,
            Fault::Outage(at, length) => (sleep(at).await, wire.outage(length).await).1,
            Fault::CutHandshake => {
                wire.drop_all_after(BRIDGE_HELLO).await;
                wire.outage(seconds(90)).await;
            }
        }
    });
    let [(app, client_app), (service, bridge_app)] = [(); 2].map(|()| {
        let [outer, mut inner] = Path::default().ends();
        inner.reset_on_drop(true);
        (outer, inner)
    });
    let apps = [(app, 0), (service, 1)].map(|(end, side)| {
        let conduct = plan.apps[side];
        tokio::spawn(async move {
            let mut received = Vec::new();
            let clean = play(end, side, conduct, &mut received).await;
            (received, clean)
        })
    });
    let [(tell_client, client), (tell_bridge, bridge)] =
        [(); 2].map(|()| watch::channel(Status::default()));
    let link = spawn(
        Session::client(&options, 0, Rng::seed_from_u64(seed)),
        near,
        None,
    );
    let sessions = [
        tokio::spawn(attach(link, client_app, tell_client)),
        tokio::spawn(async move {
            if let Ok(link) = answer(far, &options.wire, seed + 1).await {
                attach(link, bridge_app, tell_bridge).await;
            }
        }),
    ];

    if let Fault::Reset(at) | Fault::Outage(at, FOR_EVER) = plan.fault {
        let notice = if matches!(plan.fault, Fault::Reset(_)) {
            15
        } else {
            150
        };
        sleep(at + seconds(notice)).await;
        // Only a stream that arrived whole may still wait for its reader.
        if [&client, &bridge]
            .iter()
            .any(|side| side.has_changed().is_ok() && !side.borrow().whole)
        {
            return Err("a dead wire went unnoticed".into());
        }
    }
    for (side, app) in apps.into_iter().enumerate() {
        let outcome = tokio::time::timeout_at(start + FOR_EVER, app).await;
        let (received, clean) = outcome
            .or(Err(format!("application {side} hangs")))?
            .unwrap();
        let written = data(1 - side, plan.apps[1 - side].writes);
        if !written.starts_with(&received) {
            return Err(format!(
                "application {side} got other bytes than were written"
            ));
        }
        let owed = plan.is_harmless() && plan.apps[side].manner != Manner::Leave;
        if (clean || owed) && !(clean && received == written) {
            return Err(format!(
                "application {side} got {} bytes; clean end: {clean}",
                received.len()
            ));
        }
    }
    for session in sessions {
        let ended = tokio::time::timeout_at(start + FOR_EVER, session).await;
        ended.or(Err("a session never ends"))?.unwrap();
    }
    fault.abort();
    Ok(())
}

/// Slow clocks, so that minutes pass in few writes.
fn shapes() -> [Shape; 6] {
    let pace = Pace::new(6000, Duration::from_millis(500)).unwrap();
    let tables = [
        vec![900, 9000],
        vec![100, 900],
        vec![900, 9000],
        vec![100, 900],
    ];
    [
        Shape::Off,
        Shape::Random,
        Shape::Constant(Constant {
            up: pace,
            down: pace,
        }),
        Shape::Adaptive(Adaptive::default()),
        Shape::Pages(Pages::default()),
        Shape::Mimic(Arc::new(Profile::from_tables(tables).unwrap())),
    ]
}

#[test]
fn bytes_are_a_prefix_a_clean_end_is_all_of_them_and_every_session_ends() {
    let seeds = std::env::var("SCHLEP_FAULT_SEEDS").map_or(SEEDS, |seeds| seeds.parse().unwrap());
    let mut failures = String::new();
    for (index, shape) in shapes().iter().enumerate() {
        for seed in (0..seeds).map(|seed| seed * 16 + index as u64) {
            let plan = Plan::draw(&mut Rng::seed_from_u64(seed));
            let mut runtime = tokio::runtime::Builder::new_current_thread();
            let runtime = runtime.enable_time().start_paused(true).build().unwrap();
            if let Err(failure) = runtime.block_on(run(shape, seed, &plan)) {
                failures += &format!("{}, seed {seed}: {failure}: {plan:?}\n", shape.name());
            }
        }
    }
    assert!(failures.is_empty(), "{failures}");
}
