//! Screening with tokens, the files behind it, and rates on a virtual clock.

use rand::SeedableRng;
use tempfile::TempDir;
use tokio::io::{AsyncReadExt, AsyncWriteExt, DuplexStream, duplex};
use tokio::time::{Instant, sleep, timeout};

use super::metered::Metered;
use super::*;
use crate::handshake::Cert;
use crate::net::{Bridge, Plain, connect};
use crate::options::{ClientOptions, ServerOptions};
use crate::session::{self, Session, datagram};
use crate::shape::{Rng, Time};

const RATE: u64 = 100_000;

fn directory() -> (TempDir, StateDir) {
    let home = TempDir::new().unwrap();
    let state = StateDir::new(home.path());
    state.claim().unwrap();
    (home, state)
}

fn options(cert: &Cert, words: &str) -> ClientOptions {
    let line = format!("schlep 192.0.2.1:1 cert={cert} {words}");
    let line: crate::options::BridgeLine = line.parse().unwrap();
    ClientOptions::parse(&line.pairs).unwrap().0
}

/// What a stream's opening and a knock amount to at `now`, from a client whose clock says `clock`.
fn verdicts(users: &Users, cert: &Cert, clock: u64, now: u64) -> [&'static str; 2] {
    let (identities, rng) = (Vec::from_iter(users.identity()), || Rng::seed_from_u64(1));
    let (options, mut wire) = (options(cert, "shape=constant"), Vec::new());
    Session::client(&options, clock, rng()).write(Time::ZERO, &[], &mut wire);
    let stream = match session::screen(&identities, &wire, now) {
        session::Screening::Caller(caller) if caller.user() == cert.token => "admitted",
        session::Screening::Stale(_) => "stale",
        session::Screening::Garbage => "garbage",
        _ => "other",
    };
    let mut client = datagram::Client::new(options, rng()).unwrap();
    client.wake(Time::ZERO);
    assert!(client.write(Time::ZERO, || clock, &mut wire));
    let knock = match datagram::screen(&identities, &wire, now) {
        datagram::Screening::Knock(_) => "admitted",
        datagram::Screening::Stale(_) => "stale",
        datagram::Screening::Garbage => "garbage",
    };
    [stream, knock]
}

#[test]
fn users_key_takes_all_but_a_listed_token_for_garbage_whatever_the_clock() {
    let ((_home, state), now) = (directory(), unix_time());
    let (users, _clerk) = Users::open(&state, state.usage()).unwrap();
    let [kept, removed] = ["kept", "removed"].map(|name| state.add_user(name, None, None).unwrap());
    let expiring = state.add_user("expiring", Some(now + 60), None).unwrap();
    let ahead = now + 1_000_000;
    for cert in [&kept, &removed, &expiring] {
        assert_eq!(verdicts(&users, cert, now, now + 59), ["admitted"; 2]);
        assert_eq!(verdicts(&users, cert, ahead, now), ["stale"; 2]);
    }
    state.edit_users(|list| Ok(list.users.remove(1))).unwrap();
    let (mut cut, guessed) = (kept.clone(), kept.with_token(Token([0; 16])));
    cut.token = None;
    for clock in [now, ahead] {
        for cert in [&removed, &cut, &guessed] {
            assert_eq!(verdicts(&users, cert, clock, now + 60), ["garbage"; 2]);
        }
        // As silent, but remembered, since the user may be given more time.
        assert_eq!(verdicts(&users, &expiring, clock, now + 60), ["stale"; 2]);
    }
    assert_eq!(verdicts(&users, &kept, now, now + 60), ["admitted"; 2]);
}

#[test]
fn half_copied_list_changes_nothing_and_a_missing_one_loses_no_totals() {
    let (home, state) = directory();
    let token = state.add_user("a", None, None).unwrap().token.unwrap();
    let (users, clerk) = Users::open(&state, state.usage()).unwrap();
    let (account, path) = (users.account(token), home.path().join("schlep_users"));
    account.inbound.charge(7);
    users.save();
    let whole = std::fs::read(&path).unwrap();
    for len in 0..whole.len() - 1 {
        std::fs::write(&path, &whole[..len]).unwrap();
        assert!(users.identity().is_some() && account.is_open());
        assert!(state.add_user("b", None, None).is_err());
    }
    std::fs::remove_file(&path).unwrap();
    assert!(users.identity().is_none() && !account.is_open());
    drop(clerk);
    std::fs::write(home.path().join("copy"), whole).unwrap();
    std::fs::rename(home.path().join("copy"), &path).unwrap();
    assert!(users.identity().is_some());
    assert_eq!(users.carried(), [("a".into(), [7, 0])]);
}

#[test]
fn damaged_totals_are_kept_aside_and_stop_no_bridge() {
    let (home, state) = directory();
    std::fs::write(home.path().join("schlep_usage"), "torn").unwrap();
    Users::open(&state, state.usage()).unwrap();
    let aside = std::fs::read(home.path().join("schlep_usage.damaged"));
    assert_eq!(aside.unwrap(), b"torn");
}

/// Keeps `stream` supplied with data.
fn flood(mut stream: impl AsyncWriteExt + Send + Unpin + 'static) {
    tokio::spawn(async move { while stream.write_all(&[0; 10_000]).await.is_ok() {} });
}

