//! Capture files, through all of `plesio analyze`.

#![no_main]

libfuzzer_sys::fuzz_target!(|capture: &[u8]| plesio::fuzzing::analyze(capture));
