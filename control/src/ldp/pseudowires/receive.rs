//! What a neighbour's messages do to the pseudowires that we share with it (RFC 8077, section 6).

use plesio_dataplane::{Label, Time};

use super::{Advertisement, LocalMapping, Pseudowires, RemoteMapping, share};
use crate::ldp::MAX_BINDINGS;
use crate::ldp::wire::{Fec, Kind, Message, PduWriter, PwFec, PwId, Status, StatusCode};
use crate::tdm::{self, Mismatch, Parameters};

/// In a wildcard, any pseudowire type (RFC 4863, RFC 6667).
const ANY_TYPE: u16 = 0x7FFF;

/// Whether a wildcard FEC includes this pseudowire.
fn covers(wildcard: &Fec, id: &PwId, pw_type: u16, group: u32) -> bool {
    let is_generalized = matches!(id, PwId::Generalized(_));
    match wildcard {
        Fec::Wildcard => true,
        Fec::TypedWildcard(kind, detail) => {
            let wanted = detail
                .first_chunk()
                .map_or(ANY_TYPE, |bytes| u16::from_be_bytes(*bytes) & ANY_TYPE);
            *kind == if is_generalized { Fec::GENERALIZED_PW } else { Fec::PW }
                && (wanted == ANY_TYPE || wanted == pw_type)
        }
        Fec::Pseudowire(fec) => {
            fec.is_generalized == is_generalized && fec.group.unwrap_or(0) == group
        }
        _ => false,
    }
}

impl RemoteMapping {
    fn release(&mut self, code: StatusCode, out: &mut PduWriter) {
        let fec = Fec::Pseudowire(self.fec());
        out.push(&Message {
            status: Some(Status::new(code, self.mapping)),
            ..Message::about_fec(Kind::LabelRelease, fec, Some(self.label))
        });
        self.is_released = true;
    }
}

impl Pseudowires {
    pub(in crate::ldp) fn handle_fec(
        &mut self,
        fec: &Fec,
        message: &Message,
        out: &mut PduWriter,
        now: Time,
    ) {
        let is_meant = |label: Label| message.label.is_none_or(|meant| meant == label);
        match (message.kind, fec, message.label) {
            (
                Kind::LabelMapping,
                Fec::Pseudowire(fec @ PwFec { id: Some(id), .. }),
                Some(label),
            ) => {
                let our_id = id.reversed();
                let earlier = self.remote.range(..&our_id).map(|(_, remote)| &remote.description);
                let remote = RemoteMapping {
                    description: share(PwFec { id: None, ..fec.clone() }, earlier),
                    id: id.clone(),
                    label,
                    mapping: message.reference(),
                    status: message.pw_status,
                    is_stale: false,
                    is_released: false,
                };
                self.store_mapping(our_id, remote, out, now);
            }
            (Kind::LabelWithdraw, ..) => {
                for id in self
                    .remote_ids(fec)
                    .into_iter()
                    .filter(|id| is_meant(self.remote[id].label))
                    .collect::<Vec<_>>()
                {
                    self.remote.remove(&id);
                    if let Some(local) =
                        self.local.get_mut(&id).filter(|local| local.fatal_mismatch().is_none())
                    {
                        local.agreement = None;
                    }
                    self.note_change(&id, now);
                }
            }
            (Kind::Notification, ..) if message.pw_status.is_some() => {
                for id in self.remote_ids(fec) {
                    if let Some(remote) = self.remote.get_mut(&id) {
                        remote.status = message.pw_status;
                    }
                    if let Some(local) = self.local.get(&id) {
                        self.changed.push(local.token);
                    }
                }
            }
            (Kind::LabelRelease, ..) => self.handle_release(fec, message, now),
            (Kind::LabelRequest, ..) => self.answer_request(fec, message, out, now),
            _ => {}
        }
    }

    fn handle_release(&mut self, fec: &Fec, release: &Message, now: Time) {
        let was_expected = self.take_awaited_release(fec, release);
        if was_expected {
            return;
        }
        for id in self.local_ids(fec) {
            if let Some(local) = self.local.get_mut(&id)
                && local.is_held()
                && release.label.is_none_or(|label| label == local.label)
            {
                local.advertisement =
                    Advertisement::Released(release.status.map(|status| status.code));
            }
            self.note_change(&id, now);
        }
    }

