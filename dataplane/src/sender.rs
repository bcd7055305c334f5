//! Puts a pseudowire's headers around its payloads, on one path or two.

use crate::clock::BitClock;
use crate::service::MAX_PACKET;
use crate::wire::control_word::{self, ControlWord, Flags};
use crate::wire::ethernet::MIN_FRAME_LEN;
use crate::wire::mpls::ENTRY_LEN;
use crate::wire::rtp::{self, RtpHeader};
use crate::{
    CommonClock, Forwarding, Label, MAX_LABELS, NextHop, Route, Rtp, Service, Time, Uplink,
};

const MAX_HEADER: usize = 18 + MAX_LABELS * ENTRY_LEN;
/// Ethernet and four labels, or a VLAN tag and three, fit in this.
const TEMPLATE_LEN: usize = 32;
/// From this payload on, the control word has no length and the frame no padding.
const PLAIN_LEN: usize = 60;
const FIRST_DYNAMIC_TYPE: u8 = 96;

/// Where a payload begins in the customer's signal.
#[derive(Clone, Copy, Default)]
pub(crate) struct Stamp {
    pub bit: u64,
    pub time: Time,
}

impl Stamp {
    /// The place that lies `bits` before the clock's next bit.
    #[inline(always)]
    pub(crate) fn before(clock: &BitClock, bits: isize) -> Stamp {
        Stamp { bit: clock.bits().wrapping_add_signed(-bits as i64), time: clock.before(bits) }
    }
}

pub(crate) struct Port {
    pub driver: Box<dyn Uplink>,
    pub rx: u64,
    pub tx: u64,
    pub stray: u64,
    pub needs_flush: bool,
}

/// What all pseudowires share on the way out.
pub(crate) struct Network {
    pub ports: Vec<Port>,
    scratch: Box<[u8]>,
}

impl Network {
    pub(crate) fn new() -> Network {
        Network { ports: Vec::new(), scratch: vec![0; MAX_PACKET].into() }
    }
}

/// The headers down to the bottom of the label stack, built once.
struct Path {
    uplink: u32,
    header_len: u8,
    min_frame_len: u8,
    header: [u8; MAX_HEADER],
}

impl Path {
    fn new(route: &Route) -> Option<Path> {
        let mut bytes = Vec::new();
        match route.next_hop {
            NextHop::Ethernet(ethernet) => ethernet.emit(route.traffic_class, &mut bytes),
            NextHop::Udp(address) => {
                bytes.extend(address.ip().octets().into_iter().chain(address.port().to_be_bytes()))
            }
        }
        let (bottom, tunnels) =
            route.labels.split_last().filter(|_| route.labels.len() <= MAX_LABELS)?;
        bytes.extend(
            tunnels.iter().flat_map(|label| label.entry(route.traffic_class, false, route.ttl)),
        );
        bytes.extend(bottom.entry(route.traffic_class, true, route.ttl));
        let mut header = [0; MAX_HEADER];
        header[..bytes.len()].copy_from_slice(&bytes);
        let min_frame_len =
            if matches!(route.next_hop, NextHop::Ethernet(_)) { MIN_FRAME_LEN as u8 } else { 0 };
        Some(Path { uplink: route.uplink.0, header_len: bytes.len() as u8, min_frame_len, header })
    }

    /// Queues a frame, and returns the `len` bytes that follow its stack, for the caller to fill.
    #[inline(always)]
    fn queue<'a>(
        &self,
        ports: &'a mut [Port],
        label: Option<Label>,
        len: usize,
    ) -> Option<&'a mut [u8]> {
        let port = ports.get_mut(self.uplink as usize)?;
        let header_len = usize::from(self.header_len);
        port.needs_flush = true;
        let frame = port.driver.reserve((header_len + len).max(self.min_frame_len.into()))?;
        port.tx += 1;
        let (header, rest) = frame.split_at_mut(header_len);
        header.copy_from_slice(&self.header[..header_len]);
        if let (Some(label), Some(entry)) = (label, header.last_chunk_mut()) {
            *entry = (u32::from_be_bytes(*entry) & 0xFFF | label.value() << 12).to_be_bytes();
        }
        let (body, padding) = rest.split_at_mut(len);
        if !padding.is_empty() {
            padding.fill(0);
        }
        Some(body)
    }

    fn template(&self) -> Option<Template> {
        let len = Some(self.header_len).filter(|len| usize::from(*len) <= TEMPLATE_LEN)?;
        Some(Template {
            uplink: self.uplink.try_into().ok()?,
            len,
            bytes: *self.header.first_chunk()?,
        })
    }
}

