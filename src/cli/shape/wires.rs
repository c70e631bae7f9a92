//! The folder of `schlep shape preview --wire-out`.

use std::collections::HashSet;
use std::fmt::Write;
use std::fs;
use std::path::{Path, PathBuf};

use anyhow::{Context, Result, ensure};

use crate::preview::Event;
use crate::shape::Direction;

pub(super) struct Wires(PathBuf);

impl Wires {
    /// Makes the folder, unless a wire would take the place of a trace or of another wire.
    pub(super) fn create(folder: PathBuf, traces: &[PathBuf]) -> Result<Self> {
        let wires = Self(folder);
        let real = |path: &PathBuf| path.canonicalize().ok();
        let mut names = HashSet::new();
        for trace in traces {
            let name = trace.file_name().unwrap_or_default();
            ensure!(
                names.insert(name),
                "two traces are named {name:?}, and --wire-out can keep only one; rename the other"
            );
        }
        // A path such as `new/../traces` leads somewhere only once the folder is there.
        fs::create_dir_all(&wires.0)
            .with_context(|| format!("cannot make the folder {:?} for --wire-out", wires.0))?;
        let inputs: HashSet<_> = traces.iter().filter_map(real).collect();
        for path in traces.iter().map(|trace| wires.path(trace)) {
            ensure!(
                real(&path).is_none_or(|path| !inputs.contains(&path)),
                "{path:?} is one of the traces, and would be lost; give --wire-out another folder"
            );
        }
        Ok(wires)
    }

    pub(super) fn save(&self, trace: &Path, writes: &[Event]) -> Result<()> {
        let mut text = String::new();
        for write in writes.iter().filter(|write| write.size > 0) {
            let way = match write.direction {
                Direction::Up => 's',
                Direction::Down => 'r',
            };
            writeln!(text, "{},{way},{}", write.time.as_nanos(), write.size)?;
        }
        super::replace(&self.path(trace), &text)
    }

    fn path(&self, trace: &Path) -> PathBuf {
        self.0.join(trace.file_name().unwrap_or_default())
    }
}
