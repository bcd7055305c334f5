//! Framed E1 customers that cost no more than a copy, so that only our own framer is measured.

use std::sync::LazyLock;

use plesio_dataplane::{
    BLOCK_FRAMES, Bert, DriverStatus, Framer, Framing, Line, LineFormat, LineType, PerTimeslot,
    Time,
};

/// Whole multiframes. Timeslot 1 has each frame's number, which is never the idle code.
const FRAMES: usize = 240;
const MULTIFRAME: usize = 16;
const CAS_TIMESLOT: usize = 16;
/// 25 ms. The stream shifts once before that, when the CAS multiframe is found.
const FRAMES_TO_SETTLE: usize = 200;

pub(super) fn format() -> LineFormat {
    LineFormat::new(LineType::E1, Framing::Crc4, false).expect("E1 has CRC-4")
}

pub(super) fn cas_format() -> LineFormat {
    LineFormat::new(LineType::E1, Framing::Crc4, true).expect("E1 has CRC-4 and CAS")
}

static SIGNAL: LazyLock<Vec<PerTimeslot>> = LazyLock::new(|| signal(format()));
static CAS_SIGNAL: LazyLock<Vec<PerTimeslot>> = LazyLock::new(|| signal(cas_format()));

/// The first block comes again at the end, so that any block lies in one piece.
fn signal(format: LineFormat) -> Vec<PerTimeslot> {
    let mut rng = fastrand::Rng::with_seed(0);
    let mut frames: Vec<PerTimeslot> = (0..FRAMES as u8)
        .map(|number| std::array::from_fn(|slot| if slot == 1 { number } else { rng.u8(..) }))
        .collect();
    let mut framer = Framer::new(format);
    // These ABCD bits are never the idle ones, nor the zeros of the multiframe word.
    *framer.signalling() = std::array::from_fn(|timeslot| 1 + timeslot as u8 % 12);
    // The second pass gives the first frames the CRC of the last.
    (0..2).for_each(|_| framer.emit(&mut frames, &mut Vec::new()));
    frames.extend_from_within(..BLOCK_FRAMES);
    frames
}

pub(super) struct FramedCustomer {
    signal: &'static [PerTimeslot],
    position: usize,
    expected: Option<usize>,
    bits: u64,
    wrong_blocks: u64,
}

impl FramedCustomer {
    pub(super) fn new() -> FramedCustomer {
        FramedCustomer::sending(&SIGNAL)
    }

    fn sending(signal: &'static [PerTimeslot]) -> FramedCustomer {
        FramedCustomer { signal, position: 0, expected: None, bits: 0, wrong_blocks: 0 }
    }

    /// Compares all but the timeslots that our own framer fills.
    #[inline(always)]
    fn check(&mut self, mut frames: &[PerTimeslot], has_cas: bool) {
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
        differences[0] >>= 8;
        if has_cas {
            differences[CAS_TIMESLOT / 8] >>= 8;
        }
        self.wrong_blocks += u64::from(differences != [0; 4]);
        self.expected = Some((first + frames.len()) % FRAMES);
        self.bits += 248 * frames.len() as u64;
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
        self.check(bits.as_chunks().0, false);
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

/// Also sends ABCD bits, and checks those that come back.
pub(super) struct CasCustomer {
    customer: FramedCustomer,
    /// Our framer's multiframe began with the first of them.
    frames_played: usize,
}

impl CasCustomer {
    pub(super) fn new() -> CasCustomer {
        CasCustomer { customer: FramedCustomer::sending(&CAS_SIGNAL), frames_played: 0 }
    }
}

impl Line for CasCustomer {
    fn read(&mut self, bits: &mut [u8], since: Time) -> bool {
        self.customer.read(bits, since)
    }

    fn write(&mut self, bits: &[u8], _: Time) {
        let frames: &[PerTimeslot] = bits.as_chunks().0;
        if self.frames_played >= FRAMES_TO_SETTLE {
            self.customer.check(frames, true);
            let sent = &self.customer.signal[self.frames_played % MULTIFRAME..];
            let mut differences = 0;
            for (frame, sent) in frames.iter().zip(sent) {
                differences |= frame[CAS_TIMESLOT] ^ sent[CAS_TIMESLOT];
            }
            self.customer.wrong_blocks += u64::from(differences != 0);
        }
        self.frames_played += frames.len();
    }

    fn status(&self) -> DriverStatus {
        self.customer.status()
    }
}
