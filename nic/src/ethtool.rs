//! What a network card's driver says of its queues, coalescing and offloads.
//!
//! Each answer is None if the driver has no such setting.

use std::net::{Ipv4Addr, UdpSocket};
use std::os::fd::AsRawFd;

const GET_COALESCING: u32 = 0x0E;
const GET_PAUSE: u32 = 0x12;
const GET_FLAGS: u32 = 0x25;
const SET_FLAGS: u32 = 0x26;
const GET_GRO: u32 = 0x2B;
const GET_CHANNELS: u32 = 0x3C;
const STRIPS_VLAN: u32 = 1 << 8;
/// The longest answer is `ethtool_coalesce`.
const WORDS: usize = 23;

/// How long a card may sit on a packet before it interrupts.
#[derive(Clone, Copy, Debug, PartialEq)]
#[non_exhaustive]
pub struct Coalescing {
    /// The longest wait, as `ethtool -C` sets it with `rx-usecs`.
    pub rx_micros: u32,
    /// Whether the driver varies that with the load (`adaptive-rx`).
    pub is_adaptive: bool,
}

/// Each answer is a few words, of which the first is the command.
fn ask(interface: &str, command: u32) -> Option<[u32; WORDS]> {
    exchange(interface, command, 0)
}

fn exchange(interface: &str, command: u32, value: u32) -> Option<[u32; WORDS]> {
    let socket = UdpSocket::bind((Ipv4Addr::UNSPECIFIED, 0)).ok()?;
    let mut words = [0; WORDS];
    words[0] = command;
    words[1] = value;
    let mut request = crate::netlink::interface_request(
        interface,
        libc::__c_anonymous_ifr_ifru { ifru_data: words.as_mut_ptr().cast() },
    );
    // SAFETY: `words` is as large as the answer to any of these commands, and outlives the call.
    let result = unsafe { libc::ioctl(socket.as_raw_fd(), libc::SIOCETHTOOL, &mut request) };
    (result == 0).then_some(words)
}

/// How many queues the card spreads received frames over, as `ethtool -l` counts them.
pub fn receive_queues(interface: &str) -> Option<u32> {
    let words = ask(interface, GET_CHANNELS)?;
    let receive_only = words[5];
    let combined = words[8];
    Some((receive_only + combined).max(1))
}

/// The card's interrupt coalescing, which adds to a packet's delay variation.
pub fn coalescing(interface: &str) -> Option<Coalescing> {
    let words = ask(interface, GET_COALESCING)?;
    Some(Coalescing { rx_micros: words[1], is_adaptive: words[10] != 0 })
}

/// Whether a switch can stop the card from sending, with a pause frame.
pub fn obeys_pause_frames(interface: &str) -> Option<bool> {
    Some(ask(interface, GET_PAUSE)?[2] != 0)
}

/// Whether the card takes the 802.1Q tag off each frame that it receives (`rxvlan`).
pub fn strips_vlan_tags(interface: &str) -> Option<bool> {
    Some(ask(interface, GET_FLAGS)?[1] & STRIPS_VLAN != 0)
}

/// Does what `ethtool -K INTERFACE rxvlan off` does. Not every card can.
pub fn keep_vlan_tags(interface: &str) {
    let Some([_, flags, ..]) = ask(interface, GET_FLAGS) else { return };
    if flags & STRIPS_VLAN != 0 {
        exchange(interface, SET_FLAGS, flags & !STRIPS_VLAN);
    }
}

/// Whether generic receive offload is on, which merges packets before the stack sees them.
pub fn has_gro(interface: &str) -> Option<bool> {
    Some(ask(interface, GET_GRO)?[1] != 0)
}
