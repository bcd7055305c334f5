//! Division by a number that is fixed when a pseudowire is set up, as a multiplication.

/// Exact while the dividend times the divisor is below 2³², as with any packet and any structure.
#[derive(Clone, Copy)]
pub(super) struct Divisor {
    /// 2³² over the divisor, rounded up.
    reciprocal: u64,
}

impl Divisor {
    pub(super) fn new(divisor: usize) -> Divisor {
        Divisor { reciprocal: (1u64 << 32).div_ceil(divisor as u64) }
    }

    /// Rounds down.
    #[inline]
    pub(super) fn divide(self, dividend: usize) -> usize {
        ((dividend as u64 * self.reciprocal) >> 32) as usize
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::service::MAX_PACKET;

    #[test]
    fn it_is_exact_for_every_structure_and_packet() {
        for len in 1..=1024 {
            let divisor = Divisor::new(len);
            assert!((0..2 * MAX_PACKET).all(|bytes| divisor.divide(bytes) == bytes / len), "{len}");
        }
    }
}
