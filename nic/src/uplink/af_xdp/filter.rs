//! Loads our XDP program, and attaches it through a link that dies with the process.

use std::ffi::{CStr, c_void};
use std::io;
use std::os::fd::{AsRawFd, BorrowedFd, FromRawFd, OwnedFd, RawFd};
use std::ptr::NonNull;
use std::sync::Mutex;

use libxdp_sys as bpf;

use crate::uplink::Stamping;

const OBJECT: &[u8] = include_bytes!(concat!(env!("OUT_DIR"), "/filter.bpf.o"));
pub(super) const MAX_QUEUES: u32 = 256;

#[derive(Clone, Copy, PartialEq)]
pub(super) enum Hook {
    Generic = 2,
    Native = 4,
}

struct Object(NonNull<bpf::bpf_object>);

impl Drop for Object {
    fn drop(&mut self) {
        // SAFETY: the object is ours, and is not used again.
        unsafe { bpf::bpf_object__close(self.0.as_ptr()) }
    }
}

pub(super) struct Filter {
    program: OwnedFd,
    sockets: OwnedFd,
}

/// libbpf returns the negative of an error number.
fn checked(result: libc::c_int) -> io::Result<libc::c_int> {
    if result < 0 { Err(io::Error::from_raw_os_error(-result)) } else { Ok(result) }
}

// The bindings leave this out. A printer is a pointer to a function, which we only hand back.
unsafe extern "C" {
    fn libbpf_set_print(printer: *const c_void) -> *const c_void;
}

/// Runs `work` without libbpf's messages, which for a refused program are the verifier's whole log.
fn quietly<T>(work: impl FnOnce() -> T) -> T {
    static PRINTER: Mutex<()> = Mutex::new(());
    let _guard = PRINTER.lock();
    // SAFETY: libbpf takes null for no printer.
    let printer = unsafe { libbpf_set_print(std::ptr::null()) };
    let outcome = work();
    // SAFETY: this is the printer that libbpf had.
    unsafe { libbpf_set_print(printer) };
    outcome
}

impl Filter {
    /// Loads the program that stamps if that is wanted, and the kernel takes it. Otherwise it loads
    /// the one that does not. Returns which it is.
    pub(super) fn load_preferring(stamping: Stamping) -> io::Result<(Filter, Stamping)> {
        if stamping == Stamping::Kernel
            && let Ok(filter) = quietly(|| Filter::load(stamping))
        {
            return Ok((filter, stamping));
        }
        Ok((Filter::load(Stamping::Worker)?, Stamping::Worker))
    }

    pub(super) fn load(stamping: Stamping) -> io::Result<Filter> {
        let (name, unwanted) = match stamping {
            Stamping::Kernel => (c"plesio_stamper", c"plesio_filter"),
            Stamping::Worker => (c"plesio_filter", c"plesio_stamper"),
        };
        // SAFETY: OBJECT is static; the names are those in filter.bpf.c, so no lookup gives null;
        // and the descriptors are duplicated before `object` closes them.
        unsafe {
            let object =
                bpf::bpf_object__open_mem(OBJECT.as_ptr().cast(), OBJECT.len(), std::ptr::null());
            let object = Object(NonNull::new(object).ok_or_else(io::Error::last_os_error)?);
            let find = |name: &CStr| {
                bpf::bpf_object__find_program_by_name(object.0.as_ptr(), name.as_ptr())
            };
            checked(bpf::bpf_program__set_autoload(find(unwanted), false))?;
            checked(bpf::bpf_object__load(object.0.as_ptr()))?;
            let program = bpf::bpf_program__fd(find(name));
            let sockets =
                bpf::bpf_object__find_map_fd_by_name(object.0.as_ptr(), c"sockets".as_ptr());
            let own = |fd: RawFd| BorrowedFd::borrow_raw(checked(fd)?).try_clone_to_owned();
            Ok(Filter { program: own(program)?, sockets: own(sockets)? })
        }
    }

    /// The program stays on the interface while the returned link is open.
    pub(super) fn attach(&self, interface: u32, hook: Hook) -> io::Result<OwnedFd> {
        // SAFETY: zeroed options are libbpf's defaults, and a new link's descriptor is ours alone.
        unsafe {
            let mut options: bpf::bpf_link_create_opts = std::mem::zeroed();
            options.sz = size_of_val(&options);
            options.flags = hook as u32;
            let link = bpf::bpf_link_create(
                self.program.as_raw_fd(),
                interface as i32,
                bpf::bpf_attach_type_BPF_XDP,
                &options,
            );
            Ok(OwnedFd::from_raw_fd(checked(link)?))
        }
    }