/// The headers, down to the bottom label, of a pseudowire that has one path and no RTP.
/// They are copied without a call.
struct Template {
    uplink: u8,
    /// To the end of the label stack.
    len: u8,
    bytes: [u8; TEMPLATE_LEN],
}

/// One sequence of packets: the data, or the signalling.
#[derive(Clone, Copy)]
#[repr(C)]
struct Stream {
    sequence: u16,
    rtp: Option<Rtp>,
    /// Takes the place of the route's bottom label.
    label: Option<Label>,
}

/// What a plain packet touches comes first, up to `data.sequence`.
#[repr(C)]
pub(crate) struct Sender {
    pub sent: u64,
    template: Option<Template>,
    data: Stream,
    working: Option<Path>,
    protection: Option<Box<Path>>,
    pub dropped: u64,
    signalling: Stream,
    own_rtp: Option<Rtp>,
    bit_rate: u32,
    first_timestamp: u32,
}

impl Sender {
    pub(crate) fn new(service: &Service, bit_rate: u32, seed: u64) -> Sender {
        let stream =
            |sequence: u64| Stream { sequence: sequence as u16, rtp: service.rtp(), label: None };
        Sender {
            sent: 0,
            dropped: 0,
            data: stream(seed),
            working: None,
            protection: None,
            template: None,
            signalling: stream(seed >> 16),
            own_rtp: service.rtp(),
            bit_rate,
            first_timestamp: (seed >> 32) as u32,
        }
    }

    pub(crate) fn set_forwarding(&mut self, forwarding: &Forwarding) {
        self.working = forwarding.route.as_ref().and_then(Path::new);
        self.protection = forwarding.protection_route.as_ref().and_then(Path::new).map(Box::new);
        self.data.rtp = self.own_rtp.map(|own| {
            let rtp = forwarding.peer_rtp.unwrap_or(own);
            Rtp {
                payload_type: if rtp.payload_type == 0 {
                    FIRST_DYNAMIC_TYPE
                } else {
                    rtp.payload_type
                },
                frequency: if rtp.frequency == 0 { own.frequency } else { rtp.frequency },
                ..rtp
            }
        });
        // RFC 5086 gives signalling packets a type and a source of their own.
        self.signalling.rtp = self.data.rtp.map(|rtp| Rtp {
            payload_type: FIRST_DYNAMIC_TYPE + (rtp.payload_type + 1) % 32,
            ssrc: rtp.ssrc.wrapping_add(1),
            ..rtp
        });
        self.signalling.label = forwarding.signalling_out_label;
        self.template = self
            .working
            .as_ref()
            .filter(|_| self.protection.is_none() && self.data.rtp.is_none())
            .and_then(Path::template);
    }

    pub(crate) fn has_route(&self) -> bool {
        self.working.is_some() || self.protection.is_some()
    }

    /// Does what [`Outlet::send_with`] would, if that takes only a [`Template`]. Otherwise it returns
    /// false, and has not called `fill`.
    #[inline(always)]
    pub(crate) fn send_plain(
        &mut self,
        network: &mut Network,
        len: usize,
        fill: impl FnOnce(&mut [u8]) -> Flags,
    ) -> bool {
        let (Some(template), PLAIN_LEN..=MAX_PACKET) = (&self.template, len) else { return false };
        let Some(port) = network.ports.get_mut(usize::from(template.uplink)) else { return false };
        let start = usize::from(template.len);
        port.needs_flush = true;
        let Some(frame) = port.driver.reserve(start + control_word::LEN + len) else {
            return false;
        };
        let frame = &mut frame[..start + control_word::LEN + len];
        port.tx += 1;
        self.sent += 1;
        frame[..TEMPLATE_LEN].copy_from_slice(&template.bytes);
        let (word, payload) = frame[start..].split_first_chunk_mut().expect("it has that length");
        let sequence = self.data.take().sequence;
        *word = ControlWord { flags: Flags::default(), length: 0, sequence }.emit();
        match fill(payload) {
            flags if flags == Flags::default() => {}
            flags => *word = ControlWord { flags, length: 0, sequence }.emit(),
        }
        true
    }

