//! What is learnt about the packets of one label from one sender.

use plesio_control::tdm::{self, Parameters};
use plesio_dataplane::Service;
use serde::Serialize;
use serde_json::{Value, json};

use super::bindings::Binding;
use super::guess::{self, Evidence};
use super::packet::{FlowKey, RTP_LEN, TdmPacket};
use super::sequence::Sequence;
use super::timing::{Envelope, Fit, Timing};

const MAX_EPISODES: usize = 32;
const MAX_SIZES: usize = 16;
/// A body shorter than this may be only the padding of a minimum-size Ethernet frame.
const MAX_PADDING: usize = 48;
/// In the FRG bits of the control word.
const LAST_FRAGMENT: u8 = 2;

#[derive(Serialize)]
struct Episode {
    start_s: f64,
    end_s: f64,
    packets: u64,
}

/// Runs of packets that have a flag set.
#[derive(Default, Serialize)]
struct Episodes {
    count: usize,
    packets: u64,
    episodes: Vec<Episode>,
    #[serde(skip)]
    is_on: bool,
}

impl Episodes {
    fn note(&mut self, time: f64, is_set: bool) {
        if is_set && !self.is_on {
            self.count += 1;
            if self.count <= MAX_EPISODES {
                self.episodes.push(Episode { start_s: time, end_s: time, packets: 0 });
            }
        }
        if is_set && let Some(episode) = self.episodes.get_mut(self.count - 1) {
            episode.end_s = time;
            episode.packets += 1;
        }
        self.packets += u64::from(is_set);
        self.is_on = is_set;
    }
}

/// The packets between two restarts of the sequence numbers.
#[derive(Clone, Copy, Default)]
struct Run {
    /// The restarts that came before it.
    number: u64,
    fit: Fit,
}

/// The first pass over a flow.
#[derive(Default)]
pub(super) struct Survey {
    packets: u64,
    signalling_packets: u64,
    sequence: Sequence,
    newest: i64,
    run: Run,
    longest_run: Run,
    l: Episodes,
    r: Episodes,
    /// Body lengths, with their counts.
    sizes: Vec<(usize, u64)>,
    /// The packets that have a payload. The next four counts are among these.
    bodies: u64,
    with_rtp: u64,
    with_blank_rtp: u64,
    with_cells: u64,
    fragments: u64,
    /// A bit for each AAL1 sequence count that a packet's first cell has had. A constant idle code
    /// can look like one valid header, so it takes several counts to show that these are cells.
    cell_counts: u8,
    has_many_cells: bool,
}

impl Survey {
    pub(super) fn take(&mut self, time: f64, packet: &TdmPacket<'_>) {
        self.packets += 1;
        if packet.is_signalling {
            self.signalling_packets += 1;
            return;
        }
        let Some(index) = self.sequence.place(time, packet.sequence) else { return };
        if self.run.number != self.sequence.restarts {
            self.run = Run { number: self.sequence.restarts, fit: Fit::default() };
        }
        self.run.fit.add(index, time);
        if self.run.fit.count > self.longest_run.fit.count {
            self.longest_run = self.run;
        }
        // A reordered packet has old flags, which would split an episode in two.
        if index > self.newest {
            self.newest = index;
            self.l.note(time, packet.l);
            self.r.note(time, packet.r);
        }
        let Some(body) = packet.body.filter(|_| packet.fragment != LAST_FRAGMENT) else { return };
        let header_len = if packet.has_rtp() { RTP_LEN } else { 0 };
        let payload = &body[header_len..];
        let body_len = body.len() + packet.cut_len;
        // With L, the payload may be left out, and only padding remain.
        if payload.len() + packet.cut_len == 0 || packet.l && body_len < MAX_PADDING {
            return;
        }
        self.bodies += 1;
        self.with_rtp += u64::from(packet.has_rtp());
        self.with_blank_rtp += u64::from(packet.may_have_blank_rtp());
        self.fragments += u64::from(packet.fragment != 0);
        if let Some(count) = guess::first_cell_count(payload) {
            self.with_cells += 1;
            self.cell_counts |= 1 << count;
            self.has_many_cells |= payload.len() >= 2 * guess::CELL_LEN;
        }
        match self.sizes.iter().position(|(len, _)| *len == body_len) {
            Some(at) => self.sizes[at].1 += 1,
            None if self.sizes.len() < MAX_SIZES => self.sizes.push((body_len, 1)),
            None => {}
        }
    }
}

pub(crate) struct Flow {
    key: FlowKey,
    survey: Survey,
    name: String,
    pub(super) service: Option<Service>,
    is_signalled: bool,
    header_len: usize,
    payload_len: usize,
    /// For the second pass.
    sequence: Sequence,
    envelope: Option<Envelope>,
}

