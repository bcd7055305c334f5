//! The TLVs of a message, to and from its fields.

use std::net::Ipv4Addr;

use plesio_dataplane::Label;

use super::fec::{IPV4, IPV6};
use super::{Fec, Hello, Kind, LdpId, Message, Restart, SessionParameters, Status, StatusCode};
use crate::cursor::Cursor;

/// On a message or a TLV: ignore it silently if it is unknown.
pub(super) const U_BIT: u16 = 0x8000;
const TYPE_MASK: u16 = 0x3FFF;
const FEC: u16 = 0x0100;
const ADDRESS_LIST: u16 = 0x0101;
const GENERIC_LABEL: u16 = 0x0200;
const STATUS: u16 = 0x0300;
const EXTENDED_STATUS: u16 = 0x0301;
const HELLO: u16 = 0x0400;
const TRANSPORT_ADDRESS: u16 = 0x0401;
const SESSION: u16 = 0x0500;
const FT_SESSION: u16 = 0x0503;
const REQUEST_ID: u16 = 0x0600;
const SUGGESTED_LABEL: u16 = 0x0904;
const PW_STATUS: u16 = 0x096A;
const PW_PARAMETERS: u16 = 0x096B;
const PW_GROUP: u16 = 0x096C;
/// TLVs that we know and have no use for: hop count, path vector, returned PDU, message and TLVs,
/// configuration sequence number, and IPv6 transport address.
const IGNORED: [u16; 7] = [0x0103, 0x0104, 0x0302, 0x0303, 0x0304, 0x0402, 0x0403];
/// Dynamic announcement, typed wildcard FEC and unrecognized notification.
const CAPABILITIES: [u16; 3] = [0x0506, 0x050B, 0x0603];

const FATAL: u32 = 1 << 31;
const FORWARD: u32 = 1 << 30;
const TARGETED: u16 = 0x8000;
const REQUEST_TARGETED: u16 = 0x4000;
const LEARN_FROM_NETWORK: u16 = 1;
const ANNOUNCED: u8 = 0x80;

/// Takes a type field and its value off `rest`. Messages and TLVs share this layout.
pub(super) fn split_off<'a>(rest: &mut Cursor<'a>) -> Option<(u16, Cursor<'a>)> {
    let type_field = rest.u16()?;
    let len = rest.u16()?;
    let value = rest.take(len.into())?;
    Some((type_field, Cursor(value)))
}

/// Fills the message's fields. A fatal error ends the reading; otherwise the first error is
/// returned at the end.
pub(super) fn read_all(mut body: Cursor<'_>, message: &mut Message) -> Result<(), StatusCode> {
    let mut group = None;
    let mut parameters = None;
    let mut advisory = Ok(());
    while !body.is_empty() {
        let (type_field, mut value) = split_off(&mut body).ok_or(StatusCode::BAD_TLV_LENGTH)?;
        let outcome = match type_field & TYPE_MASK {
            FEC => read_fecs(value, &mut message.fecs),
            ADDRESS_LIST => match read_addresses(value) {
                Ok(addresses) => {
                    message.addresses = Some(addresses);
                    Ok(())
                }
                Err(code) => Err(code),
            },
            PW_GROUP => {
                group = Some(value.u32().ok_or(StatusCode::MALFORMED_TLV_VALUE)?);
                Ok(())
            }
            kind @ (EXTENDED_STATUS | 0x0800..=0x0838 | SUGGESTED_LABEL) => {
                message.constraints.push((kind, value.0.to_vec()));
                Ok(())
            }
            PW_PARAMETERS => {
                parameters = Some(value.0);
                Ok(())
            }
            kind => match read_fixed(kind, value, message) {
                None => Err(StatusCode::MALFORMED_TLV_VALUE),
                Some(false) if type_field & U_BIT == 0 => Err(StatusCode::UNKNOWN_TLV),
                Some(_) => Ok(()),
            },
        };
        match outcome {
            Err(code) if code.is_fatal() => return Err(code),
            _ => advisory = advisory.and(outcome),
        }
    }
    for fec in &mut message.fecs {
        if let Fec::Pseudowire(fec) = fec
            && fec.is_generalized
        {
            fec.group = group;
            fec.parameters = parameters.unwrap_or_default().to_vec();
        }
    }
    // Answering a notification with another could go on for ever.
    if message.kind == Kind::Notification { Ok(()) } else { advisory }
}

