//! The pseudowires that we share with one neighbour: our mappings, its mappings, and whether they
//! agree.
//!
//! A pair is a data pseudowire and its signalling pseudowire (RFC 5287, section 4).

mod receive;

use std::collections::{BTreeMap, VecDeque};
use std::net::Ipv4Addr;
use std::sync::Arc;
use std::time::Duration;

use plesio_dataplane::{Label, Rtp, Service, Time};

use super::wire::{Fec, Kind, Message, PduWriter, PwFec, PwId, Status, StatusCode};
use crate::tdm::{self, Mismatch, Parameters};

/// How long one pseudowire of a pair may be established without the other.
const PAIRING_TIME: Duration = Duration::from_secs(2);
/// The names of the PW status bits, from the lowest (RFC 4446, section 3.5, and RFC 6870).
const STATUS_BITS: [&str; 7] = [
    "not forwarding",
    "a line receive fault",
    "a line transmit fault",
    "a network receive fault",
    "a network transmit fault",
    "standby",
    "a request to switch over",
];
const ALL_FAULTS: u32 = 0x1F;
/// How many mappings before a new one are searched for a description that it can share. Those of
/// pairs alternate.
const LOOK_BACK: usize = 4;

/// A pseudowire to advertise to a peer.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct PseudowireConfig {
    /// Its FEC. In FEC 129, the SAII is ours.
    pub id: PwId,
    /// Gives the pseudowire type and the interface parameters.
    pub service: Service,
    /// The label with which we receive.
    pub label: Label,
    /// The label with which we receive on the paired signalling pseudowire. `None` if there is no
    /// pair.
    pub signalling_label: Option<Label>,
    /// The Group ID, by which a wildcard can name many pseudowires.
    pub group: u32,
    /// Whether an AAL2 mapping has the CID bases, by which the peer can check or learn them.
    pub announces_cid_bases: bool,
    /// What [`Agent::poll_changed`](super::Agent::poll_changed) yields for it.
    pub token: u32,
}

impl PseudowireConfig {
    /// An unpaired pseudowire in group 0.
    pub fn new(id: PwId, service: Service, label: Label, token: u32) -> PseudowireConfig {
        PseudowireConfig {
            id,
            service,
            label,
            signalling_label: None,
            group: 0,
            announces_cid_bases: true,
            token,
        }
    }
}

/// The outcome of signalling a pseudowire.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub struct Binding {
    /// Whether the peer holds our label, and may send with it.
    pub is_receiving: bool,
    /// The label with which we send. `None` until the two ends' mappings agree.
    pub out_label: Option<Label>,
    /// The same for the paired signalling pseudowire, if there is one.
    pub signalling_out_label: Option<Label>,
    /// What the peer expects in our RTP headers. `None` without RTP.
    pub peer_rtp: Option<Rtp>,
    /// Why it is down, or `None` if it is up. With a fault that the peer reports, the labels stay
    /// in use.
    pub reason: Option<String>,
    /// The status with which either end has refused the other's mapping, if one has.
    pub status: Option<StatusCode>,
    /// The peer's mapping has no status, so it learns of a fault only by a withdrawal.
    pub uses_withdraw_method: bool,
}

/// Whether the peer holds our label.
#[derive(Clone, Copy, PartialEq)]
enum Advertisement {
    None,
    Held,
    /// It held the label before a graceful restart, and may still send with it.
    Stale,
    /// It has released the label, with this status if it gave one.
    Released(Option<StatusCode>),
}

/// Our end of a pseudowire.
struct LocalMapping {
    pw_type: u16,
    parameters: Arc<Parameters>,
    label: Label,
    group: u32,
    token: u32,
    /// The other pseudowire of a pair.
    partner: Option<PwId>,
    advertisement: Advertisement,
    is_withheld: bool,
    /// Whether the peer's last mapping agreed with ours. `None` while there is none to compare.
    agreement: Option<Result<(), Box<Mismatch>>>,
    peer_rtp: Option<Rtp>,
}

/// The peer's mapping for a pseudowire.
struct RemoteMapping {
    /// Its FEC without the id, which leaves what many mappings have in common.
    description: Arc<PwFec>,
    /// As the peer wrote it.
    id: PwId,
    label: Label,
    /// The id and type of the Label Mapping message, for a Status TLV to quote.
    mapping: (u32, u16),
    /// `None` if the peer uses the withdraw method.
    status: Option<u32>,
    is_stale: bool,
    /// We have refused it. It is kept so that we can ask for it again.
    is_released: bool,
}

