//! Where a managed proxy's messages go: `LOG` lines, standard error and, on request, a file.

use std::fs::{self, File, OpenOptions};
use std::io::{self, Write};
use std::path::{Path, PathBuf};
use std::time::SystemTime;

use log::{Level, LevelFilter};

use super::config::LogConfig;
use super::control::{self, Control};
use crate::logging;

const FILE_NAME: &str = "schlep.log";
/// At this size the file replaces `schlep.log.old`, and a new one starts.
const MAX_FILE: u64 = 4 << 20;

pub(super) fn install(control: Control, config: &LogConfig, state: &Path) {
    logging::set_unsafe(config.unscrubbed);
    let path = state.join(FILE_NAME);
    let opened = (config.file != LevelFilter::Off).then(|| LogFile::open(path.clone()));
    let (mut file, failure) = match opened.transpose() {
        Ok(file) => (file, None),
        Err(error) => (None, Some(error)),
    };
    let (file_level, parent_reads_stderr) = (config.file, config.parent_reads_stderr);
    let most = config.parent.max(file_level).max(LevelFilter::Warn);
    let installed = logging::init(most, move |level, message| {
        if let Some(file) = file.as_mut().filter(|_| level <= file_level) {
            // A full disk loses the file's copy only.
            let _ = file.append(level, message);
        }
        if level > Level::Warn || !parent_reads_stderr {
            control.log(level, message);
        }
        // ptadapter hides LOG lines, and PT 2 has none by default.
        if level <= Level::Warn {
            control::tell_operator(&format!("schlep: {message}"));
        }
    });
    if let Err(error) = installed {
        control.log(Level::Warn, &format!("cannot start logging: {error}"));
    }
    if let Some(error) = failure {
        log::warn!("cannot open {}: {error}", path.display());
    }
}

struct LogFile {
    path: PathBuf,
    file: File,
}

impl LogFile {
    fn open(path: PathBuf) -> io::Result<Self> {
        let mut options = OpenOptions::new();
        #[cfg(unix)]
        std::os::unix::fs::OpenOptionsExt::mode(&mut options, 0o600);
        let file = options.append(true).create(true).open(&path)?;
        Ok(Self { path, file })
    }

    fn append(&mut self, level: Level, message: &str) -> io::Result<()> {
        if self.file.metadata()?.len() >= MAX_FILE {
            fs::rename(&self.path, self.path.with_extension("log.old"))?;
            *self = Self::open(self.path.clone())?;
        }
        // The formatter panics on a clock set before 1970.
        let now = SystemTime::now().max(SystemTime::UNIX_EPOCH);
        let time = humantime::format_rfc3339_seconds(now);
        let line = format!("{time} [{level}] {message}\n");
        self.file.write_all(line.as_bytes())
    }
}
