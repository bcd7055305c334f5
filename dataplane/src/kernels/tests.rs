use proptest::prelude::*;

use super::*;

const SCALAR: Kernels = Kernels(Level::Scalar);

fn frames() -> impl Strategy<Value = Vec<PerTimeslot>> {
    prop::collection::vec(any::<PerTimeslot>(), 0..=BLOCK_FRAMES)
}

/// Often the default packet, which has code of its own.
fn subframes() -> impl Strategy<Value = Vec<u8>> {
    prop_oneof![Just(8), 1..20usize]
        .prop_flat_map(|frames| prop::collection::vec(any::<u8>(), 25 * frames))
}

fn bit_offset() -> impl Strategy<Value = usize> {
    prop_oneof![Just(0), 0..8usize]
}

fn bits_of(bytes: &[u8]) -> Vec<bool> {
    bytes.iter().flat_map(|byte| (0..8).map(move |bit| byte << bit & 0x80 != 0)).collect()
}

proptest! {
    #[test]
    fn every_level_pads_each_193_bits_with_zeros(bytes in subframes(), first_bit in bit_offset()) {
        let bits = bits_of(&bytes);
        let frames = bits[first_bit..].chunks(193).take(bytes.len() / 25);
        let expected: Vec<bool> = frames.flat_map(|frame| [frame, &[false; 7]].concat()).collect();
        for kernels in Kernels::available() {
            let mut payload = bytes.clone();
            kernels.pad_t1(&mut payload, first_bit);
            prop_assert_eq!(&bits_of(&payload), &expected);
        }
    }

    #[test]
    fn every_level_drops_any_padding(payload in subframes(), len in bit_offset(), earlier: u8) {
        let mut expected = bits_of(&[earlier])[..len].to_vec();
        bits_of(&payload).chunks(200).for_each(|subframe| expected.extend(&subframe[..193]));
        let whole_bytes = expected.len() / 8;
        let left_over = expected.len() % 8;
        expected.resize(8 * whole_bytes + 8, false);
        for kernels in Kernels::available() {
            let mut carry = PartialByte { bits: earlier & !(0xFF >> len), len: len as u8 };
            let mut out = vec![0x55; payload.len()];
            kernels.unpad_t1(&payload, &mut carry, &mut out);
            prop_assert_eq!(&bits_of(&[&out[..whole_bytes], &[carry.bits]].concat()), &expected);
            prop_assert_eq!(usize::from(carry.len), left_over);
        }
    }

    #[test]
    fn gather_and_scatter_match_their_twins(mask: u32, frames in frames(), spare in 0..40usize, background: PerTimeslot) {
        let selection = Selection::new((0..32).filter(|timeslot| (mask | 4) >> timeslot & 1 != 0).collect());
        let outcome = |kernels: Kernels| {
            let mut bytes = vec![7];
            let mut rebuilt = vec![background; frames.len()];
            kernels.gather(&selection, &frames, &mut bytes);
            kernels.scatter(&selection, &[&bytes[1..], &vec![9; spare]].concat(), &mut rebuilt);
            (bytes, rebuilt)
        };
        prop_assert!(Kernels::available().all(|kernels| outcome(kernels) == outcome(SCALAR)));
    }

    #[test]
    fn shift_matches_its_twin(bytes in prop::collection::vec(any::<u8>(), 300), first_bit in 0..80usize, stride in 193..=256usize, mask: PerTimeslot) {
        let outcome = |kernels: Kernels| {
            let mut frames = [[0; 32]; BLOCK_FRAMES];
            kernels.shift(&bytes, first_bit, stride, &mask, &mut frames);
            frames
        };
        prop_assert!(Kernels::available().all(|kernels| outcome(kernels) == outcome(SCALAR)));
    }

    #[test]
    fn folds_match_their_twins(frames in frames(), earlier: PerTimeslot, words: u64) {
        let outcome = |kernels: Kernels| {
            let mut sum = earlier;
            let mut marked = frames.clone();
            kernels.fold_e1(&mut sum, &frames);
            kernels.mark_and_fold_e1(&mut sum, &mut marked, words);
            (sum, marked, kernels.fold_t1(&frames))
        };
        prop_assert!(Kernels::available().all(|kernels| outcome(kernels) == outcome(SCALAR)));
    }

    #[test]
    fn count_errors_matches_its_twin(seen in prop::collection::vec(any::<u8>(), 0..300), expected in prop::collection::vec(any::<u8>(), 0..300), mask: u8) {
        prop_assert!(Kernels::available().all(|kernels| kernels.count_errors(&seen, &expected, mask) == SCALAR.count_errors(&seen, &expected, mask)));
    }
}
