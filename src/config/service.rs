//! The keys of a pseudowire that say what it carries, and how it is played.

use std::sync::Arc;
use std::time::Duration;

use plesio_dataplane::{
    Activity, FaultAction, LineFormat, Payload, RdiAction, Rtp, Service, ServiceError, Signalling,
    Timeslots, Treatment, Trunk,
};

use super::section::{Result, Section};
use super::{Config, lookup, units};

const FRAME: Duration = Duration::from_micros(125);
const DEFAULT_RTP: Rtp =
    Rtp { payload_type: 96, ssrc: 0, frequency: 19_440_000, differential: false };
const RTP_KEYS: &[&str] = &["payload-type", "ssrc", "frequency", "differential"];
pub(crate) const DEFAULT_CID_BASE: u8 = 8;
pub(crate) const DEFAULT_AAL2_FRAMES: usize = 16;
/// Sizes up to this are passed on to `Service::new`, whose error names the nearest legal size.
const LARGEST_SIZE: i64 = u32::MAX as i64;

#[derive(Clone, Copy)]
enum Mode {
    Satop,
    Cesopsn,
    Aal1,
    Aal2,
}

/// The part of a pseudowire that the engine is set up with. If any of it changes, the pseudowire starts afresh.
#[derive(Clone, Debug, PartialEq)]
pub(crate) struct Circuit {
    pub lines: Vec<String>,
    pub service: Arc<Service>,
    pub treatment: Treatment,
}

/// `mtu` is what the paths leave after their label stacks.
pub(super) fn read(section: &Section<'_>, config: &Config, mtu: usize) -> Result<Circuit> {
    let mode = section.required_choice(
        "mode",
        &[
            ("satop", Mode::Satop),
            ("cesopsn", Mode::Cesopsn),
            ("aal1", Mode::Aal1),
            ("aal2", Mode::Aal2),
        ],
    )?;
    let rows = if matches!(mode, Mode::Aal2) {
        section.rows("more-lines", &["line", "timeslots", "cid-base"])?
    } else {
        Vec::new()
    };
    let mut lines = Vec::with_capacity(1 + rows.len());
    let mut formats = Vec::new();
    for row in [section].into_iter().chain(&rows) {
        let (_, name, line) =
            row.required("line", lookup(row, "line", &config.lines)?, "the name of a [line.NAME]")?;
        if lines.contains(name) {
            return Err(row.error("line", format!("{name} is in this pseudowire already")));
        }
        lines.push(name.clone());
        formats.push(line.setup.format);
    }
    let payload = payload(mode, section, &rows, &formats)?;
    let refuse = |row: &Section<'_>, error: ServiceError| row.error(error.key, error);
    let service =
        Service::new(payload, rtp(section)?, mtu).map_err(|error| refuse(section, error))?;
    for (trunk, row) in [section].into_iter().chain(&rows).enumerate() {
        service.fits(trunk, formats[trunk]).map_err(|error| refuse(row, error))?;
        if formats[trunk].line_type().bit_rate() != formats[0].line_type().bit_rate() {
            return Err(
                row.error("line", "the lines of a pseudowire must be all E1, or all T1 and J1")
            );
        }
    }
    let treatment = treatment(section, &service, formats[0])?;
    Ok(Circuit { lines, service: Arc::new(service), treatment })
}

fn timeslots(section: &Section<'_>, format: LineFormat) -> Result<Timeslots> {
    if format.timeslots().is_empty() {
        return Err(section.error("line", "this service needs a framed line: give it framing g704 or crc4 (E1), or sf or esf (T1, J1)"));
    }
    let parts = section.list("timeslots", |text| Ok(text.to_owned()))?;
    if section.has("timeslots") {
        parts.join(",").parse().map_err(|problem| section.error("timeslots", problem))
    } else {
        Ok(format.timeslots())
    }
}

