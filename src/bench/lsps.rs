//! How fast GMPLS fills an STM-256 with VC-12s, in the state machines alone.

use std::collections::BTreeMap;
use std::net::Ipv4Addr;
use std::time::Instant;

use anyhow::{Result, ensure};
use plesio_control::gmpls::{Intent, LinkConfig, LspState, Output, Protocol, Signaller};
use plesio_dataplane::Time;

use super::{Finding, Spread};

const LSPS: u16 = 256 * 63;

/// Two nodes exchange encoded RSVP messages until every LSP is up at both.
fn fill() -> Result<f64> {
    let addresses = [1, 2].map(|host| Ipv4Addr::new(192, 0, 2, host));
    let now = Time::ZERO;
    let link_type = "stm-256".parse().map_err(anyhow::Error::msg)?;
    let signal = "VC-12".parse().map_err(anyhow::Error::msg)?;
    let start = Instant::now();
    let mut nodes = addresses.map(|address| Signaller::new(address, 1));
    for (node, neighbor) in nodes.iter_mut().zip(addresses.into_iter().rev()) {
        node.set_links(
            &BTreeMap::from([("trunk".to_owned(), LinkConfig::new(link_type, neighbor, 1))]),
            now,
        );
    }
    for id in 1..=LSPS {
        nodes[0].set_lsp(
            &id.to_string(),
            Intent::new(id, Protocol::RsvpTe, addresses[1], signal),
            now,
        );
    }
    while let Some((from, output)) =
        (0..2).find_map(|side| Some((side, nodes[side].poll_output()?)))
    {
        if let Output::Rsvp { bytes, .. } = output {
            nodes[1 - from].handle_rsvp(addresses[from], &bytes, now);
        }
    }
    let seconds = start.elapsed().as_secs_f64();
    for node in &nodes {
        let up = node.lsps().iter().filter(|lsp| lsp.state == LspState::Up).count();
        ensure!(up == usize::from(LSPS), "only {up} of {LSPS} LSPs are up");
    }
    Ok(seconds)
}

pub(super) fn run() -> Result<Finding> {
    let ours = Spread::of((0..5).map(|_| fill()).collect::<Result<_>>()?);
    let target = Some(("< 1".to_owned(), ours.median < 1.0));
    Ok(Finding { ours, ..Finding::single(format!("gmpls/vc12-{LSPS}"), 0.0, "s", target) })
}