impl Flow {
    /// `None` if it does not look like TDM. `bindings` are those that have its label.
    pub(super) fn new(key: FlowKey, survey: Survey, bindings: &[&Binding]) -> Option<Flow> {
        let is_usual = |count: u64| 2 * count > survey.bodies;
        let (body_len, with_that_len) =
            survey.sizes.iter().copied().max_by_key(|size| size.1).unwrap_or_default();
        let with_header = |header_len: usize| Evidence {
            payload_len: body_len.saturating_sub(header_len),
            period: survey.longest_run.fit.period(),
            has_cells: is_usual(survey.with_cells)
                && (survey.has_many_cells || survey.cell_counts.count_ones() > 1),
            has_fragments: is_usual(survey.fragments),
        };
        let has_blank_rtp = is_usual(survey.with_blank_rtp)
            && !with_header(0).fits()
            && with_header(RTP_LEN).fits();
        let header_len = if is_usual(survey.with_rtp) || has_blank_rtp { RTP_LEN } else { 0 };
        let evidence = with_header(header_len).without_fcs();
        let is_bound = |service: &Service| {
            let rate = Parameters::of(service).bit_rate;
            bindings.iter().any(|binding| binding.offers(service.pw_type(), rate))
        };
        let service = evidence.likeliest(is_bound);
        let tdm_type = bindings
            .iter()
            .map(|binding| binding.fec.pw_type)
            .find(|pw_type| tdm::is_tdm(*pw_type));
        // Other pseudowires leave their sequence numbers at zero, or vary in size.
        let is_steady = 2 * survey.longest_run.fit.count > survey.sequence.duplicate
            && survey.longest_run.fit.count > 2
            && survey.sequence.restarts < survey.packets / 4 + 1
            && (survey.bodies == 0 || is_usual(with_that_len));
        if tdm_type.is_none() && !(is_steady && bindings.is_empty()) {
            return None;
        }
        let is_signalled = service.as_ref().map_or(tdm_type.is_some(), is_bound);
        let name = service.as_ref().map(Service::to_string).or(tdm_type.map(tdm::type_name));
        let rtp = if header_len > 0 { " +RTP" } else { "" };
        Some(Flow {
            key,
            name: format!("{}{rtp}", name.as_deref().unwrap_or("unknown")),
            service,
            is_signalled,
            header_len,
            payload_len: evidence.payload_len,
            sequence: Sequence::default(),
            envelope: Envelope::new(survey.longest_run.fit),
            survey,
        })
    }

    pub(crate) fn label(&self) -> u32 {
        self.key.label
    }

    /// The second pass. Returns the packet's index, unless it is a duplicate or a signalling packet.
    pub(super) fn measure(&mut self, time: f64, packet: &TdmPacket<'_>) -> Option<i64> {
        if packet.is_signalling {
            return None;
        }
        let index = self.sequence.place(time, packet.sequence)?;
        if let Some(envelope) = &mut self.envelope
            && self.sequence.restarts == self.survey.longest_run.number
        {
            envelope.add(index, time);
        }
        Some(index)
    }

    /// `None` if the packet has no valid data.
    pub(super) fn payload<'a>(&self, packet: &TdmPacket<'a>) -> Option<&'a [u8]> {
        packet.body.filter(|_| !packet.l)?.get(self.header_len..)?.get(..self.payload_len)
    }

    pub(super) fn timing(&self) -> Option<Timing> {
        self.envelope.as_ref().map(Envelope::timing)
    }

    pub(super) fn report(&self) -> Value {
        let survey = &self.survey;
        let timing = self.timing();
        let timing = timing.as_ref();
        // Adding zero turns -0.0 into 0.0.
        let thousandths = |value: f64| (value * 1e3).round() / 1e3 + 0.0;
        let ppm = timing.zip(self.service.as_ref()).map(|(timing, service)| {
            thousandths((1.0 / (service.packet_rate() * timing.period) - 1.0) * 1e6)
        });
        // Playout starts at half full, whether the first packet was the fastest or the slowest.
        let buffer = timing.map(|timing| 2.0 * (timing.variation + timing.period));
        json!({
            "label": self.key.label,
            "top_label": self.key.top_label,
            "source": self.key.source.to_string(),
            "service": self.name,
            "signalled": self.is_signalled,
            "payload_bytes": self.payload_len,
            "rtp": self.header_len > 0,
            "packet_rate": timing.map(|timing| thousandths(1.0 / timing.period)),
            "packets": survey.packets,
            "signalling_packets": survey.signalling_packets,
            "missing": survey.sequence.missing,
            "reordered": survey.sequence.reordered,
            "duplicate": survey.sequence.duplicate,
            "restarts": survey.sequence.restarts,
            "l": survey.l,
            "r": survey.r,
            "ppm": ppm,
            "delay_variation_ms": timing.map(|timing| thousandths(timing.variation * 1e3)),
            "jitter_buffer_ms": buffer.map(|seconds| (seconds * 1e4).ceil() / 10.0),
        })
    }
}
