//! The way in for the fuzzers, to the parsers that only the command uses.

use std::io::Write;
use std::path::Path;

use indicatif::ProgressBar;

use crate::analyze::Analysis;
use crate::config::Config;
use crate::sim::trace;

/// Reads a text as a config, and as a delay trace.
pub fn parse_text(text: &str) {
    // A password-file would have the fuzzer read this host's files.
    if !text.contains("-file") && !text.contains('\\') {
        let _ = Config::parse(text, Path::new("pe.toml"));
    }
    let _ = trace::parse(text);
}

/// Takes a capture file through all of `plesio analyze`.
pub fn analyze(capture: &[u8]) {
    let mut file = tempfile::tempfile().expect("there is a folder for temporary files");
    file.write_all(capture).expect("it has room");
    if let Ok(mut analysis) = Analysis::survey(&file, &ProgressBar::hidden()) {
        let _ = analysis.measure(&file, &ProgressBar::hidden(), None);
        analysis.report();
    }
}
