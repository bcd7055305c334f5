//! An AAL2 far end whose packets are built byte by byte.

use std::time::Duration;

use plesio_dataplane::*;

use crate::figures::*;
use crate::rig::*;

fn aal2_peer(activity: Activity, rtp: Option<Rtp>) -> Peer {
    let trunks = vec![Trunk { timeslots: (1..=3).collect(), cid_base: 20 }];
    let payload = Payload::Aal2 { trunks, frames: 8, activity, cas: Some(CasFraming::E1) };
    Peer::new(e1(true), payload, rtp, &[])
}

/// With a check field of zero.
fn pdu(timeslot: usize, uui: usize, data: &[u8]) -> Vec<u8> {
    let header = (20 + timeslot) << 16 | (data.len() - 1) << 10 | uui << 5;
    [&(header as u32).to_be_bytes()[1..], data].concat()
}

/// Not sent in triplicate, and with a timestamp.
fn cas_pdu(timeslot: usize, abcd: u8) -> Vec<u8> {
    pdu(timeslot, 24, &[0xC1, 0x23, abcd, 0x0C, 0])
}

#[test]
fn aal2_is_played_however_its_pdus_are_sized_counted_and_packed() {
    let frames = random_frames(1, 1152);
    for activity in [Activity::Always, Activity::Voice] {
        // The sizes of a channel's PDUs in one round, and how many PDUs make a packet.
        for (sizes, per_packet) in
            [(&[8][..], 3), (&[8], 1), (&[8, 8, 8], 9), (&[8, 8], 2), (&[8, 3, 5], 9), (&[4], 2)]
        {
            let mut peer = aal2_peer(activity, None);
            let round = sizes.iter().sum();
            let states: Vec<_> = (1..=3).flat_map(|it| cas_pdu(it, it as u8)).collect();
            peer.send(length(&states), &states);
            for (number, frames) in frames.chunks(round).enumerate() {
                let mut pdus = Vec::new();
                for timeslot in [3, 1, 2] {
                    let mut samples = frames.iter().map(|frame| frame[timeslot]);
                    for (size, count) in sizes.iter().zip(number * sizes.len() + 5 * timeslot..) {
                        let data: Vec<u8> = samples.by_ref().take(*size).collect();
                        pdus.push([pdu(timeslot, count % 16, &data), vec![0; count % 3]].concat());
                    }
                }
                for payload in pdus.chunks(per_packet).map(<[_]>::concat) {
                    peer.send(length(&payload), &payload);
                }
                peer.rig.run(FRAME * round as u32);
            }
            peer.rig.run(ms(13));
            assert_bundle_is_played(&peer, 3, &frames);
        }
    }
}

#[test]
fn empty_l_packets_are_not_keepalives() {
    let mut peer = aal2_peer(Activity::Voice, None);
    peer.stream(&vec![(L | 4, vec![]); 1000], ms(1));
    let talk: Vec<_> = (0..100).map(|count| (15, pdu(1, count % 16, &[0x33; 8]))).collect();
    peer.stream(&talk, ms(1));
    peer.rig.run(ms(5000));
    assert_eq!(peer.rig.status().playout, PlayoutState::Normal);
}

#[test]
fn a_lost_packet_costs_only_its_samples_however_the_far_end_counts() {
    let mut outcomes = Vec::new();
    for activity in [Activity::Always, Activity::Voice] {
        for step in [1, 0] {
            let mut peer = aal2_peer(activity, None);
            for number in 0..200 {
                if number == 100 {
                    peer.sequence += 1;
                } else {
                    peer.send(15, &pdu(1, number * step % 16, &[number as u8; 8]));
                }
                peer.rig.run(ms(1));
            }
            peer.rig.run(ms(13));
            let played = peer.column(1);
            let lost = (50..200).filter(|number| !played.contains(number)).count();
            outcomes.push((activity, step, lost));
        }
    }
    assert!(outcomes.iter().all(|it| it.2 == 1), "{outcomes:?}");
}

