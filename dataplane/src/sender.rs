//! Numbers a pseudowire's packets, and puts their headers around them, on one path or two.

use crate::clock::BitClock;
use crate::encapsulation::Template;
use crate::network::{Network, UplinkEnd, queue_frame};
use crate::wire::control_word::{self, ControlWord, Flags};
use crate::wire::rtp::{self, RtpHeader};
use crate::{CommonClock, Forwarding, Label, Rtp, Service, Time};

/// RTP's payload types from here on have no fixed meaning.
const FIRST_DYNAMIC_TYPE: u8 = 96;

/// Where a payload begins in the customer's signal.
#[derive(Clone, Copy, Default)]
pub(crate) struct Stamp {
    pub bit: u64,
    pub time: Time,
}

impl Stamp {
    /// The place of the clock's next bit.
    #[inline]
    pub(crate) fn at(clock: &BitClock) -> Stamp {
        Stamp { bit: clock.bits(), time: clock.edge() }
    }

    /// The place that lies `bits` before the clock's next bit.
    #[inline]
    pub(crate) fn before(clock: &BitClock, bits: isize) -> Stamp {
        Stamp { bit: clock.bits().wrapping_add_signed(-bits as i64), time: clock.before(bits) }
    }
}

/// The headers of one packet, from the control word on.
#[derive(Clone, Copy)]
struct Headers {
    sequence: u16,
    rtp: Option<Rtp>,
    timestamp: u32,
    /// Takes the place of the route's bottom label.
    label: Option<Label>,
}

/// All that a packet without RTP or protection touches is in the first cache line.
#[repr(C)]
pub(crate) struct Sender {
    pub sent: u64,
    sequence: u16,
    working: Option<Template>,
    protection: Option<Box<Template>>,
    /// What goes into the data's RTP headers, which is what the far end expects.
    rtp: Option<Rtp>,
    bit_rate: u32,
    first_timestamp: u32,
    pub dropped: u64,
    signalling_sequence: u16,
    signalling_label: Option<Label>,
    /// The service's own RTP values.
    own_rtp: Option<Rtp>,
}

impl Sender {
    pub(crate) fn new(service: &Service, bit_rate: u32, seed: u64) -> Sender {
        Sender {
            sent: 0,
            sequence: seed as u16,
            working: None,
            protection: None,
            rtp: service.rtp(),
            bit_rate,
            first_timestamp: (seed >> 32) as u32,
            dropped: 0,
            signalling_sequence: (seed >> 16) as u16,
            signalling_label: None,
            own_rtp: service.rtp(),
        }
    }

    pub(crate) fn set_forwarding(&mut self, forwarding: &Forwarding) {
        self.working = forwarding.route.as_ref().and_then(Template::new);
        self.protection =
            forwarding.protection_route.as_ref().and_then(Template::new).map(Box::new);
        self.signalling_label = forwarding.signalling_out_label;
        self.rtp = self.own_rtp.map(|own| {
            // A zero means that the far end has no wish.
            let mut rtp = forwarding.peer_rtp.unwrap_or(own);
            if rtp.payload_type == 0 {
                rtp.payload_type = FIRST_DYNAMIC_TYPE;
            }
            if rtp.frequency == 0 {
                rtp.frequency = own.frequency;
            }
            rtp
        });
    }

    pub(crate) fn has_route(&self) -> bool {
        self.working.is_some() || self.protection.is_some()
    }

    #[inline]
    pub(crate) fn second_path(&self) -> Option<&Template> {
        self.protection.as_deref()
    }

    /// Numbers pass without a route too, so that the far end sees an outage as plain loss.
    #[inline(always)]
    fn take_sequence(&mut self) -> u16 {
        let sequence = self.sequence;
        self.sequence = sequence.wrapping_add(1);
        sequence
    }

    /// Sends a packet of a pseudowire that has one path and no RTP. `word` is its control word with
    /// no flag and no number. Without a route or room it returns false, and has done nothing.
    #[inline(always)]
    pub(crate) fn send_bare(
        &mut self,
        network: &mut Network,
        word: u32,
        len: usize,
        fill: impl FnOnce(&mut [u8]) -> Flags,
    ) -> bool {
        let Some(path) = &self.working else { return false };
        let Some(body) = queue_frame(&mut network.uplinks, path, None, control_word::LEN + len)
        else {
            return false;
        };
        let (word_bytes, payload) = body.split_first_chunk_mut().expect("it has that length");
        self.sent += 1;
        *word_bytes = (word | u32::from(self.take_sequence())).to_be_bytes();
        let flags = fill(payload);
        if flags != Flags::default() {
            ControlWord::add_flags(word_bytes, flags);
        }
        true
    }

    /// The same for a pseudowire that has RTP.
    #[inline(always)]
    pub(crate) fn send_with_rtp(
        &mut self,
        network: &mut Network,
        word: u32,
        len: usize,
        stamp: Stamp,
        common: &CommonClock,
        fill: impl FnOnce(&mut [u8]) -> Flags,
    ) -> bool {
        let Some(rtp) = self.rtp else { return false };
        let header = RtpHeader {
            payload_type: rtp.payload_type,
            sequence: self.sequence,
            timestamp: self.timestamp(rtp, stamp, common),
            ssrc: rtp.ssrc,
        };
        self.send_bare(
            network,
            word,
            rtp::LEN + len,
            #[inline(always)]
            |rest| {
                let (room, payload) = rest.split_first_chunk_mut().expect("it has that length");
                header.emit(room);
                fill(payload)
            },
        )
    }