    pub(super) fn register(&self, queue: u32, socket: RawFd) -> io::Result<()> {
        // SAFETY: the map's keys and values are four bytes each, as these are.
        checked(unsafe {
            bpf::bpf_map_update_elem(
                self.sockets.as_raw_fd(),
                (&raw const queue).cast(),
                (&raw const socket).cast(),
                0,
            )
        })
        .map(drop)
    }
}

#[cfg(test)]
mod tests {
    use plesio_dataplane::encapsulation::{Class, Layer, classify};
    use proptest::prelude::*;

    use super::*;

    const XDP_REDIRECT: u32 = 4;

    /// Has the kernel run the program on a frame, which goes nowhere. Returns whether it was
    /// redirected, and the frame with any metadata before it.
    fn run(filter: &Filter, frame: &[u8]) -> (bool, Vec<u8>) {
        let mut output = vec![0; 256];
        // SAFETY: zeroed options are libbpf's defaults, and both buffers outlive the call.
        unsafe {
            let mut options: bpf::bpf_test_run_opts = std::mem::zeroed();
            options.sz = size_of_val(&options);
            options.data_in = frame.as_ptr().cast();
            options.data_size_in = frame.len() as u32;
            options.data_out = output.as_mut_ptr().cast();
            options.data_size_out = output.len() as u32;
            checked(bpf::bpf_prog_test_run_opts(filter.program.as_raw_fd(), &mut options)).unwrap();
            output.truncate(options.data_size_out as usize);
            (options.retval == XDP_REDIRECT, output)
        }
    }

    /// Most are a pseudowire's, or miss being so by one field.
    fn frames() -> impl Strategy<Value = Vec<u8>> {
        let ethertype = prop_oneof![6 => Just(0x8847u16), 1 => Just(0x8848), 1 => Just(0x0800), 1 => any::<u16>()];
        let labels = prop::collection::vec(prop_oneof![0..32u32, 0..=0xF_FFFFu32], 1..11);
        let first_byte = prop_oneof![3 => 0..0x10u8, 1 => 0x10..0x20u8, 1 => any::<u8>()];
        let tags = prop_oneof![3 => Just(0usize), 3 => Just(1), 1 => Just(2)];
        let cut = prop_oneof![3 => Just(0usize), 1 => 0..12usize];
        (tags, ethertype, labels, first_byte, cut).prop_map(
            |(tags, ethertype, labels, first_byte, cut)| {
                let mut frame = vec![2; 12];
                frame.extend([0x81, 0, 0, 7].repeat(tags));
                frame.extend(ethertype.to_be_bytes());
                for (depth, label) in labels.iter().enumerate() {
                    let is_bottom = depth + 1 == labels.len();
                    frame.extend((label << 12 | u32::from(is_bottom) << 8 | 64).to_be_bytes());
                }
                frame.extend([first_byte, 0, 0, 1]);
                frame.truncate((frame.len() - cut).max(14));
                frame
            },
        )
    }

    #[test]
    fn the_programs_take_and_stamp_exactly_what_classify_calls_data() {
        let prepare = || {
            let socket = socket2::Socket::new(libc::AF_XDP.into(), socket2::Type::RAW, None)?;
            // The map takes only a socket that has a ring to receive in.
            crate::uplink::socket::set_option(&socket, libc::SOL_XDP, libc::XDP_RX_RING, 64)?;
            let plain = Filter::load(Stamping::Worker)?;
            let (stamper, stamping) = Filter::load_preferring(Stamping::Kernel)?;
            plain.register(0, socket.as_raw_fd())?;
            stamper.register(0, socket.as_raw_fd())?;
            io::Result::Ok((plain, stamper, stamping, socket))
        };
        let (plain, stamper, stamping, _socket) = match prepare() {
            Ok(prepared) => prepared,
            Err(error) => {
                assert!(std::env::var_os("CI").is_none(), "can't load the XDP program: {error}");
                return eprintln!("SKIPPED: can't load the XDP program: {error}");
            }
        };
        proptest!(ProptestConfig::with_cases(2000), |(frame in frames())| {
            let is_data = matches!(classify(&frame, Layer::Ethernet), Class::Data(_));
            prop_assert_eq!(run(&plain, &frame), (is_data, frame.clone()));
            let (is_redirected, output) = run(&stamper, &frame);
            let stamp_len = if is_data && stamping == Stamping::Kernel { size_of::<i64>() } else { 0 };
            prop_assert_eq!((is_redirected, &output[stamp_len..]), (is_data, &frame[..]));
        });
    }
}
