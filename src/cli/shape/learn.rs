//! `schlep shape learn`.

use std::fs::File;
use std::io::{self, Write};
use std::net::IpAddr;
use std::path::PathBuf;

use anyhow::{Context, Result, anyhow};

use crate::learn::{Capture, Flow, LearnError, Learned, Selection};
use crate::options::WireOptions;
use crate::preview::{Opening, units};
use crate::session::forecast;
use crate::shape::{Direction, Shape};

pub const EXAMPLES: &str = "\
Examples:
  schlep shape learn call.pcapng --list
  schlep shape learn call.pcapng --port 443 -o call.profile
  schlep shape preview shape=mimic profile=call.profile
  schlep shape learn --openings office.pcapng -o office.profile
  schlep shape preview profile=office.profile

A profile holds sizes and gaps, and no address or payload.";

/// Below this a direction's table is mostly chance.
const ENOUGH_SEGMENTS: usize = 40;

#[derive(Debug, clap::Args)]
pub struct Arguments {
    /// A pcap or pcapng file with TCP traffic
    capture: PathBuf,
    /// Write the profile here, not to standard output
    #[arg(short, long, value_name = "PROFILE")]
    output: Option<PathBuf>,
    /// Learn how connections open, as a persona for random, adaptive or pages
    #[arg(long)]
    openings: bool,
    /// List the flows and learn nothing
    #[arg(long, conflicts_with = "output")]
    list: bool,
    /// Use only flows with one of these ports
    #[arg(long, value_delimiter = ',')]
    port: Vec<u16>,
    /// Use only flows with one of these IP addresses
    #[arg(long, value_delimiter = ',', value_name = "ADDRESS")]
    host: Vec<IpAddr>,
    /// Use only these flows, numbered as by --list
    #[arg(long, value_delimiter = ',', value_name = "NUMBER")]
    flow: Vec<usize>,
    /// Use the whole packets of a capture that is cut off
    #[arg(long)]
    partial: bool,
}

pub fn run(arguments: &Arguments, out: &mut impl Write) -> Result<()> {
    let path = &arguments.capture;
    let explain = |error| {
        let hint = match error {
            LearnError::CutOff { packets: 1.. } | LearnError::Damaged { packets: 1.. } => {
                ", or add --partial to use those packets"
            }
            LearnError::NoMatch(_) | LearnError::NoSuchFlow { .. } => {
                "; see them with --list alone"
            }
            _ => "",
        };
        anyhow!("cannot learn from {path:?}: {error}{hint}")
    };
    let file = File::open(path).with_context(|| format!("cannot open {path:?}"))?;
    let read = if arguments.partial {
        Capture::read_partial
    } else {
        Capture::read
    };
    let capture = read(file).map_err(explain)?;
    let selection = Selection {
        ports: arguments.port.clone(),
        hosts: arguments.host.clone(),
        flows: arguments.flow.clone(),
    };
    if arguments.list {
        return Ok(list(&capture.flows(&selection).map_err(explain)?, out)?);
    }

    let mut save = |text: &str| match &arguments.output {
        Some(output) => super::save(output, text),
        None => Ok(out.write_all(text.as_bytes())?),
    };
    if arguments.openings {
        let (persona, flow) = capture.learn_opening(&selection).map_err(explain)?;
        save(&persona.to_file())?;
        let table = Opening(&persona);
        return Ok(write!(
            io::stderr(),
            "A persona after flow {flow}:\n{table}"
        )?);
    }
    let learned = capture.learn(&selection).map_err(explain)?;
    save(&learned.profile.to_string())?;
    report(&learned, &mut io::stderr())?;
    let shape = Some(Shape::Mimic(learned.profile.into()));
    let options = WireOptions {
        shape,
        ..WireOptions::default()
    };
    forecast::too_slow_for_arti(&options).inspect(|warning| log::warn!("{warning}"));
    Ok(())
}

fn list(flows: &[&Flow], out: &mut impl Write) -> io::Result<()> {
    let ends = flows.iter().flat_map(|flow| [flow.client, flow.server]);
    let width = ends.map(|end| end.to_string().len()).max().unwrap_or(0);
    writeln!(
        out,
        "Flow  {:width$}  {:width$}  {:>19}  {:>19}",
        "Client", "Server", "Segments up", "Segments down"
    )?;
    for flow in flows {
        let [up, down] = [Direction::Up, Direction::Down].map(|direction| {
            let sizes = flow.sizes(direction);
            format!(
                "{} ({})",
                sizes.len(),
                units::bytes(sizes.iter().copied().map(u64::from).sum::<u64>() as f64)
            )
        });
        writeln!(
            out,
            "{:4}  {:width$}  {:width$}  {up:>19}  {down:>19}",
            flow.number, flow.client, flow.server
        )?;
    }
    Ok(())
}

fn report(learned: &Learned, out: &mut impl Write) -> io::Result<()> {
    for (name, direction, fit) in [
        ("up", Direction::Up, learned.up),
        ("down", Direction::Down, learned.down),
    ] {
        let Some(fit) = fit else {
            writeln!(
                out,
                "{name}: warning: no data went this way, so it mimics the other direction"
            )?;
            continue;
        };
        let rate = units::bytes(learned.profile.mean_rate(direction) as f64);
        writeln!(
            out,
            "{name}: {} segments, sizes within KS distance {:.3}, gaps scaled by {:.2}, sends {rate}/s",
            fit.segments, fit.distance, fit.gap_scale
        )?;
        if fit.segments < ENOUGH_SEGMENTS {
            writeln!(
                out,
                "{name}: warning: so few segments give few sizes; record for longer"
            )?;
        }
    }
    Ok(())
}
