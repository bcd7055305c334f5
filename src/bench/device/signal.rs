//! An E1 signal whose frames say which they are, and the record of how they came through.

use std::time::Duration;

use hdrhistogram::Histogram;
use plesio_dataplane::{PerTimeslot, Time};
use serde::Serialize;

use crate::host::pauses::{Pause, paused_between};

pub(super) const FRAME_TIME: Duration = Duration::from_micros(125);
const FRAMES_PER_MILLISECOND: u32 = 8;
/// A device has this much in hand. Frames that are later than usual by more are errors.
const DEVICE_SLACK: Duration = Duration::from_millis(1);
/// Errored milliseconds that are closer than this are one event. It is also what a circuit may take
/// to find its frames again.
const RECOVERY: u32 = 20;

/// Timeslots 1 to 4 hold the number, and the rest follow from it. Timeslot 0 is not looked at.
pub(super) fn frame(number: u32) -> PerTimeslot {
    let mut frame = [0x9B; 32];
    frame[1..5].copy_from_slice(&number.to_be_bytes());
    fastrand::Rng::with_seed(number.into()).fill(&mut frame[5..]);
    frame
}

pub(super) fn number_of(received: &PerTimeslot) -> Option<u32> {
    let number = u32::from_be_bytes(*received[1..].first_chunk()?);
    (frame(number)[5..] == received[5..]).then_some(number)
}

#[derive(Clone, Copy, Default)]
struct Millisecond {
    frames: u8,
    longest_delay_micros: u32,
}

/// One direction of one circuit.
pub(super) struct Record {
    /// When frame 0 began to enter the near device.
    origin: Time,
    /// The first millisecond that counts.
    first: u32,
    milliseconds: Vec<Millisecond>,
    last_number: Option<u32>,
}

/// Errored milliseconds that lie close together.
#[derive(Debug, Serialize)]
pub(super) struct Event {
    at_ms: u32,
    /// Those with a frame that is wrong, missing or late; and those with one of the first two.
    pub errored_ms: u32,
    pub lost_ms: u32,
    /// For how long some core was paused while they were on their way.
    paused_us: u64,
    pub is_explained: bool,
}

impl Record {
    pub(super) fn new(origin: Time, warm_up: Duration, duration: Duration) -> Record {
        let mut milliseconds = Vec::new();
        // Unlike zeroed memory, this is resident from the start.
        milliseconds.resize_with(duration.as_millis() as usize, || {
            std::hint::black_box(Millisecond::default())
        });
        Record { origin, first: warm_up.as_millis() as u32, milliseconds, last_number: None }
    }

    /// The far device can begin to play this frame `at` this time.
    pub(super) fn note(&mut self, number: u32, at: Time) {
        // A frame that is repeated, or out of order, makes up for no other.
        let is_in_order = self.last_number.replace(number).is_none_or(|last| number > last);
        let index =
            (number / FRAMES_PER_MILLISECOND).checked_sub(self.first).filter(|_| is_in_order);
        if let Some(millisecond) = index.and_then(|index| self.milliseconds.get_mut(index as usize))
        {
            let delay = at.since(self.origin + FRAME_TIME * number).as_micros() as u32;
            millisecond.frames = millisecond.frames.saturating_add(1);
            millisecond.longest_delay_micros = millisecond.longest_delay_micros.max(delay);
        }
    }

    /// Of the slowest frame in each millisecond, in nanoseconds.
    pub(super) fn delays(&self) -> Histogram<u64> {
        let mut delays = Histogram::new_with_max(60_000_000_000, 3).expect("the bounds are valid");
        for millisecond in self.milliseconds.iter().filter(|millisecond| millisecond.frames > 0) {
            delays.saturating_record(1000 * u64::from(millisecond.longest_delay_micros));
        }
        delays
    }

    /// `pauses` are in the order of their starts.
    pub(super) fn events(&self, buffer: Duration, pauses: &[Pause]) -> Vec<Event> {
        let usual = Duration::from_nanos(self.delays().value_at_quantile(0.5));
        let is_lost = |index: &u32| {
            u32::from(self.milliseconds[*index as usize].frames) != FRAMES_PER_MILLISECOND
        };
        let is_late = |index: &u32| {
            Duration::from_micros(self.milliseconds[*index as usize].longest_delay_micros.into())
                > usual + DEVICE_SLACK
        };
        let all = 0..self.milliseconds.len() as u32;
        let errored: Vec<u32> = all.filter(|index| is_lost(index) || is_late(index)).collect();
        let mut events = Vec::new();
        for event in errored.chunk_by(|earlier, later| later - earlier < RECOVERY) {
            let first = event[0];
            let last = event[event.len() - 1];
            let entered =
                |index: u32| self.origin + Duration::from_millis((self.first + index).into());
            let paused =
                paused_between(pauses, entered(first), entered(last + 1) + usual + DEVICE_SLACK);
            // A probe misses the start of a pause, and the daemons need some of the margin themselves.
            let margin = if event.iter().any(is_lost) { buffer / 2 } else { DEVICE_SLACK };
            let length = Duration::from_millis(event.len() as u64);
            let is_explained = paused >= margin / 2
                && length <= 2 * paused + Duration::from_millis(RECOVERY.into());
            events.push(Event {
                at_ms: first,
                errored_ms: event.len() as u32,
                lost_ms: event.iter().filter(|index| is_lost(index)).count() as u32,
                paused_us: paused.as_micros() as u64,
                is_explained,
            });
        }
        events
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn millis(count: u32) -> Time {
        Time::ZERO + Duration::from_millis(count.into())
    }

    #[test]
    fn only_a_long_enough_pause_at_the_right_time_explains_an_error() {
        let mut record = Record::new(Time::ZERO, Duration::ZERO, Duration::from_secs(1));
        for number in (0..8000).filter(|number| !(800..816).contains(number)) {
            let delay = if number / 8 == 500 { 6200 } else { 5000 };
            record.note(
                number_of(&frame(number)).unwrap(),
                Time::ZERO + FRAME_TIME * number + Duration::from_micros(delay),
            );
        }
        let unexplained = |pauses: &[(u32, u32)]| {
            let pauses: Vec<Pause> = pauses
                .iter()
                .map(|&(start, end)| Pause { start: millis(start), end: millis(end) })
                .collect();
            let events = record.events(Duration::from_millis(8), &pauses);
            assert!(
                events.iter().map(|event| (event.errored_ms, event.lost_ms)).eq([(2, 2), (1, 0)])
            );
            events
                .iter()
                .filter(|event| !event.is_explained)
                .map(|event| event.errored_ms)
                .sum::<u32>()
        };
        assert_eq!(unexplained(&[]), 3);
        assert_eq!(unexplained(&[(101, 106), (505, 506)]), 0);
        assert_eq!(unexplained(&[(101, 102), (505, 506)]), 2);
        assert_eq!(unexplained(&[(101, 106), (400, 450)]), 1);
    }

    #[test]
    fn one_wrong_bit_spoils_a_frame() {
        for bit in 8..256 {
            let mut spoilt = frame(77);
            spoilt[bit / 8] ^= 1 << (bit % 8);
            assert_eq!(number_of(&spoilt), None);
        }
    }
}
