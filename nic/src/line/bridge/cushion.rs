//! The blocks that wait for a device which takes them at its own pace.
//!
//! Each block goes to the device as soon as it is played. The cushion is what the device still has
//! when the next one comes: enough to cover a late thread, and no more. The device may take its
//! blocks one by one or in bursts, so it is the low level that is held, and not the mean.

use std::collections::VecDeque;
use std::time::Duration;

use super::Link;
use super::span::{Played, Span};
use super::timing::BLOCK_TIME;

/// The levels from which it is first set, and those by which it is judged from then on.
const FIRST_WINDOW: usize = 48;
const WINDOW: usize = 512;

pub(in crate::line) struct Cushion {
    /// What the device has not accepted yet.
    pub waiting: VecDeque<Played>,
    /// The level to hold, in blocks.
    target: i64,
    levels: Vec<i64>,
    is_set: bool,
    /// Whether the device was empty when last judged, and was given more.
    was_empty: bool,
    /// Blocks that are still to be dropped.
    excess: i64,
    /// How long a bit waits from being played until it is on the line.
    delay: Option<Duration>,
}

impl Cushion {
    pub(in crate::line) fn new(least: Duration) -> Cushion {
        let target = least.div_duration_f64(BLOCK_TIME).round() as usize;
        Cushion {
            waiting: VecDeque::with_capacity(2 * target + FIRST_WINDOW),
            target: target as i64,
            levels: Vec::with_capacity(WINDOW),
            is_set: false,
            was_empty: false,
            excess: 0,
            delay: None,
        }
    }

    /// Until then the device gets all ones, so that setting it costs the customer no slip.
    pub(in crate::line) fn is_set(&self) -> bool {
        self.is_set
    }

    /// Takes the blocks that `span` has gathered. `in_device` are those that the device still has,
    /// or if negative those in whose place it has sent ones.
    pub(in crate::line) fn take_from(&mut self, span: &mut Span, in_device: i64, link: &Link) {
        let slip = self.observe(in_device);
        link.count_output(u64::from(slip < 0), u64::from(slip > 0));
        link.set_output_delay(span.delay() + self.delay.unwrap_or_default());
        while let Some(block) = span.next_played() {
            self.push(block);
        }
    }

    /// Returns the blocks that a slip has added, or if negative dropped.
    fn observe(&mut self, in_device: i64) -> i64 {
        self.levels.push(self.waiting.len() as i64 + in_device - self.excess);
        if self.levels.len() < if self.is_set { WINDOW } else { FIRST_WINDOW } {
            return 0;
        }
        self.levels.sort_unstable();
        // The rarest levels are those of a pause.
        let [low, median, high] =
            [1, 5, 9].map(|tenths| self.levels[self.levels.len() * tenths / 10]);
        self.levels.clear();
        let was_set = std::mem::replace(&mut self.is_set, true);
        // A write that crosses the device's tick moves the level by one.
        let tolerance = if was_set { (self.target / 4).max(1) } else { 0 };
        // A reader that takes all that it gets has no pace of its own, and padding it is futile.
        let is_empty = low == 0 && median == 0;
        let is_futile = is_empty && self.was_empty;
        self.was_empty = is_empty;
        let lack = self.target - low;
        let change = if lack.abs() <= tolerance || is_futile { 0 } else { lack };
        self.excess += (-change).max(0);
        self.waiting.extend((0..change).map(|_| Played::ONES));
        self.delay = Some(BLOCK_TIME * (high + change).max(0) as u32 + BLOCK_TIME / 2);
        if was_set { change } else { 0 }
    }

    fn push(&mut self, block: Played) {
        if self.excess > 0 {
            self.excess -= 1;
        } else {
            self.waiting.push_back(if self.is_set { block } else { Played::ONES });
        }
    }
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;

    /// A device that takes `burst` blocks at a time. Returns what it sent, 0 for ones, and the slips.
    fn play(
        cushion: &mut Cushion,
        burst: u64,
        blocks: u64,
        is_paused: impl Fn(u64) -> bool,
    ) -> (Vec<u8>, u32) {
        let mut sent = Vec::new();
        let mut slips = 0;
        for tick in 0..blocks {
            if tick % burst == 0 && !is_paused(tick) {
                let taken = (0..burst).map(|_| cushion.waiting.pop_front().unwrap_or(Played::ONES));
                sent.extend(taken.map(|block| block.frames[0][1].wrapping_add(1)));
            }
            slips += u32::from(cushion.observe(0) != 0);
            cushion.push(Played { frames: [[(tick % 200) as u8; 32]; 8], ..Played::ONES });
        }
        (sent, slips)
    }

    proptest! {
        #[test]
        fn the_level_is_set_once_for_any_burst(target in 1..40u64, burst in 2..=8u64) {
            let mut cushion = Cushion::new(Duration::from_millis(target));
            let (sent, slips) = play(&mut cushion, burst, 3000, |_| false);
            let signal: Vec<u8> = sent.into_iter().skip_while(|mark| *mark == 0).collect();
            prop_assert!(slips == 0 && signal.len() > 2800);
            prop_assert!(signal.windows(2).all(|pair| pair[1] == pair[0] % 200 + 1));
            prop_assert_eq!(cushion.delay, Some(Duration::from_micros(1000 * (target + burst) - 500)));
        }

        #[test]
        fn what_a_stalled_device_left_behind_is_dropped(stall in 8..300u64) {
            let mut cushion = Cushion::new(Duration::from_millis(4));
            let (_, slips) = play(&mut cushion, 4, 3000, |tick| (1000..1000 + stall).contains(&tick));
            prop_assert!((1..=2).contains(&slips) && cushion.waiting.len() <= 9);
        }
    }

    #[test]
    fn a_reader_with_no_pace_is_padded_only_once() {
        let mut cushion = Cushion::new(Duration::from_millis(4));
        let mut blocks = 0;
        for _ in 0..5000 {
            assert_eq!(cushion.observe(0), 0);
            cushion.push(Played::ONES);
            blocks += cushion.waiting.drain(..).count();
        }
        assert_eq!(blocks, 5004);
    }
}
