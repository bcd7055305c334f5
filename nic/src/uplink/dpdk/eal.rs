//! Starts DPDK, once in a process.

use std::ffi::{CStr, CString};
use std::sync::atomic::{AtomicBool, Ordering};

use plesio_dpdk_sys as sys;

use crate::Error;

/// Proof that DPDK has started.
pub struct Eal(());

/// Without DPDK's arguments.
pub(super) fn name_of(device: &str) -> &str {
    device.split(',').next().unwrap_or_default()
}

pub(super) fn describe(error_number: i32) -> String {
    // SAFETY: DPDK returns a string for any number, and it is copied at once.
    unsafe { CStr::from_ptr(sys::rte_strerror(error_number.abs())) }.to_string_lossy().into_owned()
}

pub(super) fn is_pci(device: &str) -> bool {
    name_of(device).contains(':')
}

/// `extra` comes last. Only the PCI devices among `devices` are probed.
fn arguments(devices: &[&str], extra: &[String], core: usize) -> Vec<String> {
    let mut arguments = Vec::from(
        ["plesio", "--no-shconf", "--no-telemetry", "--log-level=warning"].map(str::to_owned),
    );
    let has = |flags: &[&str]| {
        extra.iter().any(|argument| flags.iter().any(|flag| argument.starts_with(flag)))
    };
    if !has(&["-l", "-c", "--lcores"]) {
        // DPDK's own threads do nothing here, so it gets no more than the one that it needs.
        arguments.push(format!("--lcores=0@{core}"));
    }
    if !has(&["--file-prefix"]) {
        arguments.push("--file-prefix=plesio".to_owned());
    }
    if !devices.iter().any(|device| is_pci(device)) && !has(&["-a", "--allow", "--no-pci"]) {
        arguments.push("--no-pci".to_owned());
    }
    arguments.extend(
        devices.iter().map(|device| {
            format!("{}={device}", if is_pci(device) { "--allow" } else { "--vdev" })
        }),
    );
    arguments.extend_from_slice(extra);
    arguments
}

impl Eal {
    /// Starts DPDK for these devices, with `extra` arguments of its own. A process can do so once.
    pub fn start(devices: &[&str], extra: &[String]) -> Result<Eal, Error> {
        static IS_STARTED: AtomicBool = AtomicBool::new(false);
        if IS_STARTED.swap(true, Ordering::SeqCst) {
            return Err(Error::new("DPDK can start only once in a process"));
        }
        let arguments = arguments(devices, extra, rustix::thread::sched_getcpu());
        let owned: Vec<CString> = arguments
            .iter()
            .map(|argument| CString::new(argument.as_str()))
            .collect::<Result<_, _>>()
            .map_err(|cause| Error::io("start DPDK", cause))?;
        // DPDK pins the thread that starts it, and threads inherit that.
        let start = move || {
            let pointers = owned
                .into_iter()
                .map(CString::into_raw)
                .chain([std::ptr::null_mut()])
                .collect::<Vec<_>>()
                .leak();
            // SAFETY: the arguments are leaked, so DPDK may keep and reorder them; and this runs once.
            unsafe {
                sys::plesio_log_to_stderr();
                if sys::rte_eal_init(pointers.len() as i32 - 1, pointers.as_mut_ptr()) < 0 {
                    Err(sys::plesio_errno())
                } else {
                    Ok(Eal(()))
                }
            }
        };
        std::thread::spawn(start).join().unwrap_or(Err(libc::EINVAL)).map_err(|number| {
            let remedy = "it needs root and huge pages; to go without those pages, set eal = [\"--no-huge\", \"-m\", \"256\"] under [dpdk]";
            Error::new(format!("can't start DPDK with `{}`: {}; {remedy}", arguments[1..].join(" "), describe(number)))
        })
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn pci_devices_are_probed_only_when_named() {
        let joined = |devices: &[&str]| {
            arguments(devices, &["-l".to_owned(), "3".to_owned()], 0)[4..].join(" ")
        };
        assert_eq!(
            joined(&["net_memif0,mac=02:00:00:00:00:01"]),
            "--file-prefix=plesio --no-pci --vdev=net_memif0,mac=02:00:00:00:00:01 -l 3"
        );
        assert_eq!(joined(&["0000:03:00.0"]), "--file-prefix=plesio --allow=0000:03:00.0 -l 3");
    }
}
