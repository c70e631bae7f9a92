//! Draws an application's traffic above the wires that carried it, all to one scale.

use std::fmt;

use super::{Event, Replay, units};
use crate::shape::Direction;

pub(super) const WIDTH: f64 = 720.0;
pub(super) const MARGIN: f64 = 12.0;
/// The height of the tallest bar.
const BAR: f64 = 84.0;
const MAX_BINS: f64 = 300.0;

/// Mid-tones on no background, which read on light and dark pages alike.
pub(super) const INK: &str = "#7a838d";
pub(super) const WAYS: [(Direction, &str, &str); 2] = [
    (Direction::Down, "#3b8eea", "to the client"),
    (Direction::Up, "#e0782f", "to the bridge"),
];

/// A picture of one trace and its replays. `Display` writes it as SVG.
#[derive(Debug)]
pub struct Picture {
    rows: Vec<Row>,
    /// In milliseconds.
    bin: u64,
    bins: usize,
}

#[derive(Debug)]
struct Row {
    label: String,
    /// The bytes in each bin, in the order of [`WAYS`].
    bytes: [Vec<usize>; 2],
}

impl Picture {
    /// Draws the application of the first replay, then the wire of each under its label.
    pub fn new(replays: &[(&str, &Replay)]) -> Self {
        let first = |events: &[Event]| events.first().map_or(0, millis);
        let last = |events: &[Event]| events.last().map_or(0, millis);
        // Each shape's handshake takes its own time, so rows are moved until their messages line up.
        let start = replays
            .iter()
            .map(|(_, replay)| first(&replay.messages))
            .max()
            .unwrap_or(0);
        let shift = |replay: &Replay| start - first(&replay.messages);
        let end = replays
            .iter()
            .map(|(_, replay)| last(&replay.writes) + shift(replay))
            .max();
        let bin = round_up(end.unwrap_or(0) as f64 / MAX_BINS);
        let bins = (end.unwrap_or(0) / bin + 1) as usize;

        let mut rows = Vec::new();
        for (label, replay) in replays {
            let row = |label, events: &[Event]| {
                let mut bytes = [vec![0; bins], vec![0; bins]];
                for event in events {
                    let way = usize::from(event.direction == WAYS[1].0);
                    let index = (millis(event) / bin + shift(replay) / bin) as usize;
                    bytes[way][index.min(bins - 1)] += event.size;
                }
                Row { label, bytes }
            };
            if rows.is_empty() {
                rows.push(row("The application".into(), &replay.messages));
            }
            let (overhead, delay) = (replay.cost.overhead(), units::delay(replay.cost.delay(0.5)));
            let label =
                format!("The wire with {label}: {overhead:.2}x the bytes, median delay {delay}");
            rows.push(row(label, &replay.writes));
        }
        Self { rows, bin, bins }
    }

    fn x(&self, bin: f64) -> f64 {
        MARGIN + bin * (WIDTH - 2.0 * MARGIN) / self.bins as f64
    }

    /// The outline of one direction's bars. `scale` is pixels per byte, negative for upward.
    fn bars(
        &self,
        f: &mut fmt::Formatter,
        bytes: &[usize],
        axis: f64,
        scale: f64,
        colour: &str,
    ) -> fmt::Result {
        write!(f, r#"<path fill="{colour}" d="M{MARGIN} {axis}"#)?;
        let mut bin = 0;
        for run in bytes.chunk_by(PartialEq::eq) {
            bin += run.len();
            // A trickle stays visible beside a flood.
            let height = if run[0] == 0 {
                0.0
            } else {
                (run[0] as f64 * scale.abs()).max(0.8)
            };
            write!(
                f,
                "V{:.1}H{:.1}",
                axis + height.copysign(scale),
                self.x(bin as f64)
            )?;
        }
        writeln!(f, r#"V{axis}Z"/>"#)
    }

    fn time_axis(&self, f: &mut fmt::Formatter, y: f64) -> fmt::Result {
        let end = self.bins as u64 * self.bin;
        for millis in (0..end * 24 / 25).step_by(round_up(end as f64 / 9.0) as usize) {
            let x = self.x(millis as f64 / self.bin as f64);
            writeln!(
                f,
                r#"<text x="{x:.1}" y="{y}">{} s</text>"#,
                millis as f64 / 1000.0
            )?;
        }
        Ok(())
    }
}

impl fmt::Display for Picture {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        const LINE: f64 = 26.0;
        let peak = |bytes: &Vec<usize>| bytes.iter().copied().max().unwrap_or(0);
        let tallest = self
            .rows
            .iter()
            .flat_map(|row| &row.bytes)
            .map(peak)
            .max()
            .unwrap_or(0);
        let scale = BAR / tallest.max(1) as f64;
        let extent = |bytes: &Vec<usize>| (peak(bytes) as f64 * scale).ceil() + 4.0;
        let row_height = |row: &Row| LINE + row.bytes.iter().map(extent).sum::<f64>();
        let height = self.rows.iter().map(row_height).sum::<f64>() + 2.0 * LINE;

        writeln!(
            f,
            r#"<svg xmlns="http://www.w3.org/2000/svg" width="{WIDTH}" height="{height}" viewBox="0 0 {WIDTH} {height}" font-family="sans-serif" font-size="13" fill="{INK}">"#
        )?;
        writeln!(
            f,
            "<title>An application's traffic and the wire that carries it</title>"
        )?;
        let mut top = 0.0;
        for row in &self.rows {
            let label = escape(&row.label);
            writeln!(
                f,
                r#"<text x="{MARGIN}" y="{}" font-weight="bold">{label}</text>"#,
                top + 21.0
            )?;
            let axis = top + LINE + extent(&row.bytes[0]);
            self.bars(f, &row.bytes[0], axis, -scale, WAYS[0].1)?;
            self.bars(f, &row.bytes[1], axis, scale, WAYS[1].1)?;
            top += row_height(row);
        }
        self.time_axis(f, top + 16.0)?;

        let y = height - 10.0;
        for (x, (_, colour, name)) in [MARGIN, MARGIN + 120.0].into_iter().zip(WAYS) {
            writeln!(
                f,
                r#"<rect x="{x}" y="{}" width="10" height="10" fill="{colour}"/>"#,
                y - 10.0
            )?;
            writeln!(f, r#"<text x="{}" y="{y}">{name}</text>"#, x + 15.0)?;
        }
        let (x, bin, tallest) = (WIDTH - MARGIN, self.bin, units::bytes(tallest as f64));
        let note = format!("bytes in each {bin} ms; the tallest bar is {tallest}");
        writeln!(
            f,
            r#"<text x="{x}" y="{y}" text-anchor="end">{note}</text>"#
        )?;
        writeln!(f, "</svg>")
    }
}

fn millis(event: &Event) -> u64 {
    event.time.as_millis() as u64
}

/// The first of 1, 2, 5, 10, 20 and so on that is at least `value`.
fn round_up(value: f64) -> u64 {
    let mut steps = (0..18).flat_map(|power| [1, 2, 5].map(|step| step * 10u64.pow(power)));
    steps.find(|&step| step as f64 >= value).unwrap_or(u64::MAX)
}

fn escape(text: &str) -> String {
    text.replace('&', "&amp;")
        .replace('<', "&lt;")
        .replace('>', "&gt;")
        .replace(char::is_control, " ")
}
