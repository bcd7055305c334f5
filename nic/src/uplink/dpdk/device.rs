//! A DPDK port, from finding it to closing it.

use std::ffi::CString;

use plesio_dpdk_sys as sys;

use super::Options;
use super::eal::{self, Eal, name_of};
use crate::Error;

/// Is closed when its last queue is dropped.
pub(super) struct Device(pub sys::plesio_port);

// SAFETY: the pool is safe to share between threads, and the other fields never change.
unsafe impl Send for Device {}
// SAFETY: as above.
unsafe impl Sync for Device {}

/// The id of a device's port. One that DPDK does not have is looked for again.
fn find(device: &str) -> Option<u16> {
    let name = CString::new(name_of(device)).ok()?;
    let arguments = CString::new(device).ok()?;
    let bus = if eal::is_pci(device) { c"pci" } else { c"vdev" };
    let mut id = 0;
    // SAFETY: DPDK has started, and every pointer outlives its call.
    let is_found = unsafe {
        sys::rte_eth_dev_get_port_by_name(name.as_ptr(), &mut id) == 0
            || (sys::plesio_probe(bus.as_ptr(), name.as_ptr(), arguments.as_ptr()) == 0
                && sys::rte_eth_dev_get_port_by_name(name.as_ptr(), &mut id) == 0)
    };
    is_found.then_some(id)
}

/// Whether [`open`](super::open) would find this device. Do not ask while it is being closed.
pub fn is_present(_: &Eal, device: &str) -> bool {
    find(device).is_some()
}

impl Device {
    pub(super) fn start(_: &Eal, options: &Options<'_>) -> Result<Device, Error> {
        let name = name_of(options.device);
        let id = find(options.device).ok_or_else(|| {
            Error::new(format!(
                "DPDK has no device {name}; check its arguments, that its driver is installed, and for a card that it is bound to vfio-pci"
            ))
        })?;
        let mut device =
            Device(sys::plesio_port { pool: std::ptr::null_mut(), id, room: 0, mac: [0; 6] });
        // SAFETY: the id is that of a port, which nothing else uses.
        let error = unsafe {
            sys::plesio_start(&mut device.0, options.queues, options.ring_size, options.mtu)
        };
        if error < 0 {
            return Err(Error::new(format!(
                "can't start {name}: {}; check `queues`, `mtu` and DPDK's memory",
                eal::describe(error)
            )));
        }
        Ok(device)
    }
}

impl Drop for Device {
    fn drop(&mut self) {
        // SAFETY: no queue of the port is in use any more.
        unsafe { sys::plesio_close(&mut self.0) };
    }
}
