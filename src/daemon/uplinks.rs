//! Keeps each uplink open on whatever interface or device has its name.
//!
//! Opening and closing a device can take seconds, so both happen on another thread. Meanwhile the
//! workers have a driver that moves nothing.

use std::sync::Arc;
use std::thread::{self, JoinHandle};
use std::time::{Duration, Instant};

use anyhow::{Context, Result};
use plesio_dataplane::{Mac, Uplink, UplinkId, UplinkStatus};
use plesio_nic::netlink::{Interface, InterfaceKind, Netlink};
use plesio_nic::uplink::Port;
use tokio::sync::mpsc;

use super::routing::{Exit, Link};
use crate::config::{Config, UplinkConfig, UplinkDriver};
use crate::drivers::{self, Attachment, Opener};
use crate::forwarder::{Command, Forwarder};
use crate::report::{LinkState, UplinkState, uplink_total};

/// The wait after a device has failed to open. It is less than the second between two looks.
const RETRY: Duration = Duration::from_millis(900);
/// How long frames for a port's former address are still accepted.
const ADDRESS_OVERLAP: Duration = Duration::from_secs(5);

/// An uplink's index, and how an attempt to open it has ended.
pub(super) type Attempt = (usize, Result<(Vec<Port>, Attachment)>);

enum Device {
    Open {
        attachment: Attachment,
        overlap_ends: Option<Instant>,
    },
    /// Without a time to retry, an attempt is under way.
    Closed {
        reason: String,
        retry_at: Option<Instant>,
    },
}

/// The thread of an attempt. Dropping it waits until the thread has ended.
struct AttemptThread(Option<JoinHandle<()>>);

impl Drop for AttemptThread {
    fn drop(&mut self) {
        if let Some(thread) = self.0.take() {
            let _ = thread.join();
        }
    }
}

struct Entry {
    device: Device,
    last_attempt: Option<AttemptThread>,
    /// The interface with the config's name, and the kernel's interface for the config's VLAN on it.
    port: Option<Interface>,
    vlan: Option<Interface>,
    /// The counters of the drivers that it has had before.
    past: UplinkStatus,
    /// The shares that the workers have been told to replace, and have yet to give back.
    awaited_shares: usize,
    /// What is to be closed once they have.
    to_close: Option<(Vec<Port>, Device)>,
}

pub(super) struct Uplinks {
    entries: Vec<Entry>,
    opener: Arc<Opener>,
    netlink: Netlink,
    /// Counts the shares that have come back, whose counters have so moved from a worker to here.
    pub shares_taken_back: u64,
    attempts: mpsc::UnboundedSender<Attempt>,
}

/// The driver of an uplink that is not open.
struct Unplugged;

impl Uplink for Unplugged {
    fn reserve(&mut self, _: usize) -> Option<&mut [u8]> {
        None
    }

    fn flush(&mut self) -> bool {
        false
    }

    fn receive(&mut self, _: &mut dyn FnMut(&[&[u8]])) -> bool {
        false
    }
}

fn unplugged(workers: usize) -> Vec<Port> {
    (0..workers).map(|_| Port { driver: Box::new(Unplugged), wakers: Vec::new() }).collect()
}

fn has_own_interface(config: &UplinkConfig) -> bool {
    matches!(config.driver, UplinkDriver::AfXdp { .. } | UplinkDriver::AfPacket)
}

impl Device {
    fn failed(error: &anyhow::Error) -> Device {
        Device::Closed { reason: format!("{error:#}"), retry_at: Some(Instant::now() + RETRY) }
    }
}

impl Uplinks {
    /// Returns, for each worker, its share of every uplink. An absent device is waited for; any
    /// other failure is an error.
    pub(super) fn open(
        config: &Config,
        opener: Opener,
        attempts: mpsc::UnboundedSender<Attempt>,
    ) -> Result<(Uplinks, Vec<Vec<Port>>)> {
        let netlink = Netlink::open()?;
        let workers = config.workers.count;
        let are_present: Vec<bool> =
            config.uplinks.values().map(|uplink| opener.is_present(uplink, &netlink)).collect();
        let mut shares: Vec<Vec<Port>> = (0..workers).map(|_| Vec::new()).collect();
        let mut entries = Vec::new();
        for ((name, uplink), is_present) in config.uplinks.iter().zip(&are_present) {
            let context = || format!("uplink {name}");
            drivers::probe_uplink(uplink, workers).with_context(context)?;
            // UDP needs the router id, which may come with any port.
            let is_udp = matches!(uplink.driver, UplinkDriver::Udp { .. });
            let may_wait = !is_present || (is_udp && are_present.contains(&false));
            let (ports, device) = match opener.open(uplink) {
                Ok((ports, attachment)) => (ports, Device::Open { attachment, overlap_ends: None }),
                Err(error) if may_wait => (unplugged(workers), Device::failed(&error)),
                Err(error) => return Err(error.context(context())),
            };
            for (share, port) in shares.iter_mut().zip(ports) {
                share.push(port);
            }
            entries.push(Entry {
                device,
                last_attempt: None,
                port: None,
                vlan: None,
                past: UplinkStatus::default(),
                awaited_shares: 0,
                to_close: None,
            });
        }
        Ok((
            Uplinks { entries, opener: Arc::new(opener), netlink, shares_taken_back: 0, attempts },
            shares,
        ))
    }

