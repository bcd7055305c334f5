//! A line that sends a test pattern, and counts the errors in what it is played.

mod deadline;
mod prbs;
mod tester;

use std::time::Duration;

use deadline::Deadline;
use plesio_dataplane::{
    BLOCK_FRAMES, Bert, Block, Deframer, DriverStatus, Framer, Framing, Kernels, Line, LineFormat,
    Selection, Time, Timeslots,
};
pub use prbs::Pattern;
pub use tester::{Tester, counts, percentiles};

/// ABCD bits that mean a call in progress, on E1 and on T1.
const OFF_HOOK: u8 = 0b0101;

/// A bit error rate tester (BERT) that stands in for a customer's equipment.
#[derive(Clone, Copy, Debug, PartialEq)]
#[non_exhaustive]
pub struct PatternOptions {
    /// What it sends, and expects to be played. Both ends need the same.
    pub pattern: Pattern,
    /// How far its bit rate is from nominal, to exercise the far end's clock recovery.
    pub ppm: f64,
    /// Whether it measures the delay from the pattern's phase. That needs both ends on one host, or
    /// a loop, and a `ppm` of zero.
    pub measures_delay: bool,
    /// Bits that are played later than this count as errors.
    pub deadline: Option<Duration>,
}

impl PatternOptions {
    /// A tester at the nominal rate, with no delay measurement and no deadline.
    pub fn new(pattern: Pattern) -> PatternOptions {
        PatternOptions { pattern, ppm: 0.0, measures_delay: false, deadline: None }
    }

    /// Makes the line. If `format` is framed, each bundle of timeslots gets a pattern of its own.
    pub fn open(self, format: LineFormat) -> Box<dyn Line> {
        if format.framing() == Framing::Unframed {
            return Box::new(Unframed {
                tester: self.tester(0xFF, format.line_type().bit_rate()),
                ppm: self.ppm,
            });
        }
        let framer = Framer::new(format);
        let deframer = Deframer::new(format);
        let pending = Vec::with_capacity(32 * BLOCK_FRAMES);
        let mut line = Framed {
            options: self,
            format,
            framer,
            deframer,
            pending,
            gathered: Vec::with_capacity(32 * (BLOCK_FRAMES + 1)),
            bundles: Vec::new(),
        };
        *line.framer.signalling() = [OFF_HOOK; 32];
        line.set_bundles(&[]);
        Box::new(line)
    }

    fn tester(self, mask: u8, bit_rate: u32) -> Tester {
        let tester = Tester::new(self.pattern, mask, self.measures_delay.then_some(bit_rate));
        tester.with_deadline(self.deadline.map(|allowed| Deadline::new(allowed, bit_rate)))
    }
}

/// One pattern fills the whole line. It is aligned because the engine prefetches a driver's first
/// cache line.
#[repr(C, align(64))]
struct Unframed {
    tester: Tester,
    ppm: f64,
}

fn reporting(bert: Bert) -> DriverStatus {
    let mut status = DriverStatus::default();
    status.bert = Some(bert);
    status
}

impl Line for Unframed {
    fn read(&mut self, bits: &mut [u8], since: Time) -> bool {
        self.tester.generate(bits, since);
        true
    }

    fn write(&mut self, bits: &[u8], now: Time) {
        self.tester.check(bits, now);
    }

    fn offset_ppm(&self) -> f64 {
        self.ppm
    }

    fn delays(&self) -> Vec<(u64, u64)> {
        self.tester.delays()
    }

    fn status(&self) -> DriverStatus {
        reporting(self.tester.status())
    }
}

/// A framed line, on which each bundle has a pattern of its own.
struct Framed {
    options: PatternOptions,
    format: LineFormat,
    framer: Framer,
    deframer: Deframer,
    /// Framed bytes that have not been read yet.
    pending: Vec<u8>,
    gathered: Vec<u8>,
    bundles: Vec<(Selection, Tester)>,
}

impl Framed {
    fn generate(&mut self, count: usize, since: Time) {
        let mut frames = [[0xFF; 32]; BLOCK_FRAMES];
        let mut bytes = [0; 32 * BLOCK_FRAMES];
        for (selection, tester) in &mut self.bundles {
            tester.generate(&mut bytes[..count * selection.timeslots().len()], since);
            Kernels::best().scatter(selection, &bytes, &mut frames[..count]);
        }
        self.framer.emit(&mut frames[..count], &mut self.pending);
    }
}

impl Line for Framed {
    fn read(&mut self, mut bits: &mut [u8], since: Time) -> bool {
        while !bits.is_empty() {
            if self.pending.is_empty() {
                self.generate(
                    (8 * bits.len()).div_ceil(self.format.frame_bits()).min(BLOCK_FRAMES),
                    since,
                );
            }
            let (filled, rest) = bits.split_at_mut(bits.len().min(self.pending.len()));
            filled.copy_from_slice(self.pending.drain(..filled.len()).as_slice());
            bits = rest;
        }
        true
    }

    fn write(&mut self, bits: &[u8], now: Time) {
        let mut block = Block::default();
        for piece in bits.chunks(self.format.frame_bits() * BLOCK_FRAMES / 8) {
            self.deframer.input(piece.len()).copy_from_slice(piece);
            while self.deframer.next_block(&mut block) {
                for (selection, tester) in &mut self.bundles {
                    self.gathered.clear();
                    Kernels::best().gather(selection, block.frames(), &mut self.gathered);
                    tester.check(&self.gathered, now);
                }
            }
        }
    }

    fn offset_ppm(&self) -> f64 {
        self.options.ppm
    }

    fn set_bundles(&mut self, bundles: &[Timeslots]) {
        // Robbed-bit signalling leaves seven bits of each byte.
        let mask = if self.format.cas().is_some() && self.format.line_type().is_t1_or_j1() {
            0xFE
        } else {
            0xFF
        };
        let mut old = std::mem::take(&mut self.bundles);
        let whole = [self.format.timeslots()];
        for &timeslots in if bundles.is_empty() { &whole } else { bundles } {
            // A bundle that stays keeps its tester, and so its pattern and its counts.
            let kept = old.iter().position(|(other, _)| other.timeslots() == timeslots);
            let bundle = match kept {
                Some(index) => old.swap_remove(index),
                None => {
                    let tester = self.options.tester(mask, 64_000 * timeslots.len() as u32);
                    (Selection::new(timeslots), tester)
                }
            };
            self.bundles.push(bundle);
        }
    }

    fn status(&self) -> DriverStatus {
        let mut total = Bert::default();
        total.sync = true;
        for (selection, tester) in &self.bundles {
            let mut bert = tester.status();
            bert.timeslots = Some(selection.timeslots());
            total.sync = total.sync && bert.sync;
            total.delay = total.delay.or(bert.delay);
            total.bits += bert.bits;
            total.errors += bert.errors;
            total.sync_losses += bert.sync_losses;
            total.late_bits = bert.late_bits.map(|late| late + total.late_bits.unwrap_or(0));
            total.bundles.push(bert);
        }
        reporting(total)
    }
}
