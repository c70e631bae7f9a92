//! `schlep shape preview`.

use std::fs;
use std::io::{self, Write};
use std::path::{Path, PathBuf};
use std::time::Duration;

use anyhow::{Context, Result, ensure};

use super::wires::Wires;
use crate::handshake::Cert;
use crate::options::{BridgeLine, WireOptions, shape_pairs};
use crate::preview::{self, Cost, Opening, Picture, Replay, Trace, units};
use crate::session::sim::Pair;
use crate::shape::{Direction, Pages, Shape};
use crate::state::StateDir;

pub const EXAMPLES: &str = "\
Examples:
  schlep shape preview shape=constant size=1200 interval=20ms
  schlep shape preview --state /var/lib/schlep --svg opening.svg
  schlep shape preview shape=adaptive --trace traces/
  schlep shape preview --trace page.trace --compare --svg wire.svg
  schlep shape preview shape=pages --trace traces/ --wire-out wires/

A trace has one message a line: nanoseconds, s (the client sent it) or r, and
bytes, as in 201900000,r,514. A size of 514 is a Tor cell, and counts as 536.";

const MAX_TRACES: usize = 100_000;
const WAYS: [Direction; 2] = [Direction::Up, Direction::Down];

#[derive(Debug, clap::Args)]
pub struct Arguments {
    /// A bridge's options, such as shape=adaptive, with cert=CERT or a whole Bridge line to see
    /// that bridge's opening
    #[arg(value_name = "KEY=VALUE")]
    options: Vec<String>,
    /// Show the bridge that has this state directory
    #[arg(long, value_name = "DIR")]
    state: Option<PathBuf>,
    /// Replay these trace files, or those in a folder, for overhead and delay
    #[arg(long, value_name = "PATH", num_args = 1..)]
    trace: Vec<PathBuf>,
    /// Draw the first trace and its wire, or without one the opening
    #[arg(long, value_name = "FILE")]
    svg: Option<PathBuf>,
    /// Write each trace's wire into this folder, as a trace with the same file name
    #[arg(
        long,
        value_name = "FOLDER",
        requires = "trace",
        conflicts_with = "compare"
    )]
    wire_out: Option<PathBuf>,
    /// Also show the others of random, adaptive and constant, with their defaults
    #[arg(long)]
    compare: bool,
    /// The seed of the simulated bridge and its draws
    #[arg(long, value_name = "NUMBER", default_value_t = 1)]
    seed: u64,
}

pub fn run(mut arguments: Arguments, out: &mut impl Write) -> Result<()> {
    // `--trace` takes all the words after it, options too.
    let stray = arguments.trace.extract_if(.., |path| {
        !path.exists() && path.to_string_lossy().contains('=')
    });
    arguments
        .options
        .extend(stray.map(|word| word.to_string_lossy().into_owned()));

    let (wire, cert) = bridge(&arguments.options, arguments.state.as_deref())?;
    let shapes = shapes(wire.shape.clone().unwrap_or_default(), arguments.compare);
    let traces = trace_files(&arguments.trace)?;
    let persona = match (&wire.persona, &cert) {
        _ if !shapes.iter().any(Shape::has_persona) => None,
        (Some(learned), _) => Some(("The learned persona", learned.clone())),
        (None, Some(cert)) => Some(("This bridge's persona", cert.persona())),
        (None, None) => traces.is_empty().then(|| {
            let pair = Pair::with_shape(Shape::Off, Duration::ZERO, arguments.seed);
            let title = "An example of a persona (for a bridge's own, add --state or its line)";
            (title, pair.cert().persona())
        }),
    };
    ensure!(
        arguments.svg.is_none() || !traces.is_empty() || persona.is_some(),
        "--svg needs a trace to draw; name one after --trace"
    );

    let wires = arguments
        .wire_out
        .map(|folder| Wires::create(folder, &traces));
    let wires = wires.transpose()?;

    let mut drawn = Vec::new();
    for (index, shape) in shapes.into_iter().enumerate() {
        let options = WireOptions {
            shape: Some(shape.clone()),
            ..wire.clone()
        };
        let replays = replay_all(&options, &traces, arguments.seed, wires.as_ref())?;
        writeln!(
            out,
            "{}{}",
            if index == 0 { "" } else { "\n" },
            label(&shape)
        )?;
        print_rates(&shape, out)?;
        crate::session::forecast::too_slow_for_arti(&options)
            .inspect(|warning| log::warn!("{warning}"));
        print_slowdown(replays.slowdowns, out)?;
        print_costs(&traces, &replays.costs, out)?;
        drawn.extend(
            replays
                .first
                .map(|replay| (format!("shape={}", shape.name()), replay)),
        );
    }
    if let Some((title, persona)) = &persona {
        let (opening, cost) = (Opening(persona), Opening(persona).cost());
        write!(out, "\n{title}\n  Cost to open        {cost}\n\n{opening}")?;
    }
    if let (Some(path), Some((_, persona)), []) = (&arguments.svg, &persona, &traces[..]) {
        super::save(path, &Opening(persona).svg())?;
    } else if let Some(path) = &arguments.svg {
        let rows: Vec<_> = drawn
            .iter()
            .map(|(label, replay)| (label.as_str(), replay))
            .collect();
        super::save(path, &Picture::new(&rows).to_string())?;
    }
    Ok(())
}

