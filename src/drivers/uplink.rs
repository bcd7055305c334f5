//! Opens an uplink's driver, at the start and whenever its device comes back.

use std::net::{Ipv4Addr, SocketAddrV4};
use std::sync::Arc;

use anyhow::{Context, Result, bail};
use plesio_dataplane::Mac;
use plesio_nic::ethtool;
use plesio_nic::netlink::{Interface, InterfaceKind, Netlink};
#[cfg(feature = "af-xdp")]
use plesio_nic::uplink::af_xdp;
#[cfg(feature = "dpdk")]
use plesio_nic::uplink::dpdk::{self, Eal};
use plesio_nic::uplink::handover::{self, Owners};
use plesio_nic::uplink::tether::Tether;
use plesio_nic::uplink::{Port, Station, socket};

use crate::config::{Config, DpdkConfig, UplinkConfig, UplinkDriver};

/// A tagged Ethernet header.
const LINK_HEADER_LEN: usize = 18;

/// Finds, without opening anything, what would make [`Opener::open`] fail.
pub(crate) fn probe_uplink(uplink: &UplinkConfig, workers: usize) -> Result<()> {
    match &uplink.driver {
        UplinkDriver::Udp { .. } => Ok(()),
        _ if uplink.interface.is_none() => bail!(
            "the {} driver needs `interface`, the port toward the MPLS network",
            uplink.driver_name()
        ),
        UplinkDriver::Dpdk(DpdkConfig { queues, .. }) if usize::from(*queues) > workers => {
            bail!("each of its {queues} queues needs a worker; raise workers.count")
        }
        #[cfg(feature = "af-xdp")]
        UplinkDriver::AfXdp { .. } if uplink.mtu > af_xdp::MAX_MTU as usize => {
            bail!("AF_XDP takes an mtu up to {}; lower it, or use another driver", af_xdp::MAX_MTU)
        }
        _ => Ok(()),
    }
}

/// What an open uplink stands on. Its ports work for as long as none of this changes.
#[derive(Default)]
pub(crate) struct Attachment {
    /// None for UDP.
    pub tether: Option<Tether>,
    /// The address for which the ports take frames.
    pub address: Mac,
    /// How frames move, where that is not by the driver that was named.
    pub mode: Option<&'static str>,
    /// The receive queues that have a socket, where the card has a setting for them.
    queues: Option<u32>,
    /// XDP runs on a card, which has not refused to leave VLAN tags on its frames.
    can_show_tags: bool,
    #[cfg(feature = "dpdk")]
    health: Option<Arc<dpdk::Health>>,
}

impl Attachment {
    /// Why the uplink must be opened again, given the interface that now has its name.
    pub(crate) fn loss(&self, interface: Option<&Interface>) -> Option<&'static str> {
        let tether = self.tether.as_ref()?;
        #[cfg(feature = "dpdk")]
        if self.health.as_ref().is_some_and(|health| health.is_lost()) {
            return Some("its device has gone");
        }
        let Some(interface) = interface.filter(|it| it.index == tether.index() && !tether.is_cut())
        else {
            return Some("its interface has gone");
        };
        let has_more_queues = self.queues? < ethtool::receive_queues(&interface.name)?;
        has_more_queues.then_some("its interface has more queues")
    }

    /// A card that strips tags hides a frame's VLAN from XDP, so it is told not to.
    pub(crate) fn show_tags(&mut self, port: &Interface, uplink: &UplinkConfig, netlink: &Netlink) {
        let strips_tags = || ethtool::strips_vlan_tags(&port.name) == Some(true);
        let is_on_port = |it: &Interface| matches!(it.kind, InterfaceKind::Vlan { parent, .. } if parent == port.index);
        let has_vlans = || uplink.vlan.is_some() || netlink.interfaces().iter().any(is_on_port);
        if !(self.can_show_tags && strips_tags() && has_vlans()) {
            return;
        }
        ethtool::keep_vlan_tags(&port.name);
        self.can_show_tags = !strips_tags();
        if self.can_show_tags {
            tracing::info!("turned rxvlan off on {}, so that XDP sees VLAN tags", port.name);
        } else {
            tracing::warn!(
                "{} strips VLAN tags before XDP sees them, and can't be told not to, so any VLAN is accepted; driver = \"af-packet\" can tell them apart",
                port.name
            );
        }
    }
}

pub(crate) struct Opener {
    router_id: Ipv4Addr,
    workers: usize,
    owners: Arc<Owners>,
    #[cfg(feature = "dpdk")]
    eal: Option<Eal>,
    /// Is called, from any thread, for news that the kernel does not bring.
    #[cfg_attr(not(feature = "dpdk"), expect(dead_code, reason = "only DPDK has such news"))]
    on_change: Arc<dyn Fn() + Send + Sync>,
}

impl Opener {
    /// Starts DPDK, if any uplink needs it.
    pub(crate) fn new(
        config: &Config,
        owners: Arc<Owners>,
        on_change: impl Fn() + Send + Sync + 'static,
    ) -> Result<Opener> {
        let devices = config.uplinks.values().filter_map(|uplink| match &uplink.driver {
            UplinkDriver::Dpdk(dpdk) => Some(dpdk.device.as_str()),
            _ => None,
        });
        let devices: Vec<&str> = devices.collect();
        if !devices.is_empty() && !cfg!(feature = "dpdk") {
            bail!("this build has no DPDK: `make build` turns its feature on");
        }
        Ok(Opener {
            router_id: config.router_id,
            workers: config.workers.count,
            owners,
            #[cfg(feature = "dpdk")]
            eal: (!devices.is_empty()).then(|| Eal::start(&devices, &config.eal)).transpose()?,
            on_change: Arc::new(on_change),
        })
    }

