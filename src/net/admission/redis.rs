//! As much of Redis as the replay store needs: a URL, a login, and commands with one-line replies.
//!
//! No error repeats the URL or the server's own words, since either may hold the password.

use std::io;
use std::str::FromStr;

use tokio::io::{AsyncBufReadExt, AsyncReadExt, AsyncWriteExt, BufReader};
use tokio::net::TcpStream;

use crate::net::dial::proxy::percent_decode;
use crate::net::{Dialer, Target};

const DEFAULT_PORT: u16 = 6379;
const MAX_REPLY: u64 = 4096;
const FORM: &str = "write one URL, as redis://[[USER]:PASSWORD@]HOST[:PORT][/DATABASE]";

/// The start of an error reply, and what it means to an operator.
const REFUSALS: [(&str, &str); 11] = [
    ("-NOAUTH", "it wants a password; add that to the URL"),
    ("-WRONGPASS", "it refused the user name or the password"),
    ("-ERR AUTH", "it has no password; take that out of the URL"),
    ("-ERR DB", "it has no such database; correct the URL"),
    ("-NOPERM", "its user may not SET the keys schlep:*"),
    ("-DENIED", "it is in protected mode; give it a password"),
    ("-READONLY", "it is a replica; name the primary"),
    ("-MOVED", "it is part of a Redis Cluster; use a single one"),
    ("-OOM", "it is full; set maxmemory-policy volatile-lru"),
    ("-MISCONF", "it cannot write to its disk"),
    ("-LOADING", "it is still starting"),
];

/// Where a Redis is, and how to log in.
pub(super) struct Url {
    target: Target,
    /// The arguments of `AUTH`.
    login: Vec<Vec<u8>>,
    database: u32,
}

impl FromStr for Url {
    type Err = &'static str;

    /// Finds the one URL in the text of a file, among comments, quotes or a `NAME=` before it.
    fn from_str(text: &str) -> Result<Self, Self::Err> {
        let text = crate::text::plain(text);
        let lines = text.lines().map(str::trim);
        let mut urls: Vec<_> = lines
            .filter(|line| !line.starts_with('#'))
            .filter_map(|line| line.split_once("://"))
            .collect();
        urls.dedup();
        let [(before, rest)] = urls[..] else {
            return Err(FORM);
        };
        match before.to_ascii_lowercase() {
            scheme if scheme.ends_with("redis") || scheme.ends_with("valkey") => {}
            scheme if scheme.ends_with("rediss") || scheme.ends_with("valkeys") => {
                return Err("schlep has no TLS; use redis:// over a private network or a tunnel");
            }
            _ => return Err(FORM),
        }
        let (url, after) = rest.split_once([' ', '\t']).unwrap_or((rest, ""));
        let is_comment = after.trim_start().starts_with('#');
        if url.contains('\u{fffd}') || after.contains(['@', '/']) && !is_comment {
            return Err("keep to one URL, in UTF-8, and write a space in its password as %20");
        }
        // People paste passwords as they are, with '@', ':' and '/'.
        let url = url.trim_end_matches(['"', '\'', '`', '>', ',', ';']);
        let (login, place) = url.rsplit_once('@').unwrap_or(("", url));
        let login = match login.split_once(':').unwrap_or(("", login)) {
            ("", "") => vec![],
            ("", password) => vec![password],
            (user, password) => vec![user, password],
        };
        let (host, database) = place.split_once('/').unwrap_or((place, ""));
        let target = host.parse().or_else(|_| Target::new(host, DEFAULT_PORT));
        Ok(Self {
            target: target.or(Err(FORM))?,
            login: login.into_iter().map(percent_decode).collect(),
            database: match database.trim_end_matches('/') {
                "" => 0,
                number => number.parse().or(Err(FORM))?,
            },
        })
    }
}

/// A connection that sends many commands at once. After an error it must be dropped.
pub(super) struct Redis {
    stream: BufReader<TcpStream>,
    unsent: Vec<u8>,
    unanswered: usize,
}