    pub(super) fn is_any_waiting(&self) -> bool {
        self.entries.iter().any(|entry| matches!(entry.device, Device::Closed { .. }))
    }

    /// Asks the kernel again, and acts on what has changed.
    pub(super) fn follow(&mut self, config: &Config, forwarder: &mut Forwarder) {
        let has_vlans = config.uplinks.values().any(|uplink| uplink.vlan.is_some());
        let all = if has_vlans { self.netlink.interfaces() } else { Vec::new() };
        for (index, (name, uplink)) in config.uplinks.iter().enumerate() {
            let entry = &mut self.entries[index];
            let is_udp = matches!(uplink.driver, UplinkDriver::Udp { .. });
            let interface = uplink.interface.as_ref().filter(|_| !is_udp);
            let found = interface.map(|name| self.netlink.interface(name)).transpose();
            let was_absent = entry.port.is_none();
            entry.port = found.as_ref().ok().cloned().flatten();
            entry.vlan = entry.port.as_ref().zip(uplink.vlan).and_then(|(port, id)| {
                let kind = InterfaceKind::Vlan { parent: port.index, id };
                all.iter().find(|interface| interface.kind == kind).cloned()
            });
            match (&mut entry.device, found) {
                (Device::Open { attachment, .. }, _) => {
                    match attachment.loss(entry.port.as_ref()) {
                        Some(loss) => {
                            tracing::warn!(name, "uplink closed: {loss}");
                            self.begin_closing(index, loss, forwarder);
                        }
                        None => self.follow_port(index, uplink, config.uplinks.len(), forwarder),
                    }
                }
                (Device::Closed { retry_at: None, .. }, _) => {}
                (Device::Closed { reason, .. }, Err(error)) if has_own_interface(uplink) => {
                    *reason = error.to_string();
                }
                (Device::Closed { retry_at, .. }, _) => {
                    let has_appeared = was_absent && entry.port.is_some();
                    if retry_at.take_if(|time| has_appeared || *time <= Instant::now()).is_some() {
                        self.attempt(index, uplink, ());
                    }
                }
            }
        }
    }

    /// Drops `old`, and then tries to open the uplink.
    fn attempt(&mut self, index: usize, config: &UplinkConfig, old: impl Send + 'static) {
        let opener = self.opener.clone();
        let sender = self.attempts.clone();
        let config = config.clone();
        let reopen = move || {
            drop(old);
            plesio_nic::scheduling::return_free_memory();
            let _ = sender.send((index, opener.open(&config)));
        };
        // The last thread has answered already. Once it has ended, the new one gets its stack.
        // Otherwise there would be a second stack, which locked memory keeps resident for good.
        let entry = &mut self.entries[index];
        entry.last_attempt = None;
        let started = thread::Builder::new().name("uplink".to_owned()).spawn(reopen);
        match started.context("can't start a thread to open it") {
            Ok(thread) => entry.last_attempt = Some(AttemptThread(Some(thread))),
            Err(error) => entry.device = Device::failed(&error),
        }
    }

    /// Gives each worker a new share of the uplink. The old ones come to [`take_back`](Uplinks::take_back).
    fn replace_shares(&mut self, index: usize, shares: Vec<Port>, forwarder: &mut Forwarder) {
        for (worker, share) in shares.into_iter().enumerate() {
            forwarder.send(worker, Command::ReplaceUplink { id: UplinkId(index as u32), share });
            self.entries[index].awaited_shares += 1;
        }
    }

    fn begin_closing(&mut self, index: usize, loss: &str, forwarder: &mut Forwarder) {
        self.replace_shares(index, unplugged(forwarder.worker_count()), forwarder);
        let entry = &mut self.entries[index];
        let closed = Device::Closed { reason: loss.to_owned(), retry_at: None };
        entry.to_close = Some((Vec::new(), std::mem::replace(&mut entry.device, closed)));
    }

