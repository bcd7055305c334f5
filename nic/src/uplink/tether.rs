//! A hold on one interface, apart from the driver that moves its frames.
//!
//! An interface that is deleted and made again can have the same name and index. Only a socket
//! that was bound to the first can tell.

use std::io;
use std::net::Ipv4Addr;
use std::os::fd::AsRawFd;

use plesio_dataplane::Mac;
use socket2::Socket;

use super::socket::{bound_interface, packet_socket};

/// The type of an ARP frame; then Ethernet, IPv4, their addresses' lengths, and a request.
const ARP_REQUEST: [u8; 10] = [0x08, 0x06, 0, 1, 0x08, 0, 6, 4, 0, 1];
const MIN_FRAME_LEN: usize = 60;

/// A packet socket that is bound to one interface, and receives nothing.
pub struct Tether {
    socket: Socket,
    index: u32,
    is_promiscuous: bool,
}

impl Tether {
    /// Binds to the interface that has this index now.
    pub fn new(interface: u32) -> io::Result<Tether> {
        Ok(Tether { socket: packet_socket(interface, 0)?, index: interface, is_promiscuous: false })
    }

    /// That of the interface that it was bound to.
    pub fn index(&self) -> u32 {
        self.index
    }

    /// Whether the interface has been deleted, or has left our namespace.
    pub fn is_cut(&self) -> bool {
        bound_interface(&self.socket).is_none()
    }

    /// A promiscuous port also takes the VLANs that the kernel does not know. The kernel counts
    /// who has asked, and undoes it when this process ends.
    pub fn set_promiscuous(&mut self, is_wanted: bool) -> io::Result<()> {
        if is_wanted == self.is_promiscuous {
            return Ok(());
        }
        let request = libc::packet_mreq {
            mr_ifindex: self.index as libc::c_int,
            mr_type: libc::PACKET_MR_PROMISC as u16,
            mr_alen: 0,
            mr_address: [0; 8],
        };
        let option =
            if is_wanted { libc::PACKET_ADD_MEMBERSHIP } else { libc::PACKET_DROP_MEMBERSHIP };
        // SAFETY: the option takes one `packet_mreq`, which outlives the call.
        let result = unsafe {
            libc::setsockopt(
                self.socket.as_raw_fd(),
                libc::SOL_PACKET,
                option,
                (&raw const request).cast(),
                size_of_val(&request) as libc::socklen_t,
            )
        };
        if result != 0 {
            return Err(io::Error::last_os_error());
        }
        self.is_promiscuous = is_wanted;
        Ok(())
    }

    /// Tells the neighbours that `address` is now at `mac`, by an ARP announcement (RFC 5227).
    pub fn announce(&self, address: Ipv4Addr, mac: Mac, vlan: Option<u16>) -> io::Result<()> {
        let mut frame = [[0xFF; 6], mac.0].concat();
        if let Some(vlan) = vlan {
            frame.extend([0x81, 0x00]);
            frame.extend(vlan.to_be_bytes());
        }
        frame.extend(ARP_REQUEST);
        for hardware in [mac, Mac::default()] {
            frame.extend(hardware.0);
            frame.extend(address.octets());
        }
        frame.resize(MIN_FRAME_LEN, 0);
        self.socket.send_with_flags(&frame, libc::MSG_DONTWAIT).map(drop)
    }
}
