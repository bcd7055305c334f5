//! Configs and delay traces.

#![no_main]

libfuzzer_sys::fuzz_target!(|text: &str| plesio::fuzzing::parse_text(text));
