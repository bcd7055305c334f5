//! What a config will take of memory and of its workers' time.
//!
//! The times are rough. They rank circuits and warn of an overload; a worker goes by its real load.

use std::collections::{HashMap, HashSet};

use plesio_dataplane::{Framing, Payload};
use plesio_nic::line::DeviceSetup;

use crate::config::{Config, LineConfig, LineDriver, PseudowireConfig, UplinkConfig, UplinkDriver};

const MIB: u64 = 1 << 20;
/// The program, its libraries and its tables.
const DAEMON_BYTES: u64 = 24 * MIB;
const WORKER_BYTES: u64 = 8 * MIB;
/// All but the jitter buffer: the engine's state, the config, signalling and a day's history.
const PSEUDOWIRE_BYTES: u64 = 8500;
const LINE_BYTES: u64 = 1500;
const RECOVERED_CLOCK_BYTES: u64 = 3000;
const DELAY_HISTOGRAM_BYTES: u64 = 2 * MIB;

/// Nanoseconds for the engine to send one packet and play one.
const PACKET_TIME: f64 = 100.0;
/// Nanoseconds for each byte of a line, unframed and framed.
const BYTE_TIME: f64 = 0.1;
const FRAMED_BYTE_TIME: f64 = 1.0;
/// Nanoseconds for a worker to wake a device's thread, and be woken by it.
const DEVICE_TIME: f64 = 5000.0;
/// How often a worker serves a line.
const VISITS_PER_SECOND: f64 = 1000.0;

fn bytes_per_second(line: &LineConfig) -> u64 {
    u64::from(line.setup.format.line_type().bit_rate()) / 8
}

fn line_memory(line: &LineConfig) -> u64 {
    let driver = match &line.driver {
        LineDriver::Pattern(options) if options.measures_delay => DELAY_HISTOGRAM_BYTES,
        LineDriver::Pattern(_) => 0,
        LineDriver::File { rx, tx } => {
            // Each file has a ring of two seconds.
            let rings = [rx, tx].into_iter().flatten().count() as u64;
            rings * 2 * bytes_per_second(line) + rings.min(1) * MIB / 4
        }
        LineDriver::Device { buffer, .. } => {
            DeviceSetup::new(*buffer, None).memory(line.setup.format.line_type()) as u64
        }
    };
    let clock = if line.recovers_clock() { RECOVERED_CLOCK_BYTES } else { 0 };
    LINE_BYTES + driver + clock
}

fn pseudowire_memory(pseudowire: &PseudowireConfig) -> u64 {
    let circuit = &pseudowire.circuit;
    PSEUDOWIRE_BYTES + circuit.treatment.buffer_memory(&circuit.service) as u64
}

fn uplink_memory(uplink: &UplinkConfig, workers: u64) -> u64 {
    let frame_len = (uplink.mtu as u64 + 274).next_power_of_two().max(2048);
    let driver = match &uplink.driver {
        // The number of queues is not known here, so assume one for each worker. A queue has a ring
        // of frames in each direction.
        UplinkDriver::AfXdp { ring_size, .. } => {
            workers * 2 * u64::from(ring_size.unwrap_or(4096)) * frame_len
        }
        // DPDK has its packets in huge pages, which are set aside already.
        UplinkDriver::Dpdk(_) => 64 * MIB,
        UplinkDriver::AfPacket => workers * 128 * frame_len,
        // Runs of datagrams are gathered to be sent, and each that comes may be 64 KiB long.
        UplinkDriver::Udp { .. } => workers * (192 * frame_len + MIB / 2),
    };
    let mailboxes = if workers > 1 { workers * 8192 * (uplink.mtu as u64 + 128) } else { 0 };
    driver + mailboxes
}

/// The bytes that a daemon takes with this config.
pub(crate) fn memory(config: &Config) -> u64 {
    let workers = config.workers.count as u64;
    let uplinks: u64 = config.uplinks.values().map(|uplink| uplink_memory(uplink, workers)).sum();
    DAEMON_BYTES + workers * WORKER_BYTES + uplinks + circuits_memory(config)
}

