use proptest::prelude::*;

use super::*;
use crate::{Alarm, Framing, LineFormat, LineType};

fn formats() -> impl Strategy<Value = LineFormat> {
    use {Framing::*, LineType::*};
    let kinds = vec![(E1, G704), (E1, Crc4), (T1, Sf), (T1, Esf), (J1, Sf), (J1, Esf)];
    (prop::sample::select(kinds), any::<bool>())
        .prop_map(|((line, framing), cas)| LineFormat::new(line, framing, cas).unwrap())
}

fn random_frames(seed: u64, count: usize) -> Vec<PerTimeslot> {
    let mut rng = fastrand::Rng::with_seed(seed);
    (0..count).map(|_| std::array::from_fn(|_| rng.u8(..))).collect()
}

fn to_bits(bytes: &[u8]) -> Vec<bool> {
    bytes.iter().flat_map(|byte| (0..8).rev().map(move |bit| byte >> bit & 1 != 0)).collect()
}

fn to_bytes(bits: &[bool]) -> Vec<u8> {
    let pack = |byte: &[bool]| byte.iter().fold(0, |byte, &bit| byte << 1 | u8::from(bit));
    bits.chunks_exact(8).map(pack).collect()
}

fn transmit(framer: &mut Framer, frames: &mut [PerTimeslot]) -> Vec<bool> {
    let mut bytes = Vec::new();
    framer.emit(frames, &mut bytes);
    to_bits(&bytes)
}

fn receive(deframer: &mut Deframer, bits: &[bool]) -> Vec<PerTimeslot> {
    receive_by(1, deframer, bits)
}

fn receive_by(len: usize, deframer: &mut Deframer, bits: &[bool]) -> Vec<PerTimeslot> {
    let mut frames = Vec::new();
    let mut block = Block::default();
    for piece in to_bytes(bits).chunks(len) {
        deframer.input(piece.len()).copy_from_slice(piece);
        while deframer.next_block(&mut block) {
            frames.extend(block.frames());
        }
    }
    frames
}

fn payload(format: LineFormat, frame: &PerTimeslot) -> Vec<u8> {
    format.timeslots().iter().map(|timeslot| frame[timeslot]).collect()
}

/// Whether the last 100 frames received are a run of those sent.
fn ends_in_step(format: LineFormat, received: &[PerTimeslot], sent: &[PerTimeslot]) -> bool {
    let tail: Vec<_> =
        received[received.len() - 100..].iter().map(|frame| payload(format, frame)).collect();
    let sent: Vec<_> = sent.iter().map(|frame| payload(format, frame)).collect();
    sent.windows(100).any(|run| run == tail)
}

/// Reads blocks of `sizes` in turn, the engine's way and the plain way. The reads that `silences`
/// number have no signal. Returns the losses of alignment.
fn assert_bypass_changes_nothing(
    format: LineFormat,
    bits: &[bool],
    sizes: &[usize],
    silences: &[usize],
) -> u64 {
    let bytes = to_bytes(bits);
    let mut deframers = [Deframer::new(format), Deframer::new(format)];
    let mut rest = &bytes[..];
    for (number, size) in sizes.iter().cycle().enumerate() {
        let Some(piece) = rest.split_off(..deframers[0].shortfall(*size)) else { break };
        let has_signal = !silences.contains(&number);
        let mut blocks = [Block::default(), Block::default()];
        let read = |room: &mut [u8]| {
            if has_signal {
                room.copy_from_slice(piece)
            } else {
                room.fill(0xFF)
            }
            has_signal
        };
        if read(deframers[0].input(piece.len())) {
            deframers[0].next_block(&mut blocks[0]);
        } else {
            deframers[0].cut_without_signal(&mut blocks[0]);
        }
        deframers[1].read_block(piece.len(), &mut blocks[1], read);
        let [plain, bypassing] = [0, 1].map(|at| {
            let deframer = &deframers[at];
            let block = &blocks[at];
            let indices = format.cas().map(|_| &block.indices[..block.frames().len()]);
            let status = (deframer.counters(), deframer.alarm(), deframer.signalling());
            (block.frames(), indices, status, deframer.buffered_bits())
        });
        assert_eq!(plain, bypassing);
    }
    deframers[1].counters().frame_losses
}

