//! An open DAHDI span: one clear bundle or, for a T1 with CAS, a descriptor for each channel.

use std::fs::File;
use std::io;
use std::os::unix::fs::OpenOptionsExt;

use plesio_dataplane::{LineFormat, LineType};

use super::abi::*;

const MAX_CHANNELS: i32 = 1024;
/// The most that a channel can queue in each direction.
pub(super) const MAX_BLOCKS: i32 = 32;

/// One of the card's own loopbacks.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum CardLoopback {
    /// What we send comes back to us.
    Local,
    /// What the customer sends goes back, framing and all.
    Line,
    /// The same, in the card's own framing.
    Payload,
}

/// Which span of a DAHDI card a line is. Its framing and timing are set by `dahdi_cfg`.
#[derive(Clone, Debug, PartialEq)]
pub struct DahdiOptions {
    /// The span's number, counting from 1, as `dahdi_scan` lists it.
    pub span: i32,
    /// A loopback that the card holds while the line is open.
    pub loopback: Option<CardLoopback>,
}

/// Whether the card handles robbed-bit signalling, which takes a descriptor for each channel.
pub(super) fn has_robbed_bit_signalling(format: LineFormat) -> bool {
    format.line_type() != LineType::E1 && format.cas().is_some()
}

/// An open span. Dropping it ends its loopback.
pub(super) struct Card {
    control: File,
    options: DahdiOptions,
    /// The descriptors, in the order of their timeslots.
    pub channels: Vec<File>,
    /// How many timeslots each descriptor has.
    pub width: usize,
    /// How many frames each read returns.
    pub block: usize,
    /// Whether timeslot 16 carries CAS. Its multiframe word then tells idle timeslots from AIS.
    pub has_timeslot_16_cas: bool,
}

fn open_device(name: &str) -> io::Result<File> {
    File::options()
        .read(true)
        .write(true)
        .custom_flags(libc::O_NONBLOCK)
        .open(format!("/dev/dahdi/{name}"))
}

impl Card {
    /// Opens the span's channels, if they are configured as `format` needs. Otherwise the error
    /// says what to change.
    pub(super) fn open(
        options: &DahdiOptions,
        format: LineFormat,
        block: usize,
    ) -> io::Result<Card> {
        let refuse = |message: String| io::Error::other(message);
        let control = open_device("ctl").map_err(|cause| {
            refuse(format!(
                "/dev/dahdi/ctl: {cause}; are the modules loaded, and are we in its group?"
            ))
        })?;
        let span = SPANSTAT
            .on(&control, SpanInfo::of(options.span))
            .map_err(|_| refuse("there is no such span; see `dahdi_scan`".to_owned()))?;
        let total = span.totalchans;
        let timeslots = if format.line_type() == LineType::E1 { 31 } else { 24 };
        let all = (1..=MAX_CHANNELS)
            .filter_map(|number| GET_PARAMS.on(&control, Params::of(number)).ok());
        let ours: Vec<Params> = all.filter(|channel| channel.spanno == options.span).collect();
        if total != timeslots || ours.len() != timeslots as usize {
            return Err(refuse(format!(
                "it has {} channels, and {} has {timeslots}",
                ours.len().min(total as usize),
                format.line_type()
            )));
        }
        // With `cas` the card keeps timeslot 16 to itself. A span in software has no such setting.
        if span.spantype.starts_with(b"E1") && span.lineconfig & CONFIG_CCS == 0 {
            return Err(refuse(
                "put ccs in its span= line in /etc/dahdi/system.conf, even for a line with CAS, and run dahdi_cfg".to_owned(),
            ));
        }
        let is_robbed_bit = has_robbed_bit_signalling(format);
        let is_ready = |channel: &Params| {
            if is_robbed_bit {
                channel.sigtype & SIG_CAS != 0
            } else {
                channel.sigtype & SIG_CLEAR != 0 && channel.master() == ours[0].number()
            }
        };
        if !ours.iter().all(is_ready) {
            let kind = if is_robbed_bit { "cas" } else { "clear" };
            let idle = if is_robbed_bit { ":0000" } else { "" };
            let first = ours[0].number();
            return Err(refuse(format!(
                "put {kind}={first}-{}{idle} in /etc/dahdi/system.conf, and run dahdi_cfg",
                first + timeslots - 1
            )));
        }
        let width = if is_robbed_bit { 1 } else { timeslots as usize };
        let open_channel = |channel: &Params| {
            let device = open_device("channel")?;
            SPECIFY.on(&device, channel.number()).map_err(|cause| {
                refuse(format!(
                    "channel {}: {cause}; does another program have it?",
                    channel.number()
                ))
            })?;
            // Many buffers add no delay: a block that is written is sent at the card's next tick.
            let buffers = BufferInfo {
                txbufpolicy: POLICY_IMMEDIATE,
                numbufs: MAX_BLOCKS,
                bufsize: (block * width) as i32,
                ..BufferInfo::default()
            };
            SET_BUFINFO.on(&device, buffers)?;
            BUFFER_EVENTS.on(&device, 1)?;
            Ok(device)
        };
        let channels: Vec<File> =
            ours.iter().step_by(width).map(open_channel).collect::<io::Result<_>>()?;
        if let Some(loopback) = options.loopback {
            let command = match loopback {
                CardLoopback::Local => MAINT_LOCALLOOP,
                CardLoopback::Line => MAINT_NETWORKLINELOOP,
                CardLoopback::Payload => MAINT_NETWORKPAYLOADLOOP,
            };
            MAINT
                .on(&control, [options.span, command])
                .map_err(|cause| refuse(format!("the card refuses this loopback: {cause}")))?;
        }
        let has_timeslot_16_cas = format.cas().is_some() && !is_robbed_bit;
        Ok(Card { control, options: options.clone(), channels, width, block, has_timeslot_16_cas })
    }

    /// Empties the queues of both directions, so that all channels start together.
    pub(super) fn flush(&self) -> io::Result<()> {
        for channel in &self.channels {
            FLUSH.on(channel, FLUSH_ALL)?;
        }
        Ok(())
    }

    /// The span's `ALARM_` bits.
    pub(super) fn alarms(&self) -> io::Result<i32> {
        Ok(SPANSTAT.on(&self.control, SpanInfo::of(self.options.span))?.alarms)
    }

    /// The timeslots that one of `channels` has.
    pub(super) fn timeslots(&self, channel: usize) -> std::ops::Range<usize> {
        1 + channel * self.width..1 + (channel + 1) * self.width
    }
}

impl Drop for Card {
    fn drop(&mut self) {
        if self.options.loopback.is_some() {
            let _ = MAINT.on(&self.control, [self.options.span, MAINT_NONE]);
        }
    }
}
