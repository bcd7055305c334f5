//! One timeslot of a TDM stream, as a WAV file.

use std::fs::File;
use std::io::BufWriter;
use std::path::Path;

use anyhow::{Result, bail, ensure};
use hound::{SampleFormat, WavSpec, WavWriter};
use plesio_dataplane::{Block, Deframer, Framing, LineFormat, LineType, Payload};

use super::create_output;
use crate::UsageError;

/// A WAV file gives its length in bytes as a 32-bit number, and a sample takes two bytes.
const MAX_SAMPLES: u32 = (1 << 31) - 64;

#[derive(Clone, Copy, clap::ValueEnum)]
pub(crate) enum Law {
    A,
    Mu,
}

impl Law {
    /// Decodes a G.711 code to a linear sample.
    fn expand(self, code: u8) -> i16 {
        let bits = match self {
            Law::A => code ^ 0x55,
            Law::Mu => !code,
        };
        let segment = bits >> 4 & 7;
        let step = i16::from(bits & 0xF);
        let magnitude = match (self, segment) {
            (Law::A, 0) => 16 * step + 8,
            (Law::A, _) => (16 * step + 0x108) << (segment - 1),
            (Law::Mu, _) => ((8 * step + 0x84) << segment) - 0x84,
        };
        if code & 0x80 != 0 { magnitude } else { -magnitude }
    }
}

/// Which audio to take.
#[derive(Clone, Copy)]
pub(crate) struct Channel {
    pub timeslot: usize,
    pub law: Option<Law>,
    pub is_sf: bool,
}

enum Frames {
    /// A whole E1 or T1, whose frame alignment has to be found.
    Line(Box<Deframer>),
    /// A bundle of this many timeslots.
    Bundle(usize),
}

pub(super) struct Audio {
    frames: Frames,
    timeslot: usize,
    law: Law,
    wav: WavWriter<BufWriter<File>>,
    pub has_found_frames: bool,
}

impl Audio {
    pub(super) fn create(path: &Path, payload: &Payload, channel: Channel) -> Result<Audio> {
        let line = |line_type, framing| {
            let format = LineFormat::new(line_type, framing, false)?;
            anyhow::Ok(Frames::Line(Box::new(Deframer::new(format))))
        };
        let t1_framing = if channel.is_sf { Framing::Sf } else { Framing::Esf };
        let (frames, count, law) = match *payload {
            Payload::Cesopsn { timeslots, .. } | Payload::Aal1Structured { timeslots, .. } => {
                (Frames::Bundle(timeslots.len()), timeslots.len(), Law::A)
            }
            Payload::Satop { line_type: LineType::E1, .. }
            | Payload::Aal1Unstructured { line_type: LineType::E1, .. } => {
                (line(LineType::E1, Framing::G704)?, 31, Law::A)
            }
            Payload::Satop { line_type: LineType::T1, .. }
            | Payload::Aal1Unstructured { line_type: LineType::T1, .. } => {
                (line(LineType::T1, t1_framing)?, 24, Law::Mu)
            }
            _ => bail!(UsageError("--wav needs an E1, a T1 or a bundle".to_owned())),
        };
        let timeslot = channel.timeslot;
        let law = channel.law.unwrap_or(law);
        ensure!(
            (1..=count).contains(&timeslot),
            UsageError(format!("this flow has timeslots 1 to {count}"))
        );
        let spec = WavSpec {
            channels: 1,
            sample_rate: 8000,
            bits_per_sample: 16,
            sample_format: SampleFormat::Int,
        };
        let wav = WavWriter::new(create_output(path)?, spec)?;
        Ok(Audio { frames, timeslot, law, wav, has_found_frames: false })
    }

    /// A bundle's bytes come in whole frames. What is not valid becomes silence.
    pub(super) fn write(&mut self, mut bytes: &[u8], is_valid: bool) -> Result<()> {
        let mut write_sample = |code: u8, is_valid: bool| {
            ensure!(self.wav.len() < MAX_SAMPLES, "the audio is too long for a WAV file");
            self.has_found_frames |= is_valid;
            let sample = if is_valid { self.law.expand(code) } else { 0 };
            Ok(self.wav.write_sample(sample)?)
        };
        match &mut self.frames {
            Frames::Bundle(len) => {
                for frame in bytes.chunks_exact(*len) {
                    write_sample(frame[self.timeslot - 1], is_valid)?;
                }
            }
            Frames::Line(deframer) => {
                let mut block = Block::default();
                while !bytes.is_empty() {
                    let (now, later) = bytes.split_at(deframer.shortfall(1).clamp(1, bytes.len()));
                    deframer.input(now.len()).copy_from_slice(now);
                    bytes = later;
                    while deframer.next_block(&mut block) {
                        for (at, frame) in block.frames().iter().enumerate() {
                            write_sample(
                                frame[self.timeslot],
                                is_valid && block.is_aligned(at..at + 1),
                            )?;
                        }
                    }
                }
            }
        }
        Ok(())
    }

    pub(super) fn finish(self) -> Result<()> {
        Ok(self.wav.finalize()?)
    }
}
