//! One AF_XDP socket, with its memory.
//!
//! Every frame is in one place at a time: a ring, `free`, or `queued`. That is what makes the
//! calls into `xsk-rs` safe.

use std::io;
use std::num::NonZeroU32;
use std::os::fd::{AsRawFd, BorrowedFd, RawFd};

use plesio_dataplane::encapsulation::Layer;
use plesio_dataplane::{Deliver, TimestampSource, UplinkStatus};
use xsk_rs::config::{
    BindFlags, FrameSize, Interface, LibxdpFlags, QueueSize, SocketConfig, UmemConfig,
};
use xsk_rs::{CompQueue, FillQueue, FrameDesc, RxQueue, Socket, TxQueue, Umem};

use super::layout::Layout;
use crate::uplink::stamps::{Converter, Stamping};
use crate::uplink::{BURST, in_stamped_bursts};

/// Copy mode sends 32 frames for each kick.
const MAX_KICKS: usize = 8;

pub(super) struct Queue {
    rx: RxQueue,
    tx: TxQueue,
    fill: FillQueue,
    completions: CompQueue,
    umem: Umem,
    free: Vec<FrameDesc>,
    queued: Vec<FrameDesc>,
    scratch: [FrameDesc; BURST],
    max_len: usize,
    /// None unless the XDP program stamps the frames.
    converter: Option<Converter>,
}

/// Reads the stamp that the XDP program has put before a frame, if it could. The stamp is wiped,
/// or it would pass for that of a later frame which has none.
///
/// # Safety
///
/// The eight bytes before `frame` must be the caller's to write, with their provenance exposed.
#[inline]
unsafe fn take_stamp(frame: &[u8]) -> Option<i64> {
    let address = frame.as_ptr().addr() - size_of::<i64>();
    // SAFETY: the caller has promised this, and an array of bytes needs no alignment.
    let bytes =
        unsafe { std::ptr::with_exposed_provenance_mut::<[u8; 8]>(address).replace([0; 8]) };
    Some(i64::from_ne_bytes(bytes)).filter(|stamp| *stamp != 0)
}

/// The operating system's error inside one of `xsk-rs`.
fn cause(error: &dyn std::error::Error) -> io::Error {
    let number =
        error.source().and_then(|source| source.downcast_ref::<io::Error>()?.raw_os_error());
    number.map_or_else(
        || io::Error::other(error.to_string()),
        |number| io::Error::from_raw_os_error(number.abs()),
    )
}

impl Queue {
    pub(super) fn open(
        interface: &str,
        index: u32,
        layout: Layout,
        stamping: Stamping,
    ) -> io::Result<Queue> {
        let Layout { chunk_len, rx_frames, tx_frames, is_zero_copy } = layout;
        let rx_ring = QueueSize::new(rx_frames).map_err(|error| cause(&error))?;
        let tx_ring = QueueSize::new(tx_frames.max(1)).map_err(|error| cause(&error))?;
        let mut layout = UmemConfig::builder();
        layout
            .frame_size(FrameSize::new(chunk_len).map_err(|error| cause(&error))?)
            .fill_queue_size(rx_ring)
            .comp_queue_size(tx_ring);
        let layout = layout.build().map_err(|error| cause(&error))?;
        let frames = NonZeroU32::new(rx_frames + tx_frames).ok_or(io::ErrorKind::InvalidInput)?;
        let (umem, mut free) = Umem::new(layout, frames, false).map_err(|error| cause(&error))?;
        let mode = if is_zero_copy { BindFlags::XDP_ZEROCOPY } else { BindFlags::XDP_COPY };
        let mut config = SocketConfig::builder();
        config
            .rx_queue_size(rx_ring)
            .tx_queue_size(tx_ring)
            .bind_flags(mode | BindFlags::XDP_USE_NEED_WAKEUP);
        config.libxdp_flags(LibxdpFlags::XSK_LIBXDP_FLAGS_INHIBIT_PROG_LOAD);
        let interface = Interface::new(std::ffi::CString::new(interface)?);
        // SAFETY: the memory is not shared, and libxdp is told to load no program.
        let (tx, rx, rings) = unsafe { Socket::new(config.build(), &umem, &interface, index) }
            .map_err(|error| cause(&error))?;
        let (mut fill, completions) = rings.ok_or(io::ErrorKind::AlreadyExists)?;
        // SAFETY: the frames are this memory's, and leave `free` for good.
        unsafe { fill.produce(&free.split_off(tx_frames as usize)) };
        free.shrink_to_fit();
        let queued = Vec::with_capacity(free.len());
        let scratch = [FrameDesc::default(); BURST];
        Ok(Queue {
            rx,
            tx,
            fill,
            completions,
            umem,
            free,
            queued,
            scratch,
            max_len: layout.mtu() as usize,
            converter: Converter::new(stamping, TimestampSource::Xdp),
        })
    }

