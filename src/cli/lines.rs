//! The Bridge lines of `client` and `check`, from arguments or a file, and the options typed with them.

use std::fs::File;
use std::io::{self, Read};
use std::path::{Path, PathBuf};
use std::sync::Arc;

use anyhow::{Context, Result, bail, ensure};
use clap::Args;

use super::arguments::pair;
use crate::net::roster::{Roster, Route};
use crate::net::{Dialer, Proxy};
use crate::options::{BridgeLine, BridgeLineError, ClientOptions};
use crate::session::datagram::check_options;
use crate::session::forecast;
use crate::text;

type Pairs = Vec<(String, String)>;
type Found = Vec<Result<BridgeLine, BridgeLineError>>;

/// The arguments that name bridges.
#[derive(Args)]
pub(super) struct Lines {
    /// Up to 64 Bridge lines, each in quotes, then any key=value options, which replace those of
    /// every line
    #[arg(value_name = "LINE", required_unless_present = "line_file")]
    words: Vec<String>,
    /// Read the Bridge lines from a file, or with - from standard input. Other users can read a
    /// command line, but not this
    #[arg(short = 'f', long, value_name = "FILE")]
    line_file: Option<PathBuf>,
    /// Connect through a socks5://, socks4a:// or http:// proxy
    #[arg(long, value_name = "URI")]
    proxy: Option<String>,
}

/// The lines as last read, and the means to read them again.
#[derive(Default)]
pub(super) struct Source {
    /// Each line in its place, or what is wrong with it.
    pub(super) routes: Vec<Result<Arc<Route>>>,
    pub(super) dialer: Dialer,
    typed: Pairs,
    udp: bool,
    /// A file to follow, and what it held.
    file: Option<(PathBuf, String)>,
}

impl Lines {
    pub(super) fn reads_stdin(&self) -> bool {
        self.line_file.as_deref() == Some(Path::new("-"))
    }

    pub(super) fn read(&self, udp: bool) -> Result<Source> {
        let (words, typed) = self.split()?;
        let mut dialer = Dialer::default();
        if let Some(uri) = &self.proxy {
            // Not left to clap, whose error would repeat the password.
            dialer = dialer.with_proxy(uri.parse::<Proxy>().context("--proxy is wrong")?);
        }
        let mut source = Source {
            routes: Vec::new(),
            dialer,
            typed,
            udp,
            file: None,
        };
        let found = match &self.line_file {
            None => source.find_in_arguments(words)?,
            Some(path) => {
                ensure!(
                    words.is_empty(),
                    "with --line-file, only key=value options may follow"
                );
                let text = read_file(path)?;
                let found = BridgeLine::parse_all(&text)?;
                // A pipe can be read only once.
                source.file =
                    Some((path.clone(), text)).filter(|_| !self.reads_stdin() && path.is_file());
                found
            }
        };
        source.routes = source.prepare(found)?;
        Ok(source)
    }

    /// The arguments that hold lines, and the options before and after them.
    fn split(&self) -> Result<(&[String], Pairs)> {
        let words = &self.words[..];
        let start = words.iter().take_while(|word| is_options(word)).count();
        let end = words.len()
            - words[start..]
                .iter()
                .rev()
                .take_while(|word| is_options(word))
                .count();
        let mut typed = Pairs::new();
        // The end of a line without quotes looks typed, and a later release may have written it. So
        // there only a near miss is refused.
        let unquoted = !words[start..end].iter().all(|word| is_quoted_line(word));
        for (at, word) in words
            .iter()
            .enumerate()
            .filter(|(at, _)| !(start..end).contains(at))
        {
            for option in word.split_whitespace().map(pair) {
                let option = option?;
                match unquoted && at >= end {
                    true => ClientOptions::check_slip(&option)?,
                    false => ClientOptions::check_names(std::slice::from_ref(&option))?,
                }
                typed.push(option);
            }
        }
        Ok((&words[start..end], typed))
    }
}

fn is_options(argument: &str) -> bool {
    let is_option = |word: &str| {
        let key = word.split_once('=').map_or("", |(key, _)| key);
        !["", "cert"].contains(&key) && !key.contains(['%', ':', '"', '{'])
    };
    !argument.trim().is_empty() && argument.split_whitespace().all(is_option)
}

fn is_quoted_line(argument: &str) -> bool {
    let spaced = argument.trim().contains(char::is_whitespace);
    spaced && argument.contains("cert") && !argument.starts_with("cert=")
}

fn read_file(path: &Path) -> Result<String> {
    let read = || -> io::Result<_> {
        let source: Box<dyn Read> = match path == Path::new("-") {
            true => Box::new(io::stdin()),
            false => Box::new(File::open(path)?),
        };
        // Whatever its encoding, a file that is cut off here is still too long to be accepted.
        let mut bytes = Vec::new();
        source
            .take(5 * BridgeLine::MAX_LIST_LEN as u64)
            .read_to_end(&mut bytes)?;
        Ok(text::decode(&bytes))
    };
    read().with_context(|| format!("cannot read the Bridge line from {}", path.display()))
}

