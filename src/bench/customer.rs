//! A framed E1 customer that costs no more than a copy, so that only our own framer is measured.

use std::sync::LazyLock;

use plesio_dataplane::{
    BLOCK_FRAMES, Bert, DriverStatus, Framer, Framing, Line, LineFormat, LineType, PerTimeslot,
    Time,
};

/// Whole multiframes. Timeslot 1 has each frame's number, which is never the idle code.
const FRAMES: usize = 240;

pub(super) fn format() -> LineFormat {
    LineFormat::new(LineType::E1, Framing::Crc4, false).expect("E1 has CRC-4")
}

/// The first block comes again at the end, so that any block lies in one piece.
static SIGNAL: LazyLock<Vec<PerTimeslot>> = LazyLock::new(|| {
    let mut rng = fastrand::Rng::with_seed(0);
    let mut frames: Vec<PerTimeslot> = (0..FRAMES as u8)
        .map(|number| std::array::from_fn(|slot| if slot == 1 { number } else { rng.u8(..) }))
        .collect();
    // The second pass gives the first frames the CRC of the last.
    let mut framer = Framer::new(format());
    (0..2).for_each(|_| framer.emit(&mut frames, &mut Vec::new()));
    frames.extend_from_within(..BLOCK_FRAMES);
    frames
});

pub(super) struct FramedCustomer {
    signal: &'static [PerTimeslot],
    position: usize,
    expected: Option<usize>,
    bits: u64,
    wrong_blocks: u64,
}

impl FramedCustomer {
    pub(super) fn new() -> FramedCustomer {
        FramedCustomer { signal: &SIGNAL, position: 0, expected: None, bits: 0, wrong_blocks: 0 }
    }
}

impl Line for FramedCustomer {
    fn read(&mut self, mut bits: &mut [u8], _: Time) -> bool {
        let signal = self.signal[..FRAMES].as_flattened();
        while let Some(part) = bits
            .split_off_mut(..bits.len().min(signal.len() - self.position))
            .filter(|part| !part.is_empty())
        {
            part.copy_from_slice(&signal[self.position..][..part.len()]);
            self.position = if self.position + part.len() == signal.len() {
                0
            } else {
                self.position + part.len()
            };
        }
        true
    }

    fn write(&mut self, bits: &[u8], _: Time) {
        let mut frames = bits.as_chunks::<32>().0;
        if self.expected.is_none() {
            frames = &frames
                [frames.iter().take_while(|frame| usize::from(frame[1]) >= FRAMES).count()..];
            self.expected = frames.first().map(|frame| frame[1].into());
        }
        let Some(first) = self.expected else { return };
        let mut differences = [0; 4];
        for (frame, expected) in frames.iter().zip(&self.signal[first..]) {
            let words = frame.as_chunks().0.iter().zip(expected.as_chunks().0);
            for (all, (word, expected)) in differences.iter_mut().zip(words) {
                *all |= u64::from_le_bytes(*word) ^ u64::from_le_bytes(*expected);
            }
        }
        // Timeslot 0 is our own framer's.
        differences[0] >>= 8;
        self.wrong_blocks += u64::from(differences != [0; 4]);
        self.expected = Some((first + frames.len()) % FRAMES);
        self.bits += 248 * frames.len() as u64;
    }

    fn status(&self) -> DriverStatus {
        let mut status = DriverStatus::default();
        let mut bert = Bert::default();
        bert.sync = self.expected.is_some();
        bert.bits = self.bits;
        bert.errors = self.wrong_blocks;
        status.bert = Some(bert);
        status
    }
}