    pub(super) fn fd(&self) -> RawFd {
        self.rx.fd().as_raw_fd()
    }

    pub(super) fn socket(&self) -> BorrowedFd<'_> {
        // SAFETY: the queue keeps its descriptor open.
        unsafe { BorrowedFd::borrow_raw(self.fd()) }
    }

    fn reclaim(&mut self) {
        // SAFETY: the ring and the descriptors belong to the same memory.
        while let count @ 1.. = unsafe { self.completions.consume(&mut self.scratch) } {
            self.free.extend(&self.scratch[..count]);
        }
    }

    /// Whether to flush before reserving.
    pub(super) fn is_full(&self) -> bool {
        self.queued.len() >= 4 * BURST || self.free.is_empty()
    }

    #[inline]
    pub(super) fn reserve(&mut self, len: usize) -> Option<&mut [u8]> {
        if len > self.max_len {
            return None;
        }
        self.queued.push(self.free.pop()?);
        // SAFETY: the kernel does not have this frame, and the slice, which lies in the memory and
        // not in `data`, ends with the borrow of `self`.
        unsafe {
            let mut data = self.umem.data_mut(self.queued.last_mut()?);
            data.cursor().set_pos(len);
            Some(std::slice::from_raw_parts_mut(data.contents_mut().as_mut_ptr(), len))
        }
    }

    /// Returns true if the kernel needs another kick. `refused` counts frames that it dropped.
    pub(super) fn flush(&mut self, refused: &mut u64) -> bool {
        // SAFETY: the frames leave `queued` here. The ring has room for all that can send.
        unsafe { self.tx.produce(&self.queued) };
        self.queued.clear();
        let mut is_unfinished = self.tx.needs_wakeup();
        for _ in 0..MAX_KICKS {
            if !is_unfinished {
                break;
            }
            // SAFETY: an empty send reads no memory.
            let result = unsafe { libc::send(self.fd(), std::ptr::null(), 0, libc::MSG_DONTWAIT) };
            let error = (result < 0).then(|| io::Error::last_os_error().raw_os_error()).flatten();
            *refused += u64::from(error == Some(libc::EBUSY));
            is_unfinished = matches!(error, Some(libc::EAGAIN | libc::EBUSY));
        }
        self.reclaim();
        is_unfinished
    }

    /// Sends the reserved frames, waits for them, and keeps them for the next time.
    pub(super) fn resend_burst(&mut self) {
        // SAFETY: the frames are not touched until the kernel has returned them all.
        unsafe {
            let mut outstanding = self.tx.produce(&self.queued);
            while outstanding > 0 && self.tx.wakeup().is_ok() {
                outstanding -= self.completions.consume(&mut self.scratch);
            }
        }
    }

    /// Returns how many frames came, up to a burst. `admit` picks those to deliver.
    #[inline]
    pub(super) fn receive(
        &mut self,
        mut admit: impl FnMut(&[u8]) -> bool,
        deliver: &mut Deliver<'_>,
    ) -> usize {
        // SAFETY: the ring and the descriptors belong to the same memory.
        let count = unsafe { self.rx.consume(&mut self.scratch) };
        let mut converter = self.converter.as_mut().filter(|_| count > 0);
        if let Some(converter) = &mut converter {
            converter.begin_burst(count == BURST);
        }
        let frames = self.scratch[..count].iter().map(|descriptor| {
            // SAFETY: the frame is ours until `produce` hands it back.
            let frame = unsafe { self.umem.data(descriptor).contents() };
            let Some(converter) = &mut converter else { return (frame, None) };
            // SAFETY: so is the rest of its mapped chunk, where the kernel leaves 256 bytes before it.
            let stamp = unsafe { take_stamp(frame) };
            (frame, converter.arrival(stamp, 1))
        });
        in_stamped_bursts(frames.filter(|(frame, _)| admit(frame)), Layer::Ethernet, deliver);
        // SAFETY: nothing refers to the frames any more.
        unsafe { self.fill.produce(&self.scratch[..count]) };
        if self.fill.needs_wakeup() {
            let _ = self.fill.wakeup(self.rx.fd_mut(), 0);
        }
        count
    }

    /// Adds what it knows to its uplink's status.
    pub(super) fn report(&self, status: &mut UplinkStatus) {
        if let Ok(counters) = self.rx.fd().xdp_statistics() {
            status.rx_dropped += counters.rx_dropped() + counters.rx_ring_full();
        }
        if let Some(converter) = &self.converter {
            converter.report(status);
        }
    }
}