/// Long division, a bit at a time.
fn slow_crc(bits: impl Iterator<Item = bool>, polynomial: u32) -> u32 {
    let degree = polynomial.ilog2();
    bits.chain((0..degree).map(|_| false)).fold(0, |rest, bit| {
        let rest = rest << 1 | u32::from(bit);
        if rest >> degree != 0 { rest ^ polynomial } else { rest }
    })
}

#[test]
fn crc4_multiframe_matches_a_recorded_one() {
    let mut framer = Framer::new(LineFormat::new(LineType::E1, Framing::Crc4, false).unwrap());
    framer.set_remote_alarm(true);
    let mut frames = [[0x3F; 32]; 48];
    transmit(&mut framer, &mut frames);
    let recorded = [
        0x9B, 0x7F, 0x1B, 0x7F, 0x9B, 0xFF, 0x1B, 0x7F, 0x9B, 0xFF, 0x1B, 0xFF, 0x9B, 0xFF, 0x9B,
        0xFF,
    ];
    assert_eq!(frames[32..].iter().map(|frame| frame[0]).collect::<Vec<_>>(), recorded);
}

#[test]
fn e1_alignment_survives_two_bad_words_and_not_three() {
    let format = LineFormat::new(LineType::E1, Framing::G704, false).unwrap();
    for (bad_words, losses) in [(2, 0), (3, 1)] {
        let mut bits = transmit(&mut Framer::new(format), &mut [[0xFF; 32]; 64]);
        (0..bad_words).for_each(|word| bits[(20 + 2 * word) * 256 + 4] ^= true);
        let mut deframer = Deframer::new(format);
        receive(&mut deframer, &bits);
        assert_eq!(
            (deframer.counters().frame_losses, deframer.counters().framing_errors),
            (losses, bad_words as u64)
        );
    }
}

#[test]
fn e1_payload_that_imitates_the_alignment_word_is_passed_over() {
    let format = LineFormat::new(LineType::E1, Framing::Crc4, false).unwrap();
    let mut frames = random_frames(1, 2000);
    frames
        .iter_mut()
        .enumerate()
        .for_each(|(index, frame)| frame[5] = if index % 2 == 0 { 0x9B } else { 0xDF });
    let bits = transmit(&mut Framer::new(format), &mut frames);
    // Starting after timeslot 0 makes the imitation the first thing found.
    assert!(ends_in_step(format, &receive(&mut Deframer::new(format), &bits[16..]), &frames));
}

#[test]
fn the_search_after_too_many_bad_blocks_sees_the_frames_that_bypassed_the_reader() {
    let format = LineFormat::new(LineType::E1, Framing::Crc4, false).unwrap();
    let mut frames = random_frames(1, 8000);
    // An imitation that begins long after alignment, and that the search must find.
    frames[1000..]
        .iter_mut()
        .zip([0x9B, 0xDF].iter().cycle())
        .for_each(|(frame, word)| frame[5] = *word);
    let mut bits = transmit(&mut Framer::new(format), &mut frames);
    bits.iter_mut().skip(100).step_by(2048).for_each(|bit| *bit ^= true);
    for first in 1..=BLOCK_FRAMES {
        let sizes = [vec![8; 30], vec![first], vec![8; 1000]].concat();
        assert!(assert_bypass_changes_nothing(format, &bits, &sizes, &[]) > 0);
    }
}

#[test]
fn e1_alignment_with_nothing_but_bad_blocks_is_given_up() {
    let format = LineFormat::new(LineType::E1, Framing::Crc4, false).unwrap();
    let mut bits = transmit(&mut Framer::new(format), &mut vec![[0xFF; 32]; 8000]);
    bits.iter_mut().skip(100).step_by(8 * 256).for_each(|bit| *bit = false);
    let mut deframer = Deframer::new(format);
    receive(&mut deframer, &bits[..900 * 8 * 256]);
    assert_eq!(deframer.counters().frame_losses, 0);
    receive(&mut deframer, &bits[900 * 8 * 256..]);
    assert_eq!(deframer.counters().frame_losses, 1);
}