fn payload(
    mode: Mode,
    section: &Section<'_>,
    rows: &[Section<'_>],
    formats: &[LineFormat],
) -> Result<Payload> {
    let format = formats[0];
    let line_type = formats[0].line_type();
    let bytes = || section.number("payload-bytes", 0..=LARGEST_SIZE);
    let cells = || {
        Ok(section
            .number("cells-per-packet", 0..=LARGEST_SIZE)?
            .unwrap_or(Payload::default_cells(line_type)))
    };
    let cas = || {
        if !section.flag("cas")? && !section.has("signalling") {
            return Ok(None);
        }
        format.cas().map(Some).ok_or_else(|| section.error("cas", "the line needs cas = true too"))
    };
    Ok(match mode {
        Mode::Satop => {
            let octet_aligned = section.flag("octet-aligned")?;
            Payload::Satop {
                line_type,
                bytes: bytes()?.unwrap_or(Payload::default_satop_bytes(line_type, octet_aligned)),
                octet_aligned,
            }
        }
        Mode::Cesopsn => {
            let timeslots = timeslots(section, format)?;
            let trunk = cas()?.map_or(Signalling::None, Signalling::Trunk);
            let methods = [
                ("trunk", trunk),
                ("packets", Signalling::Packets),
                ("paired", Signalling::Paired),
            ];
            let signalling = section.choice("signalling", &methods)?.unwrap_or(trunk);
            Payload::Cesopsn {
                timeslots,
                bytes: bytes()?
                    .unwrap_or(Payload::default_cesopsn_bytes(timeslots.len(), signalling)),
                signalling,
            }
        }
        Mode::Aal1 if !section.has("timeslots") => {
            Payload::Aal1Unstructured { line_type, cells: cells()? }
        }
        Mode::Aal1 => Payload::Aal1Structured {
            timeslots: timeslots(section, format)?,
            cells: cells()?,
            cas: cas()?,
        },
        Mode::Aal2 => {
            let mut trunks = Vec::new();
            let tables = [section].into_iter().chain(rows);
            for ((row, format), index) in tables.zip(formats).zip(0..=u8::MAX) {
                let default_base = DEFAULT_CID_BASE.saturating_add(index.saturating_mul(31));
                let cid_base = row.number("cid-base", 0..=255)?.unwrap_or(default_base);
                trunks.push(Trunk { timeslots: timeslots(row, *format)?, cid_base });
            }
            let whole_frames = |text: &str| match units::duration(text)?.as_nanos() {
                nanos if nanos.is_multiple_of(FRAME.as_nanos()) => {
                    Ok((nanos / FRAME.as_nanos()) as usize)
                }
                _ => Err("must be a multiple of 125 µs".to_owned()),
            };
            let activities = [
                ("always", Activity::Always),
                ("signalling", Activity::Signalling),
                ("voice", Activity::Voice),
            ];
            Payload::Aal2 {
                trunks,
                frames: section.read("max-duration", whole_frames)?.unwrap_or(DEFAULT_AAL2_FRAMES),
                activity: section.choice("activity", &activities)?.unwrap_or(Activity::Always),
                cas: cas()?,
            }
        }
    })
}

fn rtp(section: &Section<'_>) -> Result<Option<Rtp>> {
    if !section.is_table("rtp") {
        return Ok(section.flag("rtp")?.then_some(DEFAULT_RTP));
    }
    let read = |rtp: Section<'_>| {
        Ok(Rtp {
            payload_type: rtp.number("payload-type", 0..=127)?.unwrap_or(DEFAULT_RTP.payload_type),
            ssrc: rtp.number("ssrc", 0..=u32::MAX.into())?.unwrap_or(DEFAULT_RTP.ssrc),
            frequency: rtp.read("frequency", units::frequency)?.unwrap_or(DEFAULT_RTP.frequency),
            differential: rtp.flag("differential")?,
        })
    };
    section.child("rtp", RTP_KEYS)?.map(read).transpose()
}

fn treatment(section: &Section<'_>, service: &Service, format: LineFormat) -> Result<Treatment> {
    let mut treatment = Treatment::default_for(service, format.line_type());
    treatment.jitter_buffer = section
        .duration("jitter-buffer", service.jitter_buffers())?
        .unwrap_or(treatment.jitter_buffer);
    treatment.corrects_delay = section.flag_or("correct-delay", true)?;
    treatment.enter_loss =
        section.number("enter-loss", 1..=10_000)?.unwrap_or(treatment.enter_loss);
    treatment.leave_loss =
        section.number("leave-loss", 1..=10_000)?.unwrap_or(treatment.leave_loss);
    if !matches!(service.payload(), Payload::Aal2 { .. }) {
        treatment.suppress_payload = section.flag("suppress-payload")?;
    }
    treatment.checks_payload_type = section.is_table("rtp")
        && section.child("rtp", RTP_KEYS)?.is_some_and(|rtp| rtp.has("payload-type"));
    if matches!(service.payload(), Payload::Aal1Unstructured { .. }) {
        treatment.idle_code = section.number("idle-code", 0..=255)?.unwrap_or(treatment.idle_code);
    }
    let Some(bundle) = service.bundles().first().copied() else {
        // An unstructured service accepts `cas = false`, which only states the default.
        return if section.flag("cas")? {
            Err(section.error("cas", "needs a structured service, with timeslots"))
        } else {
            Ok(treatment)
        };
    };
    let four_bits = |text: &str| {
        u8::from_str_radix(text, 2)
            .ok()
            .filter(|_| text.len() == 4)
            .ok_or_else(|| "must be four bits, such as \"1101\"".to_owned())
    };
    treatment.idle_code = section.number("idle-code", 0..=255)?.unwrap_or(treatment.idle_code);
    treatment.idle_abcd = section.read("idle-abcd", four_bits)?.unwrap_or(treatment.idle_abcd);
    let on_fault = section.choice(
        "on-remote-fault",
        &[("none", FaultAction::None), ("ais", FaultAction::Ais), ("idle", FaultAction::Idle)],
    )?;
    let on_rdi = section.choice(
        "on-remote-rdi",
        &[("none", RdiAction::None), ("rai", RdiAction::Rai), ("idle", RdiAction::Idle)],
    )?;
    // RFC 5087 asks for AIS and RAI, which are safe only where no other pseudowire can be on the line.
    let is_whole_tdmoip =
        !matches!(service.payload(), Payload::Cesopsn { .. }) && bundle == format.timeslots();
    if is_whole_tdmoip {
        treatment.on_remote_fault = FaultAction::Ais;
        treatment.on_remote_rdi = RdiAction::Rai;
    }
    treatment.on_remote_fault = on_fault.unwrap_or(treatment.on_remote_fault);
    treatment.on_remote_rdi = on_rdi.unwrap_or(treatment.on_remote_rdi);
    let answers = [("rai", true), ("none", false)];
    treatment.answers_line_fault =
        section.choice("on-line-fault", &answers)?.unwrap_or(!is_whole_tdmoip);
    Ok(treatment)
}
