//! `plesio replay`: the engine in virtual time, between capture files.

use std::fs::File;
use std::io::{BufWriter, Write};
use std::path::{Path, PathBuf};
use std::time::Duration;

use anyhow::{Context, Result, anyhow};
use plesio_dataplane::{
    CommonClock, Engine, EthernetHeader, LineId, Mac, NextHop, PseudowireId, Time, UplinkId,
};
use plesio_nic::capture::{Network, Reader, Writer};
use plesio_nic::line::file::{FileLine, Trouble};
use plesio_nic::uplink::memory::Wire;

use super::{Output, outputs};
use crate::config::{Config, LineDriver, units};
use crate::report::{LineReport, PseudowireReport, Report, SignallingState, UplinkReport, tables};
use crate::{UsageError, drivers, text};

const PHASE_INTERVAL: Duration = Duration::from_millis(100);
const OWN_MAC: Mac = Mac([2, 0, 0, 0, 0, 1]);
const NEXT_HOP_MAC: Mac = Mac([2, 0, 0, 0, 0, 2]);

#[derive(clap::Args)]
pub(super) struct Args {
    /// The config file; only pseudowires with static labels run
    config: PathBuf,
    /// How long to run, such as 2s or 15min
    #[arg(long, value_parser = units::duration)]
    duration: Duration,
    /// A capture of the packets to receive; time starts at its first packet
    #[arg(long, value_name = "IN.pcap")]
    rx: Option<PathBuf>,
    /// Where to write the packets that are sent
    #[arg(long, value_name = "OUT.pcap")]
    tx: Option<PathBuf>,
    /// Where to write, as CSV, the phase of the first recovered clock
    #[arg(long, value_name = "FILE")]
    phase: Option<PathBuf>,
}

/// The packets of `--rx`, one ahead.
struct Arrivals {
    reader: Option<Reader>,
    next: Option<Time>,
    /// Empty if the next frame is not MPLS.
    packet: Vec<u8>,
}

impl Arrivals {
    fn open(path: Option<&Path>) -> Result<Arrivals> {
        let open = |path: &Path| {
            File::open(path)
                .map_err(anyhow::Error::from)
                .and_then(|file| Ok(Reader::new(file)?))
                .with_context(|| path.display().to_string())
        };
        let mut arrivals =
            Arrivals { reader: path.map(open).transpose()?, next: None, packet: Vec::new() };
        arrivals.advance();
        Ok(arrivals)
    }

    fn advance(&mut self) {
        let captured = self.reader.as_mut().and_then(|reader| {
            reader
                .next_packet()
                .unwrap_or_else(|error| (text::note(format_args!("warning: {error}")), None).1)
        });
        self.next = captured.map(|captured| captured.time);
        self.packet.clear();
        if let Some(Network::Mpls(packet)) = captured.map(|captured| captured.network()) {
            self.packet.extend(packet);
        }
    }
}

struct Replay {
    engine: Engine,
    wires: Vec<Wire>,
    states: Vec<SignallingState>,
    troubles: Vec<(String, Trouble)>,
}

impl Replay {
    fn new(config: &Config, start: Time) -> Result<Replay> {
        let wires: Vec<Wire> = config.uplinks.iter().map(|_| Wire::default()).collect();
        let mut replay =
            Replay { engine: Engine::default(), wires, states: Vec::new(), troubles: Vec::new() };
        let engine = &mut replay.engine;
        engine.set_common_clock(CommonClock::new(start, start.as_nanos(), 0.0));
        replay.wires.iter().for_each(|wire| _ = engine.add_uplink(wire.uplink()));
        for ((name, line), id) in config.lines.iter().zip(0..) {
            let driver = match &line.driver {
                LineDriver::File { rx, tx } => {
                    let file = FileLine::open(rx.as_deref(), tx.as_deref())
                        .with_context(|| format!("line {name}"))?;
                    replay.troubles.push((name.clone(), file.trouble()));
                    Box::new(file)
                }
                LineDriver::Pattern(_) => drivers::Ports::new(None).open_line(line)?,
                LineDriver::Device { .. } => {
                    Box::new(drivers::DeadLine("replay opens no device".to_owned()))
                }
            };
            engine.add_line(LineId(id), line.setup, driver, start)?;
        }
        for ((name, pseudowire), id) in config.pseudowires.iter().zip((0..).map(PseudowireId)) {
            let lines: Vec<LineId> = pseudowire
                .circuit
                .lines
                .iter()
                .filter_map(|line| config.lines.get_index_of(line))
                .map(|index| LineId(index as u32))
                .collect();
            engine.add_pseudowire(id, pseudowire.setup(lines.clone()), start)?;
            lines
                .into_iter()
                .filter(|line| config.lines[line.0 as usize].clock_source.as_ref() == Some(name))
                .for_each(|line| engine.set_clock_source(line, id));
            let Some((mut forwarding, out_label)) = pseudowire.static_forwarding() else {
                replay.states.push(SignallingState {
                    down_reason: Some("replay runs only pseudowires with static labels".to_owned()),
                    ..SignallingState::default()
                });
                continue;
            };

            forwarding.is_protected = pseudowire.paths.len() > 1;
            for (path, slot) in pseudowire
                .paths
                .iter()
                .zip([&mut forwarding.route, &mut forwarding.protection_route])
            {
                let index = path.uplink.unwrap_or(0);
                let uplink = &config.uplinks[path.uplink.unwrap_or(0)];
                let header = EthernetHeader {
                    destination: uplink.next_hop_mac.unwrap_or(NEXT_HOP_MAC),
                    source: OWN_MAC,
                    vlan: uplink.vlan,
                };
                *slot = Some(pseudowire.route(
                    path,
                    (index, NextHop::Ethernet(header)),
                    &[],
                    out_label,
                ));
            }
            engine.set_forwarding(id, &forwarding, start);
            let in_label = forwarding.in_label;
            let out_label = Some(out_label);
            replay.states.push(SignallingState {
                in_label,
                out_label,
                forwarding,
                ..SignallingState::default()
            });
        }
        Ok(replay)
    }

