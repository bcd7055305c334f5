//! Sits between a line's driver and the engine, to loop, test or corrupt a running circuit.

use std::any::Any;
use std::collections::VecDeque;
use std::io::Read;
use std::task::Waker;

use plesio_dataplane::{Demand, DriverStatus, Line, LineFormat, Supply, Time, Timeslots};

use super::pattern::{Pattern, PatternOptions};

/// A loop toward the network delays its bits by this long, so that it does not run dry.
const LOOP_MILLIS: usize = 20;
/// The longest read or write of a worker, in bytes.
const LONGEST_BLOCK: usize = 9216;

/// The side that a test faces.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Toward {
    /// The customer's: the test's bits are CE-bound.
    Line,
    /// The far PE's: the test's bits are PSN-bound.
    Network,
}

enum Test {
    None,
    LoopToLine,
    /// What has been played and not yet sent back. It never grows.
    LoopToNetwork {
        queue: VecDeque<u8>,
        is_primed: bool,
        depth: usize,
    },
    Bert(Toward, Box<dyn Line>),
}

/// A [`Line`] that wraps a running driver for as long as a test lasts.
pub struct TestHead {
    driver: Box<dyn Line>,
    test: Test,
    /// Bits yet to be inverted, one in each block, indexed by [`Toward`].
    errors: [u32; 2],
    /// The CE-bound bits of one write, which a test may change.
    scratch: Vec<u8>,
}

/// A test with its buffers allocated, so that the worker which attaches it need not do that.
pub struct Setting {
    test: Test,
    scratch: Vec<u8>,
}

impl Setting {
    fn of(test: Test) -> Setting {
        Setting { test, scratch: Vec::with_capacity(2 * LONGEST_BLOCK) }
    }

    /// No test: bits pass unchanged, unless errors are injected.
    pub fn transparent() -> Setting {
        Setting::of(Test::None)
    }

    /// Sends one side its own bits back. The other side still gets them too.
    pub fn loopback(toward: Toward, format: LineFormat) -> Setting {
        let depth = format.line_type().bit_rate() as usize / 8000 * LOOP_MILLIS;
        Setting::of(match toward {
            Toward::Line => Test::LoopToLine,
            Toward::Network => Test::LoopToNetwork {
                queue: VecDeque::with_capacity(32 * depth),
                is_primed: false,
                depth,
            },
        })
    }

    /// Sends `pattern` to one side, and checks what that side sends. The other side gets all ones.
    pub fn bert(toward: Toward, pattern: Pattern, format: LineFormat) -> Setting {
        Setting::of(Test::Bert(toward, PatternOptions::new(pattern).open(format)))
    }
}

impl TestHead {
    /// Wraps a driver in a test, which replaces any earlier one.
    pub fn attach(driver: Box<dyn Line>, Setting { test, scratch }: Setting) -> Box<dyn Line> {
        Box::new(TestHead { driver: TestHead::detach(driver), test, errors: [0; 2], scratch })
    }

    /// Ends any test, and returns the driver that was inside.
    pub fn detach(driver: Box<dyn Line>) -> Box<dyn Line> {
        if !(&*driver as &dyn Any).is::<TestHead>() {
            return driver;
        }
        (driver as Box<dyn Any>)
            .downcast::<TestHead>()
            .expect("it has just been seen to be one")
            .driver
    }

    /// Inverts `errors` bits toward one side, one in each block. It does nothing to a driver
    /// without a test head.
    pub fn inject(mut driver: Box<dyn Line>, toward: Toward, errors: u32) -> Box<dyn Line> {
        if let Some(head) = (&mut *driver as &mut dyn Any).downcast_mut::<TestHead>() {
            head.errors[toward as usize] = head.errors[toward as usize].saturating_add(errors);
        }
        driver
    }

    /// Inverts one bit if any are owed. It spares the first byte, where the framing word often is.
    fn corrupt(errors: &mut u32, bits: &mut [u8]) {
        if let Some(byte) = bits.get_mut(1).filter(|_| *errors > 0) {
            *byte ^= 0x10;
            *errors -= 1;
        }
    }

    fn play_scratch(&mut self, now: Time) {
        TestHead::corrupt(&mut self.errors[Toward::Line as usize], &mut self.scratch);
        self.driver.write(&self.scratch, now);
    }
}

impl Line for TestHead {
    fn read(&mut self, bits: &mut [u8], since: Time) -> bool {
        let mut has_signal = self.driver.read(bits, since);
        if !has_signal {
            bits.fill(0xFF);
        }
        match &mut self.test {
            Test::None => {}
            Test::LoopToLine => {
                self.scratch.clear();
                self.scratch.extend_from_slice(bits);
                self.play_scratch(since);
            }
            Test::LoopToNetwork { queue, is_primed, depth } => {
                // After running dry, the loop fills to its depth again before it sends.
                let reserve = if *is_primed { 0 } else { *depth };
                *is_primed = queue.len() >= bits.len() + reserve;
                has_signal = if *is_primed { queue.read_exact(bits).is_ok() } else { false };
            }
            Test::Bert(Toward::Network, tester) => has_signal = tester.read(bits, since),
            Test::Bert(Toward::Line, tester) => {
                tester.write(bits, since);
                bits.fill(0xFF);
            }
        }
        TestHead::corrupt(&mut self.errors[Toward::Network as usize], bits);
        has_signal
    }

    fn write(&mut self, bits: &[u8], now: Time) {
        self.scratch.clear();
        self.scratch.extend_from_slice(bits);
        match &mut self.test {
            Test::None => {}
            Test::LoopToLine => return,
            Test::LoopToNetwork { queue, .. } => {
                if queue.len() + bits.len() > queue.capacity() {
                    queue.clear();
                }
                queue.extend(bits);
            }
            Test::Bert(Toward::Network, tester) => {
                tester.write(bits, now);
                self.scratch.fill(0xFF);
            }
            Test::Bert(Toward::Line, tester) => {
                tester.read(&mut self.scratch, now);
            }
        }
        self.play_scratch(now);
    }

    fn is_device(&self) -> bool {
        self.driver.is_device()
    }

    fn supply(&mut self, demand: Demand, now: Time) -> Supply {
        self.driver.supply(demand, now)
    }

    fn set_waker(&mut self, waker: Waker) {
        self.driver.set_waker(waker);
    }

    fn playout_began(&mut self) {
        // A test's own signal must not slip because the circuit beside it starts.
        if !matches!(self.test, Test::LoopToLine | Test::Bert(Toward::Line, _)) {
            self.driver.playout_began();
        }
    }

    fn receives_ais(&self) -> bool {
        self.driver.receives_ais()
    }

    fn output_faults(&self) -> u64 {
        self.driver.output_faults()
    }

    fn offset_ppm(&self) -> f64 {
        self.driver.offset_ppm()
    }

    fn is_looped(&self) -> bool {
        matches!(self.test, Test::LoopToNetwork { .. })
    }

    fn carrying(&mut self) {
        self.driver.carrying();
    }

    fn set_bundles(&mut self, bundles: &[Timeslots]) {
        self.driver.set_bundles(bundles);
        if let Test::Bert(_, tester) = &mut self.test {
            tester.set_bundles(bundles);
        }
    }

    fn delays(&self) -> Vec<(u64, u64)> {
        self.driver.delays()
    }

    fn status(&self) -> DriverStatus {
        let mut status = self.driver.status();
        if let Test::Bert(_, tester) = &self.test {
            status.bert = tester.status().bert;
        }
        status
    }
}
