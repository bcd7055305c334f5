//! The service that best explains a flow's payload size and packet rate.

use plesio_dataplane::{CasFraming, LineType, Payload, Service, Signalling, Timeslots};

pub(super) const CELL_LEN: usize = 48;
/// The protected headers of AAL1 cells without the CSI bit, by sequence count (RFC 5087).
const CELL_HEADERS: [u8; 8] = [0x00, 0x17, 0x2D, 0x3A, 0x4E, 0x59, 0x63, 0x74];
/// The bits of a header that change when its CSI bit is set.
const CSI_HEADER: u8 = 0x8B;
/// How far a measured period may be from a service's, unless signalling names the service.
const TOLERANCE: f64 = 0.02;
/// A measured rate within this share of a service's is taken to be that service's rate.
const CLOSE_FIT: f64 = 300e-6;
const FCS_LEN: usize = 4;
const LINES: [LineType; 4] = [LineType::E1, LineType::T1, LineType::E3, LineType::T3];
const FRAMINGS: [CasFraming; 2] = [CasFraming::E1, CasFraming::T1Esf];

/// The first cell's sequence count, if the payload is AAL1 cells in order. Ethernet's frame check
/// sequence may follow them.
pub(super) fn first_cell_count(payload: &[u8]) -> Option<usize> {
    let (cells, [] | [_, _, _, _]) = payload.as_chunks::<CELL_LEN>() else { return None };
    let first = usize::from(cells.first()?[0] >> 4 & 7);
    let is_valid = |(cell, count): (&[u8; CELL_LEN], usize)| {
        [0, CSI_HEADER].contains(&(cell[0] ^ CELL_HEADERS[count % 8]))
    };
    cells.iter().zip(first..).all(is_valid).then_some(first)
}

/// What was measured of a flow.
pub(super) struct Evidence {
    pub payload_len: usize,
    /// The seconds from one packet to the next.
    pub period: Option<f64>,
    pub has_cells: bool,
    pub has_fragments: bool,
}

impl Evidence {
    /// Every payload that these packets could have, the more common ones first.
    fn payloads(&self) -> Vec<Payload> {
        let bytes = self.payload_len;
        let cells = self.payload_len / CELL_LEN;
        let mut payloads = Vec::new();
        if self.has_cells {
            payloads.extend(LINES.map(|line_type| Payload::Aal1Unstructured { line_type, cells }));
        } else if !self.has_fragments {
            payloads.extend(LINES.map(|line_type| Payload::Satop {
                line_type,
                bytes,
                octet_aligned: false,
            }));
            payloads.push(Payload::Satop { line_type: LineType::T1, bytes, octet_aligned: true });
        }
        for count in 1..32usize {
            for cas in [None].into_iter().chain(FRAMINGS.map(Some)) {
                let is_free = |timeslot: &usize| cas != Some(CasFraming::E1) || *timeslot != 16;
                let timeslots: Timeslots = (1..32).filter(is_free).take(count).collect();
                let signalling = cas.map_or(Signalling::None, Signalling::Trunk);
                let cesopsn = |bytes| Payload::Cesopsn { timeslots, bytes, signalling };
                let candidate = match cas {
                    _ if self.has_cells => Some(Payload::Aal1Structured { timeslots, cells, cas }),
                    // Only a multiframe with CAS is fragmented.
                    _ if self.has_fragments => cas.map(|_| cesopsn(bytes)),
                    None => Some(cesopsn(bytes)),
                    Some(framing) => {
                        let multiframe_len = count * framing.frames();
                        let signalling_len = count.div_ceil(2);
                        (multiframe_len + signalling_len == bytes).then(|| cesopsn(multiframe_len))
                    }
                };
                payloads.extend(candidate);
            }
        }
        payloads
    }

    /// Some captures keep Ethernet's frame check sequence, which looks like four more bytes of
    /// payload. They are left out if the packet rate fits only without them.
    pub(super) fn without_fcs(self) -> Evidence {
        let shorter = Evidence { payload_len: self.payload_len.saturating_sub(FCS_LEN), ..self };
        if !self.fits() && shorter.fits() { shorter } else { self }
    }

    /// Whether some service has this size at just this rate.
    pub(super) fn fits(&self) -> bool {
        let found = self.likeliest(|_| false).zip(self.period);
        found.is_some_and(|(service, period)| {
            (period * service.packet_rate() - 1.0).abs() < CLOSE_FIT
        })
    }

    /// A signalled service is preferred, then the one with the nearest rate, then the more common.
    pub(super) fn likeliest(&self, is_signalled: impl Fn(&Service) -> bool) -> Option<Service> {
        let ranked = self.payloads().into_iter().filter_map(|payload| {
            let service = Service::new(payload, None, usize::MAX).ok()?;
            let nominal = service.packet_time().as_secs_f64();
            let error = self.period.map_or(f64::MAX, |period| (period / nominal - 1.0).abs());
            let is_signalled = is_signalled(&service);
            (is_signalled || error < TOLERANCE).then_some((!is_signalled, error, service))
        });
        ranked.min_by(|a, b| a.0.cmp(&b.0).then(a.1.total_cmp(&b.1))).map(|(.., service)| service)
    }
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;

    proptest! {
        #[test]
        fn a_guess_has_about_the_measured_period(payload_len in 0..2000usize, period in 1e-5..1e-2, has_cells: bool, has_fragments: bool) {
            let evidence = Evidence { payload_len, period: Some(period), has_cells, has_fragments };
            let error = evidence.likeliest(|_| false).map(|service| period * service.packet_rate() - 1.0);
            prop_assert!(error.is_none_or(|error| error.abs() < 1.01 * TOLERANCE));
        }
    }
}