/// The bytes per second that `stream` gives over a minute.
async fn rate_of(mut stream: impl AsyncReadExt + Unpin) -> u64 {
    let (mut total, mut buffer) = (0, vec![0; 1 << 16]);
    let reading = async {
        loop {
            total += stream.read(&mut buffer).await.unwrap() as u64;
        }
    };
    let _ = timeout(Duration::from_secs(60), reading).await;
    total / 60
}

#[tokio::test(start_paused = true)]
async fn sessions_of_a_user_share_the_rate_evenly_in_each_direction() {
    let account = Arc::new(Account::default());
    account.set_rate(Some(RATE));
    let sessions = [(); 4].map(|()| {
        let (near, far) = duplex(1 << 16);
        let metered = Metered::new(Box::new(Plain(near)), account.clone());
        let ((down, to_far), (up, to_near)) = (tokio::io::split(metered), tokio::io::split(far));
        flood(to_far);
        flood(to_near);
        (tokio::spawn(rate_of(down)), tokio::spawn(rate_of(up)))
    });
    let mut sums = [0; 2];
    for (down, up) in sessions {
        for (sum, rate) in sums.iter_mut().zip([down, up]) {
            let rate = rate.await.unwrap();
            assert!(rate > RATE / 5, "{rate}");
            *sum += rate;
        }
    }
    assert!((RATE..RATE * 102 / 100).contains(&sums[0]), "{sums:?}");
    assert!((RATE..RATE * 108 / 100).contains(&sums[1]), "{sums:?}");
}

#[tokio::test(start_paused = true)]
async fn new_connections_and_datagrams_gain_nothing_over_the_rate() {
    let (account, start) = (Arc::new(Account::default()), Instant::now());
    account.set_rate(Some(RATE));
    while start.elapsed() < Duration::from_secs(10) {
        let (near, mut far) = duplex(1000);
        far.write_all(&[0; 1000]).await.unwrap();
        let mut metered = Metered::new(Box::new(Plain(near)), account.clone());
        metered.read_exact(&mut [0; 1000]).await.unwrap();
        while account.inbound.has_room() {
            account.inbound.charge(1000);
        }
        assert!(account.totals().iter().all(|total| *total < 12 * RATE));
    }
    assert!(account.totals().iter().all(|total| *total >= 10 * RATE));
}

/// The bytes that one direction of a wire carries in each second. It flips a bit in the tenth.
async fn watch(
    mut from: impl AsyncReadExt + Unpin,
    mut to: impl AsyncWriteExt + Unpin,
    mut flip: bool,
) -> [usize; 30] {
    let (start, mut seconds, mut buffer) = (Instant::now(), [0; 30], vec![0; 1 << 16]);
    loop {
        let len = from.read(&mut buffer).await.unwrap();
        let second = start.elapsed().as_secs() as usize;
        let Some(count) = seconds.get_mut(second) else {
            return seconds;
        };
        *count += len;
        // Without a limit, the virtual clock would stand still.
        assert!(*count < 20 * RATE as usize, "no limit in second {second}");
        buffer[0] ^= u8::from(second == 10 && std::mem::take(&mut flip));
        to.write_all(&buffer[..len]).await.unwrap();
    }
}

/// What the wire carries up and down while a limited user's applications send all they can.
async fn busy_wire(words: &str, rate: u64, flip: bool) -> [[usize; 30]; 2] {
    let (home, state) = directory();
    let cert = state.add_user("a", None, Some(rate)).unwrap();
    let bridge = Bridge::open(home.path(), ServerOptions::default()).unwrap();
    let ((client, near), (far, server)) = (duplex(1 << 16), duplex(1 << 16));
    let ((from_client, to_client), (from_bridge, to_bridge)) =
        (tokio::io::split(near), tokio::io::split(far));
    let up = tokio::spawn(watch(from_client, to_bridge, flip));
    let down = tokio::spawn(watch(from_bridge, to_client, false));
    // A blocking task stops the virtual clock, which would otherwise outrun the doorkeeper's thread.
    let admitted = bridge.0.census.clone();
    let connecting = connect(client, &options(&cert, words));
    let accepting = tokio::spawn(async move { bridge.accept(server).await });
    sleep(Duration::from_millis(5)).await;
    let wait = move || {
        while admitted.counts().0 == 0 {
            std::thread::sleep(Duration::from_millis(1));
        }
    };
    tokio::task::spawn_blocking(wait).await.unwrap();
    for link in [connecting.await.unwrap(), accepting.await.unwrap().unwrap()] {
        let (app, other): (_, DuplexStream) = duplex(1 << 16);
        tokio::spawn(link.relay(Plain(app)));
        let (mut reader, writer) = tokio::io::split(other);
        flood(writer);
        tokio::spawn(async move { tokio::io::copy(&mut reader, &mut tokio::io::sink()).await });
    }
    [up.await.unwrap(), down.await.unwrap()]
}

#[tokio::test(start_paused = true)]
async fn rate_below_a_constant_shape_leaves_its_writes_alone() {
    for seconds in busy_wire("shape=constant", 10_000, false).await {
        assert!(seconds[1..].iter().all(|len| *len == 60_000), "{seconds:?}");
    }
}

#[tokio::test(start_paused = true)]
async fn failed_record_does_not_lift_the_rate() {
    for seconds in busy_wire("shape=off", RATE, true).await {
        let near_rate = |len: &usize| (*len as u64).abs_diff(RATE) < RATE / 10;
        assert!(seconds[2..].iter().all(near_rate), "{seconds:?}");
    }
}