    /// The peer's mappings that a FEC means.
    fn remote_ids(&self, fec: &Fec) -> Vec<PwId> {
        match fec {
            Fec::Prefix(..) => Vec::new(),
            Fec::Pseudowire(PwFec { id: Some(id), pw_type, .. }) => {
                let id = id.reversed();
                self.remote
                    .get(&id)
                    .filter(|remote| remote.description.pw_type == *pw_type)
                    .map(|_| id)
                    .into_iter()
                    .collect()
            }
            _ => {
                let covered =
                    self.remote.iter().filter(|(id, RemoteMapping { description: theirs, .. })| {
                        covers(fec, id, theirs.pw_type, theirs.group.unwrap_or(0))
                    });
                covered.map(|(id, _)| id.clone()).collect()
            }
        }
    }

    /// Our pseudowires that a FEC means. Peers differ on whose AII comes first.
    fn local_ids(&self, fec: &Fec) -> Vec<PwId> {
        match fec {
            Fec::Prefix(..) => Vec::new(),
            Fec::Pseudowire(PwFec { id: Some(id), pw_type, .. }) => {
                let is_ours =
                    |id: &PwId| self.local.get(id).is_some_and(|local| local.pw_type == *pw_type);
                [id.clone(), id.reversed()].into_iter().find(is_ours).into_iter().collect()
            }
            _ => self
                .local
                .iter()
                .filter(|(id, local)| covers(fec, id, local.pw_type, local.group))
                .map(|(id, _)| id.clone())
                .collect(),
        }
    }

    /// Counts off a release that answers our own withdrawal, and returns whether it was one. Such a
    /// release must not be taken for a refusal of the mapping that we sent next.
    fn take_awaited_release(&mut self, fec: &Fec, release: &Message) -> bool {
        let Fec::Pseudowire(PwFec { id: Some(id), .. }) = fec else { return false };
        let Some(awaited_releases) =
            self.awaited_releases.get_mut(id).filter(|_| release.status.is_none())
        else {
            return false;
        };
        *awaited_releases -= 1;
        if *awaited_releases == 0 {
            self.awaited_releases.remove(id);
        }
        true
    }

    fn answer_request(&mut self, fec: &Fec, request: &Message, out: &mut PduWriter, now: Time) {
        let mut ids = self.local_ids(fec);
        let is_known = !ids.is_empty();
        ids.retain(|id| !self.local[id].is_withheld);
        let is_ours = matches!(
            fec,
            Fec::Pseudowire(_) | Fec::TypedWildcard(Fec::PW | Fec::GENERALIZED_PW, _)
        );
        if is_ours && ids.is_empty() {
            let code = if matches!(fec, Fec::Pseudowire(fec) if fec.is_generalized && !is_known) {
                StatusCode::UNRECOGNIZED_TAI
            } else {
                StatusCode::NO_ROUTE
            };
            out.push(&Message::notification(Status::new(code, request.reference())));
        }
        for id in ids {
            if let Some(local) = self.local.get_mut(&id) {
                local.advertise(&id, Some(request.id), out);
            }
            self.note_change(&id, now);
        }
    }

    /// Stores the peer's mapping and checks it against ours, or releases it.
    fn store_mapping(&mut self, id: PwId, mut new: RemoteMapping, out: &mut PduWriter, now: Time) {
        let local = self.local.get(&id);
        let is_full = self.remote.len() >= MAX_BINDINGS + self.local.len();
        let suits = |remote: &RemoteMapping| {
            local.map_or(tdm::is_tdm(remote.description.pw_type), |local| {
                local.pw_type == remote.description.pw_type
            })
        };
        match self.remote.get(&id) {
            // A mapping with the same id and another type is for another pseudowire, so it does not
            // replace the one that fits.
            Some(old) if suits(old) && !suits(&new) && !old.is_released && !old.is_stale => return,
            Some(old) if old.label != new.label && !old.is_released && !old.is_stale => {
                let fec = Fec::Pseudowire(old.fec());
                out.push(&Message::about_fec(Kind::LabelRelease, fec, Some(old.label)));
            }
            None if local.is_none() && is_full => {
                self.dropped += 1;
                return new.release(StatusCode::NO_LABEL_RESOURCES, out);
            }
            _ => {}
        }
        if local.is_none() && new.description.is_generalized {
            new.release(StatusCode::UNRECOGNIZED_TAI, out);
        }
        self.remote.insert(id.clone(), new);
        self.check_mapping(&id, Some(out), now);
    }