    /// With the last share of a device that is lost, it is closed and opened again.
    pub(super) fn take_back(&mut self, id: UplinkId, share: Option<Port>, config: &Config) {
        let index = id.0 as usize;
        let entry = &mut self.entries[index];
        entry.awaited_shares -= 1;
        self.shares_taken_back += 1;
        if let (Some((shares, _)), Some(share)) = (&mut entry.to_close, share) {
            entry.past = uplink_total([entry.past.clone(), share.driver.status()]);
            entry.past.mode = None;
            shares.push(share);
        }
        if entry.awaited_shares == 0
            && let Some(old) = entry.to_close.take()
        {
            self.attempt(index, &config.uplinks[index], old);
        }
    }

    /// Call [`follow`](Uplinks::follow) next.
    pub(super) fn conclude(&mut self, attempt: Attempt, forwarder: &mut Forwarder) {
        let (index, outcome) = attempt;
        self.entries[index].device = match outcome {
            Ok((shares, attachment)) => {
                self.replace_shares(index, shares, forwarder);
                Device::Open { attachment, overlap_ends: None }
            }
            Err(error) => Device::failed(&error),
        };
    }

    /// Follows the changes for which an uplink need not be closed.
    fn follow_port(
        &mut self,
        index: usize,
        config: &UplinkConfig,
        count: usize,
        forwarder: &mut Forwarder,
    ) {
        let Entry {
            device: Device::Open { attachment, overlap_ends }, port: Some(port), vlan, ..
        } = &mut self.entries[index]
        else {
            return;
        };
        attachment.show_tags(port, config, &self.netlink);
        let Attachment { tether: Some(tether), address, .. } = attachment else { return };
        // Intel's cards drop the VLANs for which the kernel has no interface.
        let _ = tether.set_promiscuous(config.vlan.is_some() && vlan.is_none());
        let network = vlan.as_ref().unwrap_or(port);
        // Otherwise LDP and RSVP would stay on a dead port while the circuits take another.
        let needs_setting = count > 1 && !network.ignores_routes_without_carrier;
        if needs_setting && self.netlink.ignore_routes_without_carrier(network.index).is_ok() {
            tracing::info!("set ignore_routes_with_linkdown on {}", network.name);
        }
        let id = UplinkId(index as u32);
        let mut set_address = |address: Mac, former: Option<Mac>| {
            forwarder.send_to_all(|| Command::SetUplinkAddress { id, address, former });
        };
        if network.mac != *address {
            set_address(network.mac, Some(std::mem::replace(address, network.mac)));
            *overlap_ends = Some(Instant::now() + ADDRESS_OVERLAP);
            let tag = config.vlan.filter(|_| vlan.is_some());
            for (_, ours) in self.netlink.addresses().iter().filter(|it| it.0 == network.index) {
                let _ = tether.announce(*ours, network.mac, tag);
            }
        } else if overlap_ends.take_if(|time| *time <= Instant::now()).is_some() {
            set_address(network.mac, None);
        }
    }

    pub(super) fn state(&self, index: usize) -> LinkState {
        let Entry { device, port, vlan, .. } = &self.entries[index];
        if let Device::Closed { reason, .. } = device {
            return LinkState { state: UplinkState::Waiting, reason: Some(reason.clone()) };
        }
        let Some(Interface { name, is_enabled, .. }) = port.iter().chain(vlan).find(|it| !it.is_up)
        else {
            return LinkState { state: UplinkState::Up, reason: None };
        };
        let reason = match is_enabled {
            true => format!("{name} has no carrier"),
            false => format!("{name} is down; try `ip link set {name} up`"),
        };
        LinkState { state: UplinkState::Down, reason: Some(reason) }
    }

    /// The counters and the mode that its present drivers do not know of.
    pub(super) fn own_status(&self, index: usize) -> UplinkStatus {
        let Entry { device, past, .. } = &self.entries[index];
        let mut status = past.clone();
        // The device that it has now may be of another kind.
        status.timestamps = None;
        if let Device::Open { attachment, .. } = device {
            status.mode = attachment.mode.map(str::to_owned);
        }
        status
    }

    /// The uplinks as routing needs them.
    pub(super) fn exits(&self, config: &Config) -> Vec<Exit> {
        let exit = |(index, (name, uplink)): (usize, (&String, &UplinkConfig))| {
            let Entry { port, vlan, .. } = &self.entries[index];
            let link = port.as_ref().map(|port| Link {
                port: port.clone(),
                network: vlan.as_ref().unwrap_or(port).clone(),
            });
            let fault =
                self.state(index).reason.map(|reason| format!("uplink {name} is down: {reason}"));
            Exit { name: name.clone(), config: uplink.clone(), link, fault }
        };
        config.uplinks.iter().enumerate().map(exit).collect()
    }
}
