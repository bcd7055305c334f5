//! TDMoE frames, from the subaddress on: a millisecond of one span, or of up to four.
//!
//! ```text
//! single-span:  subaddress    | header       | ABCD bits, if any | samples
//! multi-span:   0x8000, count | every header | all ABCD bits     | all samples
//! ```

use plesio_dataplane::{BLOCK_FRAMES, PerTimeslot};

/// The most spans that share a frame in the multi-span format.
pub const MAX_SPANS: usize = 4;
const MULTI_SPAN: u16 = 0x8000;
const HEADER_LEN: usize = 6;
/// In a multi-span frame, each span's ABCD bits and samples have room for 32 channels.
const SIGNALLING_ROOM: usize = 16;
const SAMPLE_ROOM: usize = 256;
const YELLOW: u8 = 1;
const HAS_SIGNALLING: u8 = 2;
/// The samples start with an unused channel.
const SKIPS_FIRST: u8 = 8;

/// A millisecond of one span, which DAHDI calls a chunk. Channels count from 1, like timeslots.
#[derive(Clone, Debug, PartialEq)]
pub struct Chunk {
    /// Goes up by one with each chunk of the span, so that a loss can be seen.
    pub counter: u16,
    /// How many the span has: 31 for an E1, and 24 for a T1.
    pub channels: usize,
    /// Whether the sender signals a yellow alarm, which is RAI.
    pub is_yellow: bool,
    /// Each channel's ABCD bits, in the low half of its byte, if the frame has them.
    pub signalling: Option<PerTimeslot>,
    /// Eight TDM frames, each indexed by channel.
    pub frames: [PerTimeslot; BLOCK_FRAMES],
}

/// Where the channel's ABCD bits lie: the byte, and the shift within it.
fn nibble(channel: usize) -> (usize, usize) {
    (((channel - 1) / 2) ^ 1, (channel - 1) % 2 * 4)
}

fn signalling_len(channels: usize) -> usize {
    channels.div_ceil(4) * 2
}

/// The most bytes that a frame of this many spans has after its Ethernet header.
fn body_capacity(spans: usize) -> usize {
    size_of::<u16>() + spans * (HEADER_LEN + SIGNALLING_ROOM + SAMPLE_ROOM)
}

impl Chunk {
    /// Reads one span's chunk from a frame, which starts after the Ethernet header. In the
    /// multi-span format, `subaddress` is the span's position. It is None if the frame is
    /// malformed, or lacks that span.
    pub fn parse(frame: &[u8], subaddress: u16, is_multi_span: bool) -> Option<Chunk> {
        let (first, body) = frame.split_first_chunk()?;
        let first = u16::from_be_bytes(*first);
        let place = if is_multi_span { usize::from(subaddress) } else { 0 };
        let spans = usize::from(first & 0xFF);
        let is_ours = if is_multi_span {
            first & MULTI_SPAN != 0 && place < spans
        } else {
            first == subaddress
        };
        if !is_ours {
            return None;
        }
        let header = body.get(HEADER_LEN * place..)?.first_chunk()?;
        // The header has the samples per channel, the flags, the counter and the channel count.
        let &[8, flags, counter_0, counter_1, 0, channels @ 1..32] = header else { return None };
        let channels = usize::from(channels);
        let has_signalling = flags & HAS_SIGNALLING != 0;
        let signalling_at;
        let samples_at;
        if is_multi_span {
            let skipped = if flags & SKIPS_FIRST != 0 { BLOCK_FRAMES } else { 0 };
            signalling_at = HEADER_LEN * spans + SIGNALLING_ROOM * place;
            samples_at = (HEADER_LEN + SIGNALLING_ROOM) * spans + SAMPLE_ROOM * place + skipped;
        } else {
            signalling_at = HEADER_LEN;
            samples_at = HEADER_LEN + if has_signalling { signalling_len(channels) } else { 0 };
        }
        let samples = body.get(samples_at..samples_at + channels * BLOCK_FRAMES)?;
        let mut frames = [[0xFF; 32]; BLOCK_FRAMES];
        let mut abcd = [0; 32];
        for (samples, channel) in samples.chunks_exact(BLOCK_FRAMES).zip(1..) {
            for (frame, sample) in frames.iter_mut().zip(samples) {
                frame[channel] = *sample;
            }
            let (byte, shift) = nibble(channel);
            abcd[channel] = body[signalling_at + byte] >> shift & 0xF;
        }
        Some(Chunk {
            counter: u16::from_be_bytes([counter_0, counter_1]),
            channels,
            is_yellow: flags & YELLOW != 0,
            signalling: has_signalling.then_some(abcd),
            frames,
        })
    }

