//! The DPDK uplink. Frames that are not a pseudowire's cross to the kernel through a tap device.

mod backlog;
mod device;
mod eal;
mod tap;
mod watcher;

use std::net::Ipv4Addr;
use std::sync::Arc;

use backlog::{Backlog, Ring};
use device::Device;
pub use device::is_present;
pub use eal::Eal;
use plesio_dataplane::encapsulation::{Class, Layer, classify};
use plesio_dataplane::{Deliver, Mac, Uplink, UplinkStatus};
use plesio_dpdk_sys as sys;
use tap::Tap;
pub use watcher::Health;
use watcher::Watcher;

use super::{AddressFilter, BURST, Port, Station, in_bursts, receive_mpls};
use crate::Error;
use crate::netlink::Netlink;

const NO_FRAME: sys::plesio_frame =
    sys::plesio_frame { mbuf: std::ptr::null_mut(), data: std::ptr::null_mut(), len: 0 };

/// How to open a DPDK device.
pub struct Options<'a> {
    /// A PCI address or a virtual device, with DPDK's own arguments after commas.
    pub device: &'a str,
    /// Pairs of receive and transmit queues. Each pair needs a worker.
    pub queues: u16,
    /// The descriptors in each queue.
    pub ring_size: u16,
    /// The longest packet, without its Ethernet header.
    pub mtu: u16,
    /// The VLAN id of our frames, if they are tagged.
    pub vlan: Option<u16>,
    /// The tap device's name, and an address with its prefix length to give it.
    pub tap: Option<(&'a str, Option<(Ipv4Addr, u8)>)>,
}

struct DpdkUplink {
    device: Arc<Device>,
    queue: u16,
    addresses: AddressFilter,
    tap: Option<Arc<Tap>>,
    /// The first queue has it.
    watcher: Option<Watcher>,
    /// Allocated frames: those before `sent` are gone, and those before `filled` wait to go.
    frames: [sys::plesio_frame; BURST],
    sent: usize,
    filled: usize,
    allocated: usize,
    /// Valid only within `receive`.
    received: [sys::plesio_frame; BURST],
    is_registered: bool,
    backlog: Backlog<sys::plesio_frame>,
}

// SAFETY: its frames and its queue are its own, whichever thread has it.
unsafe impl Send for DpdkUplink {}

/// Returns a port for each queue, and the device's address.
pub fn open(eal: &Eal, options: &Options<'_>) -> Result<(Vec<Port>, Mac), Error> {
    open_with(eal, options, Health::new(|| ()))
}

/// The same, and keeps `health` up to date.
pub fn open_with(
    eal: &Eal,
    options: &Options<'_>,
    health: Arc<Health>,
) -> Result<(Vec<Port>, Mac), Error> {
    let device = Arc::new(Device::start(eal, options)?);
    let station = Station { mac: Mac(device.0.mac), vlan: options.vlan };
    let open_tap = |(name, address): (&str, Option<(Ipv4Addr, u8)>)| {
        let explain = |cause| {
            Error::privileged(format_args!("make the tap device {name}"), cause, "cap_net_admin")
        };
        let tap = Tap::open(name, device.0.room.into()).map_err(explain)?;
        let netlink = Netlink::open()?;
        netlink
            .bring_up(netlink.interface(name)?.index, station.mac, options.mtu.into(), address)
            .map_err(explain)?;
        Ok(tap)
    };
    let tap = options.tap.map(open_tap).transpose()?;
    let watcher = Watcher::start(device.clone(), eal::name_of(options.device), tap.clone(), health)
        .map_err(|cause| Error::io("watch the port", cause))?;
    let mut watcher = Some(watcher);
    let uplink = |queue: u16| {
        let device = device.clone();
        let tap = tap.clone();
        let frames = [NO_FRAME; BURST];
        let driver = DpdkUplink {
            device,
            queue,
            addresses: AddressFilter::new(station, true),
            tap,
            watcher: watcher.take(),
            frames,
            sent: 0,
            filled: 0,
            allocated: 0,
            received: frames,
            is_registered: false,
            backlog: Backlog::new(),
        };
        Port { driver: Box::new(driver), wakers: Vec::new() }
    };
    Ok(((0..options.queues).map(uplink).collect(), station.mac))
}

/// A port and one of its queues. Each frame given to it is ours, and is not used again.
struct Transmitter<'a>(&'a sys::plesio_port, u16);