fn read_fecs(mut value: Cursor<'_>, fecs: &mut Vec<Fec>) -> Result<(), StatusCode> {
    fecs.clear();
    loop {
        fecs.push(Fec::read(&mut value)?);
        // A pseudowire FEC is the only element of its TLV. Some routers pad it, or leave its
        // parameters out of its length, so the rest of the TLV counts as parameters.
        if let Some(Fec::Pseudowire(fec)) = fecs.last_mut() {
            if !fec.is_generalized && fec.id.is_some() {
                fec.parameters.extend(value.0.iter().take(251 - fec.parameters.len()));
            }
            return Ok(());
        }
        if value.is_empty() {
            return Ok(());
        }
    }
}

fn read_addresses(mut value: Cursor<'_>) -> Result<Vec<Ipv4Addr>, StatusCode> {
    let family = value.u16();
    match (family, value.0.as_chunks::<4>()) {
        (Some(IPV4), (addresses, [])) => {
            Ok(addresses.iter().copied().map(Ipv4Addr::from).collect())
        }
        (Some(IPV6), _) => Ok(Vec::new()),
        (Some(IPV4) | None, _) => Err(StatusCode::MALFORMED_TLV_VALUE),
        _ => Err(StatusCode::UNSUPPORTED_ADDRESS_FAMILY),
    }
}

/// Returns whether the type is known, or `None` if the value is malformed.
fn read_fixed(kind: u16, mut value: Cursor<'_>, message: &mut Message) -> Option<bool> {
    match kind {
        GENERIC_LABEL => message.label = Some(Label::new(value.u32()?)?),
        TRANSPORT_ADDRESS => message.transport_address = Some(value.address()?),
        REQUEST_ID => message.request_id = Some(value.u32()?),
        PW_STATUS => message.pw_status = Some(value.u32()?),
        STATUS => {
            let word = value.u32()?;
            let about = (value.u32()?, value.u16()?);
            message.status = Some(Status {
                code: StatusCode(word & 0x3FFF_FFFF),
                is_fatal: word & FATAL != 0,
                about,
            });
        }
        HELLO => {
            message.hello =
                Some(Hello { hold_time: value.u16()?, is_targeted: value.u16()? & TARGETED != 0 })
        }
        SESSION => {
            let version = value.u16()?;
            let keepalive = value.u16()?;
            let _modes = value.u16()?;
            let max_pdu_len = value.u16()?;
            message.session = Some(SessionParameters {
                version,
                keepalive,
                max_pdu_len,
                receiver: LdpId::read(&mut value)?,
            });
        }
        FT_SESSION => {
            let flags = value.u16()?;
            let _reserved = value.u16()?;
            let restart = Restart { reconnect_ms: value.u32()?, recovery_ms: value.u32()? };
            message.restart = (flags & LEARN_FROM_NETWORK != 0).then_some(restart);
        }
        _ if CAPABILITIES.contains(&kind) => {
            if value.u8().is_some_and(|state| state & ANNOUNCED != 0) {
                message.capabilities.push(kind);
            }
            return Some(true);
        }
        _ => return Some(IGNORED.contains(&kind)),
    }
    value.is_empty().then_some(true)
}

/// Writes a type, a length, and whatever `value` appends.
pub(super) fn emit(type_field: u16, out: &mut Vec<u8>, value: impl FnOnce(&mut Vec<u8>)) {
    out.extend(type_field.to_be_bytes());
    out.extend([0, 0]);
    let start = out.len();
    value(out);
    let len = (out.len() - start) as u16;
    out[start - 2..start].copy_from_slice(&len.to_be_bytes());
}

fn emit_word(type_field: u16, word: Option<u32>, out: &mut Vec<u8>) {
    if let Some(word) = word {
        emit(type_field, out, |out| out.extend(word.to_be_bytes()));
    }
}