    /// CESoPSN with signalling packets has no pseudowire type of its own. Some peers signal it as
    /// basic CESoPSN and some as CESoPSN with CAS, so we adopt the peer's type.
    fn adopt_peer_type(&mut self, id: &PwId, out: Option<&mut PduWriter>) {
        let Some((local, remote)) = self.local.get(id).zip(self.remote.get(id)) else { return };
        let pw_type = remote.description.pw_type;
        if pw_type == local.pw_type || !local.parameters.has_signalling_packets() {
            return;
        }
        let theirs = Parameters::parse(&remote.description.parameters).unwrap_or_default();
        if matches!(pw_type, tdm::CESOPSN_BASIC | tdm::CESOPSN_CAS)
            && theirs.has_signalling_packets()
        {
            self.withdraw(id, out);
            if let Some(local) = self.local.get_mut(id) {
                local.pw_type = pw_type;
            }
        }
    }

    /// Accepts or refuses the peer's mapping. If it is accepted and the peer lacks ours, ours is
    /// advertised again.
    pub(super) fn check_mapping(&mut self, id: &PwId, mut out: Option<&mut PduWriter>, now: Time) {
        self.adopt_peer_type(id, out.as_deref_mut());
        let (Some(local), Some(remote)) = (self.local.get_mut(id), self.remote.get_mut(id)) else {
            return;
        };
        let agreement = match local.fatal_mismatch() {
            Some(mismatch) => Err(mismatch.clone()),
            None => compare_mappings(local, remote, &format_args!("at {}", self.peer)),
        };
        local.peer_rtp = agreement.as_ref().ok().and_then(|theirs| theirs.options?.rtp);
        local.agreement = Some(agreement.map(drop).map_err(Box::new));
        match (&local.agreement, out) {
            (Some(Err(mismatch)), Some(out)) => remote.release(mismatch.status, out),
            (_, Some(out)) => {
                for id in [id.clone()].into_iter().chain(local.partner.clone()) {
                    if let Some(member) = self.local.get_mut(&id).filter(|member| !member.is_held())
                    {
                        member.advertise(&id, None, out);
                    }
                }
            }
            (_, None) => {}
        }
        self.note_change(id, now);
    }
}

/// Returns the peer's parameters if they agree with ours. `there` names the peer in a reason.
fn compare_mappings(
    local: &LocalMapping,
    remote: &RemoteMapping,
    there: &dyn std::fmt::Display,
) -> Result<Parameters, Mismatch> {
    let generic = |reason: String| Mismatch::new(StatusCode::GENERIC_MISCONFIGURATION, reason);
    if remote.description.pw_type != local.pw_type {
        let [ours, theirs] = [local.pw_type, remote.description.pw_type].map(tdm::type_name);
        return Err(generic(format!("the pseudowire type is {ours} here and {theirs} {there}")));
    }
    if !remote.description.has_control_word {
        return Err(Mismatch::new(
            StatusCode::ILLEGAL_C_BIT,
            format!("the control word, which TDM needs, is on here and off {there}"),
        ));
    }
    if remote.label < Label::FIRST_UNRESERVED {
        return Err(generic(format!(
            "the mapping {there} has the reserved label {}",
            remote.label
        )));
    }
    let theirs = Parameters::parse(&remote.description.parameters)
        .map_err(|problem| generic(format!("{there}, {problem}")))?;
    tdm::compare(local.pw_type, &local.parameters, &theirs, [&"here", there])?;
    Ok(theirs)
}
