//! Learns a [`Persona`] from the first turns of ordinary connections.

use sha2::{Digest, Sha256};

use super::{Flow, LearnError};
use crate::shape::{Direction, Flight, Persona};

/// The turns of a connection that can reach a persona.
const TURNS: usize = 14;
/// Nearly every path's segments are longer than this.
const SHORT_SEGMENT: u16 = 1200;

/// A persona after one of `flows`, and that flow's number. The same flows give the same persona,
/// and nobody who lacks their exact times can tell which.
pub(super) fn learn(flows: &[&Flow]) -> Result<(Persona, usize), LearnError> {
    let (mut seed, mut numbers, mut openings) = (Sha256::new(), Vec::new(), Vec::new());
    // Turns from the middle of a connection are a last resort.
    let has_starts = flows
        .iter()
        .any(|flow| flow.has_start() && opening(flow).is_some());
    for flow in flows.iter().filter(|flow| flow.has_start() == has_starts) {
        if let Some(turns) = opening(flow) {
            seed.update(flow.sent(Direction::Down).times[0].to_be_bytes());
            turns
                .iter()
                .for_each(|turn| seed.update(turn.size.to_be_bytes()));
            numbers.push(flow.number);
            openings.push(turns);
        }
    }
    let (persona, index) = Persona::after(&openings, &seed.finalize().into())
        .ok_or(LearnError::NoOpening(flows.len()))?;
    Ok((persona, numbers[index]))
}

/// The turns from the client's first on, if that has a reply.
fn opening(flow: &Flow) -> Option<Vec<Flight>> {
    let mut segments = Vec::new();
    for direction in [Direction::Up, Direction::Down] {
        let sent = flow.sent(direction);
        let all = sent.times.iter().zip(&sent.sizes);
        segments.extend(all.map(|(&time, &size)| (time, direction, size)).take(200));
    }
    segments.sort_by(|a, b| a.0.total_cmp(&b.0));
    let turns = segments.chunk_by(|a, b| a.1 == b.1);
    let turns = turns.skip_while(|turn| turn[0].1 == Direction::Down);
    let turns: Vec<_> = turns.take(TURNS).collect();
    if turns.len() < 2 {
        return None;
    }

    let waits = turns
        .windows(2)
        .map(|pair| pair[1][0].0 - pair[0][pair[0].len() - 1].0);
    let waits: Vec<_> = [f64::MAX].into_iter().chain(waits).collect();
    let flights = turns.iter().enumerate().map(|(index, turn)| {
        // A side's shortest wait is its distance from the capture. The rest is its own pause.
        let own = waits.iter().skip(index % 2).step_by(2);
        let distance = own.copied().fold(f64::MAX, f64::min);
        let has_head = turn.len() > 1 && turn[0].2 < SHORT_SEGMENT;
        Flight {
            size: turn.iter().fold(0, |sum, it| it.2.saturating_add(sum)),
            spread: 0,
            head: if has_head { turn[0].2 } else { 0 },
            pause: ((waits[index] - distance) * 1000.0) as u16,
            stretch: 0,
        }
    });
    Some(flights.collect())
}