fn emit_status(type_field: u16, message: &Message, out: &mut Vec<u8>) {
    let Some(Status { code, is_fatal, about }) = message.status else { return };
    // RFC 3212, section 3.4: the refusal of a CR-LSP is forwarded to its ingress.
    let is_forwarded = about.1 == Kind::LabelRequest as u16 && !message.constraints.is_empty();
    let flags = if is_fatal { FATAL } else { 0 } | if is_forwarded { FORWARD } else { 0 };
    emit(type_field, out, |out| {
        out.extend((flags | code.0).to_be_bytes());
        out.extend(about.0.to_be_bytes());
        out.extend(about.1.to_be_bytes());
    });
}

/// In the order that the RFCs draw them, mandatory TLVs first.
pub(super) fn emit_all(message: &Message, out: &mut Vec<u8>) {
    let is_notification = message.kind == Kind::Notification;
    if is_notification {
        emit_status(STATUS, message, out);
        emit_word(U_BIT | PW_STATUS, message.pw_status, out);
    }
    emit_session_tlvs(message, out);
    if !message.fecs.is_empty() {
        emit(FEC, out, |out| {
            for fec in &message.fecs {
                fec.emit(out);
            }
        });
    }
    emit_word(GENERIC_LABEL, message.label.map(Label::value), out);
    // A CR-LDP Mapping's first TLV is its generalized label, which goes where a Generic Label
    // would.
    let (label, others) = message
        .constraints
        .split_at(usize::from(message.kind == Kind::LabelMapping).min(message.constraints.len()));
    let emit_each = |tlvs: &[(u16, Vec<u8>)], out: &mut Vec<u8>| {
        for (kind, value) in tlvs {
            emit(*kind, out, |out| out.extend(value));
        }
    };
    emit_each(label, out);
    emit_word(REQUEST_ID, message.request_id, out);
    emit_each(others, out);
    if let [Fec::Pseudowire(fec)] = &message.fecs[..]
        && fec.is_generalized
    {
        if !fec.parameters.is_empty() {
            emit(PW_PARAMETERS, out, |out| out.extend(&fec.parameters));
        }
        emit_word(
            PW_GROUP,
            fec.group.filter(|_| message.kind == Kind::LabelMapping || fec.id.is_none()),
            out,
        );
    }
    if !is_notification {
        emit_word(U_BIT | PW_STATUS, message.pw_status, out);
        // Outside a notification, RFC 5036 wants the U bit on a status.
        emit_status(U_BIT | STATUS, message, out);
    }
}

fn emit_session_tlvs(message: &Message, out: &mut Vec<u8>) {
    let flags = |hello: Hello| if hello.is_targeted { TARGETED | REQUEST_TARGETED } else { 0 };
    emit_word(
        HELLO,
        message.hello.map(|hello| u32::from(hello.hold_time) << 16 | u32::from(flags(hello))),
        out,
    );
    emit_word(TRANSPORT_ADDRESS, message.transport_address.map(u32::from), out);
    if let Some(SessionParameters { version, keepalive, max_pdu_len, receiver }) = message.session {
        emit(SESSION, out, |out| {
            out.extend([version, keepalive, 0, max_pdu_len].map(u16::to_be_bytes).as_flattened());
            receiver.emit(out);
        });
    }
    if let Some(Restart { reconnect_ms, recovery_ms }) = message.restart {
        let words = [u32::from(LEARN_FROM_NETWORK) << 16, reconnect_ms, recovery_ms];
        emit(U_BIT | FT_SESSION, out, |out| out.extend(words.map(u32::to_be_bytes).as_flattened()));
    }
    for capability in &message.capabilities {
        emit(U_BIT | capability, out, |out| out.push(ANNOUNCED));
    }
    if let Some(addresses) = &message.addresses {
        emit(ADDRESS_LIST, out, |out| {
            out.extend(
                IPV4.to_be_bytes().into_iter().chain(addresses.iter().flat_map(Ipv4Addr::octets)),
            )
        });
    }
}
