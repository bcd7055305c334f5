//! TDMoE frames, from the subaddress on: a millisecond of one span, or of up to four.

use plesio_dataplane::{BLOCK_FRAMES, PerTimeslot};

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

/// Channels count from 1, like timeslots.
#[derive(Clone, Debug, PartialEq)]
pub struct Chunk {
    pub counter: u16,
    pub channels: usize,
    pub is_yellow: bool,
    pub signalling: Option<PerTimeslot>,
    pub frames: [PerTimeslot; BLOCK_FRAMES],
}

/// Where the channel's ABCD bits lie: the byte, and the shift within it.
fn nibble(channel: usize) -> (usize, usize) {
    (((channel - 1) / 2) ^ 1, (channel - 1) % 2 * 4)
}

fn signalling_len(channels: usize) -> usize {
    channels.div_ceil(4) * 2
}

impl Chunk {
    /// The span with this subaddress; or, in a multi-span frame, at this place.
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
        let &[8, flags, counter_0, counter_1, 0, channels @ 1..32] =
            body.get(HEADER_LEN * place..)?.first_chunk().filter(|_| is_ours)?
        else {
            return None;
        };
        let channels = usize::from(channels);
        let has_signalling = flags & HAS_SIGNALLING != 0;
        let (signalling_at, samples_at) = match is_multi_span {
            false => {
                (HEADER_LEN, HEADER_LEN + if has_signalling { signalling_len(channels) } else { 0 })
            }
            true => {
                let skipped = if flags & SKIPS_FIRST != 0 { BLOCK_FRAMES } else { 0 };
                (
                    HEADER_LEN * spans + SIGNALLING_ROOM * place,
                    (HEADER_LEN + SIGNALLING_ROOM) * spans + SAMPLE_ROOM * place + skipped,
                )
            }
        };
        let samples = body.get(samples_at..samples_at + channels * BLOCK_FRAMES)?;
        let mut frames = [[0xFF; 32]; BLOCK_FRAMES];
        let mut abcd = [0; 32];
        for (samples, channel) in samples.chunks_exact(BLOCK_FRAMES).zip(1..) {
            frames.iter_mut().zip(samples).for_each(|(frame, sample)| frame[channel] = *sample);
            abcd[channel] = body[signalling_at + nibble(channel).0] >> nibble(channel).1 & 0xF;
        }
        Some(Chunk {
            counter: u16::from_be_bytes([counter_0, counter_1]),
            channels,
            is_yellow: flags & YELLOW != 0,
            signalling: has_signalling.then_some(abcd),
            frames,
        })
    }

    /// The header, the ABCD bits and the samples.
    fn parts(&self, flags: u8) -> [Vec<u8>; 3] {
        let flags =
            flags | u8::from(self.is_yellow) | self.signalling.map_or(0, |_| HAS_SIGNALLING);
        let mut nibbles = vec![0; self.signalling.map_or(0, |_| signalling_len(self.channels))];
        for (abcd, channel) in
            self.signalling.iter().flat_map(|abcd| &abcd[1..=self.channels]).zip(1..)
        {
            nibbles[nibble(channel).0] |= (abcd & 0xF) << nibble(channel).1;
        }
        let samples = (1..=self.channels)
            .flat_map(|channel| self.frames.map(|frame| frame[channel]))
            .collect();
        [
            [[BLOCK_FRAMES as u8, flags], self.counter.to_be_bytes(), [0, self.channels as u8]]
                .concat(),
            nibbles,
            samples,
        ]
    }

    pub fn emit(&self, subaddress: u16) -> Vec<u8> {
        [subaddress.to_be_bytes().to_vec(), self.parts(0).concat()].concat()
    }

    /// `skips_first` answers a device that leaves the first channel unused in the same way.
    pub fn emit_all(chunks: &[Chunk], skips_first: bool) -> Vec<u8> {
        let mut parts: Vec<_> = chunks
            .iter()
            .map(|chunk| chunk.parts(if skips_first { SKIPS_FIRST } else { 0 }))
            .collect();
        for [_, nibbles, samples] in &mut parts {
            samples
                .splice(..0, std::iter::repeat_n(0xFF, if skips_first { BLOCK_FRAMES } else { 0 }));
            nibbles.resize(SIGNALLING_ROOM, 0);
            samples.resize(SAMPLE_ROOM, 0xFF);
        }
        let body =
            (0..3).flat_map(|part| parts.iter().flat_map(move |parts| parts[part].iter().copied()));
        (MULTI_SPAN | chunks.len() as u16).to_be_bytes().into_iter().chain(body).collect()
    }

    /// Of a multi-span frame.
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