#[cfg(test)]
mod tests {
    use std::time::{Duration, Instant};

    use super::super::filter::{Filter, Hook};
    use super::super::layout::Settings;
    use super::super::{can_stamp, is_available};
    use super::*;
    use crate::namespace::Namespace;

    const LOOPBACK_INDEX: u32 = 1;
    const RING_SIZE: u32 = 64;

    /// Sends enough frames through the loopback interface to use each chunk several times, one at a
    /// time. Returns whether each had a stamp.
    fn exchange(queue: &mut Queue, program: Stamping) -> io::Result<Vec<bool>> {
        let filter = Filter::load(program)?;
        let _link = filter.attach(LOOPBACK_INDEX, Hook::Generic)?;
        filter.register(0, queue.fd())?;
        let mut frame = [0; 64];
        frame[12..18].copy_from_slice(&[0x88, 0x47, 0, 1, 1, 255]);
        let mut stamped = Vec::new();
        let start = Instant::now();
        for _ in 0..3 * RING_SIZE {
            queue.reserve(frame.len()).unwrap().copy_from_slice(&frame);
            queue.flush(&mut 0);
            while queue.receive(|_| true, &mut |burst| stamped.push(burst.stamp(0).is_some())) == 0
            {
                assert!(start.elapsed() < Duration::from_secs(30), "a frame was lost");
            }
        }
        Ok(stamped)
    }

    #[test]
    fn a_stamp_is_read_only_once() {
        let mut chunk = [&77i64.to_ne_bytes()[..], &[1; 60]].concat();
        chunk.as_mut_ptr().expose_provenance();
        // SAFETY: the frame has eight bytes of its chunk before it.
        let take = || unsafe { take_stamp(std::slice::from_raw_parts(chunk.as_ptr().add(8), 60)) };
        assert_eq!([take(), take()], [Some(77), None]);
    }

    #[test]
    fn a_frame_without_metadata_never_gets_the_stamp_of_an_earlier_one() {
        let Some(namespace) = Namespace::new().ok().filter(|_| is_available()) else {
            assert!(std::env::var_os("CI").is_none(), "this test needs root and AF_XDP");
            return eprintln!("SKIPPED: needs root and AF_XDP");
        };
        let settings = Settings { ring_size: Some(RING_SIZE), ..Settings::new(1500) };
        let test = || {
            let mut queue =
                Queue::open("lo", 0, settings.layout(0, 1, 1, false), Stamping::Kernel)?;
            // The program that does not stamp stands for a driver that has no metadata.
            let rounds = [
                (Stamping::Kernel, TimestampSource::Xdp, 0),
                (Stamping::Worker, TimestampSource::Worker, 3 * u64::from(RING_SIZE)),
            ];
            if !can_stamp() {
                eprintln!("SKIPPED the stamped round: this kernel has no XDP metadata");
            }
            for (program, source, unstamped) in rounds.into_iter().skip(usize::from(!can_stamp())) {
                let stamped = exchange(&mut queue, program)?;
                assert!(
                    stamped.iter().all(|has_stamp| *has_stamp == (program == Stamping::Kernel))
                );
                let mut status = UplinkStatus::default();
                queue.report(&mut status);
                assert_eq!((status.timestamps, status.unstamped), (Some(source), unstamped));
            }
            Ok(())
        };
        namespace.enter(test).unwrap();
    }
}