fn shapes(chosen: Shape, compare: bool) -> Vec<Shape> {
    let mut shapes = Vec::new();
    if compare {
        let (adaptive, constant) = Default::default();
        shapes = vec![
            Shape::Random,
            Shape::Adaptive(adaptive),
            Shape::Constant(constant),
        ];
    }
    match shapes
        .iter_mut()
        .find(|shape| shape.name() == chosen.name())
    {
        Some(shape) => *shape = chosen,
        None => shapes.push(chosen),
    }
    shapes
}

/// The options of a Bridge line or a state directory, if one is named, with the other words on top.
fn bridge(words: &[String], state: Option<&Path>) -> Result<(WireOptions, Option<Cert>)> {
    let is_line = |word: &&String| word.contains("cert=") && word.trim().contains(' ');
    let line = match state {
        Some(state) => Some(StateDir::new(state).read_bridge_line()?),
        None => words.iter().find(is_line).cloned(),
    };
    let pair = |word: &String| {
        crate::cli::arguments::pair(word)
            .with_context(|| format!("{word:?} is not an option, and a trace goes after --trace"))
    };
    let typed = words.iter().filter(|word| Some(*word) != line.as_ref());
    let mut pairs = typed.map(pair).collect::<Result<Vec<_>>>()?;
    if let Some(line) = line {
        // No address is needed, so a placeholder will do.
        let mut line: BridgeLine = line.replace("<ADDRESS>", "192.0.2.1").parse()?;
        line.amend(pairs);
        pairs = line.pairs;
    }
    let certs = pairs.extract_if(.., |(key, _)| key.eq_ignore_ascii_case("cert"));
    let cert = certs.last().map(|(_, cert)| cert.parse()).transpose()?;
    Ok((crate::state::server_options(&pairs)?.wire, cert))
}

/// The shape's options, less a model, which is long and says nothing to a reader.
fn label(shape: &Shape) -> String {
    let pairs = shape_pairs(shape)
        .into_iter()
        .filter(|(key, _)| key != "model");
    pairs
        .map(|(key, value)| format!("{key}={value}"))
        .collect::<Vec<_>>()
        .join(" ")
}

fn trace_files(paths: &[PathBuf]) -> Result<Vec<PathBuf>> {
    let mut files = Vec::new();
    for path in paths {
        let before = files.len();
        if path.is_dir() {
            for entry in fs::read_dir(path).with_context(|| format!("cannot list {path:?}"))? {
                let entry = entry?;
                let hidden = entry.file_name().as_encoded_bytes().starts_with(b".");
                if !hidden && entry.path().is_file() && files.len() <= MAX_TRACES {
                    files.push(entry.path());
                }
            }
            files[before..].sort();
        } else {
            files.push(path.clone());
        }
        ensure!(
            files.len() <= MAX_TRACES,
            "there are over {MAX_TRACES} traces; name fewer"
        );
        ensure!(
            files.len() > before,
            "the folder {path:?} has no files; name a trace or a folder of them"
        );
    }
    Ok(files)
}

