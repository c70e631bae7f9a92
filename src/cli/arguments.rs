//! Arguments that several commands share: `key=value` words, and the bridge to connect to.

use std::any::TypeId;
use std::fs::File;
use std::io::{self, Read};
use std::path::{Path, PathBuf};

use anyhow::{Context, Result, bail};
use clap::builder::{PathBufValueParser, TypedValueParser};
use clap::{Args, Command};

use crate::net::{Dialer, Proxy, Target};
use crate::options::{BridgeLine, ClientOptions};
use crate::text;

pub(super) fn pair(word: &str) -> Result<(String, String)> {
    match word.split_once('=') {
        Some((key, value)) if !key.is_empty() => Ok((key.to_owned(), value.to_owned())),
        _ => bail!("an option is written key=value, as in shape=adaptive"),
    }
}

/// Makes every path among the arguments of `command` and its subcommands expand a leading `~`.
pub(super) fn with_home_paths(command: Command) -> Command {
    let expanding = PathBufValueParser::new().try_map(|path| text::expand_home(&path));
    let command =
        command.mut_args(
            |arg| match arg.get_value_parser().type_id() == TypeId::of::<PathBuf>() {
                true => arg.value_parser(expanding.clone()),
                false => arg,
            },
        );
    command.mut_subcommands(with_home_paths)
}

/// The arguments that name a bridge.
#[derive(Args)]
pub(super) struct Line {
    /// The Bridge line, then any key=value options, which replace those of the line
    #[arg(value_name = "LINE", required_unless_present = "line_file")]
    words: Vec<String>,
    /// Read the Bridge line from a file, or with - from standard input. Other users can read a
    /// command line, but not this
    #[arg(short = 'f', long, value_name = "FILE")]
    line_file: Option<PathBuf>,
    /// Connect through a socks5://, socks4a:// or http:// proxy
    #[arg(long, value_name = "URI")]
    pub(super) proxy: Option<String>,
}

/// A bridge, and the way to it.
pub(super) struct Remote {
    pub(super) target: Target,
    pub(super) options: ClientOptions,
    pub(super) dialer: Dialer,
}

impl Line {
    pub(super) fn reads_stdin(&self) -> bool {
        self.line_file.as_deref() == Some(Path::new("-"))
    }

    pub(super) fn read(&self) -> Result<Remote> {
        // A line given without quotes arrives as many words, of which the cert is the last that
        // cannot be an option.
        let is_option = |word: &String| {
            pair(word).is_ok_and(|(key, _)| key != "cert") && !word.contains(char::is_whitespace)
        };
        let options = self
            .words
            .iter()
            .rev()
            .take_while(|word| is_option(word))
            .count();
        let (words, options) = self.words.split_at(self.words.len() - options);
        let text = match (&self.line_file, words) {
            (None, [word]) if Path::new(word).is_file() => {
                bail!(
                    "{word} is a file; to read the Bridge line from it, put --line-file before it"
                )
            }
            (None, words) => words.join(" "),
            (Some(path), []) => self
                .read_file(path)
                .with_context(|| format!("cannot read the Bridge line from {}", path.display()))?,
            (Some(_), _) => bail!("with --line-file, only key=value options may follow"),
        };
        let mut line: BridgeLine = text.parse()?;
        line.amend(
            options
                .iter()
                .map(|word| pair(word))
                .collect::<Result<_>>()?,
        );
        let target = line
            .address
            .parse()
            .context("the Bridge line's address is wrong")?;
        let (options, warnings) = ClientOptions::parse(&line.pairs)?;
        for warning in warnings {
            log::warn!("{warning}");
        }
        let mut dialer = Dialer::default();
        if let Some(uri) = &self.proxy {
            // Not left to clap, whose error would repeat the password.
            dialer = dialer.with_proxy(uri.parse::<Proxy>().context("--proxy is wrong")?);
        }
        Ok(Remote {
            target,
            options,
            dialer,
        })
    }

    fn read_file(&self, path: &Path) -> io::Result<String> {
        let source: Box<dyn Read> = match self.reads_stdin() {
            true => Box::new(io::stdin()),
            false => Box::new(File::open(path)?),
        };
        // Whatever its encoding, a file that is cut off here is still too long to be accepted.
        let mut bytes = Vec::new();
        source
            .take(5 * BridgeLine::MAX_LEN as u64)
            .read_to_end(&mut bytes)?;
        Ok(text::decode(&bytes))
    }
}