impl Source {
    /// Lines for TCP that no person typed.
    pub(super) fn of(lines: impl Iterator<Item = BridgeLine>) -> Result<Self> {
        let mut source = Self::default();
        source.routes = source.prepare(lines.map(Ok).collect())?;
        Ok(source)
    }

    fn find_in_arguments(&self, words: &[String]) -> Result<Found> {
        if let [word] = words
            && Path::new(word).is_file()
        {
            bail!("{word} is a file; to read the Bridge line from it, put --line-file before it");
        }
        if !words.iter().any(|word| is_quoted_line(word)) {
            let found = BridgeLine::parse_all(&words.join(" "))?;
            ensure!(
                found.len() == 1 || self.typed.is_empty(),
                "put each Bridge line in quotes, to show which options are its own"
            );
            return Ok(found);
        }
        let mut found = Found::new();
        for word in words
            .iter()
            .filter(|word| !word.eq_ignore_ascii_case("bridge"))
        {
            ensure!(
                !is_options(word),
                "an option stands between two Bridge lines; put it inside its line's quotes, or last \
                 for all lines"
            );
            ensure!(
                word.trim().contains(char::is_whitespace),
                BridgeLineError::stray(word)
            );
            found.extend(BridgeLine::parse_all(word).unwrap_or_else(|error| vec![Err(error)]));
        }
        Ok(found)
    }

    fn prepare(&self, mut found: Found) -> Result<Vec<Result<Arc<Route>>>> {
        let foreign = |line: &Result<_, _>| line.as_ref().is_err_and(BridgeLineError::is_foreign);
        if found.iter().all(foreign) {
            found.truncate(1);
        } else {
            for error in found
                .extract_if(.., |line| foreign(line))
                .filter_map(Result::err)
            {
                log::warn!("skipping a line: {error}");
            }
        }
        ensure!(
            found.len() <= BridgeLine::MAX_LINES,
            BridgeLineError::TooMany
        );
        let several = found.len() > 1;
        let route = |(number, line): (usize, Result<_, _>)| self.route(number, line?, several);
        Ok((1..).zip(found).map(route).collect())
    }

    fn route(&self, number: usize, mut line: BridgeLine, several: bool) -> Result<Arc<Route>> {
        line.amend(self.typed.clone());
        let target = line
            .address
            .parse()
            .context("the Bridge line's address is wrong")?;
        let (options, mut warnings) = ClientOptions::parse(&line.pairs)?;
        if self.udp {
            warnings.extend(check_options(&options.wire)?);
        } else if options.wire.mtu.is_some() {
            warnings.push("ignoring mtu, which applies only with --udp".into());
        }
        if self.udp && options.mux {
            warnings.push("ignoring mux, which does not apply with --udp".into());
        }
        let needed = forecast::handshake_allowance(&options.wire).as_secs();
        if options
            .handshake_timeout
            .is_some_and(|limit| limit.as_secs() + 1 < needed)
        {
            warnings.push(format!(
                "handshake-timeout may be too short for this shape; allow {needed}s"
            ));
        }
        for warning in warnings {
            match several {
                true => log::warn!("Bridge line {number}: {warning}"),
                false => log::warn!("{warning}"),
            }
        }
        let id = Route::id_of(&line);
        Ok(Arc::new(Route {
            number,
            id,
            target,
            options,
        }))
    }

    /// Puts the usable lines in `roster`. One damaged line must not cut a user off from the others.
    pub(super) fn fill(&mut self, roster: &Roster) -> Result<()> {
        let routes = std::mem::take(&mut self.routes);
        let several = routes.len() > 1;
        let mut usable = Vec::<Arc<Route>>::new();
        for (number, route) in (1..).zip(routes) {
            match route {
                Err(error) if several => log::warn!("skipping Bridge line {number}: {error:#}"),
                // A mail may hold a line and then quote it.
                Ok(route) if usable.iter().any(|earlier| earlier.id == route.id) => {}
                route => usable.push(route?),
            }
        }
        ensure!(
            !usable.is_empty(),
            "none of the Bridge lines can be used; correct one"
        );
        roster.replace(usable);
        Ok(())
    }

    /// Follows a change to the file. While it is missing or unusable, the last good lines stay.
    pub(super) fn refresh(&mut self, roster: &Roster) {
        let Some((path, known)) = &mut self.file else {
            return;
        };
        let read = read_file(path);
        let text = read.as_deref().unwrap_or_default();
        if text == known {
            return;
        }
        *known = text.to_owned();
        let path = path.display().to_string();
        let outcome = read.and_then(|text| {
            self.routes = self.prepare(BridgeLine::parse_all(&text)?)?;
            self.fill(roster)
        });
        match outcome {
            Ok(()) => log::info!(
                "{path} changed; usable Bridge lines: {}",
                roster.routes().len()
            ),
            Err(error) => {
                log::warn!("{path} changed, but the earlier lines stay in use: {error:#}")
            }
        }
    }
}