impl Redis {
    pub(super) async fn connect(url: &Url) -> io::Result<Self> {
        let mut redis = Self {
            stream: BufReader::new(Dialer::default().dial(&url.target).await?),
            unsent: Vec::new(),
            unanswered: 0,
        };
        if !url.login.is_empty() {
            redis.push(&[&[b"AUTH".to_vec()], &url.login[..]].concat());
        }
        if url.database != 0 {
            redis.push(&["SELECT", &url.database.to_string()]);
        }
        // Sent apart, or the first commands would run in another database if this one is refused.
        redis.run().await?;
        Ok(redis)
    }

    pub(super) fn push(&mut self, words: &[impl AsRef<[u8]>]) {
        self.unanswered += 1;
        self.unsent.extend(format!("*{}\r\n", words.len()).bytes());
        for word in words.iter().map(AsRef::as_ref) {
            self.unsent.extend(format!("${}\r\n", word.len()).bytes());
            self.unsent.extend(word.iter().chain(b"\r\n"));
        }
    }

    /// Sends what was pushed, and tells for each command whether it was done or declined.
    pub(super) async fn run(&mut self) -> io::Result<Vec<bool>> {
        let commands = std::mem::take(&mut self.unsent);
        self.stream.write_all(&commands).await?;
        let mut replies = Vec::new();
        for _ in 0..std::mem::take(&mut self.unanswered) {
            let (mut line, mut stream) = (Vec::new(), (&mut self.stream).take(MAX_REPLY));
            stream.read_until(b'\n', &mut line).await?;
            replies.push(reply(&line).map_err(io::Error::other)?);
        }
        Ok(replies)
    }
}

fn reply(line: &[u8]) -> Result<bool, &'static str> {
    match line {
        b"+OK\r\n" => Ok(true),
        b"$-1\r\n" => Ok(false),
        [] => Err("it closed the connection"),
        _ => Err(REFUSALS
            .iter()
            .find(|(code, _)| line.starts_with(code.as_bytes()))
            .map_or("it does not answer as Redis would", |(_, text)| text)),
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn read(text: &str) -> Result<String, &'static str> {
        let url: Url = text.parse()?;
        let login = String::from_utf8(url.login.join(&b'|')).unwrap();
        Ok(format!("{login} {} {}", url.target, url.database))
    }

    #[test]
    fn url_is_found_as_people_save_it() {
        for text in [
            "redis://:p@/s:#%20s@db.example:7000/2",
            "\u{feff}# was redis://old\r\n\r\n  REDIS://:p%40/s:#%20s@db.example:7000/2/ \r\n\u{1a}",
            "export REDIS_URL=\"redis://:p@/s:#%20s@db.example:7000/2\" # ask ops@example.org",
            "The store\n```\n“redis://:p@/s:#%20s@db.example:7000/2”\n```\n",
        ] {
            assert_eq!(read(text).unwrap(), "p@/s:# s db.example:7000 2", "{text}");
        }
        assert_eq!(read("redis://[::1]").unwrap(), " [::1]:6379 0");
        assert_eq!(read("redis://pw@10.0.0.1/").unwrap(), "pw 10.0.0.1:6379 0");
        assert_eq!(read("valkey://me:pw@db").unwrap(), "me|pw db:6379 0");
    }

    #[test]
    fn doubtful_url_is_refused() {
        for text in [
            "",
            "db:6379",
            "rediss://db",
            "http://db",
            "redis://:secret",
            "redis://me:123 456@db",
            "redis://:caf\u{fffd}@db",
            "redis://db:0",
            "redis://db/x",
            "redis://db/0?password=secret",
            "redis://a\nredis://b",
            "redis://a redis://b",
        ] {
            assert!(read(text).is_err(), "{text}");
        }
    }

    #[test]
    fn only_a_whole_ok_is_a_yes_and_no_error_is_repeated() {
        for len in 0..5 {
            assert!(reply(&b"+OK\r\n"[..len]).is_err());
        }
        let echo = b"-ERR unknown command 'AUTH', with args beginning with: 'secret'\r\n";
        assert!(!reply(echo).unwrap_err().contains("secret"));
    }
}
