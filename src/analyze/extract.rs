//! Puts a flow's payloads back in order, and writes out the TDM stream.

use std::collections::BTreeMap;
use std::fs::File;
use std::io::{BufWriter, Write};
use std::path::Path;

use anyhow::{Context, Result, bail};
use plesio_dataplane::Payload;

use super::audio::{Audio, Channel};
use super::cells::Structures;
use super::create_output;
use super::flow::Flow;
use super::guess::CELL_LEN;
use super::sequence::WINDOW;
use crate::UsageError;

/// Bytes of filler allowed beyond those of the packets, so that a small file can't fill a disk.
const MAX_FILLER: usize = 256 << 20;
/// The bytes that hold one frame of an octet-aligned T1 (RFC 4553, section 5.2).
const T1_SUBFRAME: usize = 25;

pub(crate) struct Extractor {
    payload: Payload,
    /// A payload of all ones, written in place of a missing one.
    filler: Vec<u8>,
    filler_left: usize,
    has_shortened: bool,
    /// Payloads by index, held for reordering. `None` for a packet without valid data.
    waiting: BTreeMap<i64, Option<Vec<u8>>>,
    next: Option<i64>,
    /// Bits of an octet-aligned T1 that don't yet fill a byte.
    spare_bits: u16,
    spare_count: u32,
    structures: Option<Structures>,
    raw: Option<BufWriter<File>>,
    audio: Option<Audio>,
}

impl Extractor {
    pub(crate) fn create(
        flow: &Flow,
        raw: Option<&Path>,
        wav: Option<(&Path, Channel)>,
    ) -> Result<Extractor> {
        let (payload, len) = match flow.service.as_ref().map(|service| service.payload().clone()) {
            Some(payload @ (Payload::Satop { bytes, .. } | Payload::Cesopsn { bytes, .. })) => {
                (payload, bytes)
            }
            Some(
                payload @ (Payload::Aal1Unstructured { cells, .. }
                | Payload::Aal1Structured { cells, .. }),
            ) => (payload, cells * CELL_LEN),
            _ => bail!(UsageError("only SAToP, CESoPSN and AAL1 can be extracted".to_owned())),
        };
        Ok(Extractor {
            audio: wav.map(|(path, channel)| Audio::create(path, &payload, channel)).transpose()?,
            raw: raw.map(create_output).transpose()?,
            structures: match payload {
                Payload::Aal1Structured { timeslots, cas, .. } => {
                    Some(Structures::new(timeslots.len(), cas))
                }
                _ => None,
            },
            payload,
            filler: vec![0xFF; len],
            filler_left: MAX_FILLER,
            has_shortened: false,
            waiting: BTreeMap::new(),
            next: None,
            spare_bits: 0,
            spare_count: 0,
        })
    }

    pub(super) fn take(&mut self, index: i64, payload: Option<&[u8]>) -> Result<()> {
        let data = payload.and_then(|payload| payload.get(..self.filler.len()));
        self.waiting.insert(index, data.map(<[u8]>::to_vec));
        self.release(WINDOW as usize)
    }

    /// Writes the oldest payloads, and filler for the gaps between them, until `kept` are left.
    fn release(&mut self, kept: usize) -> Result<()> {
        while self.waiting.len() > kept
            && let Some((index, data)) = self.waiting.pop_first()
        {
            let gap = (index - self.next.unwrap_or(index)).max(0) as usize;
            self.next = Some(index + 1);
            let filled = gap.min(self.filler_left / self.filler.len());
            self.has_shortened |= filled < gap;
            self.filler_left = self.filler_left - filled * self.filler.len() + self.filler.len();
            for _ in 0..filled {
                self.write(None)?;
            }
            self.write(data)?;
        }
        Ok(())
    }

    fn write(&mut self, data: Option<Vec<u8>>) -> Result<()> {
        let mut is_valid = data.is_some();
        let data = data.unwrap_or_else(|| self.filler.clone());
        let bytes = match self.payload {
            _ if let Some(structures) = &mut self.structures => {
                let frames = structures.take(&data, is_valid);
                is_valid &= structures.is_aligned;
                frames
            }
            Payload::Aal1Unstructured { .. } => {
                data.chunks(CELL_LEN).flat_map(|cell| &cell[1..]).copied().collect()
            }
            Payload::Satop { octet_aligned: true, .. } => self.without_padding(&data),
            _ => data,
        };
        if let Some(raw) = &mut self.raw {
            raw.write_all(&bytes).context("can't write the stream")?;
        }
        if let Some(audio) = &mut self.audio {
            audio.write(&bytes, is_valid)?;
        }
        Ok(())
    }

    /// The last byte of each subframe has one bit of the line, and seven of padding.
    fn without_padding(&mut self, data: &[u8]) -> Vec<u8> {
        let mut packed = Vec::with_capacity(data.len());
        for (at, byte) in data.iter().enumerate() {
            let width = if (at + 1).is_multiple_of(T1_SUBFRAME) { 1 } else { 8 };
            self.spare_bits = self.spare_bits << width | u16::from(*byte) >> (8 - width);
            self.spare_count += width;
            if self.spare_count >= 8 {
                self.spare_count -= 8;
                packed.push((self.spare_bits >> self.spare_count) as u8);
            }
        }
        packed
    }

    /// Returns warnings.
    pub(super) fn finish(mut self) -> Result<Vec<String>> {
        self.release(0)?;
        if let Some(raw) = &mut self.raw {
            raw.flush().context("can't write the stream")?;
        }
        let mut warnings = Vec::new();
        if self.has_shortened {
            warnings.push("the longest gaps are shortened in what was extracted".to_owned());
        }
        if let Some(audio) = self.audio {
            if !audio.has_found_frames {
                warnings.push("no frames were found, so the audio is silent".to_owned());
            }
            audio.finish()?;
        }
        Ok(warnings)
    }
}
