//! Medians, ratios and verdicts, as Markdown.

use std::collections::BTreeMap;

use crate::tunnel::Contender;

/// What a figure must reach.
#[derive(Clone, Copy)]
pub enum Bound {
    AtLeast(f64),
    AtMost(f64),
}

/// No more memory than another's, as far as two readings of resident size can agree.
pub const NO_MORE_MEMORY: Bound = Bound::AtMost(1.02);

struct Row {
    name: String,
    samples: BTreeMap<Contender, Vec<f64>>,
}

pub struct Report {
    contenders: Vec<Contender>,
    rows: Vec<Row>,
    verdicts: Vec<String>,
    met: usize,
    missed: usize,
}

/// The sample below which `share` of them lie.
pub fn quantile(samples: &[f64], share: f64) -> Option<f64> {
    let mut sorted = samples.to_vec();
    sorted.sort_by(f64::total_cmp);
    let last = sorted.len().checked_sub(1)?;
    sorted.get((last as f64 * share).round() as usize).copied()
}

impl Report {
    pub fn new(contenders: &[Contender]) -> Self {
        Self {
            contenders: contenders.to_vec(),
            rows: Vec::new(),
            verdicts: Vec::new(),
            met: 0,
            missed: 0,
        }
    }

    pub fn record(&mut self, name: &str, who: Contender, sample: f64) {
        let known = self.rows.iter().position(|row| row.name == name);
        let index = known.unwrap_or_else(|| {
            self.rows.push(Row {
                name: name.to_owned(),
                samples: BTreeMap::new(),
            });
            self.rows.len() - 1
        });
        self.rows[index]
            .samples
            .entry(who)
            .or_default()
            .push(sample);
    }

    pub fn median(&self, name: &str, who: Contender) -> Option<f64> {
        let row = self.rows.iter().find(|row| row.name == name)?;
        quantile(row.samples.get(&who)?, 0.5)
    }

    /// Judges schlep's own figure. Like the next two, it is silent if a figure was not taken.
    pub fn target(&mut self, name: &str, bound: Bound) {
        if let Some(ours) = self.median(name, Contender::Schlep) {
            self.judge(name, ours, bound);
        }
    }

    /// Judges schlep's figure as a multiple of a peer's.
    pub fn target_against(&mut self, name: &str, peer: Contender, bound: Bound) {
        let medians = self
            .median(name, Contender::Schlep)
            .zip(self.median(name, peer));
        if let Some((ours, theirs)) = medians {
            self.judge(
                &format!("{name}; schlep / {}", peer.name()),
                ours / theirs,
                bound,
            );
        }
    }

    /// Judges one of schlep's figures as a multiple of another.
    pub fn target_growth(&mut self, name: &str, base: &str, bound: Bound) {
        let [ours, before] = [name, base].map(|name| self.median(name, Contender::Schlep));
        if let Some((ours, before)) = ours.zip(before) {
            self.judge(&format!("{name} / {base}"), ours / before, bound);
        }
    }

    fn judge(&mut self, what: &str, value: f64, bound: Bound) {
        let (met, words, limit) = match bound {
            Bound::AtLeast(limit) => (value >= limit, "at least", limit),
            Bound::AtMost(limit) => (value <= limit, "at most", limit),
        };
        *(if met { &mut self.met } else { &mut self.missed }) += 1;
        let verdict = if met { "met   " } else { "MISSED" };
        self.verdicts.push(format!(
            "- {verdict} {what}: {} ({words} {limit})",
            figure(value)
        ));
    }

    /// Prints what was recorded since the last call, and forgets it.
    pub fn print_section(&mut self) {
        let mut columns = self.contenders.clone();
        columns.retain(|who| self.rows.iter().any(|row| row.samples.contains_key(who)));
        let mut lines = vec![(
            String::new(),
            columns.iter().map(|who| who.name().to_owned()).collect(),
        )];
        for row in self.rows.drain(..) {
            let cells = columns
                .iter()
                .map(|who| row.samples.get(who).map_or_else(String::new, |s| cell(s)));
            lines.push((row.name.clone(), cells.collect::<Vec<_>>()));
        }
        if !columns.is_empty() {
            print_table(&lines);
        }
        for verdict in self.verdicts.drain(..) {
            println!("{verdict}");
        }
    }

    pub fn print_tally(&self) {
        println!("\nTargets: {} met, {} missed.", self.met, self.missed);
    }
}

fn print_table(lines: &[(String, Vec<String>)]) {
    let left = lines.iter().map(|(name, _)| name.len()).max().unwrap_or(0);
    let all_cells = lines.iter().flat_map(|(_, cells)| cells);
    let width = all_cells.map(String::len).max().unwrap_or(0);
    for (index, (name, cells)) in lines.iter().enumerate() {
        let padded: Vec<_> = cells.iter().map(|cell| format!("{cell:>width$}")).collect();
        println!("| {name:left$} | {} |", padded.join(" | "));
        if index == 0 {
            let rule = format!("{}:|", "-".repeat(width + 1));
            println!("|{}|{}", "-".repeat(left + 2), rule.repeat(cells.len()));
        }
    }
    println!();
}

/// The median, and the range if there was more than one round.
fn cell(samples: &[f64]) -> String {
    let [low, median, high] =
        [0.0, 0.5, 1.0].map(|share| quantile(samples, share).map_or_else(String::new, figure));
    if samples.len() > 1 {
        format!("{median} ({low}-{high})")
    } else {
        median
    }
}

/// About three significant digits.
fn figure(value: f64) -> String {
    let decimals = match value.abs() {
        size if size >= 100.0 || size.fract() == 0.0 => 0,
        size if size >= 10.0 => 1,
        size if size >= 1.0 => 2,
        _ => 3,
    };
    format!("{value:.decimals$}")
}
