//! Boils the segments of some flows down to a profile's four tables.

use super::{Flow, LearnError, MIN_SEGMENTS};
use crate::shape::{Direction, GAPS, Profile, SIZES, Table};

/// In milliseconds. A longer pause is an idle application, and copying it would stall the tunnel.
const LONGEST_GAP: f64 = 250.0;

/// A profile, and how well it fits the flows that it came from.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct Learned {
    /// The model.
    pub profile: Profile,
    /// From the client. `None` if it sent no data, in which case it mimics the server.
    pub up: Option<Fit>,
    /// From the server. `None` if it sent no data, in which case it mimics the client.
    pub down: Option<Fit>,
}

/// How well one direction of a profile fits.
#[derive(Clone, Copy, Debug)]
#[non_exhaustive]
pub struct Fit {
    /// How many segments it was learned from.
    pub segments: usize,
    /// The Kolmogorov-Smirnov distance between their sizes and the model's.
    pub distance: f64,
    /// The model's mean gap over the capture's, with the capture's gaps held from 1 to 250 ms.
    pub gap_scale: f64,
}

/// The sorted sizes and gaps of one direction.
struct Sample {
    sizes: Vec<u16>,
    gaps: Vec<f64>,
}

pub(super) fn fit(flows: &[&Flow]) -> Result<Learned, LearnError> {
    let (up, down) = (
        Sample::new(flows, Direction::Up),
        Sample::new(flows, Direction::Down),
    );
    let segments = up.sizes.len() + down.sizes.len();
    if segments < MIN_SEGMENTS {
        return Err(LearnError::TooFew(segments));
    }
    let samples = match (up.sizes.is_empty(), down.sizes.is_empty()) {
        (true, _) => [&down, &down],
        (_, true) => [&up, &up],
        _ => [&up, &down],
    };

    // A model runs both directions all the time. Giving both samples the same span keeps each one's
    // share of the packets. The busier direction sets it, as far as the limits of both allow.
    let busier = if up.sizes.len() > down.sizes.len() {
        &up
    } else {
        &down
    };
    let mut span = busier.count() * mean(&busier.gaps);
    for sample in samples {
        span = span.min(sample.count() * sample.mean_gap_range().1);
    }
    for sample in samples {
        span = span.max(sample.count() * sample.mean_gap_range().0);
    }
    let [up_sizes, down_sizes] = samples.map(Sample::size_table);
    let [up_gaps, down_gaps] = samples.map(|sample| sample.gap_table(span / sample.count()));
    let profile = Profile::from_tables([up_sizes, up_gaps, down_sizes, down_gaps])?;

    let fit = |sample: &Sample, direction| {
        let side = profile.side(direction);
        (!sample.sizes.is_empty()).then(|| Fit {
            segments: sample.sizes.len(),
            distance: distance(&sample.sizes, &side.sizes),
            gap_scale: side.gaps.mean() / mean(&sample.gaps),
        })
    };
    Ok(Learned {
        up: fit(&up, Direction::Up),
        down: fit(&down, Direction::Down),
        profile,
    })
}

impl Sample {
    fn new(flows: &[&Flow], direction: Direction) -> Self {
        let mut sizes: Vec<u16> = flows
            .iter()
            .flat_map(|flow| flow.sizes(direction))
            .copied()
            .collect();
        let gaps = flows.iter().flat_map(|flow| flow.gaps(direction));
        let mut gaps: Vec<f64> = gaps.map(|gap| gap.clamp(1.0, LONGEST_GAP)).collect();
        if gaps.is_empty() {
            gaps.push(LONGEST_GAP);
        }
        sizes.sort_unstable();
        gaps.sort_unstable_by(f64::total_cmp);
        Self { sizes, gaps }
    }

    fn count(&self) -> f64 {
        self.sizes.len() as f64
    }

    fn size_table(&self) -> Vec<u16> {
        quantiles(&self.sizes, SIZES.entries)
    }

    /// The least and greatest mean gap that a profile allows for these sizes, with room for rounding.
    fn mean_gap_range(&self) -> (f64, f64) {
        let gap_at = |rate: u64| mean(&self.size_table()) * 1000.0 / rate as f64;
        let least = (gap_at(Profile::MAX_RATE) * 1.3).max(1.0);
        (
            least,
            (gap_at(Profile::MIN_RATE) / 1.3).min(GAPS.max.into()),
        )
    }

    /// The quantiles of the gaps, stretched so that their mean is as near `wanted` as is allowed.
    fn gap_table(&self, wanted: f64) -> Vec<u16> {
        let (least, greatest) = self.mean_gap_range();
        let total = (wanted.min(greatest).max(least) * GAPS.entries as f64).round() as u32;
        let gaps = quantiles(&self.gaps, GAPS.entries);
        let mut table = vec![1; GAPS.entries];
        // Whole milliseconds are dealt like seats in an election, since rounding each gap alone could
        // miss a small mean by half.
        for _ in GAPS.entries as u32..total {
            let claim = |&index: &usize| gaps[index] / (f64::from(table[index]) + 0.5);
            let open = (0..GAPS.entries).filter(|&index| table[index] < GAPS.max);
            if let Some(index) = open.max_by(|a, b| claim(a).total_cmp(&claim(b))) {
                table[index] += 1;
            }
        }
        table
    }
}

/// The middle value of each of `count` equal shares.
fn quantiles<T: Copy>(sorted: &[T], count: usize) -> Vec<T> {
    (0..count)
        .map(|share| sorted[(2 * share + 1) * sorted.len() / (2 * count)])
        .collect()
}

fn mean<T: Copy + Into<f64>>(values: &[T]) -> f64 {
    values.iter().map(|&value| value.into()).sum::<f64>() / values.len() as f64
}

fn distance(sorted: &[u16], model: &Table) -> f64 {
    let share =
        |size: u16| sorted.partition_point(|&other| other <= size) as f64 / sorted.len() as f64;
    let edges = sorted
        .chunk_by(PartialEq::eq)
        .flat_map(|run| [run[0] - 1, run[0]]);
    edges
        .map(|size| (share(size) - model.share_up_to(size)).abs())
        .fold(0.0, f64::max)
}