    fn report(&self, config: &Config, now: Time) -> Report {
        let engine = &self.engine;
        let pseudowires = config.pseudowires.iter().zip(&self.states).zip(0..);
        let pseudowires = pseudowires.filter_map(|(((name, pseudowire), state), id)| {
            Some(PseudowireReport::new(
                name,
                pseudowire,
                config,
                state,
                &engine.pseudowire_status(PseudowireId(id), now)?,
                engine.stray_label(now),
            ))
        });
        let lines = config.lines.iter().zip(0..).filter_map(|((name, config), id)| {
            Some(LineReport::new(name, config, engine.line_status(LineId(id), now)?))
        });
        let uplinks = config.uplinks.iter().zip(0..).map(|((name, config), id)| {
            UplinkReport::new(name, config, engine.uplink_status(UplinkId(id)))
        });
        Report {
            pseudowires: Some(pseudowires.collect()),
            lines: Some(lines.collect()),
            neighbors: Some(Vec::new()),
            uplinks: Some(uplinks.collect()),
            ..Report::default()
        }
    }
}

fn create(path: &Path) -> Result<BufWriter<File>> {
    File::create(path)
        .map(BufWriter::new)
        .with_context(|| format!("can't write {}", path.display()))
}

pub(super) fn run(args: &Args, output: Output) -> Result<()> {
    let config = Config::load(&args.config)?;
    let inputs = args
        .rx
        .iter()
        .chain([&args.config])
        .chain(config.lines.values().filter_map(|line| line.recording()));
    outputs::check(inputs.collect(), &[&args.tx, &args.phase])?;
    let mut arrivals = Arrivals::open(args.rx.as_deref())?;
    let recovered = config
        .lines
        .values()
        .position(|line| line.recovers_clock())
        .map(|index| LineId(index as u32));
    if args.phase.is_some() && recovered.is_none() {
        return Err(UsageError(
            "--phase needs a line with clock = \"adaptive\" or \"differential\"".to_owned(),
        )
        .into());
    }
    let mut capture =
        args.tx.as_ref().map(|path| anyhow::Ok(Writer::new(create(path)?)?)).transpose()?;
    let mut phases = args.phase.as_deref().map(create).transpose()?;
    phases.iter_mut().try_for_each(|csv| writeln!(csv, "time_s,phase_s"))?;
    let start = arrivals.next.unwrap_or(Time::ZERO);
    let mut replay = Replay::new(&config, start)?;
    let end = start + args.duration;
    let mut now = start;
    let mut next_row = start;
    let progress = text::progress_bar(args.duration.as_secs());
    loop {
        while arrivals.next.is_some_and(|arrival| arrival <= now) {
            if !arrivals.packet.is_empty() {
                replay.wires[0].deliver(&arrivals.packet);
            }
            arrivals.advance();
        }
        let due = replay.engine.turn(now);
        let mut written = Ok(());
        for wire in &replay.wires {
            wire.take_sent(|frame| {
                capture
                    .iter_mut()
                    .filter_map(|capture| capture.write(now, frame).err())
                    .for_each(|error| written = Err(error))
            });
        }
        written.context("can't write the --tx capture")?;
        if now >= next_row {
            if let Some((csv, clock)) = phases
                .as_mut()
                .zip(recovered.and_then(|line| replay.engine.clock_status(line, now)))
            {
                writeln!(csv, "{:.1},{:.12}", now.since(start).as_secs_f64(), clock.phase_s)?;
            }
            next_row = now + PHASE_INTERVAL;
            progress.set_position(now.since(start).as_secs());
        }
        if now == end && due.is_none_or(|due| due > now) {
            break;
        }
        now =
            [due, arrivals.next].into_iter().flatten().fold(end.min(next_row), Time::min).max(now);
    }
    progress.finish_and_clear();
    capture.map(Writer::finish).transpose().context("can't write the --tx capture")?;
    phases.iter_mut().try_for_each(Write::flush)?;
    output.report(&replay.report(&config, now), tables::render);
    drop(replay.engine);
    replay
        .troubles
        .iter()
        .find_map(|(name, trouble)| Some(anyhow!("line {name}: {}", trouble.get()?)))
        .map_or(Ok(()), Err)
}