    fn header(&self, mut flags: u8) -> [u8; HEADER_LEN] {
        if self.is_yellow {
            flags |= YELLOW;
        }
        if self.signalling.is_some() {
            flags |= HAS_SIGNALLING;
        }
        let [counter_0, counter_1] = self.counter.to_be_bytes();
        [BLOCK_FRAMES as u8, flags, counter_0, counter_1, 0, self.channels as u8]
    }

    /// Adds the ABCD bits to `body`, if there are any.
    fn emit_signalling(&self, body: &mut Vec<u8>) {
        let Some(abcd) = &self.signalling else { return };
        let start = body.len();
        body.resize(start + signalling_len(self.channels), 0);
        for (bits, channel) in abcd[1..=self.channels].iter().zip(1..) {
            let (byte, shift) = nibble(channel);
            body[start + byte] |= (bits & 0xF) << shift;
        }
    }

    /// Adds the eight samples of each channel in turn to `body`.
    fn emit_samples(&self, body: &mut Vec<u8>) {
        for channel in 1..=self.channels {
            body.extend(self.frames.iter().map(|frame| frame[channel]));
        }
    }

    /// Builds a single-span frame, without its Ethernet header.
    pub fn emit(&self, subaddress: u16) -> Vec<u8> {
        let mut body = Vec::with_capacity(body_capacity(1));
        body.extend(subaddress.to_be_bytes());
        body.extend(self.header(0));
        self.emit_signalling(&mut body);
        self.emit_samples(&mut body);
        body
    }

    /// Builds a multi-span frame, without its Ethernet header. With `skips_first`, each span's
    /// samples start with an unused channel, as those of some devices do.
    pub fn emit_all(chunks: &[Chunk], skips_first: bool) -> Vec<u8> {
        let mut body = Vec::with_capacity(body_capacity(chunks.len()));
        body.extend((MULTI_SPAN | chunks.len() as u16).to_be_bytes());
        for chunk in chunks {
            body.extend(chunk.header(if skips_first { SKIPS_FIRST } else { 0 }));
        }
        for chunk in chunks {
            let end = body.len() + SIGNALLING_ROOM;
            chunk.emit_signalling(&mut body);
            body.resize(end, 0);
        }
        for chunk in chunks {
            let end = body.len() + SAMPLE_ROOM;
            if skips_first {
                body.extend([0xFF; BLOCK_FRAMES]);
            }
            chunk.emit_samples(&mut body);
            body.resize(end, 0xFF);
        }
        body
    }

    /// Whether the samples of a multi-span frame start with an unused channel.
    pub(super) fn skips_first(frame: &[u8]) -> bool {
        frame.get(3).is_some_and(|flags| flags & SKIPS_FIRST != 0)
    }
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;

    fn chunks() -> impl Strategy<Value = Chunk> {
        (any::<(u16, bool, Option<PerTimeslot>, [PerTimeslot; 8])>(), 1..32usize).prop_map(
            |((counter, is_yellow, abcd, frames), channels)| {
                let keep = |bytes: PerTimeslot, mask: u8, rest: u8| {
                    std::array::from_fn(|at| {
                        if (1..=channels).contains(&at) { bytes[at] & mask } else { rest }
                    })
                };
                Chunk {
                    counter,
                    channels,
                    is_yellow,
                    signalling: abcd.map(|abcd| keep(abcd, 0xF, 0)),
                    frames: frames.map(|frame| keep(frame, 0xFF, 0xFF)),
                }
            },
        )
    }

    proptest! {
        #[test]
        fn spans_read_back_and_cut_ones_are_refused(chunks in prop::collection::vec(chunks(), 1..=MAX_SPANS), skips_first: bool, cut in 1..300usize) {
            let single = chunks[0].emit(7);
            let multiple = Chunk::emit_all(&chunks, skips_first);
            prop_assert_eq!([7, 8].map(|subaddress| Chunk::parse(&single, subaddress, false)), [Some(chunks[0].clone()), None]);
            prop_assert_eq!(Chunk::parse(&single[..single.len().saturating_sub(cut)], 7, false), None);
            prop_assert_eq!(multiple.len(), 2 + 278 * chunks.len());
            prop_assert_eq!((0..6).filter_map(|place| Chunk::parse(&multiple, place, true)).collect::<Vec<_>>(), chunks);
        }
    }
}
