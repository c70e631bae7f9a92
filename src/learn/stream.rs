//! One direction of a connection: tells new data from retransmissions by its sequence numbers.

use std::collections::BTreeMap;

use super::segment::Segment;

/// The segments with data that went one way.
#[derive(Debug, Default)]
pub(super) struct Sent {
    /// In seconds.
    pub times: Vec<f64>,
    pub sizes: Vec<u16>,
}

impl Sent {
    fn push(&mut self, time: f64, size: u32) {
        self.times.push(time);
        self.sizes.push(size.try_into().unwrap_or(u16::MAX));
    }
}

/// Takes the segments of one direction in the order of the capture.
#[derive(Debug, Default)]
pub(super) struct Reassembly {
    fresh: Sent,
    /// The stretches of the stream that have been seen, each from its start to its end.
    seen: BTreeMap<i64, i64>,
    /// The first sequence number, and the latest with its wraps counted.
    numbers: Option<(u32, i64)>,
    /// Whether any sequence number has differed from the first.
    moved: bool,
    /// Every segment with data until one does, since an anonymiser may have blanked them all.
    unmoved: Sent,
    first_head: Option<u64>,
    /// Whether those differ as retransmissions would not.
    blanked: bool,
}

impl Reassembly {
    pub fn add(&mut self, time: f64, segment: &Segment) {
        let (number, size) = (segment.sequence, segment.length);
        let (first, latest) = self.numbers.unwrap_or((number, number.into()));
        let unwrapped = latest + i64::from(number.wrapping_sub(latest as u32) as i32);
        self.numbers = Some((first, unwrapped));
        self.moved |= number != first;
        // A keepalive may repeat the last byte from before the capture began.
        if size == 0 || size == 1 && number.wrapping_add(1) == first {
            return;
        }
        if !self.moved {
            match self.unmoved.sizes.first() {
                None => self.first_head = segment.head,
                Some(&earlier) => {
                    self.blanked |= segment
                        .head
                        .zip(self.first_head)
                        .is_some_and(|(a, b)| a != b)
                        || number == 0 && size != u32::from(earlier);
                }
            }
            self.unmoved.push(time, size);
        }
        let start = unwrapped + i64::from(segment.syn);
        let size = size - self.cover(start, start + i64::from(size));
        if size > 0 {
            self.fresh.push(time, size);
        }
    }

    /// Marks a stretch as seen, and returns how much of it had been.
    fn cover(&mut self, start: i64, end: i64) -> u32 {
        let (mut low, mut high, mut known) = (start, end, 0);
        while let Some((&from, &to)) = self.seen.range(..=end).next_back()
            && to >= start
        {
            self.seen.remove(&from);
            known += to.min(end) - from.max(start);
            (low, high) = (low.min(from), high.max(to));
        }
        self.seen.insert(low, high);
        known as u32
    }

    /// The segments that brought new data, each with the size of that.
    pub fn sent(&self) -> &Sent {
        match self.blanked && !self.moved {
            true => &self.unmoved,
            false => &self.fresh,
        }
    }
}
