//! The CE-bound slip buffer, for a device that takes blocks at its own pace.
//!
//! Each block goes to the device as soon as it is played. The level is what the device still has
//! when the next one comes, and it should be just enough to cover a late thread. A device may take
//! its blocks singly or in bursts, so the low level is controlled rather than the mean. A controlled
//! slip of whole blocks corrects it.

use std::collections::VecDeque;
use std::time::Duration;

use super::device_end::DeviceEnd;
use super::framing::{CeBoundBlock, SpanFraming};
use super::timing::BLOCK_TIME;

/// How many readings of the level are taken before it is first set.
const FIRST_WINDOW: usize = 48;
/// How many are taken before each later correction.
const WINDOW: usize = 512;

pub(in crate::line) struct SlipBuffer {
    /// What the device has not accepted yet.
    pub waiting: VecDeque<CeBoundBlock>,
    /// The level to hold, in blocks.
    target: i64,
    /// The readings of this window.
    levels: Vec<i64>,
    /// Whether the level has been set for the first time.
    is_settled: bool,
    /// Whether the device was empty throughout the last window.
    was_empty: bool,
    /// What remains of a slip that lowers the level.
    blocks_to_drop: i64,
    /// How long a bit waits from being played until it is on the line.
    delay: Option<Duration>,
}

impl SlipBuffer {
    /// `depth` is the level to hold.
    pub(in crate::line) fn new(depth: Duration) -> SlipBuffer {
        let target = depth.div_duration_f64(BLOCK_TIME).round() as usize;
        SlipBuffer {
            waiting: VecDeque::with_capacity(2 * target + FIRST_WINDOW),
            target: target as i64,
            levels: Vec::with_capacity(WINDOW),
            is_settled: false,
            was_empty: false,
            blocks_to_drop: 0,
            delay: None,
        }
    }

    /// Whether the level has been set. Until then the device gets all ones, so that setting it
    /// costs the customer no slip.
    pub(in crate::line) fn is_settled(&self) -> bool {
        self.is_settled
    }

    /// Queues the blocks that `framing` has ready. `in_device` is how many blocks the device has
    /// yet to send. It is negative if the device has run out, and has sent all ones instead.
    pub(in crate::line) fn take_from(
        &mut self,
        framing: &mut SpanFraming,
        in_device: i64,
        line: &DeviceEnd,
    ) {
        let slip = self.observe(in_device);
        if slip < 0 {
            line.count_ce_bound_overrun();
        } else if slip > 0 {
            line.count_ce_bound_underrun();
        }
        line.set_ce_bound_delay(framing.delay() + self.delay.unwrap_or_default());
        while let Some(block) = framing.next_block() {
            self.push(block);
        }
    }

    /// Takes a reading of the level, and corrects it at the end of a window. Returns the blocks
    /// that a slip has added, or a negative number for those dropped.
    fn observe(&mut self, in_device: i64) -> i64 {
        self.levels.push(self.waiting.len() as i64 + in_device - self.blocks_to_drop);
        let window = if self.is_settled { WINDOW } else { FIRST_WINDOW };
        if self.levels.len() < window {
            return 0;
        }
        self.levels.sort_unstable();
        // Ignore the lowest and the highest tenth, which come from pauses of the host.
        let [low, median, high] =
            [1, 5, 9].map(|tenths| self.levels[self.levels.len() * tenths / 10]);
        self.levels.clear();
        let was_settled = self.is_settled;
        self.is_settled = true;
        // A write that crosses the device's tick moves the level by one.
        let tolerance = if was_settled { (self.target / 4).max(1) } else { 0 };
        // A reader that takes all that it gets has no pace of its own, and padding it is futile.
        let is_empty = low == 0 && median == 0;
        let has_no_pace = is_empty && self.was_empty;
        self.was_empty = is_empty;
        let shortfall = self.target - low;
        let change = if shortfall.abs() <= tolerance || has_no_pace { 0 } else { shortfall };
        self.blocks_to_drop += (-change).max(0);
        self.waiting.extend((0..change).map(|_| CeBoundBlock::ALL_ONES));
        self.delay = Some(BLOCK_TIME * (high + change).max(0) as u32 + BLOCK_TIME / 2);
        if was_settled { change } else { 0 }
    }

    fn push(&mut self, block: CeBoundBlock) {
        if self.blocks_to_drop > 0 {
            self.blocks_to_drop -= 1;
        } else {
            self.waiting.push_back(if self.is_settled { block } else { CeBoundBlock::ALL_ONES });
        }
    }
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;

    /// A device that takes `burst` blocks at a time. Returns what it sent, 0 for ones, and the slips.
    fn play(
        buffer: &mut SlipBuffer,
        burst: u64,
        blocks: u64,
        is_paused: impl Fn(u64) -> bool,
    ) -> (Vec<u8>, u32) {
        let mut sent = Vec::new();
        let mut slips = 0;
        for tick in 0..blocks {
            if tick % burst == 0 && !is_paused(tick) {
                let taken = (0..burst)
                    .map(|_| buffer.waiting.pop_front().unwrap_or(CeBoundBlock::ALL_ONES));
                sent.extend(taken.map(|block| block.frames[0][1].wrapping_add(1)));
            }
            slips += u32::from(buffer.observe(0) != 0);
            buffer.push(CeBoundBlock {
                frames: [[(tick % 200) as u8; 32]; 8],
                ..CeBoundBlock::ALL_ONES
            });
        }
        (sent, slips)
    }

    proptest! {
        #[test]
        fn the_level_is_set_once_for_any_burst(target in 1..40u64, burst in 2..=8u64) {
            let mut buffer = SlipBuffer::new(Duration::from_millis(target));
            let (sent, slips) = play(&mut buffer, burst, 3000, |_| false);
            let signal: Vec<u8> = sent.into_iter().skip_while(|mark| *mark == 0).collect();
            prop_assert!(slips == 0 && signal.len() > 2800);
            prop_assert!(signal.windows(2).all(|pair| pair[1] == pair[0] % 200 + 1));
            prop_assert_eq!(buffer.delay, Some(Duration::from_micros(1000 * (target + burst) - 500)));
        }

        #[test]
        fn what_a_stalled_device_left_behind_is_dropped(stall in 8..300u64) {
            let mut buffer = SlipBuffer::new(Duration::from_millis(4));
            let (_, slips) = play(&mut buffer, 4, 3000, |tick| (1000..1000 + stall).contains(&tick));
            prop_assert!((1..=2).contains(&slips) && buffer.waiting.len() <= 9);
        }
    }

    #[test]
    fn a_reader_with_no_pace_is_padded_only_once() {
        let mut buffer = SlipBuffer::new(Duration::from_millis(4));
        let mut blocks = 0;
        for _ in 0..5000 {
            assert_eq!(buffer.observe(0), 0);
            buffer.push(CeBoundBlock::ALL_ONES);
            blocks += buffer.waiting.drain(..).count();
        }
        assert_eq!(blocks, 5004);
    }
}
