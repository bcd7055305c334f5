//! The pseudowire labels that LDP has advertised, and where two ends disagree.

use std::collections::{BTreeMap, HashMap};
use std::net::Ipv4Addr;

use plesio_control::ldp::wire::{Fec, Kind, Message, PwFec, PwId, StatusCode};
use plesio_control::tdm::{self, Parameters};
use serde_json::{Value, json};

use super::Warnings;

const MAX_BINDINGS: usize = 65_536;
/// Labels are per router, so many may share a number. This many are tried against a flow.
const MAX_PER_LABEL: usize = 16;
const MAX_PARAMETERS_LEN: usize = 1024;
/// The type of the interface MTU parameter (RFC 4447, section 5.5).
const MTU_PARAMETER: u8 = 1;
const PWID_FEC: u8 = 128;
const GENERALIZED_PWID_FEC: u8 = 129;

/// The sender's address, and the receiver's.
pub(super) type Ends = [Ipv4Addr; 2];

/// The last mapping that one end sent for a pseudowire.
pub(super) struct Binding {
    pub fec: PwFec,
    label: u32,
    state: &'static str,
    /// Given with its withdrawal or release.
    status: Option<StatusCode>,
    pw_status: Option<u32>,
}

impl Binding {
    pub(super) fn offers(&self, pw_type: u16, bit_rate: Option<u32>) -> bool {
        self.fec.pw_type == pw_type
            && Parameters::parse(&self.fec.parameters).is_ok_and(|parameters| {
                parameters.bit_rate.is_none() || parameters.bit_rate == bit_rate
            })
    }

    /// Applies a Label Withdraw, a Label Release or a PW status notification.
    fn update(&mut self, message: &Message) {
        self.pw_status = message.pw_status.or(self.pw_status);
        if message.kind != Kind::Notification
            && message.label.is_none_or(|label| label.value() == self.label)
        {
            let is_withdrawn = message.kind == Kind::LabelWithdraw || self.state == "withdrawn";
            self.state = if is_withdrawn { "withdrawn" } else { "released" };
            self.status = message.status.map(|status| status.code).or(self.status);
        }
    }

    /// The first thing on which the two ends differ.
    fn disagreement(&self, other: &Binding, [here, there]: Ends) -> Option<String> {
        let differ = |what: &str, describe: fn(&PwFec) -> String| {
            let ours = describe(&self.fec);
            let theirs = describe(&other.fec);
            (ours != theirs).then(|| format!("{what} is {ours} at {here} and {theirs} at {there}"))
        };
        let parse = |binding: &Binding, end: Ipv4Addr| {
            Parameters::parse(&binding.fec.parameters).map_err(|error| format!("at {end}, {error}"))
        };
        let compare = || {
            let ours = parse(self, here)?;
            let theirs = parse(other, there)?;
            tdm::compare(
                self.fec.pw_type,
                &ours,
                &theirs,
                [&format!("at {here}"), &format!("at {there}")],
            )
            .map_err(|mismatch| mismatch.reason)
        };
        differ("the type", |fec| tdm::type_name(fec.pw_type))
            .or_else(|| {
                differ("the control word", |fec| {
                    if fec.has_control_word { "used" } else { "not used" }.to_owned()
                })
            })
            .or_else(|| {
                if tdm::is_tdm(self.fec.pw_type) { compare().err() } else { differ("the MTU", mtu) }
            })
    }
}

fn mtu(fec: &PwFec) -> String {
    let mut rest = &fec.parameters[..];
    loop {
        match *rest {
            [MTU_PARAMETER, 4, high, low, ..] => {
                return u16::from_be_bytes([high, low]).to_string();
            }
            [_, len @ 2..=u8::MAX, ..] => rest = rest.get(len.into()..).unwrap_or_default(),
            _ => return "not given".to_owned(),
        }
    }
}

#[derive(Default)]
pub(super) struct Bindings {
    sessions: BTreeMap<Ends, BTreeMap<PwId, Binding>>,
    count: usize,
}

impl Bindings {
    pub(super) fn take(&mut self, [from, to]: Ends, message: &Message, warnings: &mut Warnings) {
        let owner = match message.kind {
            Kind::LabelMapping => return self.map([from, to], message, warnings),
            Kind::LabelWithdraw => [from, to],
            Kind::Notification if message.pw_status.is_some() => [from, to],
            Kind::LabelRelease => [to, from],
            _ => return,
        };
        let (Some(session), Some(fec)) = (self.sessions.get_mut(&owner), message.fecs.first())
        else {
            return;
        };
        if let Fec::Pseudowire(PwFec { id: Some(id), .. }) = fec {
            let id = if session.contains_key(id) { id } else { &id.reversed() };
            if let Some(binding) = session.get_mut(id) {
                binding.update(message);
            }
            return;
        }
        if matches!(fec, Fec::Prefix(..) | Fec::CrLsp) {
            return;
        }
        // The other FECs are wildcards, which name many pseudowires at once.
        let is_meant = |binding: &&mut Binding| match fec {
            Fec::Pseudowire(whole) => whole.group == binding.fec.group,
            Fec::TypedWildcard(kind, _) => {
                *kind == if binding.fec.is_generalized { GENERALIZED_PWID_FEC } else { PWID_FEC }
            }
            _ => *fec == Fec::Wildcard,
        };
        for binding in session.values_mut().filter(is_meant) {
            binding.update(message);
        }
    }