#[test]
fn t3_ais_is_framed_around_a_1010_payload() {
    let mut bytes = [0; 2 * 595];
    t3_ais::fill(&mut bytes, 595);
    let bits = to_bits(&bytes);
    let overhead: String = bits.chunks(85).map(|block| if block[0] { '1' } else { '0' }).collect();
    let m_frame: String = "1100010".chars().map(|first| format!("{first}1000001")).collect();
    assert_eq!(overhead, m_frame.repeat(2));
    assert!(bits.chunks(85).all(|block| block[1..].chunks(2).all(|pair| pair == [true, false])));
}

proptest! {
    #![proptest_config(ProptestConfig::with_cases(96))]

    #[test]
    fn alignment_is_found_at_any_offset_and_again_after_a_slip(
        format in formats(), seed: u64, offset in 0..5000usize, slip in 1..190usize,
    ) {
        let mut frames = random_frames(seed, 3000);
        let mut framer = Framer::new(format);
        *framer.signalling() = frames[0].map(|byte| if format.framing() == Framing::Sf { byte % 4 * 0b0101 } else { byte % 15 + 1 });
        let mut bits = transmit(&mut framer, &mut frames);
        let mut after_slip = bits.split_off(1500 * format.frame_bits() / 8 * 8 + offset % 8);
        let mut deframer = Deframer::new(format);
        prop_assert!(ends_in_step(format, &receive(&mut deframer, &bits[offset..]), &frames));
        prop_assert_eq!(deframer.alarm(), None);
        if format.cas().is_some() {
            prop_assert_eq!(payload(format, deframer.signalling().unwrap()), payload(format, framer.signalling()));
        }
        prop_assert_eq!(deframer.counters().crc_errors, 0);
        after_slip.drain(..slip);
        prop_assert!(ends_in_step(format, &receive(&mut deframer, &after_slip), &frames));
        prop_assert!(deframer.counters().frame_losses > 0);
    }

    #[test]
    fn alarms_are_told_apart(format in formats(), seed: u64) {
        let mut framer = Framer::new(format);
        framer.set_remote_alarm(true);
        // A T1 SF remote alarm clears a bit that random data would need to break ties.
        let with_remote_alarm = transmit(&mut framer, &mut random_frames(seed, 1600));
        let mut deframer = Deframer::new(format);
        let alternating: Vec<bool> = (0..80_000).map(|bit| bit % 7 < 2).collect();
        for (bits, alarm) in [(with_remote_alarm, Alarm::Rai), (vec![true; 80_000], Alarm::Ais), (vec![false; 80_000], Alarm::Los), (alternating, Alarm::Lof)] {
            receive(&mut deframer, &bits);
            prop_assert_eq!(deframer.alarm(), Some(alarm));
        }
    }

    #[test]
    fn crcs_agree_with_long_division(format in formats(), seed: u64) {
        let bits = transmit(&mut Framer::new(format), &mut random_frames(seed, 48));
        let gather = |positions: &mut dyn Iterator<Item = usize>| positions.fold(0, |crc, at| crc << 1 | u32::from(bits[at]));
        if format.framing() == Framing::Crc4 {
            let block = (0..2048).map(|at| bits[at] && at % 512 != 0);
            prop_assert_eq!(slow_crc(block, 0b1_0011), gather(&mut (2048..4096).step_by(512)));
        } else if format.framing() == Framing::Esf {
            let block = (0..24 * 193).map(|at| bits[at] || (at % 193 == 0 && format.line_type() == LineType::T1));
            prop_assert_eq!(slow_crc(block, 0b100_0011), gather(&mut (25 * 193..48 * 193).step_by(4 * 193)));
        }
    }

    #[test]
    fn the_size_of_the_blocks_changes_nothing(
        format in formats(), seed: u64, size in 2..=BLOCK_FRAMES, offset in 0..16usize, errored_blocks in 0..9u64,
        flips in prop::collection::vec((0..1600usize, prop_oneof![0..8usize, 0..190usize]), 0..40),
    ) {
        let send = |size: usize| {
            let mut framer = Framer::new(format);
            let mut bytes = Vec::new();
            let mut frames = random_frames(seed, 1608);
            framer.emit(&mut frames[..803], &mut bytes);
            framer.report_crc_errors(errored_blocks);
            frames[803..].chunks_mut(size).for_each(|block| framer.emit(block, &mut bytes));
            bytes
        };
        prop_assert_eq!(send(size), send(1));
        let mut bits = to_bits(&send(size));
        flips.iter().for_each(|(frame, bit)| bits[frame * format.frame_bits() + bit] ^= true);
        let outcome = |len: usize| {
            let mut deframer = Deframer::new(format);
            let frames = receive_by(len, &mut deframer, &bits[offset..]);
            (frames, deframer.counters(), deframer.alarm(), deframer.signalling().copied())
        };
        prop_assert!(outcome(1) == outcome(size * format.frame_bits() / 8));
    }

    #[test]
    fn frames_that_bypass_the_reader_are_judged_alike(
        format in formats(), seed: u64, sizes in prop::collection::vec(1..=BLOCK_FRAMES, 1..5),
        flips in prop::collection::vec((0..1500usize, 0..16usize, 1..5usize), 0..12),
        slips in prop::collection::vec((0..1500usize, prop_oneof![Just(8usize), 1..300usize]), 0..4),
        silences in prop::collection::vec(0..400usize, 0..8),
    ) {
        let mut bits = transmit(&mut Framer::new(format), &mut random_frames(seed, 1608));
        let len = format.frame_bits();
        for (frame, bit, times) in flips {
            (0..times).for_each(|time| bits[(frame + 2 * time) * len + bit] ^= true);
        }
        slips.iter().for_each(|(frame, lost)| drop(bits.drain(frame * len..frame * len + lost)));
        assert_bypass_changes_nothing(format, &bits, &sizes, &silences);
    }

    #[test]
    fn e_bits_tell_of_each_errored_block(seed: u64, blocks in 0..9u64) {
        let format = LineFormat::new(LineType::E1, Framing::Crc4, false).unwrap();
        let mut framer = Framer::new(format);
        let mut deframer = Deframer::new(format);
        receive(&mut deframer, &transmit(&mut framer, &mut random_frames(seed, 803)));
        framer.report_crc_errors(blocks);
        receive_by(256, &mut deframer, &transmit(&mut framer, &mut random_frames(seed, 200)));
        prop_assert_eq!((deframer.counters().crc_errors, deframer.counters().remote_crc_errors), (0, blocks));
    }

    #[test]
    fn one_wrong_bit_is_one_crc_error(is_e1: bool, seed: u64, bit in 8..190usize) {
        let (line, framing) = if is_e1 { (LineType::E1, Framing::Crc4) } else { (LineType::T1, Framing::Esf) };
        let format = LineFormat::new(line, framing, false).unwrap();
        let mut bits = transmit(&mut Framer::new(format), &mut random_frames(seed, 1600));
        bits[1500 * format.frame_bits() + bit] ^= true;
        let mut deframer = Deframer::new(format);
        receive(&mut deframer, &bits);
        prop_assert_eq!((deframer.counters().crc_errors, deframer.alarm()), (1, None));
    }
}

