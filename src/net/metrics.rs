//! A bridge's totals, in Prometheus's text format. Only named users are told apart.

use std::sync::Arc;
use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::net::{TcpListener, TcpStream};
use tokio::task::JoinSet;

use super::admission::Census;
use super::health::Health;
use super::users::Users;
use crate::session::datagram::Drops;

const MAX_REQUEST: usize = 8192;
const MAX_SCRAPES: usize = 8;
const SCRAPE_TIMEOUT: Duration = Duration::from_secs(5);

/// How a connection's handshake ended.
#[derive(Clone, Copy)]
pub(crate) enum Outcome {
    Established,
    /// No key opened it.
    Garbage,
    /// It closed before it could be judged.
    Short,
    Replay,
    /// Its clock was too far off.
    Stale,
    /// Its version, shape or options were refused.
    Refused,
    /// Its hello opened, but the rest never did.
    Unfinished,
    /// The replay log or store could not be written.
    Unrecorded,
    /// Its shape did not fit in `max-padding`.
    OverBudget,
    /// There was no place for another session of its source.
    Full,
    /// A load balancer sent no valid PROXY header.
    BadHeader,
}

const OUTCOMES: [&str; 11] = [
    "established",
    "garbage",
    "short",
    "replay",
    "stale",
    "refused",
    "unfinished",
    "unrecorded",
    "over_budget",
    "full",
    "bad_header",
];

#[derive(Default)]
pub(crate) struct Metrics {
    handshakes: [AtomicU64; OUTCOMES.len()],
    upstream_failures: AtomicU64,
    displaced: AtomicU64,
    refused_streams: AtomicU64,
    /// The census knows only of streams.
    datagram_sessions: AtomicU64,
    /// Messages that a UDP bridge dropped: too large, and backed up.
    dropped: [AtomicU64; 2],
    pub(super) health: Health,
    pub(super) sent: Traffic,
    pub(super) received: Traffic,
    users: Option<Arc<Users>>,
}

/// The bytes of all sessions in one direction.
#[derive(Default)]
pub(super) struct Traffic {
    wire: AtomicU64,
    payload: AtomicU64,
    /// The highest padding total reported.
    padding: AtomicU64,
}

impl Traffic {
    pub(super) fn add(&self, wire: usize, payload: usize) {
        self.wire.fetch_add(wire as u64, Relaxed);
        self.payload.fetch_add(payload as u64, Relaxed);
    }

    /// A record's payload and its wire bytes are counted at slightly different times, and a
    /// counter must never fall.
    fn padding(&self) -> u64 {
        let padding = self
            .wire
            .load(Relaxed)
            .saturating_sub(self.payload.load(Relaxed));
        self.padding.fetch_max(padding, Relaxed).max(padding)
    }
}

impl Metrics {
    pub(super) fn with_users(users: Arc<Users>) -> Self {
        Self {
            users: Some(users),
            ..Self::default()
        }
    }

    pub(super) fn count(&self, outcome: Outcome) {
        self.handshakes[outcome as usize].fetch_add(1, Relaxed);
    }

    pub(super) fn note_upstream_failure(&self) {
        self.upstream_failures.fetch_add(1, Relaxed);
    }

    pub(super) fn note_displaced(&self, sessions: u64) {
        self.displaced.fetch_add(sessions, Relaxed);
    }

    pub(super) fn note_refused_stream(&self) {
        self.refused_streams.fetch_add(1, Relaxed);
    }

    pub(super) fn set_datagram_sessions(&self, sessions: usize) {
        self.datagram_sessions.store(sessions as u64, Relaxed);
    }

    pub(super) fn note_drops(&self, drops: Drops) {
        self.dropped[0].fetch_add(drops.too_large, Relaxed);
        self.dropped[1].fetch_add(drops.backed_up, Relaxed);
    }

