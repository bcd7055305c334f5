//! The messages on osmo-e1d's control socket. Numbers are in the host's byte order.

const MAGIC: u16 = 0x01E1;
const HEADER_LEN: usize = 8;
const KIND_MASK: u8 = 0xC0;
const EVENT: u8 = 0x40;
const RESPONSE: u8 = 0x80;

/// What osmo-e1d sends.
#[derive(Debug, PartialEq)]
pub(super) enum Message {
    /// An alarm has begun or ended. Alarms 0 to 3 are LOS, AIS, RAI and LOF.
    Event {
        interface: u8,
        line: u8,
        alarm: usize,
        is_on: bool,
    },
    Success {
        command: u8,
    },
    /// osmo-e1d reports most failures as a success with no body.
    Failure,
}

impl Message {
    pub(super) fn parse(message: &[u8]) -> Result<Message, &'static str> {
        let (&[_, _, _, _, kind, interface, line, _], body) = message
            .split_first_chunk::<HEADER_LEN>()
            .filter(|(header, _)| header.starts_with(&MAGIC.to_ne_bytes()))
            .ok_or(if message.is_empty() {
                "it closed the connection"
            } else {
                "it does not speak osmo-e1d's protocol"
            })?;
        let number = kind & !KIND_MASK;
        Ok(match kind & KIND_MASK {
            EVENT => Message::Event {
                interface,
                line,
                alarm: usize::from(number / 2),
                is_on: number.is_multiple_of(2),
            },
            RESPONSE if !body.is_empty() => Message::Success { command: number },
            _ => Message::Failure,
        })
    }
}

/// `place` is the interface, the line and the timeslot.
pub(super) fn request(command: u8, place: [u8; 3], body: &[u8]) -> Vec<u8> {
    let len = (HEADER_LEN + body.len()) as u16;
    [&MAGIC.to_ne_bytes()[..], &len.to_ne_bytes(), &[command], &place, body].concat()
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;

    proptest! {
        #[test]
        fn only_a_whole_response_with_a_body_is_a_success(kind: u8, place: [u8; 3], len in 0..12usize, is_foreign: bool) {
            let mut message = request(kind, place, &[0; 4]);
            message[1] ^= u8::from(is_foreign);
            let parsed = Message::parse(&message[..len]);
            prop_assert_eq!(parsed.is_err(), is_foreign || len < 8);
            let is_success = !is_foreign && len > 8 && (0x80..0xC0).contains(&kind);
            prop_assert_eq!(parsed == Ok(Message::Success { command: kind % 0x40 }), is_success);
        }
    }
}
