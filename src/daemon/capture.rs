//! One bounded packet capture at a time, from every uplink at every worker.

use std::time::{Duration, Instant, SystemTime, UNIX_EPOCH};

use anyhow::{Context, Result, bail, ensure};
use base64::prelude::{BASE64_STANDARD, Engine};
use plesio_dataplane::{Label, Time, UplinkId};
use plesio_nic::capture::Writer;
use plesio_nic::clock;
use plesio_nic::uplink::recorder::Recording;

use super::access::Access;
use super::background::Background;
use super::node::Node;
use crate::UsageError;
use crate::config::{UplinkDriver, suggest};
use crate::control_socket::Captured;
use crate::forwarder::{Command, Event};

const MAX_BYTES: usize = 32 << 20;
/// A recording has room to describe its bytes as packets of this length.
const SHORT_PACKET_LEN: usize = 32;
/// A capture whose client has not asked for this long is dropped.
const ABANDONED: Duration = Duration::from_secs(10);
/// Made-up Ethernet headers, for what came in and for what went out. We are 02:00:00:00:00:01.
const HEADERS: [[u8; 14]; 2] = [
    [2, 0, 0, 0, 0, 1, 2, 0, 0, 0, 0, 2, 0x88, 0x47],
    [2, 0, 0, 0, 0, 2, 2, 0, 0, 0, 0, 1, 0x88, 0x47],
];

/// A capture that is running.
pub(super) struct Capture {
    count: usize,
    last_asked: Instant,
}

/// A pseudowire's worker, and its labels coming in and going out.
fn filter(node: &Node, name: &str) -> Result<(usize, [Vec<Label>; 2])> {
    let Some(entry) = node.circuits.pseudowires.get(name) else {
        let hint = suggest(name, node.config.pseudowires.keys().map(String::as_str));
        bail!(UsageError(format!("there is no pseudowire {name:?}; {hint}")));
    };
    let state = &entry.signalling;
    let forwarding = &state.forwarding;
    let incoming = [state.in_label, forwarding.signalling_in_label, forwarding.protection_in_label];
    let incoming = incoming.into_iter().flatten().collect();
    let outgoing = state.paths().flatten().filter_map(|route| route.labels.last().copied());
    let outgoing = outgoing.chain(forwarding.signalling_out_label).collect();
    Ok((entry.worker, [incoming, outgoing]))
}

impl Capture {
    /// Until it counts as abandoned.
    pub(super) fn time_left(&self) -> Duration {
        ABANDONED.saturating_sub(self.last_asked.elapsed())
    }

    pub(super) async fn start(
        running: &mut Option<Capture>,
        access: &Access<'_>,
        background: &Background,
        pseudowire: Option<String>,
        count: u32,
    ) -> Result<()> {
        ensure!(
            running.is_none(),
            "another capture is running; one that was abandoned ends within {ABANDONED:?}"
        );
        let count = count as usize;
        let filter = pseudowire.map(|name| access.with(|node| filter(node, &name))).transpose()?;
        let config = access.with(|node| node.config.clone());
        let workers = access.with(|node| node.forwarder.worker_count());
        let (workers, labels) = match filter {
            Some((worker, labels)) => (worker..worker + 1, Some(labels)),
            None => (0..workers, None),
        };
        let share_of_bytes = MAX_BYTES / (workers.len() * config.uplinks.len());
        for worker in workers {
            for (uplink, id) in config.uplinks.values().zip((0..).map(UplinkId)) {
                let bytes = (count * uplink.mtu).min(share_of_bytes);
                let labels = labels.clone();
                // Getting its memory takes milliseconds.
                let prepare =
                    move || Recording::new(labels, count.min(bytes / SHORT_PACKET_LEN), bytes);
                let recording = Box::new(background.run(prepare).await?);
                let is_udp = matches!(uplink.driver, UplinkDriver::Udp { .. });
                let command = Command::StartRecording { id, recording, is_udp };
                access.with(|node| node.forwarder.send(worker, command));
            }
        }
        *running = Some(Capture { count, last_asked: Instant::now() });
        Ok(())
    }

    /// It ends when it is full, or if the client `is_done`.
    pub(super) async fn poll(
        running: &mut Option<Capture>,
        access: &mut Access<'_>,
        background: &Background,
        is_done: bool,
    ) -> Result<Captured> {
        let capture = running.as_mut().context("the capture has ended")?;
        capture.last_asked = Instant::now();
        let count = capture.count;
        let as_progress = |event| match event {
            Event::Recorded { packets, is_full } => Some((packets, is_full)),
            _ => None,
        };
        let shares = access.ask_all(|| Command::CountRecorded, as_progress).await;
        let packets = shares.iter().map(|(packets, _)| packets).sum();
        let is_full = packets >= count || shares.iter().any(|(_, is_full)| *is_full);
        if !is_done && !is_full {
            return Ok(Captured { packets, pcap: None });
        }
        let recordings = Capture::end(running, access).await;
        background.run(move || write_pcap(&recordings, count)).await?
    }

    pub(super) async fn end(
        running: &mut Option<Capture>,
        access: &mut Access<'_>,
    ) -> Vec<Recording> {
        *running = None;
        let as_recordings = |event| match event {
            Event::Recordings(recordings) => Some(recordings),
            _ => None,
        };
        let shares = access.ask_all(|| Command::EndRecording, as_recordings).await;
        shares.into_iter().flatten().collect()
    }
}

/// Of the first `count` packets, by their time.
fn write_pcap(recordings: &[Recording], count: usize) -> Result<Captured> {
    let mut packets: Vec<_> = recordings.iter().flat_map(Recording::packets).collect();
    packets.sort_by_key(|(time, ..)| *time);
    packets.truncate(count);
    let uptime = clock::now().since(Time::ZERO);
    let boot = SystemTime::now().duration_since(UNIX_EPOCH)?.saturating_sub(uptime);
    let mut writer = Writer::new(Vec::new())?;
    for &(time, is_sent, packet) in &packets {
        writer.write(time + boot, &[&HEADERS[usize::from(is_sent)], packet].concat())?;
    }
    Ok(Captured { packets: packets.len(), pcap: Some(BASE64_STANDARD.encode(writer.finish()?)) })
}
