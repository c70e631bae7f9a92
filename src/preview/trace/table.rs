//! The lines of a trace file, as an editor, a script or a spreadsheet saved them.

use std::time::Duration;

use super::{Event, TraceError};
use crate::shape::Direction;
use crate::text;

/// A Tor cell, as traces list it.
const BARE_CELL: usize = 514;
/// The same in its TLS record, which is what tor hands to a transport.
const CELL: usize = 536;
/// A title, details of the export, column names and units may stand above the messages.
const MAX_HEADING_LINES: usize = 8;
/// A spreadsheet writes these in place of a number. They are not comments.
const CELL_ERRORS: [&str; 7] = [
    "#DIV/0!", "#N/A", "#NAME?", "#NULL!", "#NUM!", "#REF!", "#VALUE!",
];

/// What the headings have said.
#[derive(Default)]
struct Columns {
    /// The places of the time and the size, and how many columns there are.
    named: Option<(usize, usize, usize)>,
    /// The nanoseconds in a unit of time, if that is not one.
    unit: Option<f64>,
}

pub(super) fn read(file: &str) -> Result<Vec<Event>, TraceError> {
    let (mut messages, mut headings, mut columns) = (Vec::new(), 0, Columns::default());
    for (line, text) in (1..).zip(file.lines()) {
        let code = match text.find('#') {
            Some(at) if !CELL_ERRORS.iter().any(|e| text[at..].starts_with(e)) => &text[..at],
            _ => text,
        };
        let separates = |c: char| c.is_whitespace() || ",;|\"".contains(c);
        let words: Vec<_> = code
            .split(separates)
            .filter(|word| !word.is_empty())
            .collect();
        if words.is_empty() || text::is_fence(code) {
            continue;
        }
        let (cells, separator) = cells(code);
        let message = columns.message(&cells, separator);
        match message.or_else(|| columns.message(&words, ' ').filter(|_| cells.len() < 3)) {
            Some(message) => messages.push(message),
            None if messages.is_empty() && headings < MAX_HEADING_LINES && is_heading(&words) => {
                headings += 1;
                columns.note(&cells);
            }
            None => {
                let text = text.chars().take(40).collect();
                return Err(TraceError::Line { line, text });
            }
        }
    }
    Ok(messages)
}

/// Splits at the separator that is least likely to be part of a number.
fn cells(line: &str) -> (Vec<&str>, char) {
    let split = |separator: char| {
        let mut quoted = false;
        let cells = line.split(move |c| {
            quoted ^= c == '"';
            c == separator && !quoted
        });
        let cells = cells.map(|cell| cell.trim_matches([' ', '\t', '"']));
        (cells.collect::<Vec<_>>(), separator)
    };
    let mut tables = [';', '|', '\t', ','].into_iter().map(split);
    let table = tables.find(|(cells, _)| cells.iter().filter(|cell| !cell.is_empty()).count() >= 3);
    table.unwrap_or_else(|| match line.contains([';', '|', '\t', ',']) {
        true => (Vec::new(), ' '),
        false => (
            line.split_whitespace()
                .map(|cell| cell.trim_matches('"'))
                .collect(),
            ' ',
        ),
    })
}

fn is_heading(words: &[&str]) -> bool {
    let numeric = |word: &&str| word.trim_start_matches('-').starts_with(char::is_numeric);
    let has_way = words.iter().any(|word| way(word).is_some());
    !(words.first().is_some_and(numeric) || has_way && words.iter().any(numeric))
}

impl Columns {
    fn note(&mut self, heading: &[&str]) {
        let says = |cell: &str, names: &str| {
            let mut words = cell.split(|c: char| !c.is_alphabetic());
            words.any(|word| names.split(' ').any(|name| word.eq_ignore_ascii_case(name)))
        };
        let find = |names| heading.iter().position(|cell| says(cell, names));
        let time = find("time timestamp ns nanoseconds seconds ms milliseconds");
        if let (Some(time), Some(size)) = (time, find("size bytes length len"))
            && time != size
        {
            self.named = Some((time, size, heading.len()));
        }
        let time = self.named.map_or(0, |(time, ..)| time);
        let units = [
            ("s sec seconds", 1e9),
            ("ms milliseconds", 1e6),
            ("us µs microseconds", 1e3),
        ];
        let stated =
            |(names, _): &(&str, f64)| heading.get(time).is_some_and(|cell| says(cell, names));
        if let Some((_, unit)) = units
            .into_iter()
            .find(stated)
            .filter(|_| self.named.is_some())
        {
            self.unit = Some(unit);
        }
    }

    fn message(&self, cells: &[&str], separator: char) -> Option<Event> {
        let filled: Vec<_> = cells
            .iter()
            .copied()
            .filter(|cell| !cell.is_empty())
            .collect();
        let (time, size) = match (self.named, &filled[..]) {
            (Some((time, size, count)), _) if filled.len() <= count => {
                (*cells.get(time)?, *cells.get(size)?)
            }
            (None, &[time, _, size]) => (time, size),
            _ => return None,
        };
        let nanos = match self.unit {
            Some(unit) if separator == ',' => {
                (decimal(&time.replace(',', ""))? * unit).round() as u64
            }
            Some(unit) => (decimal(time)? * unit).round() as u64,
            // `1.500` is more likely seconds, unless commas are this spreadsheet's decimal mark.
            None => whole(time, separator == ';' || time.matches('.').count() > 1)?,
        };
        Some(Event {
            time: Duration::from_nanos(nanos),
            direction: filled.iter().find_map(|cell| way(cell))?,
            size: match whole(size, true)?.try_into().ok()? {
                0 => return None,
                BARE_CELL => CELL,
                size => size,
            },
        })
    }
}

fn way(cell: &str) -> Option<Direction> {
    match cell {
        "s" | "S" => Some(Direction::Up),
        "r" | "R" => Some(Direction::Down),
        _ => None,
    }
}

/// `159000000`, `159,000,000`, `159000000.0` or `1.59E+08`, in any country's marks.
fn whole(cell: &str, points_group: bool) -> Option<u64> {
    let grouped = |mark: char| {
        let mut groups = cell.split(mark);
        let first = groups.next()?;
        let regular = (1..=3).contains(&first.len()) && !first.starts_with('0');
        (regular && groups.all(|group| group.len() == 3))
            .then(|| cell.replace(mark, "").parse().ok())?
    };
    let marks = [',', ' ', '\'']
        .into_iter()
        .chain(points_group.then_some('.'));
    let exact = cell
        .parse()
        .ok()
        .or_else(|| marks.filter_map(grouped).next());
    exact.or_else(|| decimal(cell).filter(|n| n.fract() == 0.0).map(|n| n as u64))
}

fn decimal(cell: &str) -> Option<f64> {
    let number = cell.replacen(',', ".", 1).parse().ok()?;
    (0.0..1e19).contains(&number).then_some(number)
}
