//! Reads pcap and pcapng, gzipped or not, in bounded memory.

use std::io::{BufRead, BufReader, Read};

use flate2::bufread::MultiGzDecoder;
use pcap_parser::traits::PcapReaderIterator;
use pcap_parser::{Block, PcapBlockOwned, PcapError};
use plesio_dataplane::Time;

use super::link::Network;
use crate::Error;

/// The longest block.
const BUFFER_LEN: usize = 4 << 20;
const MAX_INTERFACES: usize = 65_536;

/// One packet of a capture.
#[derive(Clone, Debug, Default)]
#[non_exhaustive]
pub struct Captured {
    /// When it was captured, counting from 1970.
    pub time: Time,
    /// The pcap LINKTYPE number, which says what header `frame` starts with.
    pub link_type: i32,
    /// As many of its bytes as were captured.
    pub frame: Vec<u8>,
    /// Whether the capture has only the start of it.
    pub is_cut: bool,
    /// Its length on the link.
    pub original_len: usize,
}

impl Captured {
    /// The packet inside the frame.
    pub fn network(&self) -> Network<'_> {
        Network::find(self.link_type, &self.frame)
    }
}

/// How the capture describes the packets of one interface.
#[derive(Clone, Copy)]
struct Interface {
    link_type: i32,
    ticks_per_second: u64,
    offset_seconds: i64,
}

/// Yields a capture's packets in the file's order.
pub struct Reader {
    blocks: Box<dyn PcapReaderIterator + Send>,
    interfaces: Vec<Interface>,
    packet: Captured,
    count: u64,
}

/// Fills the whole buffer at each read, for the parser would take a short read for a short file.
struct FullReads<R> {
    source: R,
    reads: u64,
}

impl<R: Read> Read for FullReads<R> {
    fn read(&mut self, buffer: &mut [u8]) -> std::io::Result<usize> {
        let mut filled = 0;
        self.reads += 1;
        loop {
            match self.source.read(&mut buffer[filled..]) {
                Ok(0) => return Ok(filled),
                Ok(len) => filled += len,
                // What came before a damaged part of a gzip stream is still good. The parser
                // reads twice to open a file, and an error then would lose it all.
                Err(_) if filled > 0 || self.reads == 2 => return Ok(filled),
                Err(error) => return Err(error),
            }
        }
    }
}

impl Reader {
    /// Recognises the format by its first bytes, and fails if it is neither pcap nor pcapng.
    pub fn new(source: impl Read + Send + 'static) -> Result<Reader, Error> {
        let mut source = BufReader::new(source);
        let is_gzip = source
            .fill_buf()
            .map_err(|cause| Error::io("read it", cause))?
            .starts_with(&[0x1F, 0x8B]);
        let source: Box<dyn Read + Send> =
            if is_gzip { Box::new(MultiGzDecoder::new(source)) } else { Box::new(source) };
        let blocks = pcap_parser::create_reader(BUFFER_LEN, FullReads { source, reads: 0 })
            .map_err(|_| Error::new("it is not a pcap or pcapng file"))?;
        Ok(Reader { blocks, interfaces: Vec::new(), packet: Captured::default(), count: 0 })
    }

    /// Returns None at the end of the file. After an error, no more of it can be read.
    pub fn next_packet(&mut self) -> Result<Option<&Captured>, Error> {
        let broken = |count: u64, how: &str| {
            Error::new(format!("the capture is {how} after packet {count}"))
        };
        let mut has_refilled = false;
        loop {
            let is_drained = self.blocks.data().is_empty();
            let (len, has_packet) = match self.blocks.next() {
                Ok((len, block)) => (
                    len,
                    read_block(&block, &mut self.interfaces, &mut self.packet)
                        .ok_or_else(|| broken(self.count, "damaged"))?,
                ),
                Err(PcapError::Eof) => return Ok(None),
                Err(PcapError::Incomplete(_)) if !has_refilled => {
                    has_refilled = true;
                    self.blocks
                        .refill()
                        .map_err(|_| broken(self.count, "cut short or unreadable"))?;
                    continue;
                }
                Err(PcapError::Incomplete(_)) if is_drained => return Ok(None),
                Err(PcapError::Incomplete(_) | PcapError::UnexpectedEof) => {
                    return Err(broken(self.count, "cut short"));
                }
                Err(_) => return Err(broken(self.count, "damaged")),
            };
            self.blocks.consume(len);
            has_refilled = false;
            if has_packet {
                self.count += 1;
                return Ok(Some(&self.packet));
            }
        }
    }
}

