//! The kernel's interfaces, routes and neighbours, through rtnetlink.

mod interface;
mod neighbour;
mod route;
mod socket;

pub use interface::{Interface, InterfaceKind};
pub use route::{KernelRoute, Unrouted};
pub use socket::{Netlink, watch};

/// The argument of an ioctl about an interface.
pub(crate) fn interface_request(name: &str, value: libc::__c_anonymous_ifr_ifru) -> libc::ifreq {
    let mut request = libc::ifreq { ifr_name: [0; libc::IFNAMSIZ], ifr_ifru: value };
    for (to, from) in request.ifr_name.iter_mut().zip(name.bytes().take(libc::IFNAMSIZ - 1)) {
        *to = from as libc::c_char;
    }
    request
}
