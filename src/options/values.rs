//! Numbers with units, read from lower-case text.

use std::time::Duration;

const TIME_UNITS: [(&str, u64); 5] = [
    ("h", 3_600_000_000),
    ("m", 60_000_000),
    ("s", 1_000_000),
    ("ms", 1000),
    ("us", 1),
];

/// `10ms`, `1.5s`, `2m` or `1h`. A bare number is refused, because its unit would be a guess.
pub(super) fn duration(text: &str) -> Option<Duration> {
    let (number, unit) = split_unit(text)?;
    let unit = match unit {
        "min" => "m",
        "sec" => "s",
        unit => unit,
    };
    let (_, micros) = TIME_UNITS.iter().find(|(name, _)| *name == unit)?;
    Some(Duration::from_micros(
        (number * *micros as f64).round() as u64
    ))
}

/// What [`duration`] reads back exactly.
pub(super) fn duration_text(duration: Duration) -> String {
    let micros = duration.as_micros() as u64;
    let (name, unit) = TIME_UNITS
        .into_iter()
        .find(|(_, unit)| micros.is_multiple_of(*unit))
        .unwrap_or(("us", 1));
    format!("{}{name}", micros / unit)
}

/// A whole number of bytes: `512`, `10k`, `64KiB` or `1.5MB`.
pub(super) fn bytes(text: &str) -> Option<u64> {
    let (number, unit) = split_unit(text)?;
    let scale = match unit {
        "" | "b" => 1e0,
        "k" | "kb" => 1e3,
        "m" | "mb" => 1e6,
        "g" | "gb" => 1e9,
        "kib" => 1024.0,
        "mib" => 1024.0 * 1024.0,
        "kbit" => 1e3 / 8.0,
        "mbit" => 1e6 / 8.0,
        _ => return None,
    };
    let count = number * scale;
    ((count - count.round()).abs() < 1e-6).then_some(count.round() as u64)
}

/// Bytes per second: as [`bytes`], with or without `/s`.
pub(super) fn rate(text: &str) -> Option<u64> {
    bytes(text.strip_suffix("/s").unwrap_or(text))
}

fn split_unit(text: &str) -> Option<(f64, &str)> {
    let digits = text
        .find(|c: char| !c.is_ascii_digit() && c != '.')
        .unwrap_or(text.len());
    let (number, unit) = text.split_at(digits);
    Some((
        number.parse().ok().filter(|number| *number < 1e15)?,
        unit.trim_start(),
    ))
}
