//! The loop from the ports to the uplinks.

use super::bundles::BatchedSteps;
use super::counts::BatchCounts;
use super::octet_aligned;
use super::prefetch::{self, Direction, Hint};
use crate::attachment::Attachment;
use crate::engine::circuits::Circuits;
use crate::engine::lane::{Timer, Upcoming, Visitor};
use crate::engine::loops::Loop;
use crate::engine::port::Channels;
use crate::engine::pseudowire::Pseudowire;
use crate::network::Network;
use crate::sender::{Stamp, Transmitter};
use crate::wire::control_word::Flags;
use crate::{CommonClock, Time};

/// Reads and sends for each port that is due.
pub(in crate::engine) struct Sending<'a> {
    pub circuits: &'a mut Circuits,
    pub network: &'a mut Network,
    pub counts: &'a mut BatchCounts,
    pub now: Time,
}

impl Visitor<Hint> for Sending<'_> {
    #[inline(always)]
    fn expect(&self, upcoming @ [.., last]: &Upcoming<Hint>) {
        let Circuits { ports, shared, .. } = &*self.circuits;
        prefetch::for_visits(Direction::PsnBound, &last.hint, upcoming, ports, &shared.pseudowires);
    }

    #[inline(always)]
    fn visit(&mut self, timer: &mut Timer<Hint>) {
        let Circuits { ports, shared, .. } = self.circuits;
        let port = ports.get_mut(timer.id).expect("only ports have timers");
        if let Channels::Whole { pseudowire, bits_wanted } = port.channels
            && !port.attachment.is_device
            && !port.is_parked
            && let Some(pseudowire) = shared.pseudowires.get_mut(pseudowire.0)
            && send_whole(&mut port.attachment, pseudowire, self.network, &shared.common)
        {
            self.counts.sent += 1;
            // The hint seldom changes, and is renewed along with the rate.
            if port.count_read() {
                timer.hint = Hint::new(Direction::PsnBound, port, Some(pseudowire));
            }
            timer.due = port.attachment.psn_bound.after(bits_wanted as usize);
            return;
        }
        if octet_aligned::send(port, shared, self.network).is_some() {
            self.counts.sent += 1;
            if port.count_read() {
                timer.hint = Hint::for_sending(port, &shared.pseudowires);
            }
            timer.due = port.read_due();
            return;
        }
        let mut steps = BatchedSteps::new(self.counts);
        timer.due = port.visit_psn_bound(shared, self.network, &mut steps, self.now);
        timer.hint = Hint::for_sending(port, &shared.pseudowires);
    }
}

/// Reads a SAToP payload straight into its frame. Returns false if it has done nothing.
#[inline(always)]
fn send_whole(
    line: &mut Attachment,
    pseudowire: &mut Pseudowire,
    network: &mut Network,
    common: &CommonClock,
) -> bool {
    if pseudowire.reception.is_losing() {
        return false;
    }
    let Loop::Bare(steady) = pseudowire.batch_loop else {
        return send_with_more_headers(line, pseudowire, network, common);
    };
    pseudowire.sender.send_bare(
        network,
        steady.word(),
        steady.payload_len.into(),
        #[inline(always)]
        |payload| read_payload(line, payload),
    )
}

#[inline(never)]
fn send_with_more_headers(
    line: &mut Attachment,
    pseudowire: &mut Pseudowire,
    network: &mut Network,
    common: &CommonClock,
) -> bool {
    let stamp = Stamp::at(&line.psn_bound);
    let sender = &mut pseudowire.sender;
    match pseudowire.batch_loop {
        Loop::Rtp(steady) => {
            let read = |payload: &mut [u8]| read_payload(line, payload);
            sender.send_with_rtp(
                network,
                steady.word(),
                steady.payload_len.into(),
                stamp,
                common,
                read,
            )
        }
        Loop::Labelled(steady) => {
            let read = |payload: &mut [u8]| read_payload(line, payload);
            let mut transmitter = Transmitter { sender, network, common, is_losing: false };
            transmitter.send_with(steady.payload_len.into(), stamp, false, read);
            true
        }
        Loop::Bare(_) | Loop::OctetAligned(_) | Loop::General => false,
    }
}

/// Sets the L bit if the line has no signal, or AIS.
#[inline(always)]
fn read_payload(line: &mut Attachment, payload: &mut [u8]) -> Flags {
    Flags::new(!line.read_unframed(payload), false, 0)
}