    fn render(&self, census: &Census) -> String {
        let (sessions, held) = census.counts();
        let single = |value: u64| vec![(String::new(), value)];
        let outcomes = OUTCOMES.iter().zip(&self.handshakes);
        let outcomes =
            outcomes.map(|(name, count)| (format!("{{outcome=\"{name}\"}}"), count.load(Relaxed)));
        let by_direction = |value: fn(&Traffic) -> u64| {
            let ways = [("sent", &self.sent), ("received", &self.received)];
            ways.map(|(way, traffic)| (format!("{{direction=\"{way}\"}}"), value(traffic)))
                .to_vec()
        };
        let dropped = ["too_large", "backed_up"].iter().zip(&self.dropped);
        let dropped =
            dropped.map(|(why, count)| (format!("{{reason=\"{why}\"}}"), count.load(Relaxed)));
        let users = self.users.iter().flat_map(|users| users.carried());
        let users = users.flat_map(|(name, [up, down])| {
            let name = name.replace('\\', r"\\").replace('"', "\\\"");
            let name = name.replace('\n', r"\n");
            [("sent", down), ("received", up)]
                .map(|(way, bytes)| (format!("{{user=\"{name}\",direction=\"{way}\"}}"), bytes))
        });
        let families = [
            (
                "sessions",
                "Sessions that are open, or whose last bytes wait for the upstream.",
                single(sessions as u64 + self.datagram_sessions.load(Relaxed)),
            ),
            (
                "healthy",
                "Whether new clients can be answered.",
                single(self.health.trouble(census).is_none().into()),
            ),
            (
                "held_probes",
                "Connections that are held without a session.",
                single(held as u64),
            ),
            (
                "handshakes_total",
                "Connections, by how their handshake ended.",
                outcomes.collect(),
            ),
            (
                "upstream_failures_total",
                "Sessions whose upstream could not be reached.",
                single(self.upstream_failures.load(Relaxed)),
            ),
            (
                "displaced_sessions_total",
                "Sessions and streams that a full bridge ended for a source that had fewer.",
                single(self.displaced.load(Relaxed)),
            ),
            (
                "refused_streams_total",
                "Streams for which the bridge or their shared session had no place.",
                single(self.refused_streams.load(Relaxed)),
            ),
            (
                "dropped_messages_total",
                "Messages towards the clients of a UDP bridge that were never sent.",
                dropped.collect(),
            ),
            (
                "payload_bytes_total",
                "Bytes of the applications.",
                by_direction(|way| way.payload.load(Relaxed)),
            ),
            (
                "padding_bytes_total",
                "All other bytes of sessions.",
                by_direction(Traffic::padding),
            ),
            (
                "user_bytes_total",
                "Bytes of each named user's applications, across restarts.",
                users.collect(),
            ),
        ];
        let mut text = String::new();
        for (name, help, samples) in families {
            let kind = if name.ends_with("_total") {
                "counter"
            } else {
                "gauge"
            };
            text += &format!("# HELP schlep_{name} {help}\n# TYPE schlep_{name} {kind}\n");
            text.extend(
                samples
                    .iter()
                    .map(|(labels, value)| format!("schlep_{name}{labels} {value}\n")),
            );
        }
        text
    }
}

pub(super) async fn serve(listener: TcpListener, metrics: Arc<Metrics>, census: Arc<Census>) {
    let mut scrapes = JoinSet::new();
    loop {
        if scrapes.len() >= MAX_SCRAPES {
            scrapes.join_next().await;
        }
        match listener.accept().await {
            Ok((socket, _)) => {
                scrapes.spawn(tokio::time::timeout(
                    SCRAPE_TIMEOUT,
                    answer(socket, metrics.clone(), census.clone()),
                ));
            }
            Err(_) => tokio::time::sleep(Duration::from_millis(100)).await,
        }
    }
}

async fn answer(
    mut socket: TcpStream,
    metrics: Arc<Metrics>,
    census: Arc<Census>,
) -> std::io::Result<()> {
    let mut request = Vec::new();
    while !request.ends_with(b"\r\n\r\n") && !request.ends_with(b"\n\n") {
        if request.len() > MAX_REQUEST || socket.read_buf(&mut request).await? == 0 {
            return Ok(());
        }
    }
    let mut words = request.split(|byte| b" ?".contains(byte));
    let (status, body) = match (words.next(), words.next()) {
        (Some(b"GET"), Some(b"/" | b"/metrics")) => ("200 OK", metrics.render(&census)),
        // Load balancers also ask with HEAD and OPTIONS.
        (_, Some(b"/health")) => match metrics.health.trouble(&census) {
            None => ("200 OK", "ok\n".into()),
            Some(trouble) => ("503 Service Unavailable", format!("{trouble}\n")),
        },
        _ => ("404 Not Found", "try GET /metrics or /health\n".into()),
    };
    let response = format!(
        "HTTP/1.1 {status}\r\nContent-Type: text/plain; version=0.0.4\r\nContent-Length: {}\r\n\
         Connection: close\r\n\r\n{body}",
        body.len()
    );
    socket.write_all(response.as_bytes()).await
}
