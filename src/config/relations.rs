//! The rules that span tables: nothing is used twice, and each recovered clock has a source.

use std::collections::{HashMap, HashSet};
use std::path::PathBuf;
use std::sync::Arc;

use plesio_control::ldp::MAX_NEIGHBORS;
use plesio_dataplane::{ClockMode, Timeslots};

use super::section::{Result, Section};
use super::{Config, Labelling, LineDriver, suggest};

/// The pseudowires on a line, each with its timeslots unless it takes the whole line.
type Users<'a> = Vec<(&'a str, Option<Timeslots>)>;

pub(super) fn check(
    config: &mut Config,
    lines: &[Section<'_>],
    pseudowires: &[Section<'_>],
) -> Result<()> {
    check_labels_and_ids(config, pseudowires)?;
    check_files(config, lines)?;
    check_tributaries(config, lines)?;
    let users = users_by_line(config, pseudowires)?;
    let source = |section: &Section<'_>| {
        clock_source(config, section, users.get(section.name.as_str()).map_or(&[], Vec::as_slice))
    };
    let sources: Vec<Option<String>> = lines.iter().map(source).collect::<Result<_>>()?;
    for (line, source) in config.lines.values_mut().zip(sources) {
        // A line that is changed can no longer share its settings with others.
        if line.clock_source != source {
            Arc::make_mut(line).clock_source = source;
        }
    }
    Ok(())
}

fn check_labels_and_ids(config: &Config, sections: &[Section<'_>]) -> Result<()> {
    let mut labels = HashMap::new();
    let mut ids = HashMap::new();
    let mut peers = HashSet::new();
    for ((name, pseudowire), section) in config.pseudowires.iter().zip(sections) {
        for label in pseudowire.static_in_labels() {
            if let Some(other) = labels.insert(label, name) {
                return Err(section.error(
                    "labels.in",
                    format!("label {label} belongs to pseudowire {other} already"),
                ));
            }
        }
        let Labelling::Ldp { id, .. } = &pseudowire.labelling else { continue };
        let signalling_id = id.next_odd().filter(|_| pseudowire.circuit.service.is_paired());
        for id in [id.clone()].into_iter().chain(signalling_id) {
            if let Some(other) = ids.insert((pseudowire.peer, id.clone()), name) {
                return Err(section.error(
                    "id",
                    format!("pseudowire {other} has {id} with {} already", pseudowire.peer),
                ));
            }
        }
        peers.insert(pseudowire.peer);
        if peers.len() > MAX_NEIGHBORS {
            return Err(
                section.error("peer", format!("there can be at most {MAX_NEIGHBORS} LDP peers"))
            );
        }
    }
    Ok(())
}

fn check_tributaries(config: &Config, sections: &[Section<'_>]) -> Result<()> {
    let mut users: HashMap<&String, String> = config
        .gmpls
        .links
        .iter()
        .filter_map(|(name, link)| Some((link.lsp.as_ref()?, format!("te-link {name}"))))
        .collect();
    for (line, section) in config.lines.values().zip(sections) {
        let Some(lsp) = &line.lsp else { continue };
        if let Some(other) = users.insert(lsp, format!("line {}", section.name)) {
            return Err(section.error("lsp", format!("{other} has it already")));
        }
    }
    Ok(())
}

/// A tx file is emptied when its line starts, so it can't also be any line's rx or tx.
fn check_files(config: &Config, sections: &[Section<'_>]) -> Result<()> {
    let files =
        config.lines.values().zip(sections).filter_map(|(line, section)| match &line.driver {
            LineDriver::File { rx, tx } => Some((rx, tx, section)),
            _ => None,
        });
    let real = |path: &PathBuf| path.canonicalize().unwrap_or_else(|_| path.clone());
    let mut used: HashMap<PathBuf, &str> = files
        .clone()
        .filter_map(|(rx, _, section)| Some((real(rx.as_ref()?), section.name.as_str())))
        .collect();
    for (_, tx, section) in files {
        let Some(tx) = tx.as_ref().filter(|tx| !tx.starts_with("/dev")) else { continue };
        if let Some(other) = used.insert(real(tx), &section.name) {
            return Err(section.error(
                "tx",
                format!("line {other} uses this file too, and it would be overwritten"),
            ));
        }
    }
    Ok(())
}

/// The pseudowires on each line. Fails if two of them overlap.
fn users_by_line<'a>(
    config: &'a Config,
    sections: &[Section<'_>],
) -> Result<HashMap<&'a str, Users<'a>>> {
    let mut users: HashMap<&str, Users<'_>> = HashMap::new();
    for ((name, pseudowire), section) in config.pseudowires.iter().zip(sections) {
        let bundles = pseudowire.circuit.service.bundles();
        for (trunk, line) in pseudowire.circuit.lines.iter().enumerate() {
            let ours = bundles.get(trunk).copied();
            let others = users.entry(line).or_default();
            for (other, theirs) in others.iter() {
                match ours.zip(*theirs).map(|(ours, theirs)| ours.shared_with(theirs)) {
                    None => return Err(section.error("line", format!("pseudowire {other} is on line {line} too, and one of them takes all of it"))),
                    Some(shared) if shared.is_empty() => {}
                    Some(shared) => return Err(section.error("timeslots", format!("{shared} of line {line} overlap with pseudowire {other}"))),
                }
            }
            others.push((name, ours));
        }
    }
    Ok(users)
}

fn clock_source(
    config: &Config,
    section: &Section<'_>,
    users: &[(&str, Option<Timeslots>)],
) -> Result<Option<String>> {
    let line = &config.lines[&section.name];
    if !line.recovers_clock() {
        return Ok(None);
    }
    let names = users.iter().map(|(name, _)| *name);
    let Some(source) = line.clock_source.as_deref().or(names.clone().next()) else {
        return Ok(None);
    };
    if !names.clone().any(|name| name == source) {
        return Err(section.error(
            "clock-source",
            format!("{source:?} is not a pseudowire of this line; {}", suggest(source, names)),
        ));
    }
    let service = &config.pseudowires[source].circuit.service;
    if !service.is_constant_rate() {
        return Err(section.error("clock", format!("pseudowire {source} falls silent, so it can't give a clock; it needs activity = \"always\"")));
    }
    if line.setup.clock == ClockMode::Differential
        && !service.rtp().is_some_and(|rtp| rtp.differential)
    {
        return Err(section.error(
            "clock",
            format!("needs rtp = {{ differential = true }} on pseudowire {source}"),
        ));
    }
    Ok(Some(source.to_owned()))
}
