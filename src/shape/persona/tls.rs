//! Whether flights have the sizes of a TLS handshake.
//!
//! Random bytes in those sizes are what detectors of tunnelled TLS look for (Xue et al., USENIX
//! Security 2024). They measure how far any four flights, from one of the client's on, lie from
//! the mean of real handshakes. The figures are those of nDPI's detector, without the correlations,
//! which are small.

use super::Flight;

struct Model {
    /// The mean and the standard deviation of each flight.
    flights: [(u64, u64); 4],
    /// The square of the distance that is flagged, in hundredths, with a margin for correlations.
    reach: u64,
    least_hello: u64,
}

/// TLS 1.2, TLS 1.3, and TLS 1.3 with a post-quantum key share.
const MODELS: [Model; 3] = [
    Model {
        flights: [(213, 58), (4515, 1292), (108, 36), (308, 132)],
        reach: 1350,
        least_hello: 0,
    },
    Model {
        flights: [(641, 180), (4649, 1201), (448, 987), (1094, 3403)],
        reach: 945,
        least_hello: 517,
    },
    Model {
        flights: [(1850, 386), (4903, 1331), (785, 1287), (1051, 3144)],
        reach: 945,
        least_hello: 0,
    },
];

/// What the options of a shape add to the first flight.
const USUAL_OPTIONS: u16 = 40;

/// Whether any connection's draws could be flagged, whatever follows the script, if further
/// `options` make the first flight that much longer.
pub(super) fn resembles(flights: &[Flight], options: u16) -> bool {
    let range = |flight: &Flight| (u64::from(flight.size), flight.longest() as u64);
    let mut ranges: Vec<_> = flights.iter().map(range).collect();
    ranges[0].1 += u64::from(USUAL_OPTIONS + options);
    (0..ranges.len()).step_by(2).any(|start| {
        MODELS.iter().any(|model| {
            let pairs = ranges[start..].iter().zip(model.flights);
            let terms = pairs.map(|(&(least, most), (mean, deviation))| {
                100 * mean.abs_diff(mean.clamp(least, most)).pow(2) / deviation.pow(2)
            });
            ranges[start].1 >= model.least_hello && terms.sum::<u64>() < model.reach
        })
    })
}