    #[inline(always)]
    fn next_headers(&mut self, stamp: impl FnOnce() -> Stamp, common: &CommonClock) -> Headers {
        let timestamp = self.rtp.map_or(0, |rtp| self.timestamp(rtp, stamp(), common));
        Headers { sequence: self.take_sequence(), rtp: self.rtp, timestamp, label: None }
    }

    fn next_signalling_headers(&mut self, stamp: Stamp, common: &CommonClock) -> Headers {
        let sequence = self.signalling_sequence;
        self.signalling_sequence = sequence.wrapping_add(1);
        // RFC 5086 gives signalling packets a type and a source of their own.
        let rtp = self.rtp.map(|data| Rtp {
            payload_type: FIRST_DYNAMIC_TYPE + (data.payload_type + 1) % 32,
            ssrc: data.ssrc.wrapping_add(1),
            ..data
        });
        let timestamp = self.rtp.map_or(0, |rtp| self.timestamp(rtp, stamp, common));
        Headers { sequence, rtp, timestamp, label: self.signalling_label }
    }

    /// By the common clock in differential mode, and by the line's own in absolute mode.
    #[inline]
    fn timestamp(&self, rtp: Rtp, stamp: Stamp, common: &CommonClock) -> u32 {
        if rtp.differential {
            return (common.ticks(stamp.time, rtp.frequency) >> 32) as u32;
        }
        // Whole seconds are taken apart from the rest, so that no step needs a 128-bit division.
        let bit_rate = u64::from(self.bit_rate);
        let frequency = u64::from(rtp.frequency);
        let of_seconds = (stamp.bit / bit_rate).wrapping_mul(frequency);
        let ticks = of_seconds.wrapping_add(stamp.bit % bit_rate * frequency / bit_rate);
        self.first_timestamp.wrapping_add(ticks as u32)
    }

    /// Copies a packet to each path.
    #[inline(never)]
    fn copy_out(
        &mut self,
        uplinks: &mut [UplinkEnd],
        headers: Headers,
        flags: Flags,
        payload: &[u8],
    ) {
        let mut is_sent = false;
        if let Some(path) = &self.working {
            is_sent |= headers.copy_to(uplinks, path, flags, payload);
        }
        if let Some(path) = &self.protection {
            is_sent |= headers.copy_to(uplinks, path, flags, payload);
        }
        if is_sent {
            self.sent += 1;
        } else if self.has_route() {
            self.dropped += 1;
        }
    }
}

impl Headers {
    /// Returns false if the path's uplink has no room.
    #[inline(always)]
    fn copy_to(
        self,
        uplinks: &mut [UplinkEnd],
        path: &Template,
        flags: Flags,
        payload: &[u8],
    ) -> bool {
        let Some(body) = queue_frame(uplinks, path, self.label, self.len() + payload.len()) else {
            return false;
        };
        self.emit(flags, body);
        body[self.len()..].copy_from_slice(payload);
        true
    }

    #[inline]
    fn len(self) -> usize {
        control_word::LEN + self.rtp.map_or(0, |_| rtp::LEN)
    }

    #[inline(always)]
    fn emit(self, flags: Flags, body: &mut [u8]) {
        let Headers { sequence, timestamp, .. } = self;
        let word = ControlWord::new(flags, body.len(), sequence);
        body[..control_word::LEN].copy_from_slice(&word.emit());
        if let Some(Rtp { payload_type, ssrc, .. }) = self.rtp {
            let header = RtpHeader { payload_type, sequence, timestamp, ssrc };
            header.emit(body[control_word::LEN..].first_chunk_mut().expect("it has that length"));
        }
    }
}

/// A sender with the network at hand, for a service to send its payloads through.
pub(crate) struct Transmitter<'a> {
    pub sender: &'a mut Sender,
    pub network: &'a mut Network,
    pub common: &'a CommonClock,
    /// Whether to tell the far end, with the R bit, that its packets are being lost.
    pub is_losing: bool,
}

impl Transmitter<'_> {
    /// Only RTP needs the `stamp`.
    #[inline]
    pub(crate) fn send(&mut self, flags: Flags, stamp: impl FnOnce() -> Stamp, payload: &[u8]) {
        let headers = self.sender.next_headers(stamp, self.common);
        self.sender.copy_out(&mut self.network.uplinks, headers, flags, payload);
    }

    pub(crate) fn send_signalling(&mut self, stamp: Stamp, payload: &[u8]) {
        let headers = self.sender.next_signalling_headers(stamp, self.common);
        let flags = Flags::new(false, false, Flags::M_SIGNALLING);
        self.sender.copy_out(&mut self.network.uplinks, headers, flags, payload);
    }

    /// Calls `fill` once for a payload of `len` bytes: where it can, straight in the uplink's frame.
    /// With `suppress`, a packet that has the L bit goes without its payload.
    #[inline(always)]
    pub(crate) fn send_with(
        &mut self,
        len: usize,
        stamp: Stamp,
        suppress: bool,
        fill: impl FnOnce(&mut [u8]) -> Flags,
    ) {
        let headers = self.sender.next_headers(|| stamp, self.common);
        let Network { uplinks, scratch } = &mut *self.network;
        if !suppress
            && self.sender.protection.is_none()
            && let Some(path) = &self.sender.working
            && let Some(body) = queue_frame(uplinks, path, None, headers.len() + len)
        {
            self.sender.sent += 1;
            let flags = fill(&mut body[headers.len()..]);
            headers.emit(flags, body);
            return;
        }
        let flags = fill(&mut scratch[..len]);
        let len = if suppress && flags.l() { 0 } else { len };
        self.sender.copy_out(uplinks, headers, flags, &scratch[..len]);
    }
}
