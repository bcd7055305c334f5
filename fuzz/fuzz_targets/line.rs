//! What a customer can send: TDMoE frames, osmo-e1d's messages, and bits for each deframer.

#![no_main]

use plesio_dataplane::Framing::*;
use plesio_dataplane::LineType::*;
use plesio_dataplane::{Block, Deframer, LineFormat};
use plesio_nic::line::e1d;
use plesio_nic::line::tdmoe::Chunk;

libfuzzer_sys::fuzz_target!(|input: (u8, bool, &[u8])| {
    let (choice, flag, bytes) = input;
    Chunk::parse(bytes, u16::from(choice % 4), flag);
    e1d::parse_for_fuzzing(bytes);
    let formats = [(E1, G704), (E1, Crc4), (T1, Sf), (T1, Esf), (J1, Esf)];
    let (line_type, framing) = formats[usize::from(choice) % formats.len()];
    let mut deframer = Deframer::new(LineFormat::new(line_type, framing, flag).unwrap());
    // Repeating it lets a short input gain alignment.
    for piece in bytes.repeat(40).chunks(usize::from(choice % 190) + 1) {
        deframer.input(piece.len()).copy_from_slice(piece);
        while deframer.next_block(&mut Block::default()) {}
    }
});
