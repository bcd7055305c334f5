//! A bundle's timeslots, as tables for the kernels that move them.

use crate::Timeslots;

/// The byte shuffles between a frame and a bundle of its timeslots.
#[derive(Clone, Copy)]
pub struct Selection {
    pub(super) timeslots: Timeslots,
    /// The bundle's bytes in each frame.
    pub(super) width: usize,
    /// For each place in the bundle, its timeslot.
    pub(super) sources: [u8; 32],
    /// For each timeslot, its place in the bundle; or the top bit, if it has none.
    pub(super) places: [u8; 32],
}

impl Selection {
    /// The shuffles for a bundle that holds these timeslots in ascending order.
    pub fn new(timeslots: Timeslots) -> Selection {
        let mut sources = [0; 32];
        let mut places = [0x80; 32];
        for (place, timeslot) in timeslots.iter().enumerate() {
            sources[place] = timeslot as u8;
            places[timeslot] = place as u8;
        }
        Selection { timeslots, width: timeslots.len(), sources, places }
    }

    /// The set that it was made from.
    pub fn timeslots(&self) -> Timeslots {
        self.timeslots
    }
}
