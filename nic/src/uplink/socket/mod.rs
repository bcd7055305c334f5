//! Uplinks through the kernel's sockets: AF_PACKET, and MPLS in UDP (RFC 7510).

mod ancillary;
mod bare;
mod buffer;
mod fanout;
mod inbox;
mod options;
mod outbox;
mod packet;
mod runs;
mod segmenter;
mod send;
mod steering;
mod udp;

pub use bare::BareLoop;
#[cfg(all(test, feature = "af-xdp"))]
pub(super) use options::set_option;
pub(crate) use packet::bound_interface;
pub use packet::{open_af_packet, open_af_packet_steered, packet_socket};
pub use udp::{EXPEDITED_FORWARDING, UDP_PORT, open_udp, open_udp_marked};

/// The most that UDP over IPv4 carries. It also bounds a run of datagrams that travel as one.
const MAX_UDP_PAYLOAD: usize = 65_507;