/// One of the last few `earlier` values, if it is equal. Pseudowires with neighbouring ids are
/// mostly alike, so thousands of them need only a few descriptions.
fn share<'a, T: PartialEq + 'a>(
    value: T,
    earlier: impl DoubleEndedIterator<Item = &'a Arc<T>>,
) -> Arc<T> {
    let equal = earlier.rev().take(LOOK_BACK).find(|other| ***other == value);
    equal.cloned().unwrap_or_else(|| Arc::new(value))
}

impl RemoteMapping {
    /// The FEC by which to name it to the peer, which has no interface parameters.
    fn fec(&self) -> PwFec {
        PwFec { id: Some(self.id.clone()), parameters: Vec::new(), ..*self.description }
    }
}

impl LocalMapping {
    fn is_held(&self) -> bool {
        matches!(self.advertisement, Advertisement::Held | Advertisement::Stale)
    }

    fn is_established(&self) -> bool {
        self.is_held() && self.agreement == Some(Ok(()))
    }

    fn fatal_mismatch(&self) -> Option<&Mismatch> {
        let mismatch = self.agreement.as_ref()?.as_ref().err()?;
        mismatch.is_fatal.then_some(mismatch)
    }

    fn message(&self, kind: Kind, id: &PwId) -> Message {
        Message::about_fec(
            kind,
            Fec::Pseudowire(PwFec::new(self.pw_type, id.clone(), self.group)),
            Some(self.label),
        )
    }

    fn advertise(&mut self, id: &PwId, request_id: Option<u32>, out: &mut PduWriter) {
        if self.is_withheld {
            return;
        }
        let fec = PwFec {
            parameters: self.parameters.emit(),
            ..PwFec::new(self.pw_type, id.clone(), self.group)
        };
        let mapping =
            Message::about_fec(Kind::LabelMapping, Fec::Pseudowire(fec), Some(self.label));
        out.push(&Message { request_id, pw_status: Some(0), ..mapping });
        self.advertisement = Advertisement::Held;
    }
}

/// Ids are as we name them: in FEC 129, the SAII is ours.
pub(super) struct Pseudowires {
    peer: Ipv4Addr,
    /// Ids that come in order leave a tree's nodes half empty, so the larger mappings are boxed.
    local: BTreeMap<PwId, Box<LocalMapping>>,
    remote: BTreeMap<PwId, RemoteMapping>,
    /// How many Label Releases we still expect for labels that we have withdrawn.
    awaited_releases: BTreeMap<PwId, u32>,
    pairing_checks: VecDeque<(Time, PwId)>,
    /// The tokens of the pseudowires whose binding may have changed.
    pub changed: Vec<u32>,
    /// Mappings that were not kept, because of the limit.
    pub dropped: u64,
}

impl Pseudowires {
    pub(super) fn new(peer: Ipv4Addr) -> Pseudowires {
        Pseudowires {
            peer,
            local: BTreeMap::new(),
            remote: BTreeMap::new(),
            awaited_releases: BTreeMap::new(),
            pairing_checks: VecDeque::new(),
            changed: Vec::new(),
            dropped: 0,
        }
    }

    /// How many pseudowires are configured, and how many of the peer's mappings we hold.
    pub(super) fn counts(&self) -> (usize, usize) {
        (self.local.len(), self.remote.values().filter(|remote| !remote.is_released).count())
    }

    pub(super) fn is_configured(&self) -> bool {
        !self.local.is_empty()
    }

    /// `out` is `None` unless the session is operational.
    pub(super) fn add(
        &mut self,
        config: &PseudowireConfig,
        mut out: Option<&mut PduWriter>,
        now: Time,
    ) {
        let mut parameters = Parameters::of(&config.service);
        if let Some(aal2) = parameters.aal2.as_mut().filter(|_| !config.announces_cid_bases) {
            aal2.cid_bases.clear();
        }
        let signalling = config.id.next_odd().zip(config.signalling_label);
        let partner = signalling
            .clone()
            .map(|(id, label)| (id, label, parameters.for_signalling(), Some(config.id.clone())));
        let data = (config.id.clone(), config.label, parameters, signalling.map(|(id, _)| id));
        for (id, label, parameters, partner) in [data].into_iter().chain(partner) {
            let pw_type = config.service.pw_type();
            let group = config.group;
            let token = config.token;
            let earlier = self.local.range(..&id).map(|(_, local)| &local.parameters);
            let mut local = LocalMapping {
                pw_type,
                parameters: share(parameters, earlier),
                label,
                group,
                token,
                partner,
                advertisement: Advertisement::None,
                is_withheld: false,
                agreement: None,
                peer_rtp: None,
            };
            if let Some(out) = &mut out {
                local.advertise(&id, None, out);
            }
            self.local.insert(id.clone(), Box::new(local));
            self.recheck_mapping(&id, out.as_deref_mut(), now);
        }
    }

