//! Measures how much faster the far line runs than ours plays.
//!
//! The least-delayed packet of each window waits a little longer than that of the window before,
//! by the drift. A change of route or a queue moves it too, but only in a few windows. So the
//! changes that stand out from the median are left out, and the rest are averaged.

use crate::Time;
use crate::time::SECOND;

/// The windows that are remembered: 16 s.
const HISTORY: usize = 32;
/// An estimate that no window has renewed for this long is not given.
const LIFETIME: i64 = 16 * SECOND;
/// With fewer changes, a step can't be told from the rest.
const LEAST_CHANGES: usize = 3;
/// A change stands out if it is this many median deviations from the median, and at least so many
/// parts per million, which is more than rounding to a bit's time makes.
const MOST_DEVIATIONS: f32 = 8.0;
const LEAST_OUTLIER_PPM: f32 = 2.0;

#[derive(Default)]
pub(super) struct Drift {
    /// When the last window closed, and its longest wait.
    last: Option<(Time, i64)>,
    /// A ring, in parts per million.
    changes: [f32; HISTORY],
    count: usize,
    /// With when it was made.
    ppm: Option<(Time, f32)>,
}

fn median(values: &mut [f32]) -> f32 {
    *values.select_nth_unstable_by(values.len() / 2, f32::total_cmp).1
}

impl Drift {
    pub(super) fn add_window(&mut self, longest_wait: i64, at: Time) {
        let last = self.last.replace((at, longest_wait));
        let Some((since, last_wait)) = last.filter(|(since, _)| *since < at) else { return };
        let change = (longest_wait - last_wait) as f32 / at.nanos_after(since) as f32 * 1e6;
        self.changes[self.count % HISTORY] = change;
        self.count += 1;
        if self.count >= LEAST_CHANGES {
            self.ppm = Some((at, self.estimate()));
        }
    }

    fn estimate(&self) -> f32 {
        let changes = &self.changes[..self.count.min(HISTORY)];
        let mut scratch = self.changes;
        let scratch = &mut scratch[..changes.len()];
        let centre = median(scratch);
        scratch.iter_mut().for_each(|change| *change = (*change - centre).abs());
        let limit = (MOST_DEVIATIONS * median(scratch)).max(LEAST_OUTLIER_PPM);
        let usual = changes.iter().filter(|change| (**change - centre).abs() <= limit);
        usual.clone().sum::<f32>() / usual.count() as f32
    }

    /// The next window can't be compared with the last.
    pub(super) fn interrupt(&mut self) {
        self.last = None;
    }

    /// From now on packets wait `nanos` longer, by our doing.
    pub(super) fn shift(&mut self, nanos: i64) {
        if let Some((_, wait)) = &mut self.last {
            *wait += nanos;
        }
    }

    pub(super) fn ppm(&self, now: Time) -> Option<f64> {
        let (made_at, ppm) = self.ppm?;
        (now.nanos_after(made_at) < LIFETIME).then_some(ppm.into())
    }
}