#[test]
fn a_cas_change_counts_though_another_channels_packet_overtakes_it() {
    let mut peer = aal2_peer(Activity::Voice, None);
    for (sequence, timeslot, abcd) in [(1, 1, 1), (3, 2, 2), (2, 1, 9)] {
        peer.send_as(100, 12, sequence, &cas_pdu(timeslot, abcd));
        peer.rig.run(ms(1));
    }
    peer.rig.run(ms(100));
    assert_eq!(peer.last_played().1.unwrap()[1..3], [9, 2]);
}

#[test]
fn a_tdmoip_length_may_leave_the_rtp_header_out() {
    let mut peer = aal2_peer(Activity::Always, Some(rtp(false)));
    for number in 0..100 {
        let payload = pdu(1, number % 16, &[0x33; 8]);
        let header = rtp_header(100, peer.sequence, 0, 7);
        peer.send(length(&payload), &[header, payload].concat());
        peer.rig.run(ms(1));
    }
    assert_eq!((peer.rig.status().counters.malformed, peer.last_played().0[1]), (0, 0x33));
}

#[test]
fn a_loss_among_pdus_of_unlike_sizes_does_not_move_the_channel() {
    let mut peer = aal2_peer(Activity::Always, None);
    for number in 0..200 {
        let pdus = [(1, 2 * number, 6), (1, 2 * number + 1, 2), (2, number, 8)];
        let payload =
            pdus.map(|(slot, count, len)| pdu(slot, count % 16, &vec![number as u8; len])).concat();
        if number == 100 {
            peer.sequence += 1
        } else {
            peer.send(length(&payload), &payload)
        }
        peer.rig.run(ms(1));
    }
    let frame = peer.last_played().0;
    assert_eq!(peer.column(1)[1200..], peer.column(2)[1200..], "{frame:?}");
}

#[test]
fn payloads_that_are_left_out_for_a_fault_or_an_idle_line_are_no_loss() {
    for (flags, is_ais) in [(L, true), (L | 0x0100, false)] {
        let mut peer = aal2_peer(Activity::Always, None);
        let talk = |count: usize| (15, pdu(1, count % 16, &[count as u8; 8]));
        peer.stream(&[(0..50).map(talk).collect(), vec![(flags | 4, vec![]); 300]].concat(), ms(1));
        assert_eq!(peer.last_played().2 == Some(Alarm::Ais), is_ais);
        assert_eq!(peer.rig.status().playout, PlayoutState::Normal);
        peer.stream(&(100..150).map(talk).collect::<Vec<_>>(), ms(1));
        assert_eq!(peer.rig.status().counters.late, 0);
    }
}

#[test]
fn a_fault_ends_with_the_packets_of_a_far_end_whose_channels_are_off() {
    let mut peer = aal2_peer(Activity::Voice, None);
    peer.stream(&vec![(L | 4, vec![]); 100], ms(1));
    assert_eq!(peer.last_played().2, Some(Alarm::Ais));
    peer.rig.run(ms(4000));
    assert!(peer.last_played().2 != Some(Alarm::Ais) && !peer.rig.status().remote.fault);
}

#[test]
fn each_line_in_a_packet_follows_the_far_clock() {
    let trunks = [20, 40].map(|cid_base| Trunk { timeslots: (1..=1).collect(), cid_base }).to_vec();
    let payload = Payload::Aal2 { trunks, frames: 8, activity: Activity::Always, cas: None };
    let mut peer = Peer::new(e1(false), payload, None, &[]);
    for count in 0..60_000 {
        let payload = [1, 21].map(|timeslot| pdu(timeslot, count % 16, &[0x33; 8])).concat();
        peer.send(length(&payload), &payload);
        peer.rig.run(Duration::from_nanos(999_900));
    }
    peer.assert_clock(LineId(0), 100.0);
    peer.assert_clock(LineId(1), 100.0);
}