    /// Checks a mapping that we kept against ours, or asks again for one that we refused.
    fn recheck_mapping(&mut self, id: &PwId, out: Option<&mut PduWriter>, now: Time) {
        match (self.remote.get(id), out) {
            (Some(remote), Some(out)) if remote.is_released => {
                let fec = PwFec { has_control_word: true, ..remote.fec() };
                let pw_type = self.local.get(id).map_or(fec.pw_type, |local| local.pw_type);
                out.push(&Message::about_fec(
                    Kind::LabelRequest,
                    Fec::Pseudowire(PwFec { pw_type, ..fec }),
                    None,
                ));
            }
            (Some(remote), out) if !remote.is_released => self.check_mapping(id, out, now),
            _ => {}
        }
        self.note_change(id, now);
    }

    pub(super) fn remove(&mut self, id: &PwId, mut out: Option<&mut PduWriter>) {
        let partner = self.local.get(id).and_then(|local| local.partner.clone());
        for id in [id].into_iter().chain(&partner) {
            self.withdraw(id, out.as_deref_mut());
            self.local.remove(id);
        }
    }

    fn withdraw(&mut self, id: &PwId, out: Option<&mut PduWriter>) {
        let Some(local) = self.local.get_mut(id).filter(|local| local.is_held()) else { return };
        if let Some(out) = out {
            out.push(&local.message(Kind::LabelWithdraw, id));
            *self.awaited_releases.entry(id.clone()).or_default() += 1;
        }
        local.advertisement = Advertisement::None;
        self.changed.push(local.token);
    }

    pub(super) fn withhold(
        &mut self,
        id: &PwId,
        is_withheld: bool,
        mut out: Option<&mut PduWriter>,
        now: Time,
    ) {
        let partner = self.local.get(id).and_then(|local| local.partner.clone());
        for id in [id].into_iter().chain(&partner) {
            let Some(local) = self.local.get_mut(id) else { continue };
            local.is_withheld = is_withheld;
            if is_withheld {
                self.withdraw(id, out.as_deref_mut());
            } else if let Some(out) = out.as_deref_mut().filter(|_| !local.is_held()) {
                local.advertise(id, None, out);
            }
            self.note_change(id, now);
        }
    }

    /// Gives fatal mismatches another try.
    pub(super) fn retry(&mut self, out: &mut PduWriter, now: Time) {
        let fatal = self.local.iter_mut().filter(|(_, local)| local.fatal_mismatch().is_some());
        let mut ids = Vec::new();
        for (id, local) in fatal {
            local.agreement = None;
            ids.push(id.clone());
        }
        for id in &ids {
            self.recheck_mapping(id, Some(out), now);
        }
    }

    pub(super) fn advertise_all(&mut self, out: &mut PduWriter) {
        for (id, local) in &mut self.local {
            local.advertise(id, None, out);
            self.changed.push(local.token);
        }
    }

    /// Withdraws every label before we stop. After a failure, a status with every fault set goes
    /// first (RFC 5287, section 6).
    pub(super) fn withdraw_all(&mut self, has_failed: bool, out: &mut PduWriter) {
        for id in self.local.keys().cloned().collect::<Vec<_>>() {
            let takes_status = self.remote.get(&id).is_some_and(|remote| remote.status.is_some());
            if has_failed && takes_status {
                let status = Some(Status::new(StatusCode::PW_STATUS, (0, 0)));
                out.push(&Message {
                    status,
                    pw_status: Some(ALL_FAULTS),
                    label: None,
                    ..self.local[&id].message(Kind::Notification, &id)
                });
            }
            self.withdraw(&id, Some(out));
        }
    }

    /// The session is gone. All that it brought is stale, until it is dropped or comes again.
    pub(super) fn mark_stale(&mut self) {
        self.remote.retain(|_, remote| !remote.is_released);
        for remote in self.remote.values_mut() {
            remote.is_stale = true;
        }
        for local in self.local.values_mut() {
            local.advertisement =
                if local.is_held() { Advertisement::Stale } else { Advertisement::None };
            if matches!(local.agreement, Some(Err(_))) {
                local.agreement = None;
            }
        }
        self.awaited_releases.clear();
        self.pairing_checks.clear();
    }

    pub(super) fn drop_stale(&mut self) {
        self.remote.retain(|_, remote| !remote.is_stale);
        for (id, local) in &mut self.local {
            if local.advertisement == Advertisement::Stale {
                local.advertisement = Advertisement::None;
            }
            if local.agreement == Some(Ok(())) && !self.remote.contains_key(id) {
                local.agreement = None;
            }
            self.changed.push(local.token);
        }
    }

