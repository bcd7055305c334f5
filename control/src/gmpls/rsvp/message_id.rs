//! The objects and messages of refresh reduction (RFC 2961).

use super::*;
use crate::gmpls::words::{bytes_to_words, words_to_bytes};

const ACK_DESIRED: u32 = 1 << 24;
const EPOCH_MASK: u32 = 0x00FF_FFFF;
const ACK_TYPE: u8 = 1;
const NACK_TYPE: u8 = 2;
/// These keep a message within an Ethernet frame.
const MOST_IDS_IN_LIST: usize = 340;
const MOST_ACKNOWLEDGMENTS: usize = 110;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(in crate::gmpls) struct MessageId {
    /// It changes when its generator restarts.
    pub epoch: u32,
    pub id: u32,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(in crate::gmpls) enum Acknowledgment {
    Ack(MessageId),
    /// A summary refresh has named state that its receiver lacks.
    Nack(MessageId),
}

impl MessageId {
    pub(in crate::gmpls) fn new(epoch: u32, id: u32) -> MessageId {
        MessageId { epoch: epoch & EPOCH_MASK, id }
    }

    fn read(object: &Object) -> Option<MessageId> {
        Some(MessageId::new(object.word(0)?, object.word(1)?))
    }

    fn object(self, class: u8, kind: u8, flags: u32) -> Object {
        Object { class, kind, value: words_to_bytes([flags | self.epoch, self.id]) }
    }

    /// Whether a message with this id was sent before `other`. Ids wrap.
    pub(in crate::gmpls) fn is_before(self, other: MessageId) -> bool {
        self.epoch == other.epoch && other.id.wrapping_sub(self.id).cast_signed() > 0
    }
}

impl Packet {
    pub(in crate::gmpls) fn message_id(&self) -> Option<MessageId> {
        MessageId::read(self.find(MESSAGE_ID)?)
    }

    pub(in crate::gmpls) fn desires_ack(&self) -> bool {
        self.word(MESSAGE_ID, 0).is_some_and(|word| word & ACK_DESIRED != 0)
    }

    pub(in crate::gmpls) fn add_message_id(&mut self, id: MessageId, desires_ack: bool) {
        let flags = if desires_ack { ACK_DESIRED } else { 0 };
        self.objects.insert(0, id.object(MESSAGE_ID, 1, flags));
    }

    /// The ACKs and NACKs, which a message of any type may carry.
    pub(in crate::gmpls) fn acknowledgments(&self) -> impl Iterator<Item = Acknowledgment> {
        self.all(MESSAGE_ID_ACK).filter_map(|object| match object.kind {
            ACK_TYPE => MessageId::read(object).map(Acknowledgment::Ack),
            NACK_TYPE => MessageId::read(object).map(Acknowledgment::Nack),
            _ => None,
        })
    }

    /// The state that an Srefresh message refreshes. The other C-Types are for multicast.
    pub(super) fn summary(&self) -> Vec<MessageId> {
        let ids = |list: &Object| {
            let epoch = list.word(0).unwrap_or_default();
            bytes_to_words(&list.value).into_iter().skip(1).map(move |id| MessageId::new(epoch, id))
        };
        self.all(MESSAGE_ID_LIST).filter(|list| list.kind == 1).flat_map(ids).collect()
    }
}

pub(in crate::gmpls) fn acks(all: &[Acknowledgment]) -> impl Iterator<Item = Packet> {
    let object = |acknowledgment: &Acknowledgment| match acknowledgment {
        Acknowledgment::Ack(id) => id.object(MESSAGE_ID_ACK, ACK_TYPE, 0),
        Acknowledgment::Nack(id) => id.object(MESSAGE_ID_ACK, NACK_TYPE, 0),
    };
    all.chunks(MOST_ACKNOWLEDGMENTS)
        .map(move |some| Packet { kind: ACK, objects: some.iter().map(object).collect() })
}

pub(in crate::gmpls) fn summaries(epoch: u32, ids: &[u32]) -> impl Iterator<Item = Packet> {
    ids.chunks(MOST_IDS_IN_LIST).map(move |some| {
        let value = words_to_bytes([epoch & EPOCH_MASK].into_iter().chain(some.iter().copied()));
        Packet { kind: SREFRESH, objects: vec![Object { class: MESSAGE_ID_LIST, kind: 1, value }] }
    })
}
