//! Arguments that several commands share: `key=value` words, and paths.

use std::any::TypeId;
use std::path::PathBuf;

use anyhow::{Result, bail};
use clap::Command;
use clap::builder::{PathBufValueParser, TypedValueParser};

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
