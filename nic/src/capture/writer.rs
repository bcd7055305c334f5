//! Writes Ethernet frames as classic pcap, with times in microseconds.

use std::io::{self, Write};

use plesio_dataplane::Time;

const MAGIC: u32 = 0xA1B2_C3D4;
/// 2.4, as two little-endian halves.
const VERSION: u32 = 0x0004_0002;
const SNAPSHOT_LEN: u32 = 65_535;
const ETHERNET: u32 = 1;

/// A capture that is being written. It does no buffering of its own.
pub struct Writer<W: Write>(W);

impl<W: Write> Writer<W> {
    /// Writes the file's header.
    pub fn new(mut out: W) -> io::Result<Writer<W>> {
        out.write_all(
            [MAGIC, VERSION, 0, 0, SNAPSHOT_LEN, ETHERNET].map(u32::to_le_bytes).as_flattened(),
        )?;
        Ok(Writer(out))
    }

    /// Adds one whole Ethernet frame. `time` counts from 1970.
    pub fn write(&mut self, time: Time, frame: &[u8]) -> io::Result<()> {
        let micros = (time.as_nanos() + 500) / 1000;
        let len = frame.len() as u32;
        self.0.write_all(
            [(micros / 1_000_000) as u32, (micros % 1_000_000) as u32, len, len]
                .map(u32::to_le_bytes)
                .as_flattened(),
        )?;
        self.0.write_all(frame)
    }

    /// Flushes the output, and gives it back.
    pub fn finish(mut self) -> io::Result<W> {
        self.0.flush()?;
        Ok(self.0)
    }
}
