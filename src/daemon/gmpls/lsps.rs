//! The LSPs and the TE links by their names in the config: whether each can be used, and its report.

use std::collections::BTreeMap;
use std::net::Ipv4Addr;

use plesio_control::gmpls::{LspState, LspStatus, Role, Signaller};
use plesio_dataplane::Label;

use crate::config::{GmplsConfig, LineConfig, LspConfig, Purpose};
use crate::report::{LspReport, TeLinkReport};

#[derive(Clone, Copy)]
pub(in crate::daemon) struct Lsps<'a> {
    pub(super) signaller: &'a Signaller,
    pub(super) config: &'a GmplsConfig,
}

impl Lsps<'_> {
    /// Why the LSP that brings a line in does not.
    pub(in crate::daemon) fn line_fault(self, line: &LineConfig) -> Option<String> {
        let purpose = Purpose::Tributary(line.setup.format.line_type());
        self.usable(line.lsp.as_ref()?, purpose).err()
    }

    /// Why the LSP that a TE link consists of is not there.
    pub(super) fn link_fault(self, name: &str) -> Option<String> {
        let link = &self.config.links[name];
        self.usable(link.lsp.as_ref()?, Purpose::Link(link.config.link_type)).err()
    }

    /// The first node on a packet LSP, and the label that it expects.
    pub(in crate::daemon) fn tunnel(self, name: &str) -> Result<(Ipv4Addr, Label), String> {
        let connection = self.usable(name, Purpose::Tunnel)?.connection;
        let first_hop = || {
            let end = connection.to.or(connection.from)?;
            let node = self.config.links.get(&end.link)?.config.far_end();
            Some((node, Label::new(*end.tx?.values.first()?)?))
        };
        first_hop().ok_or_else(|| format!("LSP {name} has no MPLS label"))
    }

    /// The LSP with this name or, while it is down, a secondary that has taken its place.
    fn usable(self, name: &str, purpose: Purpose) -> Result<LspStatus, String> {
        self.if_up(name, purpose).or_else(|fault| {
            let mut secondaries = self.config.primaries.iter().filter(|(_, it)| *it == name);
            secondaries.find_map(|(it, _)| self.if_up(it, purpose).ok()).ok_or(fault)
        })
    }

    fn if_up(self, name: &str, purpose: Purpose) -> Result<LspStatus, String> {
        let status = match &self.config.lsps[name] {
            LspConfig::Outgoing(_) => self.signaller.own_lsp(name),
            LspConfig::Incoming { ingress, id } => self.signaller.incoming_lsp(*ingress, *id),
        };
        match status {
            Some(status) if status.state == LspState::Up => {
                let is_ingress = status.role == Role::Ingress;
                let checked = purpose.check(&status.carried, status.bidirectional, is_ingress);
                checked.map(|()| status).map_err(|problem| format!("LSP {name} {problem}"))
            }
            _ => {
                let reason = status.and_then(|status| status.reason);
                let reason = reason.as_deref().unwrap_or("it has not been signalled");
                Err(format!("LSP {name} is not up: {reason}"))
            }
        }
    }

    /// An LSP that ends here has the name that the config gives it.
    pub(in crate::daemon) fn reports(self, router_id: Ipv4Addr) -> Vec<LspReport> {
        let mut awaited = BTreeMap::new();
        for (name, lsp) in &self.config.lsps {
            if let LspConfig::Incoming { ingress, id } = lsp {
                awaited.insert((*ingress, *id), name);
            }
        }
        let mut reports = Vec::new();
        for mut report in self.signaller.lsps().into_iter().map(LspReport::from) {
            if report.role == Role::Egress
                && let Some(name) = awaited.remove(&(report.ingress, report.id))
            {
                report.name.clone_from(name);
            }
            reports.push(report);
        }
        for ((ingress, id), name) in awaited {
            reports.push(LspReport::awaited(name, ingress, router_id, id));
        }
        reports
    }

    pub(in crate::daemon) fn link_reports(self) -> Vec<TeLinkReport> {
        let present = self.signaller.links().into_iter().map(TeLinkReport::from);
        let absent = self.config.links.iter().filter_map(|(name, link)| {
            Some(TeLinkReport::absent(name, &link.config, self.link_fault(name)?))
        });
        present.chain(absent).collect()
    }
}
