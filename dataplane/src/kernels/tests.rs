use proptest::prelude::*;

use super::*;

const SCALAR: Kernels = Kernels(Level::Scalar);

fn frames() -> impl Strategy<Value = Vec<PerTimeslot>> {
    prop::collection::vec(any::<PerTimeslot>(), 0..=BLOCK_FRAMES)
}

proptest! {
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
