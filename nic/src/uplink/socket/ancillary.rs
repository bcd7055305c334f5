//! The control messages that come with a datagram: its stamp, and how a run of them is cut.

use std::mem::offset_of;

use libc::{c_int, cmsghdr, timespec};

/// A header and its data each take a whole number of these.
const WORD: usize = size_of::<usize>();
const HEADER_LEN: usize = size_of::<cmsghdr>().next_multiple_of(WORD);
/// Room for both of the messages that we ask for.
pub(super) const ROOM: usize = 2 * HEADER_LEN + size_of::<timespec>() + WORD;

#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub(super) struct Ancillary {
    /// From `SO_TIMESTAMPNS`, in nanoseconds of CLOCK_REALTIME.
    pub stamp: Option<i64>,
    /// From `UDP_GRO`: the length of a run's datagrams, of which the last may be shorter.
    pub segment_len: Option<usize>,
}

impl Ancillary {
    /// Passes over other messages, and stops at one that is cut short.
    #[inline]
    pub(super) fn parse(mut bytes: &[u8]) -> Ancillary {
        let mut found = Ancillary::default();
        while let Some((kind, data)) = take_message(&mut bytes) {
            match kind {
                (libc::SOL_SOCKET, libc::SCM_TIMESTAMPNS) => found.stamp = nanos(data),
                (libc::SOL_UDP, libc::UDP_GRO) => found.segment_len = length(data),
                _ => {}
            }
        }
        found
    }
}

/// Returns the first message's level and type, and its data.
fn take_message<'a>(bytes: &mut &'a [u8]) -> Option<((c_int, c_int), &'a [u8])> {
    let len = usize::from_ne_bytes(*bytes.first_chunk()?);
    let data = bytes.get(HEADER_LEN..len)?;
    let level = int(&bytes[offset_of!(cmsghdr, cmsg_level)..])?;
    let kind = int(&bytes[offset_of!(cmsghdr, cmsg_type)..])?;
    *bytes = bytes.get(len.next_multiple_of(WORD)..).unwrap_or_default();
    Some(((level, kind), data))
}

fn int(bytes: &[u8]) -> Option<c_int> {
    bytes.first_chunk().copied().map(c_int::from_ne_bytes)
}

fn length(data: &[u8]) -> Option<usize> {
    usize::try_from(int(data)?).ok().filter(|len| *len > 0)
}

/// Of a `timespec` with 64-bit fields. The worker times the frames of a host that has another.
fn nanos(data: &[u8]) -> Option<i64> {
    let ([seconds, nanos], []) = data.as_chunks() else { return None };
    i64::from_ne_bytes(*seconds).checked_mul(1_000_000_000)?.checked_add(i64::from_ne_bytes(*nanos))
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;

    fn message(level: c_int, kind: c_int, data: &[u8]) -> Vec<u8> {
        let len = (HEADER_LEN + data.len()).to_ne_bytes();
        let mut bytes = [&len[..], &level.to_ne_bytes(), &kind.to_ne_bytes(), data].concat();
        bytes.resize(bytes.len().next_multiple_of(WORD), 0);
        bytes
    }

    proptest! {
        #[test]
        fn each_message_is_found_in_any_order_and_none_is_made_up(
            stamp in prop::option::of(0..i64::MAX),
            segment_len in prop::option::of(1..65_536usize),
            other: Vec<u8>,
            order in Just([0, 1, 2]).prop_shuffle(),
            cut: prop::sample::Index,
        ) {
            let of_stamp = stamp.map(|stamp| {
                let time = [stamp / 1_000_000_000, stamp % 1_000_000_000].map(i64::to_ne_bytes);
                message(libc::SOL_SOCKET, libc::SCM_TIMESTAMPNS, &time.concat())
            });
            let of_run = segment_len
                .map(|len| message(libc::SOL_UDP, libc::UDP_GRO, &(len as c_int).to_ne_bytes()));
            let messages = [of_stamp, of_run, Some(message(libc::SOL_IP, libc::IP_TOS, &other))];
            let bytes = order.map(|index| messages[index].clone().unwrap_or_default()).concat();
            prop_assert_eq!(Ancillary::parse(&bytes), Ancillary { stamp, segment_len });

            let part = Ancillary::parse(&bytes[..cut.index(bytes.len())]);
            prop_assert!(part.stamp.is_none() || part.stamp == stamp);
            prop_assert!(part.segment_len.is_none() || part.segment_len == segment_len);
        }

        #[test]
        fn a_message_of_any_length_and_content_is_safe(len in 0..80usize, data: Vec<u8>) {
            let mut bytes = message(libc::SOL_SOCKET, libc::SCM_TIMESTAMPNS, &data);
            bytes[..WORD].copy_from_slice(&len.to_ne_bytes());
            prop_assert!(Ancillary::parse(&bytes).stamp.is_none() || len == HEADER_LEN + 16);
        }
    }
}