    fn map(&mut self, ends: Ends, message: &Message, warnings: &mut Warnings) {
        let (Some(Fec::Pseudowire(fec @ PwFec { id: Some(id), .. })), Some(label)) =
            (message.fecs.first(), message.label)
        else {
            return;
        };
        if !self.sessions.get(&ends).is_some_and(|session| session.contains_key(id)) {
            if self.count == MAX_BINDINGS {
                return warnings
                    .add(format!("bindings after the first {MAX_BINDINGS} are left out"));
            }
            self.count += 1;
        }
        let mut fec = fec.clone();
        fec.parameters = fec.parameters.iter().copied().take(MAX_PARAMETERS_LEN).collect();
        let binding = Binding {
            fec,
            label: label.value(),
            state: "mapped",
            status: None,
            pw_status: message.pw_status,
        };
        self.sessions.entry(ends).or_default().insert(id.clone(), binding);
    }

    fn all(&self) -> impl Iterator<Item = (Ends, &PwId, &Binding)> {
        self.sessions
            .iter()
            .flat_map(|(ends, session)| session.iter().map(|(id, binding)| (*ends, id, binding)))
    }

    pub(super) fn by_label(&self) -> HashMap<u32, Vec<&Binding>> {
        let mut labels = HashMap::<_, Vec<_>>::new();
        for (.., binding) in self.all() {
            let sharing = labels.entry(binding.label).or_default();
            if sharing.len() < MAX_PER_LABEL {
                sharing.push(binding);
            }
        }
        labels
    }

    pub(super) fn report(&self) -> Value {
        Value::from_iter(self.all().map(|([from, to], id, binding)| {
            let parameters = Parameters::parse(&binding.fec.parameters).unwrap_or_default();
            json!({
                "pw_id": if let PwId::Number(number) = id { Some(number) } else { None },
                "pw_type": binding.fec.pw_type,
                "label": binding.label,
                "fec": id.to_string(),
                "type": tdm::type_name(binding.fec.pw_type),
                "from": from,
                "to": to,
                "control_word": binding.fec.has_control_word,
                "payload_bytes": parameters.payload_bytes,
                "bit_rate": parameters.bit_rate,
                "state": binding.state,
                "status": binding.status.map(|status| status.to_string()),
                "pw_status": binding.pw_status,
            })
        }))
    }

    pub(super) fn mismatches(&self) -> Value {
        Value::from_iter(self.all().filter_map(|([from, to], id, binding)| {
            let answers = self.sessions.get(&[to, from]);
            let reason =
                match (answers.and_then(|answers| answers.get(&id.reversed())), binding.status) {
                    // Both directions are here, and the pair is reported once.
                    (Some(_), _) if from > to => return None,
                    (Some(answer), _) => binding.disagreement(answer, [from, to])?,
                    (None, Some(status)) => {
                        format!("the label of {from} was {}: {status}", binding.state)
                    }
                    // With no mapping at all from the peer, the capture may be of one direction.
                    (None, None) => {
                        answers.map(|_| format!("{from} maps it, and {to} maps only others"))?
                    }
                };
            Some(json!({ "fec": id.to_string(), "ends": [from, to], "reason": reason }))
        }))
    }
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;

    proptest! {
        #[test]
        fn a_binding_follows_the_last_message_about_it(
            steps in prop::collection::vec((0..2u8, 0..3u32, any::<bool>(), 0x10..0x19u16, prop::collection::vec(0..8u8, 0..9)), 0..20),
        ) {
            let mut bindings = Bindings::default();
            let mut expected = BTreeMap::new();
            for (end, id, is_mapping, pw_type, parameters) in steps {
                let mut fec = PwFec::new(pw_type, PwId::Number(id), 0);
                fec.parameters = parameters;
                let kind = if is_mapping { Kind::LabelMapping } else { Kind::LabelWithdraw };
                let message = Message::about_fec(kind, Fec::Pseudowire(fec), plesio_dataplane::Label::new(16));
                bindings.take([end, 1 - end].map(|end| [end; 4].into()), &message, &mut Warnings::default());
                if is_mapping || expected.contains_key(&(end, id)) {
                    expected.insert((end, id), is_mapping);
                }
            }
            prop_assert!(bindings.all().map(|(.., binding)| binding.state == "mapped").eq(expected.into_values()));
            prop_assert!(bindings.mismatches().as_array().unwrap().len() <= 3);
        }
    }
}
