//! What the engine sends while an uplink has no room.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::time::Duration;

use plesio_dataplane::*;

use crate::rig::*;

/// Keeps one frame while it is stalled.
struct Narrow {
    inner: Box<dyn Uplink>,
    is_stalled: Arc<AtomicBool>,
    has_frame: bool,
}

impl Uplink for Narrow {
    fn reserve(&mut self, len: usize) -> Option<&mut [u8]> {
        if self.flush() {
            return None;
        }
        self.has_frame = true;
        self.inner.reserve(len)
    }

    fn flush(&mut self) -> bool {
        if !self.is_stalled.load(Relaxed) {
            self.has_frame = self.inner.flush();
        }
        self.has_frame
    }

    fn receive(&mut self, deliver: &mut dyn FnMut(&[&[u8]])) -> bool {
        self.inner.receive(deliver)
    }
}

/// The far end's counters, after the near end's first uplink has stalled.
fn after(buffer: Duration, uplinks: usize, stall: Duration) -> Counters {
    let format = LineFormat::unframed(LineType::E1);
    let service = satop(LineType::E1);
    let mut rig = Rig::with_lines(format, ClockMode::Internal, &random_bytes(1, 200_000));
    let mut treatment = Treatment::default_for(&service, LineType::E1);
    treatment.jitter_buffer = buffer;
    rig.connect(ID, &service, treatment, 1);
    let engine = &mut rig.near.engine;
    let is_stalled = Arc::new(AtomicBool::new(false));
    engine.swap_uplink_driver(UplinkId(0), |inner| {
        (Box::new(Narrow { inner, is_stalled: is_stalled.clone(), has_frame: false }), ())
    });
    (1..uplinks).for_each(|_| _ = engine.add_uplink(Box::new(QueueUplink::default())));
    rig.least_step = Duration::from_micros(100);
    for (state, time) in [(false, ms(100)), (true, stall), (false, ms(100))] {
        is_stalled.store(state, Relaxed);
        rig.run(time);
    }
    rig.status().counters
}

#[test]
fn packets_wait_out_a_short_stall_unless_there_is_another_uplink() {
    let [alone, of_two] = [1, 2].map(|uplinks| after(ms(64), uplinks, ms(10)));
    assert_eq!((alone.missing, alone.late, alone.underruns), (0, 0, 0));
    assert!((8..=10).contains(&of_two.missing), "{of_two:?}");
}

#[test]
fn packets_that_would_come_too_late_are_dropped_instead() {
    let counters = after(ms(8), 1, ms(15));
    // The one that is late is the one that the uplink kept.
    assert_eq!((counters.late, counters.recentres), (1, 0));
}
