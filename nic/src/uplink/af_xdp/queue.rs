//! One AF_XDP socket, with its memory.
//!
//! Every frame is in one place at a time: a ring, `free`, or `queued`. That is what makes the
//! calls into `xsk-rs` safe.

use std::io;
use std::num::NonZeroU32;
use std::os::fd::{AsRawFd, BorrowedFd, RawFd};

use plesio_dataplane::Deliver;
use plesio_dataplane::encapsulation::Layer;
use xsk_rs::config::{
    BindFlags, FrameSize, Interface, LibxdpFlags, QueueSize, SocketConfig, UmemConfig,
};
use xsk_rs::{CompQueue, FillQueue, FrameDesc, RxQueue, Socket, TxQueue, Umem};

use super::layout::Layout;
use crate::uplink::{BURST, in_bursts};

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
    pub(super) fn open(interface: &str, index: u32, layout: Layout) -> io::Result<Queue> {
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
        // SAFETY: the frames are ours from `consume` until `produce` hands them back.
        let count = unsafe {
            let count = self.rx.consume(&mut self.scratch);
            let frames = self.scratch[..count].iter().map(|frame| self.umem.data(frame).contents());
            in_bursts(frames.filter(|frame| admit(frame)), Layer::Ethernet, deliver);
            self.fill.produce(&self.scratch[..count]);
            count
        };
        if self.fill.needs_wakeup() {
            let _ = self.fill.wakeup(self.rx.fd_mut(), 0);
        }
        count
    }

    pub(super) fn dropped(&self) -> u64 {
        self.rx
            .fd()
            .xdp_statistics()
            .map_or(0, |counters| counters.rx_dropped() + counters.rx_ring_full())
    }
}