    #[inline(always)]
    fn timestamp(&self, stamp: Stamp, common: &CommonClock) -> u32 {
        match self.data.rtp {
            None => 0,
            Some(Rtp { differential: true, frequency, .. }) => {
                (common.ticks(stamp.time, frequency) >> 32) as u32
            }
            Some(Rtp { frequency, .. }) => {
                let ticks =
                    u128::from(stamp.bit) * u128::from(frequency) / u128::from(self.bit_rate);
                self.first_timestamp.wrapping_add(ticks as u32)
            }
        }
    }

    #[inline(never)]
    fn copy_out(
        &mut self,
        ports: &mut [Port],
        stream: Stream,
        flags: Flags,
        timestamp: u32,
        payload: &[u8],
    ) {
        let mut is_sent = false;
        for path in self.working.iter().chain(self.protection.as_deref()) {
            if let Some(body) = path.queue(ports, stream.label, stream.header_len() + payload.len())
            {
                body[stream.header_len()..].copy_from_slice(payload);
                stream.emit(flags, timestamp, body);
                is_sent = true;
            }
        }
        self.sent += u64::from(is_sent);
        self.dropped += u64::from(!is_sent && self.has_route());
    }
}

impl Stream {
    /// Numbers pass without a route too, so that the far end sees an outage as plain loss.
    #[inline(always)]
    fn take(&mut self) -> Stream {
        let taken = *self;
        self.sequence = self.sequence.wrapping_add(1);
        taken
    }

    #[inline(always)]
    fn header_len(self) -> usize {
        control_word::LEN + self.rtp.map_or(0, |_| rtp::LEN)
    }

    #[inline(always)]
    fn emit(self, flags: Flags, timestamp: u32, body: &mut [u8]) {
        let word = ControlWord::new(flags, body.len(), self.sequence);
        body[..control_word::LEN].copy_from_slice(&word.emit());
        if let Some(Rtp { payload_type, ssrc, .. }) = self.rtp {
            let header = RtpHeader { payload_type, sequence: self.sequence, timestamp, ssrc };
            header.emit(&mut body[control_word::LEN..][..rtp::LEN]);
        }
    }
}

/// A sender with the network at hand.
pub(crate) struct Outlet<'a> {
    pub sender: &'a mut Sender,
    pub network: &'a mut Network,
    pub common: &'a CommonClock,
    /// Whether to tell the far end, with the R bit, that its packets are being lost.
    pub is_losing: bool,
}

impl Outlet<'_> {
    #[inline]
    pub(crate) fn send(&mut self, flags: Flags, stamp: impl FnOnce() -> Stamp, payload: &[u8]) {
        let copy = |body: &mut [u8]| {
            body.copy_from_slice(payload);
            flags
        };
        if self.sender.send_plain(self.network, payload.len(), copy) {
            return;
        }
        let stream = self.sender.data.take();
        let timestamp = self.sender.timestamp(stamp(), self.common);
        self.sender.copy_out(&mut self.network.ports, stream, flags, timestamp, payload);
    }

    pub(crate) fn send_signalling(&mut self, stamp: Stamp, payload: &[u8]) {
        let stream = self.sender.signalling.take();
        let timestamp = self.sender.timestamp(stamp, self.common);
        let flags = Flags::new(false, false, Flags::M_SIGNALLING);
        self.sender.copy_out(&mut self.network.ports, stream, flags, timestamp, payload);
    }

    /// Calls `fill` once for a payload of `len` bytes: where it can, straight in the uplink's frame.
    #[inline(always)]
    pub(crate) fn send_with(
        &mut self,
        len: usize,
        stamp: Stamp,
        suppress: bool,
        fill: impl FnOnce(&mut [u8]) -> Flags,
    ) {
        let stream = self.sender.data.take();
        let timestamp = self.sender.timestamp(stamp, self.common);
        let Network { ports, scratch } = &mut *self.network;
        if let (Some(path), None, false) = (&self.sender.working, &self.sender.protection, suppress)
            && let Some(body) = path.queue(ports, None, stream.header_len() + len)
        {
            self.sender.sent += 1;
            return stream.emit(fill(&mut body[stream.header_len()..]), timestamp, body);
        }
        let flags = fill(&mut scratch[..len]);
        let len = if suppress && flags.l() { 0 } else { len };
        self.sender.copy_out(ports, stream, flags, timestamp, &scratch[..len]);
    }
}
