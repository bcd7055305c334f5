//! A small histogram of packet delay variation, in steps of a quarter of an octave.

use crate::Percentiles;

/// The last one holds everything from about a second on.
const BUCKETS: usize = 76;

const BATCH: usize = 8;

pub(super) struct Variation {
    /// Microseconds that have yet to be counted. The counts are seldom in the cache.
    recent: [u32; BATCH],
    len: u8,
    most: u32,
    counts: Box<[u32; BUCKETS]>,
}

fn bucket(micros: u32) -> usize {
    let shift = (micros | 4).ilog2() - 2;
    ((4 * shift + (micros >> shift)) as usize).min(BUCKETS - 1)
}

fn top(bucket: usize) -> u32 {
    let shift = (bucket as u32 / 4).saturating_sub(1);
    ((bucket as u32 - 4 * shift + 1) << shift) - 1
}

fn count(micros: &[u32], counts: &mut [u32; BUCKETS]) {
    for bucket in micros.iter().copied().map(bucket) {
        if counts[bucket] == u32::MAX {
            counts.iter_mut().for_each(|count| *count = count.div_ceil(2));
        }
        counts[bucket] += 1;
    }
}

impl Variation {
    pub(super) fn new() -> Variation {
        Variation { recent: [0; BATCH], len: 0, most: 0, counts: Box::new([0; BUCKETS]) }
    }

    #[inline(never)]
    pub(super) fn add(&mut self, nanos: i64) {
        let micros = (nanos / 1000).clamp(0, top(BUCKETS - 1).into()) as u32;
        self.recent[usize::from(self.len)] = micros;
        self.most = self.most.max(micros);
        self.len = (self.len + 1) % BATCH as u8;
        if self.len == 0 {
            count(&self.recent, &mut self.counts);
        }
    }

    /// Raises the maximum, for a packet that was not sampled.
    pub(super) fn reach(&mut self, nanos: i64) {
        self.most = self.most.max((nanos / 1000).clamp(0, u32::MAX.into()) as u32);
    }

    pub(super) fn percentiles(&self) -> Option<Percentiles> {
        let mut counts = *self.counts;
        count(&self.recent[..self.len.into()], &mut counts);
        let samples: u64 = counts.iter().copied().map(u64::from).sum();
        let micros = |share: f64| {
            let mut left = (share * samples as f64).ceil() as i64;
            let holds_it = |count: &u32| {
                left -= i64::from(*count);
                left <= 0
            };
            f64::from(counts.iter().position(holds_it).map_or(self.most, top).min(self.most))
        };
        (samples > 0).then(|| Percentiles {
            samples,
            p50_us: micros(0.5),
            p99_us: micros(0.99),
            p999_us: micros(0.999),
            p9999_us: micros(0.9999),
            max_us: self.most.into(),
        })
    }
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;

    proptest! {
        #[test]
        fn a_percentile_is_never_low_and_at_most_a_quarter_high(mut micros in prop::collection::vec((0..20u32, 0..1_000_000i64).prop_map(|(shift, value)| value >> shift), 1..300)) {
            let mut variation = Variation::new();
            micros.iter().for_each(|micros| variation.add(micros * 1000));
            micros.sort();
            let ours = variation.percentiles().unwrap();
            for (share, ours) in [(0.5, ours.p50_us), (0.99, ours.p99_us), (1.0, ours.max_us)] {
                let exact = micros[(share * micros.len() as f64).ceil() as usize - 1] as f64;
                prop_assert!(exact <= ours && ours <= 1.25 * exact, "{ours} for {exact}");
            }
        }
    }
}
