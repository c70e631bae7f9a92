//! Quantities as people read them.

use std::time::Duration;

/// Three figures, in powers of 1,000.
pub(crate) fn bytes(count: f64) -> String {
    let (mut value, mut unit) = (count, "B");
    for larger in ["kB", "MB", "GB", "TB"] {
        if value >= 999.5 {
            (value, unit) = (value / 1000.0, larger);
        }
    }
    let decimals = if unit == "B" {
        0
    } else {
        usize::from(value < 99.95) + usize::from(value < 9.995)
    };
    format!("{value:.decimals$} {unit}")
}

pub(crate) fn delay(time: Duration) -> String {
    match time.as_secs_f64() {
        seconds if seconds < 10.0 => format!("{:.0} ms", seconds * 1000.0),
        seconds => format!("{seconds:.0} s"),
    }
}
