//! What every service checks of a payload.

/// The packet breaks its service's rules.
pub(crate) struct Malformed;

/// The payload without padding, if it has the expected length.
#[inline(always)]
pub(super) fn sized(payload: &[u8], len: usize, may_be_padded: bool) -> Result<&[u8], Malformed> {
    payload.get(..len).filter(|_| payload.len() == len || may_be_padded).ok_or(Malformed)
}
