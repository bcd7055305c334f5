//! The parsers that no library exports.

#![expect(dead_code, unused_imports, reason = "only the parsing half of these modules is called")]

#[path = "../../src/analyze/mod.rs"]
mod analyze;
#[path = "../../src/config/mod.rs"]
mod config;
#[path = "../../nic/src/line/e1d/wire.rs"]
mod e1d;
#[path = "../../src/html.rs"]
mod html;
#[path = "../../src/text.rs"]
mod text;
#[path = "../../src/sim/trace/mod.rs"]
mod trace;

use std::io::Write;
use std::path::Path;

use indicatif::ProgressBar;

#[derive(Debug, thiserror::Error)]
#[error("{0}")]
struct UsageError(String);

pub fn parse_text(text: &str) {
    // A password-file would have the fuzzer read this host's files.
    if !text.contains("-file") && !text.contains('\\') {
        let _ = config::Config::parse(text, Path::new("pe.toml"));
    }
    let _ = trace::parse(text);
}

pub fn parse_e1d(message: &[u8]) {
    let _ = e1d::Heard::parse(message);
}

pub fn analyze(capture: &[u8]) {
    let mut file = tempfile::tempfile().unwrap();
    file.write_all(capture).unwrap();
    if let Ok(mut analysis) = analyze::Analysis::survey(&file, &ProgressBar::hidden()) {
        let _ = analysis.measure(&file, &ProgressBar::hidden(), None);
        analysis.report();
    }
}
