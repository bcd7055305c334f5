//! Loads our XDP program, and attaches it through a link that dies with the process.

use std::io;
use std::os::fd::{AsRawFd, BorrowedFd, FromRawFd, OwnedFd, RawFd};
use std::ptr::NonNull;

use libxdp_sys as bpf;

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

impl Filter {
    pub(super) fn load() -> io::Result<Filter> {
        // SAFETY: OBJECT is static; the names are those in filter.bpf.c, so neither lookup gives
        // null; and the descriptors are duplicated before `object` closes them.
        unsafe {
            let object =
                bpf::bpf_object__open_mem(OBJECT.as_ptr().cast(), OBJECT.len(), std::ptr::null());
            let object = Object(NonNull::new(object).ok_or_else(io::Error::last_os_error)?);
            checked(bpf::bpf_object__load(object.0.as_ptr()))?;
            let program = bpf::bpf_program__fd(bpf::bpf_object__find_program_by_name(
                object.0.as_ptr(),
                c"plesio_filter".as_ptr(),
            ));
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
