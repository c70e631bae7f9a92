//! What to measure, and for how long: the command line.

use std::{
    env,
    path::{Path, PathBuf},
    time::Duration,
};

use anyhow::{Context, Result, bail};

use crate::{SECTIONS, Section, tunnel::Contender};

pub struct Plan {
    pub schlep: PathBuf,
    release: Option<PathBuf>,
    /// Extra `key=value` options for schlep's bridge.
    pub options: Vec<String>,
    pub contenders: Vec<Contender>,
    sections: Vec<&'static str>,
    quick: bool,
}

pub fn usage() -> String {
    format!(
        "usage: compare --bench [quick] [SECTION...] [CONTENDER...] [key=value...]\n\
         sections: {}\ncontenders: {}\n\
         key=value goes to schlep's bridge. SCHLEP_BIN names the binary to measure,\n\
         and SCHLEP_RELEASE_BIN that of the last release.",
        SECTIONS.map(|section| section.name).join(" "),
        Contender::ALL.map(Contender::name).join(" "),
    )
}

impl Plan {
    pub fn parse(args: &[String]) -> Result<Self> {
        let mut plan = Self {
            schlep: env::var_os("SCHLEP_BIN")
                .map_or_else(|| env!("CARGO_BIN_EXE_schlep").into(), PathBuf::from),
            release: env::var_os("SCHLEP_RELEASE_BIN")
                .filter(|path| !path.is_empty())
                .map(PathBuf::from),
            options: Vec::new(),
            contenders: Vec::new(),
            sections: Vec::new(),
            quick: false,
        };
        let words = args.iter().flat_map(|arg| arg.split(','));
        for word in words.filter(|word| !matches!(*word, "" | "--bench")) {
            if word == "quick" {
                plan.quick = true;
            } else if word.contains('=') {
                plan.options.push(word.to_owned());
            } else if let Some(section) = SECTIONS.iter().find(|section| section.name == word) {
                plan.sections.push(section.name);
            } else if let Some(who) = Contender::ALL.into_iter().find(|who| who.name() == word) {
                plan.contenders.push(who);
            } else {
                bail!("{word:?} is no section or contender\n{}", usage());
            }
        }
        if plan.contenders.is_empty() {
            plan.contenders = Contender::ALL.to_vec();
            if plan.release.is_none() {
                println!("The last release is left out, since SCHLEP_RELEASE_BIN names none.");
                plan.contenders = plan.without(&[Contender::Release]);
            }
        }
        plan.contenders.sort();
        plan.contenders.dedup();
        Ok(plan)
    }

    /// The program of either schlep.
    pub fn binary(&self, who: Contender) -> Result<&Path> {
        match who {
            Contender::Release => self.release.as_deref().context("set SCHLEP_RELEASE_BIN"),
            _ => Ok(&self.schlep),
        }
    }

    pub fn runs(&self, section: &Section) -> bool {
        if self.sections.is_empty() {
            section.by_default
        } else {
            self.sections.contains(&section.name)
        }
    }

    /// The chosen contenders, less those that a section cannot measure.
    pub fn without(&self, excluded: &[Contender]) -> Vec<Contender> {
        let mut chosen = self.contenders.clone();
        chosen.retain(|who| !excluded.contains(who));
        chosen
    }

    pub fn pick<T>(&self, full: T, quick: T) -> T {
        if self.quick { quick } else { full }
    }

    pub fn rounds(&self) -> usize {
        self.pick(5, 3)
    }

    /// How long one timed transfer lasts.
    pub fn turn(&self) -> Duration {
        Duration::from_millis(self.pick(1000, 400))
    }
}

/// The order of play. Each round starts one place further on, so nobody always follows the same
/// neighbour's warm caches or leftover work from the same position.
pub fn turns(contenders: &[Contender], rounds: usize) -> impl Iterator<Item = Contender> {
    (0..rounds).flat_map(move |round| {
        let rotated = contenders.iter().cycle().skip(round);
        rotated.take(contenders.len()).copied()
    })
}