proptest! {
    #![proptest_config(ProptestConfig::with_cases(24))]

    #[test]
    fn a_customer_without_crc4_is_followed_after_400_ms_and_so_is_its_change_of_mind(seed: u64, offset in 0..512usize) {
        let [plain, checked] = [Framing::G704, Framing::Crc4].map(|framing| LineFormat::new(LineType::E1, framing, false).unwrap());
        let mut deframer = Deframer::new(checked);
        let mut frames = random_frames(seed, 4000);
        let bits = transmit(&mut Framer::new(plain), &mut frames);
        let (early, late) = bits[offset..].split_at(3100 * 256);
        receive_by(32, &mut deframer, early);
        prop_assert_eq!(deframer.alarm(), Some(Alarm::Lof));
        prop_assert!(ends_in_step(plain, &receive_by(32, &mut deframer, late), &frames));
        prop_assert!(deframer.lacks_crc4() && deframer.alarm().is_none());
        // After a slip it does not wait so long again.
        receive_by(32, &mut deframer, &bits[3..][..400 * 256]);
        prop_assert!(deframer.lacks_crc4() && deframer.counters().frame_losses == 1);
        let more = transmit(&mut Framer::new(checked), &mut frames[..400]);
        receive_by(32, &mut deframer, &[&bits[400 * 256 + 3..402 * 256], &more[..]].concat());
        prop_assert!(!deframer.lacks_crc4() && deframer.alarm().is_none());
        prop_assert_eq!((deframer.counters().frame_losses, deframer.counters().crc_errors), (1, 0));
    }
}
