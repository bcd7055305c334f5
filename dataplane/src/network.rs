//! The uplinks, which all the pseudowires of an engine share.

use crate::encapsulation::Template;
use crate::service::MAX_PACKET;
use crate::{Label, Uplink};

/// An uplink's driver, and what the engine counts of it.
pub(crate) struct UplinkEnd {
    pub driver: Box<dyn Uplink>,
    pub rx: u64,
    pub tx: u64,
    pub stray: u64,
    pub needs_flush: bool,
}

impl UplinkEnd {
    pub(crate) fn new(driver: Box<dyn Uplink>) -> UplinkEnd {
        UplinkEnd { driver, rx: 0, tx: 0, stray: 0, needs_flush: false }
    }

    #[inline(always)]
    fn reserve(&mut self, len: usize) -> Option<&mut [u8]> {
        self.needs_flush = true;
        let frame = self.driver.reserve(len)?;
        self.tx += 1;
        Some(frame)
    }
}

pub(crate) struct Network {
    pub uplinks: Vec<UplinkEnd>,
    /// Holds a payload that can't be built in its frame, such as one that takes two paths.
    pub scratch: Box<[u8]>,
}

impl Network {
    pub(crate) fn new() -> Network {
        Network { uplinks: Vec::new(), scratch: vec![0; MAX_PACKET].into() }
    }
}

/// Queues a frame on a path, and returns the `body_len` bytes from its control word on, for the
/// caller to fill. None if the uplink has no room.
#[inline(always)]
pub(crate) fn queue_frame<'a>(
    uplinks: &'a mut [UplinkEnd],
    path: &Template,
    label: Option<Label>,
    body_len: usize,
) -> Option<&'a mut [u8]> {
    let uplink = uplinks.get_mut(usize::from(path.uplink))?;
    path.build_frame(
        label,
        body_len,
        #[inline(always)]
        |len| uplink.reserve(len),
    )
}
