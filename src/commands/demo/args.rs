//! The demo's options, and the circuit that they describe.

use std::net::Ipv4Addr;
use std::path::PathBuf;
use std::time::Duration;

use clap::ValueEnum;

use crate::config::units;
use crate::lab::Transport;

#[derive(Clone, Copy, PartialEq, ValueEnum)]
enum DemoService {
    Satop,
    Cesopsn,
    CesopsnCas,
    Aal1,
    Aal1Structured,
    Aal2,
}

#[derive(clap::Args)]
pub(crate) struct Args {
    /// How long to send the test pattern
    #[arg(long, value_name = "N", default_value_t = 5, value_parser = clap::value_parser!(u32).range(1..))]
    pub(super) seconds: u32,
    /// Send this raw recording of the line, in place of the pattern
    #[arg(long = "in", value_name = "FILE", requires = "out")]
    pub(super) input: Option<PathBuf>,
    /// Where to write the recording as it came out of the far end
    #[arg(long, value_name = "FILE", requires = "input")]
    pub(super) out: Option<PathBuf>,
    /// How to carry the line
    #[arg(long, value_enum, default_value = "satop", ignore_case = true)]
    service: DemoService,
    /// The type of line
    #[arg(long, default_value = "e1", value_parser = ["e1", "t1", "j1", "e3", "t3"], ignore_case = true)]
    line: String,
    /// The driver [default: af-xdp with the privilege for it, else udp]
    #[arg(long, value_enum)]
    pub(super) uplink: Option<Transport>,
    /// The whole buffer [default: 8ms, or what this host's pauses call for]
    #[arg(long, value_name = "TIME", value_parser = units::duration)]
    pub(super) jitter_buffer: Option<Duration>,
}

impl Args {
    pub(super) fn is_structured(&self) -> bool {
        !matches!(self.service, DemoService::Satop | DemoService::Aal1)
    }

    pub(super) fn circuit(&self, driver: &str, peer: Ipv4Addr, buffer: Duration) -> String {
        let is_e1 = self.line.eq_ignore_ascii_case("e1");
        let has_cas = self.service == DemoService::CesopsnCas;
        let framing = if !self.is_structured() {
            "unframed"
        } else if is_e1 {
            "crc4"
        } else {
            "esf"
        };
        let service = match self.service {
            DemoService::Satop => "mode = 'satop'",
            DemoService::Cesopsn | DemoService::CesopsnCas => "mode = 'cesopsn'",
            // A cell in each packet would be some hundred thousand packets a second on a T3.
            DemoService::Aal1 => "mode = 'aal1'\ncells-per-packet = 20",
            DemoService::Aal1Structured => {
                "mode = 'aal1'\ntimeslots = '1-24'\ncells-per-packet = 4"
            }
            DemoService::Aal2 => "mode = 'aal2'",
        };
        let line = &self.line;
        let buffer = buffer.as_nanos();
        format!(
            "[line.demo]\ntype = '{line}'\nframing = '{framing}'\ncas = {has_cas}\n{driver}\n\
             [pseudowire.demo]\nline = 'demo'\npeer = '{peer}'\nid = 100\njitter-buffer = '{buffer}ns'\ncas = {has_cas}\n{service}\n"
        )
    }
}
