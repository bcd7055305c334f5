//! Explains anyone's capture, in two passes. The first finds the signalling and each flow's
//! service and rate; the second measures delays against that rate, and extracts.

mod audio;
mod bindings;
mod cells;
pub(crate) mod extract;
mod flow;
mod guess;
mod packet;
pub(crate) mod render;
mod sequence;
mod signalling;
mod tcp;
mod timing;

use std::fs::File;
use std::io::{BufWriter, Seek};
use std::path::Path;

use anyhow::{Context, Result};
use indexmap::IndexMap;
use indicatif::ProgressBar;
use plesio_dataplane::split_stack;
use plesio_nic::capture::{Captured, Network, Reader};
use serde_json::{Value, json};

pub(crate) use audio::{Channel, Law};
use extract::Extractor;
pub(crate) use flow::Flow;
use flow::Survey;
use packet::{FlowKey, TdmPacket};
use signalling::Signalling;

const MAX_FLOWS: usize = 16_384;
const MAX_WARNINGS: usize = 100;

#[derive(Default)]
struct Warnings {
    /// By the warning's text.
    kinds: IndexMap<String, Occurrences>,
    /// The number of the packet that is being read, from 1.
    packet: u64,
}

struct Occurrences {
    count: u64,
    first_packet: u64,
}

impl Warnings {
    fn add(&mut self, text: impl Into<String>) {
        let text = text.into();
        let has_room = self.kinds.len() < MAX_WARNINGS || self.kinds.contains_key(&text);
        let text = if has_room { text } else { "there is other trouble too".to_owned() };
        let none_yet = Occurrences { count: 0, first_packet: self.packet };
        self.kinds.entry(text).or_insert(none_yet).count += 1;
    }

    fn sentences(&self) -> impl Iterator<Item = String> {
        self.kinds.iter().map(|(text, Occurrences { count, first_packet })| match count {
            1 => format!("{text} (at packet {first_packet})"),
            _ => format!("{text} ({count} times, from packet {first_packet})"),
        })
    }
}

fn create_output(path: &Path) -> Result<BufWriter<File>> {
    let file = File::create(path).with_context(|| format!("can't write {}", path.display()))?;
    Ok(BufWriter::new(file))
}

/// Visits up to `limit` packets, each with its time in seconds since the first. If the file is
/// damaged, it stops there and returns the reason.
fn read(
    mut file: &File,
    progress: &ProgressBar,
    limit: u64,
    mut visit: impl FnMut(f64, &Captured) -> Result<()>,
) -> Result<Option<String>> {
    file.rewind()?;
    let mut reader = Reader::new(progress.wrap_read(file.try_clone()?))?;
    let mut start = None;
    for _ in 0..limit {
        match reader.next_packet() {
            Ok(Some(captured)) => {
                let nanos = captured.time.as_nanos() as i64;
                let first = *start.get_or_insert(nanos);
                visit((nanos - first) as f64 / 1e9, captured)?;
            }
            Ok(None) => break,
            Err(error) => return Ok(Some(error.to_string())),
        }
    }
    Ok(None)
}

pub(crate) struct Analysis {
    packets: u64,
    seconds: f64,
    signalling: Signalling,
    flows: IndexMap<FlowKey, Flow>,
    other_flows: usize,
    pub warnings: Vec<String>,
}

impl Analysis {
    /// The first pass.
    pub(crate) fn survey(file: &File, progress: &ProgressBar) -> Result<Analysis> {
        let mut signalling = Signalling::default();
        let mut warnings = Warnings::default();
        let mut surveys = IndexMap::<FlowKey, Survey>::new();
        let mut seconds = 0f64;
        let damage = read(file, progress, u64::MAX, |time, captured| {
            warnings.packet += 1;
            seconds = seconds.max(time);
            let network = captured.network();
            if captured.is_cut && network != Network::Other {
                warnings.add("only the start of a packet was captured");
            }
            match network {
                Network::Ipv4(ip) => signalling.take(time, ip, &mut warnings),
                Network::Mpls(mpls) => match (TdmPacket::find(captured, mpls), split_stack(mpls)) {
                    (Some((key, packet)), _) => {
                        if surveys.len() < MAX_FLOWS || surveys.contains_key(&key) {
                            surveys.entry(key).or_default().take(time, &packet);
                        } else {
                            warnings.add(format!("flows after the first {MAX_FLOWS} are left out"));
                        }
                    }
                    // An IPv4 header under the labels: signalling may travel in an LSP.
                    (_, Some((_, ip @ [0x45..=0x4F, ..]))) => {
                        signalling.take(time, ip, &mut warnings)
                    }
                    (_, Some(_)) => {}
                    (_, None) => warnings.add("a label stack is cut short or too deep"),
                },
                Network::UnknownLink => {
                    warnings.add(format!("link type {} is not supported", captured.link_type));
                }
                _ => {}
            }
            Ok(())
        })?;
        signalling.finish(&mut warnings);
        let surveyed = surveys.len();
        let signalled = signalling.bindings.by_label();
        let flows: IndexMap<FlowKey, Flow> = surveys
            .into_iter()
            .filter_map(|(key, survey)| {
                let bindings = signalled.get(&key.label).map_or(&[][..], Vec::as_slice);
                Some((key, Flow::new(key, survey, bindings)?))
            })
            .collect();
        Ok(Analysis {
            packets: warnings.packet,
            seconds,
            signalling,
            other_flows: surveyed - flows.len(),
            flows,
            warnings: damage.into_iter().chain(warnings.sentences()).collect(),
        })
    }

    pub(crate) fn flows(&self) -> impl ExactSizeIterator<Item = &Flow> {
        self.flows.values()
    }

    /// The second pass. The extractor comes with the index of its flow.
    pub(crate) fn measure(
        &mut self,
        file: &File,
        progress: &ProgressBar,
        mut extraction: Option<(usize, Extractor)>,
    ) -> Result<()> {
        // The capture may still be growing, so read only the packets that the first pass saw.
        let limit = if self.flows.is_empty() { 0 } else { self.packets };
        read(file, progress, limit, |time, captured| {
            if let Network::Mpls(mpls) = captured.network()
                && let Some((key, packet)) = TdmPacket::find(captured, mpls)
                && let Some((number, _, flow)) = self.flows.get_full_mut(&key)
                && let Some(index) = flow.measure(time, &packet)
                && let Some((_, extractor)) =
                    extraction.as_mut().filter(|(chosen, _)| *chosen == number)
            {
                extractor.take(index, flow.payload(&packet))?;
            }
            Ok(())
        })?;
        if let Some((_, extractor)) = extraction {
            self.warnings.extend(extractor.finish()?);
        }
        Ok(())
    }

    pub(crate) fn report(&self) -> Value {
        json!({
            "packets": self.packets,
            "duration_s": self.seconds,
            "messages": self.signalling.counts(),
            "log": self.signalling.log,
            "bindings": self.signalling.bindings.report(),
            "mismatches": self.signalling.bindings.mismatches(),
            "flows": Value::from_iter(self.flows().map(Flow::report)),
            "other_flows": self.other_flows,
            "warnings": self.warnings,
        })
    }
}
