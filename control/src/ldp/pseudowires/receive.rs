//! What a neighbour's messages do to the pseudowires that we share with it (RFC 8077, section 6).

use plesio_dataplane::{Label, Time};

use super::{Advertisement, Local, Pseudowires, Remote};
use crate::ldp::MAX_BINDINGS;
use crate::ldp::wire::{Fec, Kind, Message, PduWriter, PwFec, PwId, Status, StatusCode};
use crate::tdm::{self, Mismatch, Parameters};

/// In a wildcard, any pseudowire type (RFC 4863, RFC 6667).
const ANY_TYPE: u16 = 0x7FFF;

/// Whether a wildcard takes in a pseudowire.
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

impl Remote {
    fn release(&mut self, code: StatusCode, out: &mut PduWriter) {
        let fec = Fec::Pseudowire(PwFec { parameters: Vec::new(), ..self.fec.clone() });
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
                let mapping = message.reference();
                let status = message.pw_status;
                self.keep(
                    id.reversed(),
                    Remote {
                        fec: fec.clone(),
                        label,
                        mapping,
                        status,
                        is_stale: false,
                        is_released: false,
                    },
                    out,
                    now,
                );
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
                        local.verdict = None;
                    }
                    self.touch(&id, now);
                }
            }
            (Kind::Notification, ..) if message.pw_status.is_some() => {
                for id in self.remote_ids(fec) {
                    self.remote
                        .entry(id.clone())
                        .and_modify(|remote| remote.status = message.pw_status);
                    self.changed.extend(self.local.get(&id).map(|local| local.token));
                }
            }
            (Kind::LabelRelease, ..) if !self.answers_withdrawal(fec, message) => {
                for id in self.local_ids(fec) {
                    if let Some(local) = self
                        .local
                        .get_mut(&id)
                        .filter(|local| local.is_held() && is_meant(local.label))
                    {
                        local.advertisement =
                            Advertisement::Released(message.status.map(|status| status.code));
                    }
                    self.touch(&id, now);
                }
            }
            (Kind::LabelRequest, ..) => self.answer_request(fec, message, out, now),
            _ => {}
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
                    .filter(|remote| remote.fec.pw_type == *pw_type)
                    .map(|_| id)
                    .into_iter()
                    .collect()
            }
            _ => {
                let covered = self.remote.iter().filter(|(id, Remote { fec: theirs, .. })| {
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

    /// A release that we asked for must not be taken for a refusal of the mapping that followed.
    fn answers_withdrawal(&mut self, fec: &Fec, release: &Message) -> bool {
        let Fec::Pseudowire(PwFec { id: Some(id), .. }) = fec else { return false };
        let Some(owed) = self.owed.get_mut(id).filter(|_| release.status.is_none()) else {
            return false;
        };
        *owed -= 1;
        if *owed == 0 {
            self.owed.remove(id);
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
            self.touch(&id, now);
        }
    }

    fn keep(&mut self, id: PwId, mut new: Remote, out: &mut PduWriter, now: Time) {
        let local = self.local.get(&id);
        let is_full = self.remote.len() >= MAX_BINDINGS + self.local.len();
        let suits = |remote: &Remote| {
            local.map_or(tdm::is_tdm(remote.fec.pw_type), |local| {
                local.pw_type == remote.fec.pw_type
            })
        };
        match self.remote.get(&id) {
            // The same id with another type is another pseudowire, and takes nothing from this one.
            Some(old) if suits(old) && !suits(&new) && !old.is_released && !old.is_stale => return,
            Some(old) if old.label != new.label && !old.is_released && !old.is_stale => {
                let fec = Fec::Pseudowire(PwFec { parameters: Vec::new(), ..old.fec.clone() });
                out.push(&Message::about_fec(Kind::LabelRelease, fec, Some(old.label)));
            }
            None if local.is_none() && is_full => {
                self.dropped += 1;
                return new.release(StatusCode::NO_LABEL_RESOURCES, out);
            }
            _ => {}
        }
        if local.is_none() && new.fec.is_generalized {
            new.release(StatusCode::UNRECOGNIZED_TAI, out);
        }
        self.remote.insert(id.clone(), new);
        self.judge(&id, Some(out), now);
    }

    /// CESoPSN with signalling packets has no type of its own. Some call it basic and some CESoPSN
    /// with CAS, so ours takes the peer's type.
    fn follow_type(&mut self, id: &PwId, out: Option<&mut PduWriter>) {
        let Some((local, remote)) = self.local.get(id).zip(self.remote.get(id)) else { return };
        let pw_type = remote.fec.pw_type;
        if pw_type == local.pw_type || !local.parameters.has_signalling_packets() {
            return;
        }
        let theirs = Parameters::parse(&remote.fec.parameters).unwrap_or_default();
        if matches!(pw_type, tdm::CESOPSN_BASIC | tdm::CESOPSN_CAS)
            && theirs.has_signalling_packets()
        {
            self.withdraw(id, out);
            self.local.entry(id.clone()).and_modify(|local| local.pw_type = pw_type);
        }
    }

    /// Accepts or refuses the peer's mapping. One that fits is the cue to offer ours again.
    pub(super) fn judge(&mut self, id: &PwId, mut out: Option<&mut PduWriter>, now: Time) {
        self.follow_type(id, out.as_deref_mut());
        let (Some(local), Some(remote)) = (self.local.get_mut(id), self.remote.get_mut(id)) else {
            return;
        };
        let verdict = match local.fatal_mismatch() {
            Some(mismatch) => Err(mismatch.clone()),
            None => agree(local, remote, &format_args!("at {}", self.peer)),
        };
        local.peer_rtp = verdict.as_ref().ok().and_then(|theirs| theirs.options?.rtp);
        local.verdict = Some(verdict.map(|_| ()));
        match (&local.verdict, out) {
            (Some(Err(mismatch)), Some(out)) => remote.release(mismatch.status, out),
            (_, Some(out)) => {
                for id in [id.clone()].into_iter().chain(local.partner.clone()) {
                    if let Some(half) = self.local.get_mut(&id).filter(|half| !half.is_held()) {
                        half.advertise(&id, None, out);
                    }
                }
            }
            (_, None) => {}
        }
        self.touch(id, now);
    }
}

fn agree(
    local: &Local,
    remote: &Remote,
    there: &dyn std::fmt::Display,
) -> Result<Parameters, Mismatch> {
    let generic = |reason: String| Mismatch::new(StatusCode::GENERIC_MISCONFIGURATION, reason);
    if remote.fec.pw_type != local.pw_type {
        let [ours, theirs] = [local.pw_type, remote.fec.pw_type].map(tdm::type_name);
        return Err(generic(format!("the pseudowire type is {ours} here and {theirs} {there}")));
    }
    if !remote.fec.has_control_word {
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
    let theirs = Parameters::parse(&remote.fec.parameters)
        .map_err(|problem| generic(format!("{there}, {problem}")))?;
    tdm::compare(local.pw_type, &local.parameters, &theirs, [&"here", there])?;
    Ok(theirs)
}
