//! The kernel's face on a DPDK port: a tap device, served by a thread so that no worker waits.

use std::fs::File;
use std::io::{self, Read, Write};
use std::os::fd::AsRawFd;
use std::os::unix::fs::OpenOptionsExt;
use std::sync::Arc;

use crossbeam_queue::ArrayQueue;
use rustix::event::{PollFd, PollFlags, Timespec, poll};

use crate::Doorbell;

const QUEUE_LEN: usize = 512;
/// How often the thread looks whether its port is gone, or has room again.
const IDLE: Timespec = Timespec { tv_sec: 0, tv_nsec: 200_000_000 };
const THROTTLED: Timespec = Timespec { tv_sec: 0, tv_nsec: 1_000_000 };

/// Frames going one way, and the buffers that come back.
pub(super) struct Lane {
    pub full: ArrayQueue<Vec<u8>>,
    pub empty: ArrayQueue<Vec<u8>>,
}

pub(super) struct Tap {
    pub from_kernel: Lane,
    to_kernel: Lane,
    doorbell: Doorbell,
    device: File,
}

/// Makes the device, or attaches to one that `ip tuntap add` has made.
fn attach(name: &str) -> io::Result<File> {
    let file = File::options()
        .read(true)
        .write(true)
        .custom_flags(libc::O_NONBLOCK)
        .open("/dev/net/tun")?;
    let flags = libc::__c_anonymous_ifr_ifru {
        ifru_flags: (libc::IFF_TAP | libc::IFF_NO_PI) as libc::c_short,
    };
    let mut request = crate::netlink::interface_request(name, flags);
    // SAFETY: TUNSETIFF takes one `ifreq`, which outlives the call.
    if unsafe { libc::ioctl(file.as_raw_fd(), libc::TUNSETIFF, &mut request) } == 0 {
        Ok(file)
    } else {
        Err(io::Error::last_os_error())
    }
}

impl Tap {
    pub(super) fn open(name: &str, max_len: usize) -> io::Result<Arc<Tap>> {
        let lane = || {
            let lane = Lane { full: ArrayQueue::new(QUEUE_LEN), empty: ArrayQueue::new(QUEUE_LEN) };
            while lane.empty.push(Vec::with_capacity(max_len)).is_ok() {}
            lane
        };
        let device = attach(name)?;
        let doorbell = Doorbell::new()?;
        let tap = Arc::new(Tap { from_kernel: lane(), to_kernel: lane(), doorbell, device });
        let own = tap.clone();
        let waker = tap.doorbell.waker()?;
        std::thread::Builder::new().name("tap".to_owned()).spawn(move || {
            while Arc::strong_count(&own) > 1 {
                let has_room = own.exchange();
                let mut wakers =
                    [PollFd::new(&waker, PollFlags::IN), PollFd::new(&own.device, PollFlags::IN)];
                let _ = if has_room {
                    poll(&mut wakers, Some(&IDLE))
                } else {
                    poll(&mut wakers[..1], Some(&THROTTLED))
                };
            }
        })?;
        Ok(tap)
    }

    /// Returns false if it must wait before it reads again.
    fn exchange(&self) -> bool {
        let mut device = &self.device;
        self.doorbell.answer();
        while let Some(frame) = self.to_kernel.full.pop() {
            let _ = (device.write(&frame), self.to_kernel.empty.push(frame));
        }
        while let Some(mut frame) = self.from_kernel.empty.pop() {
            frame.resize(frame.capacity(), 0);
            let outcome = device.read(&mut frame).map(|len| frame.truncate(len));
            let _ = if outcome.is_ok() { &self.from_kernel.full } else { &self.from_kernel.empty }
                .push(frame);
            if let Err(error) = outcome {
                return error.kind() == io::ErrorKind::WouldBlock;
            }
        }
        false
    }

    pub(super) fn set_carrier(&self, has_carrier: bool) {
        let value = libc::c_int::from(has_carrier);
        // SAFETY: TUNSETCARRIER reads one int, which outlives the call.
        unsafe { libc::ioctl(self.device.as_raw_fd(), libc::TUNSETCARRIER, &raw const value) };
    }

    /// Drops the frame if the kernel is not keeping up.
    pub(super) fn pass_to_kernel(&self, frame: &[u8]) {
        if let Some(mut buffer) = self.to_kernel.empty.pop() {
            buffer.clear();
            buffer.extend(&frame[..frame.len().min(buffer.capacity())]);
            let _ = self.to_kernel.full.push(buffer);
            self.doorbell.ring();
        }
    }
}
