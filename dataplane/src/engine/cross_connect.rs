//! The table that joins channels to pseudowires.
//!
//! Only this file makes and breaks connections. A pseudowire knows nothing of ports. A port keeps
//! the [`Endpoint`] of each of its channels, so that the packet path need not look it up.

use smallvec::SmallVec;

use super::channel::{Channel, Endpoint};
use super::deadlines::Deadlines;
use super::port::Port;
use super::pseudowire::Pseudowire;
use super::table::Table;
use crate::{LineFormat, LineId, PseudowireId, Service, SetupError};

/// A pseudowire's channels, in the order of its trunks.
pub(super) type Channels = SmallVec<[Channel; 1]>;

pub(super) struct CrossConnect {
    by_pseudowire: Table<Channels>,
}

impl CrossConnect {
    pub(super) fn new() -> CrossConnect {
        CrossConnect { by_pseudowire: Table::new() }
    }

    /// The channels that a service takes of these lines, and the format of the first line. Each
    /// channel must suit the service, and be free.
    pub(super) fn find_channels(
        service: &Service,
        lines: &[LineId],
        ports: &Table<Port>,
    ) -> Result<(Channels, LineFormat), SetupError> {
        let bundles = service.bundles();
        let mut channels = Channels::new();
        let mut first_format = None;
        for (trunk, line) in lines.iter().enumerate() {
            let port = ports.get(line.0).ok_or(SetupError::NoLine)?;
            let format = port.attachment.format;
            if service.fits(trunk, format).is_err() || lines[..trunk].contains(line) {
                return Err(SetupError::WrongLine);
            }
            let timeslots = bundles.get(trunk).copied();
            if !port.has_room_for(timeslots) {
                return Err(SetupError::Overlap);
            }
            channels.push(Channel { port: *line, timeslots });
            first_format.get_or_insert(format);
        }
        match first_format {
            Some(format) if lines.len() == bundles.len().max(1) => Ok((channels, format)),
            _ => Err(SetupError::WrongLine),
        }
    }

    pub(super) fn connect(
        &mut self,
        id: PseudowireId,
        pseudowire: &Pseudowire,
        channels: Channels,
        ports: &mut Table<Port>,
        deadlines: &mut Deadlines,
    ) {
        for (channel, trunk) in channels.iter().zip(0..) {
            let endpoint = Endpoint { pseudowire: id, trunk };
            deadlines.change_port(ports, channel.port, |port| {
                port.open_channel(channel.timeslots, endpoint, pseudowire)
            });
        }
        self.by_pseudowire.insert(id.0, channels);
    }

    pub(super) fn disconnect(
        &mut self,
        id: PseudowireId,
        ports: &mut Table<Port>,
        deadlines: &mut Deadlines,
    ) {
        for channel in self.by_pseudowire.remove(id.0).unwrap_or_default() {
            deadlines.change_port(ports, channel.port, |port| port.close_channel(id));
        }
    }

    /// The ports in which a pseudowire has a channel, in the order of its trunks.
    pub(super) fn ports_of(&self, id: PseudowireId) -> impl Iterator<Item = LineId> {
        self.by_pseudowire.get(id.0).into_iter().flatten().map(|channel| channel.port)
    }
}
