//! An attachment circuit (RFC 3985): a port's driver, with the clock of each direction.

use crate::clock::BitClock;
use crate::framer::t3_ais;
use crate::{Alarm, Line, LineFormat, LineType, Time};

/// All ones for this many frames is AIS.
const FRAMES_TO_AIS: usize = 24;

/// Each direction's clock has a cache line, and the rest begins a third.
#[repr(C)]
pub(crate) struct Attachment {
    /// Counts the bits that come from the customer.
    pub psn_bound: BitClock,
    /// Counts the bits that are played to the customer.
    pub ce_bound: BitClock,
    pub driver: Box<dyn Line>,
    pub format: LineFormat,
    /// LOS or AIS, which can be told without looking for frames.
    pub alarm: Option<Alarm>,
    /// Whatever the driver reads, there is no signal.
    pub is_cut: bool,
    /// The driver's [`Line::is_device`].
    pub is_device: bool,
    bits_of_ones: u32,
}

impl Attachment {
    pub(crate) fn new(driver: Box<dyn Line>, format: LineFormat, start: Time) -> Attachment {
        let mut psn_bound = BitClock::new(format.line_type().bit_rate(), start);
        let ce_bound = psn_bound;
        psn_bound.set_ppm(driver.offset_ppm());
        let is_device = driver.is_device();
        Attachment {
            psn_bound,
            ce_bound,
            driver,
            format,
            alarm: None,
            is_cut: false,
            is_device,
            bits_of_ones: 0,
        }
    }

    /// Reads the next bits. Without a signal they are all ones, and it returns false.
    #[inline(always)]
    pub(crate) fn read(&mut self, bits: &mut [u8]) -> bool {
        let since = self.psn_bound.edge();
        self.psn_bound.advance(8 * bits.len());
        if self.driver.read(bits, since) && !self.is_cut {
            self.alarm = None;
            return true;
        }
        self.lose_signal(bits);
        false
    }

    #[cold]
    fn lose_signal(&mut self, bits: &mut [u8]) {
        bits.fill(0xFF);
        let is_ais = !self.is_cut && self.driver.receives_ais();
        self.alarm = Some(if is_ais { Alarm::Ais } else { Alarm::Los });
        self.bits_of_ones = 0;
    }

    /// Also returns false on AIS. A T3's AIS is framed, and crosses as data.
    #[inline(always)]
    pub(crate) fn read_unframed(&mut self, bits: &mut [u8]) -> bool {
        if !self.read(bits) {
            return false;
        }
        if bits.first_chunk::<8>().is_some_and(|start| *start != [0xFF; 8]) {
            self.bits_of_ones = 0;
            return true;
        }
        self.watch_for_ais(bits);
        self.alarm.is_none()
    }

    #[cold]
    fn watch_for_ais(&mut self, bits: &[u8]) {
        let is_ones = bits.iter().fold(0xFF, |all, byte| all & byte) == 0xFF
            && self.format.line_type() != LineType::T3;
        self.bits_of_ones =
            if is_ones { self.bits_of_ones.saturating_add(8 * bits.len() as u32) } else { 0 };
        self.alarm = (self.bits_of_ones as usize >= FRAMES_TO_AIS * self.format.frame_bits())
            .then_some(Alarm::Ais);
    }

    #[inline(always)]
    pub(crate) fn write(&mut self, bits: &[u8], now: Time) {
        self.ce_bound.advance(8 * bits.len());
        self.driver.write(bits, now);
    }

    pub(crate) fn write_ais(&mut self, scratch: &mut [u8], now: Time) {
        if self.format.line_type() == LineType::T3 {
            t3_ais::fill(scratch, self.ce_bound.bits() / 8);
        } else {
            scratch.fill(0xFF);
        }
        self.write(scratch, now);
    }
}
