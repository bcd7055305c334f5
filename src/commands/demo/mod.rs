//! `plesio demo`: two daemons, LDP between them, and a circuit checked bit by bit.

mod args;
mod trial;
mod witness;

use std::time::Duration;

use anyhow::{Result, bail};
pub(super) use args::Args;
use plesio_dataplane::Percentiles;
use plesio_nic::scheduling;
use serde_json::json;
use trial::{Outcome, Trial};
use witness::Witness;

use super::Output;
use crate::host::{AUTO_PRIORITY, pauses};
use crate::lab::{self, DEEPEST_BUFFER, Lab, Transport};
use crate::report::render::cell_of;
use crate::text;

const MOST_TRIALS: u32 = 5;

fn open_lab(args: &Args, output: Output) -> Result<Lab> {
    let interruption = lab::interruption()?;
    let lab = match (
        args.uplink,
        Lab::new(args.uplink.unwrap_or(Transport::AfXdp), interruption.clone()),
    ) {
        (None, Err(error)) => {
            output.remark(format_args!("Using UDP in place of kernel bypass: {error}."));
            Lab::new(Transport::Udp, interruption)?
        }
        (_, lab) => lab?,
    };
    output.remark(match lab.transport() {
        Transport::Udp => "Two daemons, over MPLS in UDP on loopback.",
        Transport::AfXdp => "Two daemons in network namespaces, over veth and AF_XDP.",
        Transport::Memif => "Two daemons in network namespaces, over DPDK's memif.",
        Transport::AfPacket => "Two daemons in network namespaces, over veth and AF_PACKET.",
    });
    Ok(lab)
}

fn first_buffer(args: &Args, output: Output) -> Result<Duration> {
    if let Some(buffer) = args.jitter_buffer {
        return Ok(buffer);
    }
    let (buffer, longest_pause) = lab::choose_buffer()?;
    output.remark(format_args!(
        "This host's longest pause in a second was {}.",
        text::duration(longest_pause)
    ));
    Ok(buffer)
}

fn report(outcome: &Outcome, lab: &Lab, trials: u32, output: Output) {
    let Outcome { pseudowire, directions } = outcome;
    let measured = directions.iter().filter_map(|direction| Some(direction.latency??.p50_us));
    // A recording has no marks to time, so its delay is the computed one.
    let delay_us = measured.reduce(f64::max).unwrap_or(pseudowire.delay_us as f64);
    let report = json!({
        "uplink": lab.transport().name(),
        "service": pseudowire.service,
        "pw_type": pseudowire.pw_type,
        "payload_bytes": pseudowire.payload_bytes,
        "jitter_buffer_us": pseudowire.jitter_buffer_us,
        "delay_us": delay_us,
        "trials": trials,
        "bits": outcome.bits(),
        "errors": outcome.errors(),
        "directions": directions,
    });
    output.report(&report, |_| {
        let header = ["", "BITS", "BIT ERRORS", "LATENCY µs: p50", "p99", "p99.9", "max"];
        let rows = directions.iter().map(|it| {
            let latency = |read: fn(Percentiles) -> f64| cell_of(&it.latency.flatten().map(read));
            vec![
                it.direction.to_owned(),
                it.bits.to_string(),
                it.errors.to_string(),
                latency(|it| it.p50_us),
                latency(|it| it.p99_us),
                latency(|it| it.p999_us),
                latency(|it| it.max_us),
            ]
        });
        format!(
            "\n{}\n\nThe one-way delay is {:.2} ms.",
            text::table(&header, rows),
            delay_us / 1e3
        )
    });
}

pub(super) fn run(args: &Args, output: Output) -> Result<()> {
    let mut lab = open_lab(args, output)?;
    let priority = scheduling::permitted_priority(AUTO_PRIORITY);
    if priority.is_none() {
        output.remark(
            "Real-time priority is not permitted, so other programs can hold the daemons up.",
        );
    }
    let mut buffer = first_buffer(args, output)?;
    let mut trials = 1;
    loop {
        let witness = Witness::start(buffer, priority)?;
        let mut trial = Trial { args, lab: &mut lab, buffer, witness, output };
        let outcome = match args.input.as_ref().zip(args.out.as_ref()) {
            Some((input, out)) => trial.carry_recording(input, out)?,
            None => trial.carry_pattern()?,
        };
        let errors = outcome.errors();
        let culprit = trial.witness.culprit().filter(|_| errors > 0);
        let may_retry =
            args.jitter_buffer.is_none() && trials < MOST_TRIALS && buffer < DEEPEST_BUFFER;
        let Some(pause) = culprit.filter(|_| may_retry) else {
            report(&outcome, &lab, trials, output);
            match culprit.map(text::duration) {
                Some(pause) => bail!(
                    "{errors} bit errors: the host paused for {pause}, too long for this --jitter-buffer"
                ),
                None if errors > 0 => {
                    bail!("{errors} bit errors, which no pause of the host explains")
                }
                None => return Ok(()),
            }
        };
        output.remark(format_args!(
            "The host paused for {}, which cost {errors} bit errors. Trying a deeper buffer.",
            text::duration(pause)
        ));
        lab.stop();
        buffer = pauses::trusted_buffer(pause).max(2 * buffer).min(DEEPEST_BUFFER);
        trials += 1;
    }
}
