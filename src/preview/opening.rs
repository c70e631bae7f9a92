//! What a persona's flights are, and what they cost.

use std::fmt;

use super::svg::{INK, MARGIN, WAYS, WIDTH};
use super::units;
use crate::shape::{Flight, Persona};

const NAMES: [&str; 2] = ["up", "down"];

/// Shows a persona. `Display` writes it as a table with bars.
pub(crate) struct Opening<'a>(pub(crate) &'a Persona);

impl Opening<'_> {
    /// What a connection costs on average until its opening is over.
    pub(crate) fn cost(&self) -> String {
        let flights = self.0.flights();
        let [up, down] = [0, 1].map(|first| {
            let own = flights.iter().skip(first).step_by(2);
            units::bytes(
                own.map(|it| (usize::from(it.size) + it.most()) as f64 / 2.0)
                    .sum(),
            )
        });
        let pauses: u32 = flights.iter().map(|flight| u32::from(flight.pause)).sum();
        format!(
            "{up} up, {down} down, {} round trips and {pauses} ms of pauses",
            flights.len() / 2
        )
    }

    /// The flights as a picture, with each connection's spread paler.
    pub(crate) fn svg(&self) -> String {
        const ROW: f64 = 24.0;
        const LABELS: f64 = 250.0;
        let height = ROW * (self.0.flights().len() + 1) as f64 + MARGIN;
        let mut svg = format!(
            "<svg xmlns=\"http://www.w3.org/2000/svg\" width=\"{WIDTH}\" height=\"{height}\" \
             font-family=\"sans-serif\" font-size=\"13\" fill=\"{INK}\">\n\
             <text x=\"{MARGIN}\" y=\"18\" font-weight=\"bold\">The flights that open a \
             connection, in bytes</text>\n"
        );
        for (index, flight) in self.0.flights().iter().enumerate() {
            let (y, (_, colour, way)) = (ROW * (index + 1) as f64 + 6.0, WAYS[1 - index % 2]);
            let (sizes, pause) = (sizes(flight), flight.pause);
            svg += &format!(
                "<text x=\"{MARGIN}\" y=\"{}\">after {pause} ms, {sizes} {way}</text>\n",
                y + 13.0
            );
            for (size, opacity) in [(flight.most(), 0.4), (flight.size.into(), 1.0)] {
                let width = self.share(size) * (WIDTH - LABELS - 3.0 * MARGIN);
                svg += &format!(
                    "<rect x=\"{}\" y=\"{y}\" width=\"{width:.1}\" height=\"16\" fill=\"{colour}\" \
                     opacity=\"{opacity}\"/>\n",
                    LABELS + 2.0 * MARGIN
                );
            }
        }
        svg + "</svg>\n"
    }

    /// `size` over that of the largest flight.
    fn share(&self, size: usize) -> f64 {
        size as f64
            / self
                .0
                .flights()
                .iter()
                .map(Flight::most)
                .fold(1, usize::max) as f64
    }
}

fn sizes(flight: &Flight) -> String {
    match flight.spread {
        0 => flight.size.to_string(),
        _ => format!("{}-{}", flight.size, flight.most()),
    }
}

impl fmt::Display for Opening<'_> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        writeln!(f, "     Pause  Flight        Bytes  Writes")?;
        for (index, flight) in self.0.flights().iter().enumerate() {
            let (way, sizes) = (NAMES[index % 2], sizes(flight));
            let bar =
                [">", "<"][index % 2].repeat((self.share(flight.most()) * 36.0).ceil() as usize);
            let writes = 1 + u8::from(flight.head > 0);
            let more = match flight.stretch {
                0 => String::new(),
                more => format!(" (+{more} for a long first message)"),
            };
            writeln!(
                f,
                "  {:5} ms  {way:6} {sizes:>12}  {writes:6}  {bar}{more}",
                flight.pause
            )?;
        }
        Ok(())
    }
}