impl Ring<sys::plesio_frame> for Transmitter<'_> {
    fn send(&mut self, frames: &[sys::plesio_frame]) -> usize {
        // SAFETY: the frames are ours, and fit the shim's array.
        unsafe {
            sys::plesio_send(self.0, self.1, frames.as_ptr(), frames.len().min(BURST) as u32)
                as usize
        }
    }

    fn discard(&mut self, frames: &[sys::plesio_frame]) {
        // SAFETY: as above.
        unsafe { sys::plesio_free(frames.as_ptr(), frames.len().min(BURST) as u32) }
    }
}

impl DpdkUplink {
    fn relay_from_kernel(&mut self) {
        let Some(tap) = self.tap.take_if(|tap| self.queue == 0 && !tap.from_kernel.full.is_empty())
        else {
            return;
        };
        for frame in std::iter::from_fn(|| tap.from_kernel.full.pop()).take(BURST / 4) {
            if let Some(slot) = self.reserve(frame.len()) {
                slot.copy_from_slice(&frame);
            }
            let _ = tap.from_kernel.empty.push(frame);
        }
        self.tap = Some(tap);
    }
}

impl Uplink for DpdkUplink {
    fn reserve(&mut self, len: usize) -> Option<&mut [u8]> {
        if self.filled == self.allocated {
            self.flush();
            // SAFETY: the array has room for a burst, and holds no frame of ours.
            self.allocated =
                unsafe { sys::plesio_allocate(&self.device.0, self.frames.as_mut_ptr()) } as usize;
            self.sent = 0;
            self.filled = 0;
        }
        let frame = self.frames[..self.allocated]
            .get_mut(self.filled)
            .filter(|_| len <= self.device.0.room.into())?;
        frame.len = len as u32;
        self.filled += 1;
        // SAFETY: the frame is ours until the next flush, and has `room` bytes of the pool's memory.
        Some(unsafe { std::slice::from_raw_parts_mut(frame.data, len) })
    }

    fn flush(&mut self) -> bool {
        let burst = &self.frames[std::mem::replace(&mut self.sent, self.filled)..self.filled];
        self.backlog.send(burst, &mut Transmitter(&self.device.0, self.queue), crate::clock::now)
    }

    fn receive(&mut self, deliver: &mut dyn FnMut(&[&[u8]])) -> bool {
        receive_mpls(self, deliver)
    }

    fn receive_frames(&mut self, deliver: &mut Deliver<'_>) -> bool {
        if !std::mem::replace(&mut self.is_registered, true) {
            // SAFETY: any thread may ask for this. It gives the thread a cache in each pool.
            unsafe { sys::rte_thread_register() };
        }
        self.relay_from_kernel();
        // The engine flushes only what it has queued itself.
        self.flush();
        let frames = &mut self.received;
        // SAFETY: the array has room for a burst.
        let count = unsafe { sys::plesio_receive(&self.device.0, self.queue, frames.as_mut_ptr()) };
        let data = frames[..count as usize].iter().filter_map(|frame| {
            // SAFETY: a received frame is ours, with `len` bytes, until it is freed below.
            let frame = unsafe { std::slice::from_raw_parts(frame.data, frame.len as usize) };
            let is_data = matches!(classify(frame, Layer::Ethernet), Class::Data(_));
            if is_data && self.addresses.is_ours(frame) {
                return Some(frame);
            }
            self.addresses.foreign += 1;
            if let Some(tap) = &self.tap {
                tap.pass_to_kernel(frame);
            }
            None
        });
        in_bursts(data, Layer::Ethernet, deliver);
        // SAFETY: nothing refers to them any more.
        unsafe { sys::plesio_free(frames.as_ptr(), count) };
        count as usize == BURST
    }

    fn set_address(&mut self, address: Mac, former: Option<Mac>) {
        if let Some(watcher) = &self.watcher
            && address != self.addresses.station.mac
        {
            watcher.set_address(address);
        }
        self.addresses.set_address(address, former);
    }

    fn status(&self) -> UplinkStatus {
        let mut status = UplinkStatus::default();
        status.rx_dropped = self.watcher.as_ref().map_or(0, Watcher::missed);
        status.foreign = self.addresses.foreign;
        status.tx_dropped = self.backlog.discarded;
        status
    }
}

const _: () = assert!(BURST == 64, "shim.h has the same number");