fn circuits_memory(config: &Config) -> u64 {
    let lines: u64 = config.lines.values().map(|line| line_memory(line)).sum();
    lines + config.pseudowires.values().map(pseudowire_memory).sum::<u64>()
}

/// The jitter buffers' bytes, by the size of their blocks.
fn buffers_by_size(config: &Config) -> HashMap<usize, u64> {
    let mut sizes = HashMap::new();
    for PseudowireConfig { circuit, .. } in config.pseudowires.values() {
        let size = circuit.service.payload_len().next_multiple_of(64);
        *sizes.entry(size).or_default() += circuit.treatment.buffer_memory(&circuit.service) as u64;
    }
    sizes
}

/// The bytes that a reload adds. The circuits that it removes are freed first. But a worker's pool
/// keeps all of its blocks of one size for as long as any jitter buffer uses that size.
pub(crate) fn added_memory(old: &Config, new: &Config) -> u64 {
    let new_sizes = buffers_by_size(new);
    let spare = |(size, bytes): (usize, u64)| Some(bytes.saturating_sub(*new_sizes.get(&size)?));
    let kept: u64 = buffers_by_size(old).into_iter().filter_map(spare).sum();
    (circuits_memory(new) + kept).saturating_sub(circuits_memory(old))
}

/// The share of a core that a line takes, apart from its packets.
pub(crate) fn line_load(line: &LineConfig) -> f64 {
    let is_framed = line.setup.format.framing() != Framing::Unframed;
    let byte_time = if is_framed { FRAMED_BYTE_TIME } else { BYTE_TIME };
    let is_device = matches!(line.driver, LineDriver::Device { .. });
    let visit_time = if is_device { DEVICE_TIME } else { PACKET_TIME / 2.0 };
    (bytes_per_second(line) as f64 * byte_time + VISITS_PER_SECOND * visit_time) * 1e-9
}

/// The nanoseconds that a driver takes to send a packet and receive one.
fn driver_time(uplink: &UplinkConfig) -> f64 {
    match uplink.driver {
        UplinkDriver::Dpdk(_) => 150.0,
        UplinkDriver::AfXdp { .. } => 1000.0,
        UplinkDriver::AfPacket => 1300.0,
        // Packets for one peer go in runs. Each by itself takes about 1,800.
        UplinkDriver::Udp { .. } => 600.0,
    }
}

/// The share of a core that a pseudowire takes, with its share of its lines.
pub(crate) fn pseudowire_load(pseudowire: &PseudowireConfig, config: &Config) -> f64 {
    let service = &pseudowire.circuit.service;
    let uplinks = pseudowire.paths.iter().map(|path| &config.uplinks[path.uplink.unwrap_or(0)]);
    let engine_time = match service.payload() {
        Payload::Satop { .. } | Payload::Aal1Unstructured { .. } => PACKET_TIME,
        Payload::Aal2 { .. } => 12.0 * PACKET_TIME,
        _ if service.carries_cas() => 8.0 * PACKET_TIME,
        _ => 3.0 * PACKET_TIME,
    };
    let packet_time = engine_time + uplinks.map(driver_time).sum::<f64>();
    let bundles = service.bundles();
    let lines = pseudowire.circuit.lines.iter().enumerate().map(|(trunk, name)| {
        let line = &config.lines[name];
        let timeslots = line.setup.format.timeslots().len() as f64;
        line_load(line) * bundles.get(trunk).map_or(1.0, |bundle| bundle.len() as f64 / timeslots)
    });
    service.packet_rate() * packet_time * 1e-9 + lines.sum::<f64>()
}

/// The cores that all circuits take together.
pub(crate) fn load(config: &Config) -> f64 {
    let pseudowires = config.pseudowires.values();
    let used: HashSet<&String> = pseudowires.clone().flat_map(|each| &each.circuit.lines).collect();
    let unused = config.lines.iter().filter(|(name, _)| !used.contains(name));
    let unused: f64 = unused.map(|(_, line)| line_load(line)).sum();
    unused + pseudowires.map(|pseudowire| pseudowire_load(pseudowire, config)).sum::<f64>()
}
