//! Numbers with units, read from lower-case text.

use std::time::Duration;

/// The names of each unit, the usual one first, and its microseconds.
const TIME_UNITS: [(&[&str], u64); 7] = [
    (&["w", "week", "weeks"], 604_800_000_000),
    (&["d", "day", "days"], 86_400_000_000),
    (&["h", "hr", "hrs", "hour", "hours"], 3_600_000_000),
    (&["m", "min", "mins", "minute", "minutes"], 60_000_000),
    (&["s", "sec", "secs", "second", "seconds"], 1_000_000),
    (&["ms", "msec", "millisecond", "milliseconds"], 1000),
    (&["us", "µs", "μs", "usec"], 1),
];

/// A value as typed, in lower case. Where only its case said that bits are meant, as in `8Mb` and
/// `64kb/s`, the unit is spelled out.
pub(crate) fn lower(typed: &str) -> String {
    let typed = crate::text::plain(typed);
    let lower = typed.to_ascii_lowercase();
    let Some((_, unit)) = split_unit(&typed) else {
        return lower;
    };
    let per_second = unit.strip_suffix("/s").or(unit.strip_suffix("ps"));
    match per_second.unwrap_or(unit).strip_suffix('b') {
        // Someone who types no capitals at all means bytes by `500kb`.
        Some("" | "k" | "m" | "g" | "ki" | "mi" | "gi") if per_second.is_none() => lower,
        Some("" | "k" | "m" | "g" | "ki" | "mi" | "gi" | "K" | "M" | "G" | "Ki" | "Mi" | "Gi") => {
            lower.replacen('b', "bit", 1)
        }
        // `8MBPS` could be either, and is left with a unit that nothing reads.
        _ if unit.ends_with("BPS") => typed,
        _ => lower,
    }
}

/// `10ms`, `1.5s`, `1h30m` or `2 days`. A bare number is refused, because its unit would be a guess.
pub(crate) fn duration(mut text: &str) -> Option<Duration> {
    let (mut total, mut previous) = (0.0, u64::MAX);
    loop {
        let (number, rest) = split_unit(text)?;
        let end = rest.find(|c: char| !c.is_alphabetic());
        let (unit, rest) = rest.split_at(end.unwrap_or(rest.len()));
        let named = |(names, micros): &(&[&str], u64)| names.contains(&unit) && *micros < previous;
        (_, previous) = TIME_UNITS.into_iter().find(named)?;
        total += number * previous as f64;
        text = rest.trim_start();
        if text.is_empty() {
            return Some(Duration::from_micros(total.round() as u64));
        }
    }
}

/// What [`duration`] reads back exactly.
pub(super) fn duration_text(duration: Duration) -> String {
    let micros = duration.as_micros() as u64;
    // Older releases read no unit above the hour.
    let (name, unit) = TIME_UNITS[2..]
        .iter()
        .find(|(_, unit)| micros.is_multiple_of(*unit))
        .map_or(("us", 1), |(names, unit)| (names[0], *unit));
    format!("{}{name}", micros / unit)
}

/// A whole number of bytes: `512`, `10k`, `64KiB`, `1.5MB` or `8Mbit`.
pub(super) fn bytes(text: &str) -> Option<u64> {
    let count = amount(text)?;
    ((count - count.round()).abs() < 1e-6).then_some(count.round() as u64)
}

/// Bytes per second: as [`bytes`], with or without `/s` or `ps`.
pub(crate) fn rate(text: &str) -> Option<u64> {
    let mut endings = ["/s", "/sec", "ps"].into_iter();
    let text = endings
        .find_map(|end| text.strip_suffix(end))
        .unwrap_or(text);
    amount(text).map(|count| count.round() as u64)
}

fn amount(text: &str) -> Option<f64> {
    let (number, unit) = split_unit(text)?;
    let mut names = ["bits", "bit", "bytes", "byte", "b"].into_iter();
    let named = names.find_map(|name| Some((unit.strip_suffix(name)?, name.starts_with("bit"))));
    let (prefix, bits) = named.unwrap_or((unit, false));
    let scale = match prefix {
        // Half the world writes 500,000 as `500.000`.
        "" if text.contains(".000") => return None,
        "" => 1e0,
        "k" => 1e3,
        "m" => 1e6,
        "g" => 1e9,
        "ki" => 1024.0,
        "mi" => 1024.0 * 1024.0,
        "gi" => 1024.0 * 1024.0 * 1024.0,
        _ => return None,
    };
    let whole = !prefix.is_empty() || number.fract() == 0.0;
    whole.then_some(number * scale / if bits { 8.0 } else { 1.0 })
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