    /// Whether the interface or the device that it names is there. It must not be open.
    pub(crate) fn is_present(&self, uplink: &UplinkConfig, netlink: &Netlink) -> bool {
        #[cfg(feature = "dpdk")]
        if let (UplinkDriver::Dpdk(config), Some(eal)) = (&uplink.driver, &self.eal) {
            return dpdk::is_present(eal, &config.device);
        }
        uplink.interface.as_ref().is_none_or(|name| netlink.interface(name).is_ok())
    }

    /// Returns a port for each worker. It can take seconds.
    pub(crate) fn open(&self, uplink: &UplinkConfig) -> Result<(Vec<Port>, Attachment)> {
        let (ports, attachment) = match &uplink.driver {
            UplinkDriver::Udp { port, dscp } => {
                let local = SocketAddrV4::new(self.router_id, *port);
                let ports = socket::open_udp_marked(
                    local,
                    *dscp,
                    uplink.stamping,
                    uplink.mtu,
                    self.workers,
                )?;
                (ports, Attachment::default())
            }
            UplinkDriver::Dpdk(config) => self.open_dpdk(uplink, config)?,
            _ => self.open_interface(uplink)?,
        };
        let max_len = uplink.mtu + LINK_HEADER_LEN;
        Ok((handover::share(ports, self.workers, &self.owners, max_len)?, attachment))
    }

    fn open_interface(&self, uplink: &UplinkConfig) -> Result<(Vec<Port>, Attachment)> {
        let netlink = Netlink::open()?;
        let mut interface = netlink.interface(uplink.interface.as_deref().unwrap_or_default())?;
        if interface.kind == InterfaceKind::NotEthernet {
            bail!("{} carries no Ethernet frames; use driver = \"udp\" across it", interface.name);
        }
        // It is tied first, so that no change goes unseen. The driver's error has the better remedy.
        let tether = Tether::new(interface.index);
        let station = Station { mac: interface.mac, vlan: uplink.vlan };
        let mut attachment = Attachment { address: station.mac, ..Attachment::default() };
        let wants_xdp = matches!(uplink.driver, UplinkDriver::AfXdp { .. });
        // A frame's tag is taken off before it reaches a bond, where only a packet socket can ask for it.
        let hides_tags = interface.is_stacked() && uplink.vlan.is_some();
        let ports = if wants_xdp && !hides_tags {
            // On veth, the sender decides whether a tag is in the frame.
            attachment.can_show_tags = interface.kind == InterfaceKind::Port;
            attachment.show_tags(&interface, uplink, &netlink);
            let ports = self.open_af_xdp(&interface, station, uplink)?;
            // virtio-net adds queues when it is given an XDP program.
            attachment.queues = ethtool::receive_queues(&interface.name);
            ports
        } else {
            attachment.mode = wants_xdp.then_some("packet socket");
            // There is then room for our packets, whatever becomes of the interface's own MTU.
            interface.mtu = interface.mtu.max(uplink.mtu as u32);
            socket::open_af_packet_steered(
                &interface,
                station,
                uplink.stamping,
                self.workers,
                &self.owners,
            )?
        };
        attachment.tether =
            Some(tether.with_context(|| format!("can't watch {}", interface.name))?);
        Ok((ports, attachment))
    }

    #[cfg(feature = "af-xdp")]
    fn open_af_xdp(
        &self,
        interface: &Interface,
        station: Station,
        uplink: &UplinkConfig,
    ) -> Result<Vec<Port>> {
        let mut settings = af_xdp::Settings::new(uplink.mtu as u32);
        settings.stamping = uplink.stamping;
        if let UplinkDriver::AfXdp { ring_size, zero_copy } = uplink.driver {
            settings.ring_size = ring_size;
            settings.zero_copy = zero_copy;
        }
        Ok(af_xdp::open_with(interface, station, settings, self.workers)?)
    }

    #[cfg(not(feature = "af-xdp"))]
    fn open_af_xdp(&self, _: &Interface, _: Station, _: &UplinkConfig) -> Result<Vec<Port>> {
        bail!(
            "this build has no AF_XDP: build with the af-xdp feature, or use driver = \"af-packet\""
        )
    }

    #[cfg(feature = "dpdk")]
    fn open_dpdk(
        &self,
        uplink: &UplinkConfig,
        config: &DpdkConfig,
    ) -> Result<(Vec<Port>, Attachment)> {
        let tap = uplink.interface.as_deref().unwrap_or_default();
        let options = dpdk::Options {
            device: &config.device,
            queues: config.queues,
            ring_size: config.ring_size,
            mtu: uplink.mtu as u16,
            vlan: uplink.vlan,
            tap: Some((tap, config.address)),
        };
        let on_change = self.on_change.clone();
        let health = dpdk::Health::new(move || on_change());
        let eal = self.eal.as_ref().context("DPDK has not started")?;
        let (ports, address) = dpdk::open_with(eal, &options, health.clone())?;
        let tether = Some(Tether::new(Netlink::open()?.interface(tap)?.index)?);
        Ok((ports, Attachment { tether, address, health: Some(health), ..Attachment::default() }))
    }

    #[cfg(not(feature = "dpdk"))]
    fn open_dpdk(&self, _: &UplinkConfig, _: &DpdkConfig) -> Result<(Vec<Port>, Attachment)> {
        bail!("this build has no DPDK")
    }
}