/// What is kept of each trace's replay, and the whole of the first.
#[derive(Default)]
struct Replays {
    costs: Vec<Cost>,
    slowdowns: Vec<f64>,
    first: Option<Replay>,
}

fn replay_all(
    options: &WireOptions,
    paths: &[PathBuf],
    seed: u64,
    wires: Option<&Wires>,
) -> Result<Replays> {
    let mut replays = Replays::default();
    for (index, path) in (0..).zip(paths) {
        let replay = || -> Result<Replay> {
            let trace = Trace::parse(&super::read(path, Trace::MAX_FILE)?)?;
            Ok(preview::replay(options, &trace, seed.wrapping_add(index))?)
        };
        let replay = replay().with_context(|| format!("cannot replay {path:?}"))?;
        if let Some(wires) = wires {
            wires.save(path, &replay.writes)?;
        }
        replays.costs.push(replay.cost.clone());
        replays.slowdowns.extend(replay.slowdown());
        replays.first.get_or_insert(replay);
    }
    Ok(replays)
}

fn print_rates(shape: &Shape, out: &mut impl Write) -> io::Result<()> {
    let rate = |rate: f64| format!("{}/s", units::bytes(rate));
    match WAYS.map(|way| preview::ceiling(shape, way).map(rate)) {
        [Some(up), Some(down)] => writeln!(out, "  Throughput ceiling  {up} up, {down} down")?,
        _ => writeln!(out, "  Throughput ceiling  none")?,
    }
    let [up, down] = WAYS.map(|way| preview::idle_rate(shape, way));
    let day = units::bytes((up + down) * 86_400.0);
    writeln!(
        out,
        "  Idle cost           {} up, {} down, {day} a day",
        rate(up),
        rate(down)
    )?;
    let leak = match shape {
        Shape::Random => "when traffic flows, and roughly how much".into(),
        Shape::Constant(_) => "how long the connection lasts".into(),
        Shape::Adaptive(adaptive) => {
            let bits = (adaptive.leak_bits_per_second() * 100.0).ceil() / 100.0;
            format!("at most {bits} bits a second in each direction")
        }
        Shape::Pages(_) => format!(
            "the times of lone messages; of each round, its start and at most {} bits",
            Pages::LEAK_BITS
        ),
        Shape::Mimic(_) => "the model, and how long the connection lasts".into(),
        Shape::Off => "every length and time".into(),
    };
    writeln!(out, "  Leak                {leak}")
}

fn print_slowdown(mut slowdowns: Vec<f64>, out: &mut impl Write) -> io::Result<()> {
    slowdowns.sort_by(f64::total_cmp);
    slowdowns.get(slowdowns.len() / 2).map_or(Ok(()), |median| {
        writeln!(
            out,
            "  Time to the end     {median:.2}x that without a shape (median)"
        )
    })
}

fn print_costs(paths: &[PathBuf], costs: &[Cost], out: &mut impl Write) -> io::Result<()> {
    if costs.is_empty() {
        return Ok(());
    }
    writeln!(out)?;
    let mut row = |cells: [&str; 6]| {
        let [payload, wire, overhead, median, slow, name] = cells;
        writeln!(
            out,
            "  {payload:>8} {wire:>9} {overhead:>9} {median:>13} {slow:>10}  {name}"
        )
    };
    row([
        "Payload",
        "Wire",
        "Overhead",
        "Median delay",
        "95% delay",
        "Trace",
    ])?;
    let mut total = Cost::default();
    costs.iter().for_each(|cost| total.add(cost));
    let names = paths.iter().map(|path| {
        path.file_name()
            .unwrap_or_default()
            .to_string_lossy()
            .replace(char::is_control, "?")
    });
    let all = (costs.len() > 1).then(|| (format!("all {}", costs.len()), &total));
    for (name, cost) in names.zip(costs).chain(all) {
        let [payload, wire] = [cost.payload, cost.wire].map(|bytes| units::bytes(bytes as f64));
        let [median, slow] = [0.5, 0.95].map(|share| units::delay(cost.delay(share)));
        row([
            &payload,
            &wire,
            &format!("{:.2}x", cost.overhead()),
            &median,
            &slow,
            &name,
        ])?;
    }
    Ok(())
}