    /// Reports that the binding may have changed, and schedules a check of its pair.
    fn note_change(&mut self, id: &PwId, now: Time) {
        let Some(local) = self.local.get(id) else { return };
        self.changed.push(local.token);
        if local.partner.is_some() && self.pairing_checks.len() < super::MAX_BINDINGS {
            self.pairing_checks.push_back((now + PAIRING_TIME, id.clone()));
        }
    }

    pub(super) fn deadline(&self) -> Option<Time> {
        self.pairing_checks.front().map(|(due, _)| *due)
    }

    /// Withdraws a pseudowire whose partner is not established (RFC 5287, section 4). It waits for
    /// `PAIRING_TIME` first, or two ends could answer each other's withdrawals for ever.
    pub(super) fn check_pairs(&mut self, mut out: Option<&mut PduWriter>, now: Time) {
        while let Some((_, id)) = self.pairing_checks.pop_front_if(|(due, _)| *due <= now) {
            let Some(partner) = self.local.get(&id).and_then(|local| local.partner.clone()) else {
                continue;
            };
            match [&id, &partner]
                .map(|id| self.local.get(id).is_some_and(|local| local.is_established()))
            {
                [true, false] => self.withdraw(&id, out.as_deref_mut()),
                [false, true] => self.withdraw(&partner, out.as_deref_mut()),
                _ => {}
            }
        }
    }

    /// `session_problem` is the reason to give while there is no session.
    pub(super) fn binding(&self, id: &PwId, session_problem: Option<&str>) -> Binding {
        let Some(local) = self.local.get(id) else { return Binding::default() };
        let members =
            || [id].into_iter().chain(&local.partner).filter_map(|id| self.local.get_key_value(id));
        let uses_withdraw_method =
            self.remote.get(id).is_some_and(|remote| remote.status.is_none());
        // If both of a pair are down, report the one that failed, and not the one that we withdrew
        // because of it.
        let broken = members()
            .filter(|(_, member)| !member.is_established())
            .min_by_key(|(_, member)| member.agreement == Some(Ok(())));
        if let Some((id, member)) = broken {
            let (reason, status) = self.explain(id, member, session_problem);
            let is_receiving = local.is_held() && status.is_none();
            return Binding {
                is_receiving,
                reason: Some(reason),
                status,
                uses_withdraw_method,
                ..Binding::default()
            };
        }
        let label = |id: &PwId| self.remote.get(id).map(|remote| remote.label);
        let faults = members()
            .filter_map(|(id, _)| self.remote.get(id)?.status)
            .fold(0, |all, faults| all | faults);
        let name = |bit: usize| {
            let unassigned = || format!("the unassigned bit {:#x}", 1u32 << bit);
            STATUS_BITS.get(bit).map_or_else(unassigned, |name| (*name).to_owned())
        };
        let names = || (0..32).filter(|bit| faults >> bit & 1 != 0).map(name).collect::<Vec<_>>();
        Binding {
            is_receiving: true,
            out_label: label(id),
            signalling_out_label: local.partner.as_ref().and_then(label),
            peer_rtp: local.peer_rtp,
            reason: (faults != 0).then(|| {
                format!("{} reports PW status {faults:#04x}: {}", self.peer, names().join(", "))
            }),
            status: None,
            uses_withdraw_method,
        }
    }

    fn explain(
        &self,
        id: &PwId,
        local: &LocalMapping,
        session_problem: Option<&str>,
    ) -> (String, Option<StatusCode>) {
        let peer = self.peer;
        match (&local.agreement, local.advertisement, session_problem) {
            (_, _, Some(problem)) => (format!("no LDP session with {peer}: {problem}"), None),
            _ if local.is_withheld => {
                ("we have withdrawn our label for a fault, as `withdraw` asks".to_owned(), None)
            }
            (Some(Err(mismatch)), ..) => {
                let Mismatch { status, reason, is_fatal } = &**mismatch;
                let advice = if *is_fatal {
                    "; this is fatal, so reload here once it is put right"
                } else {
                    ""
                };
                (format!("{reason}: {status}{advice}"), Some(*status))
            }
            (_, Advertisement::Released(Some(status)), _) => {
                let service = tdm::type_name(local.pw_type);
                (format!("{peer} refused our mapping for {id}, {service}: {status}"), Some(status))
            }
            (_, Advertisement::Released(None), _) => {
                (format!("{peer} released our label for {id}"), None)
            }
            _ => (format!("{peer} has given no label for {id}"), None),
        }
    }
}
