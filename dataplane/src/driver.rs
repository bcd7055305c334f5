//! What the engine needs from devices. No method may block or allocate on the packet path.

use std::any::Any;
use std::task::Waker;
use std::time::Duration;

use crate::encapsulation::Layer;
use crate::{DriverStatus, Mac, Time, Timeslots, UplinkStatus};

/// The read that the engine would like to make next of a device.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Demand {
    /// In bytes.
    pub len: usize,
    /// When the last of them passes, by the line's clock.
    pub due: Time,
    /// How much later than that they can be sent, and still be played at the far end.
    pub patience: Duration,
}

impl Demand {
    /// A read of `len` bytes.
    pub fn new(len: usize, due: Time, patience: Duration) -> Demand {
        Demand { len, due, patience }
    }
}

/// A device's answer to a [`Demand`].
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Supply {
    /// Read now, whether or not there is a signal.
    Ready,
    /// Ask again at this time, which is still to come, or when woken.
    Later(Time),
    /// Move the line's clock this many nanoseconds later, to match the device, and ask again.
    Shift(i64),
}

/// A TDM line: raw bits in both directions, the first bit in the top of the byte.
pub trait Line: Any + Send {
    /// Fills `bits` with what the customer sent from `since` on. Returns false if there is no signal.
    fn read(&mut self, bits: &mut [u8], since: Time) -> bool;

    /// Plays `bits` to the customer.
    fn write(&mut self, bits: &[u8], now: Time);

    /// Whether its bits come from outside, in their own time. The engine then asks for the
    /// [`supply`](Line::supply) before each read. The answer must never change.
    fn is_device(&self) -> bool {
        false
    }

    /// Says when a device can be read.
    fn supply(&mut self, demand: Demand, now: Time) -> Supply {
        if demand.due <= now { Supply::Ready } else { Supply::Later(demand.due) }
    }

    /// A device wakes this when bits come for which the engine waits. Whoever is woken calls
    /// [`Engine::read_devices`](crate::Engine::read_devices).
    fn set_waker(&mut self, _waker: Waker) {}

    /// The last write began the stream afresh, and all that came before it was filler. A device
    /// that sends whole blocks may drop some of that, so that its blocks end where our writes do.
    fn playout_began(&mut self) {}

    /// Whether a read without a signal is due to AIS. Some devices deliver no bits during it.
    fn receives_ais(&self) -> bool {
        false
    }

    /// How often a device has lost, repeated or run out of the bits that it was played.
    fn output_faults(&self) -> u64 {
        0
    }

    /// How fast the customer's signal runs against the host's clock.
    fn offset_ppm(&self) -> f64 {
        0.0
    }

    /// Whether it sends back what it is played, and so at that rate.
    fn is_looped(&self) -> bool {
        false
    }

    /// From now on a pseudowire sends what is read. A recording waits for this.
    fn carrying(&mut self) {}

    /// The timeslots that each structured pseudowire on this line now takes.
    fn set_bundles(&mut self, _bundles: &[Timeslots]) {}

    /// Each delay that it has measured, in nanoseconds, with how often.
    fn delays(&self) -> Vec<(u64, u64)> {
        Vec::new()
    }

    /// What it knows beyond the bits: its pattern test, its buffers, or why it has no signal.
    fn status(&self) -> DriverStatus {
        DriverStatus::default()
    }
}

/// Frames that an uplink hands over together.
#[derive(Clone, Copy, Debug)]
pub struct Burst<'a> {
    /// Where they all begin.
    pub layer: Layer,
    /// Each whole, from that layer on.
    pub frames: &'a [&'a [u8]],
    /// When each frame arrived, by the engine's clock. A driver that never knows leaves it empty.
    /// A frame without a stamp counts as arriving when the engine gets it.
    pub stamps: &'a [Option<Time>],
}

impl<'a> Burst<'a> {
    /// One from a driver that knows no arrival times.
    pub fn unstamped(layer: Layer, frames: &'a [&'a [u8]]) -> Burst<'a> {
        Burst { layer, frames, stamps: &[] }
    }

    /// When the frame at `index` arrived, if the driver knows.
    #[inline(always)]
    pub fn stamp(&self, index: usize) -> Option<Time> {
        self.stamps.get(index).copied().flatten()
    }

    /// Each frame, with its stamp.
    #[inline]
    pub fn stamped_frames(self) -> impl Iterator<Item = (&'a [u8], Option<Time>)> {
        self.frames.iter().enumerate().map(move |(index, frame)| (*frame, self.stamp(index)))
    }
}

/// Takes a burst from an uplink.
pub type Deliver<'a> = dyn FnMut(Burst<'_>) + 'a;

/// A way into the packet network.
pub trait Uplink: Any + Send {
    /// Queues a frame of `len` bytes for the caller to fill, unless there is no room even after
    /// sending what is queued.
    fn reserve(&mut self, len: usize) -> Option<&mut [u8]>;

    /// Sends what is queued. Returns true if some of it needs another call. While that
    /// holds for all its uplinks, the engine puts off sending more.
    fn flush(&mut self) -> bool;

    /// Hands over a bounded number of MPLS packets, in one burst or several, each packet from its
    /// label stack on. Returns true if more may be waiting.
    fn receive(&mut self, deliver: &mut dyn FnMut(&[&[u8]])) -> bool;

    /// The same for whole frames, in whatever encapsulation, with the times of their arrival.
    /// This is what the engine calls. A driver that has only MPLS packets can leave it as it is.
    fn receive_frames(&mut self, deliver: &mut Deliver<'_>) -> bool {
        self.receive(&mut |packets| deliver(Burst::unstamped(Layer::Mpls, packets)))
    }

    /// The port's address has changed. Frames for the `former` one are accepted too, so that
    /// none is lost while the neighbours learn of it.
    fn set_address(&mut self, _address: Mac, _former: Option<Mac>) {}

    /// The engine adds `rx`, `tx` and `stray`.
    fn status(&self) -> UplinkStatus {
        UplinkStatus::default()
    }
}