/// Returns whether it has filled `packet`, or `None` for a packet of an unknown interface.
fn read_block(
    block: &PcapBlockOwned<'_>,
    interfaces: &mut Vec<Interface>,
    packet: &mut Captured,
) -> Option<bool> {
    let (interface, ticks, data, captured_len, original_len) = match block {
        PcapBlockOwned::LegacyHeader(header) => {
            let ticks_per_second =
                if header.is_nanosecond_precision() { 1_000_000_000 } else { 1_000_000 };
            interfaces.push(Interface {
                link_type: header.network.0 & 0xFFFF,
                ticks_per_second,
                offset_seconds: 0,
            });
            return Some(false);
        }
        PcapBlockOwned::NG(Block::SectionHeader(_)) => {
            interfaces.clear();
            return Some(false);
        }
        PcapBlockOwned::NG(Block::InterfaceDescription(interface))
            if interfaces.len() < MAX_INTERFACES =>
        {
            let base = if interface.if_tsresol < 0x80 { 10u64 } else { 2 };
            let exponent = interface.if_tsresol & 0x7F;
            let ticks_per_second = base.checked_pow(exponent.into())?;
            interfaces.push(Interface {
                link_type: interface.linktype.0,
                ticks_per_second,
                offset_seconds: interface.if_tsoffset,
            });
            return Some(false);
        }
        PcapBlockOwned::Legacy(block) => {
            let interface = *interfaces.first()?;
            (
                interface,
                Some(
                    u64::from(block.ts_sec) * interface.ticks_per_second + u64::from(block.ts_usec),
                ),
                block.data,
                block.caplen,
                block.origlen,
            )
        }
        PcapBlockOwned::NG(Block::EnhancedPacket(block)) => {
            let ticks = u64::from(block.ts_high) << 32 | u64::from(block.ts_low);
            (
                *interfaces.get(block.if_id as usize)?,
                Some(ticks),
                block.data,
                block.caplen,
                block.origlen,
            )
        }
        PcapBlockOwned::NG(Block::SimplePacket(block)) => {
            (*interfaces.first()?, None, block.data, block.origlen, block.origlen)
        }
        PcapBlockOwned::NG(_) => return Some(false),
    };
    if let Some(ticks) = ticks {
        let nanos = i128::from(ticks) * 1_000_000_000 / i128::from(interface.ticks_per_second)
            + i128::from(interface.offset_seconds) * 1_000_000_000;
        packet.time = Time::from_nanos(nanos.clamp(0, (i64::MAX / 2).into()) as u64);
    }
    packet.original_len = original_len as usize;
    packet.frame.clear();
    packet.frame.extend(&data[..data.len().min(captured_len as usize)]);
    packet.link_type = interface.link_type;
    packet.is_cut = packet.frame.len() < original_len as usize;
    Some(true)
}

#[cfg(test)]
mod tests {
    use std::io::{Cursor, Write};

    use proptest::prelude::*;

    use super::*;
    use crate::capture::Writer;

    fn read_all(bytes: Vec<u8>) -> (Vec<Vec<u8>>, bool) {
        let Ok(mut reader) = Reader::new(Cursor::new(bytes)) else { return (Vec::new(), false) };
        let mut frames = Vec::new();
        loop {
            match reader.next_packet() {
                Ok(Some(packet)) => frames.push(packet.frame.clone()),
                outcome => return (frames, outcome.is_ok()),
            }
        }
    }

    proptest! {
        #[test]
        fn a_cut_file_gives_its_whole_packets_and_says_so(
            frames in prop::collection::vec(prop::collection::vec(any::<u8>(), 20..90), 1..9), cut in 1..20usize,
        ) {
            let mut writer = Writer::new(Vec::new()).unwrap();
            for frame in &frames {
                writer.write(Time::ZERO, frame).unwrap();
            }
            let bytes = writer.finish().unwrap();
            let mut gzip = flate2::write::GzEncoder::new(Vec::new(), flate2::Compression::fast());
            gzip.write_all(&bytes).unwrap();
            prop_assert_eq!(read_all(gzip.finish().unwrap()), (frames.clone(), true));
            prop_assert_eq!(read_all(bytes[..bytes.len() - cut].to_vec()), (frames[..frames.len() - 1].to_vec(), false));
        }
    }
}
