//! Any stream gives messages or errors, and each message can be sent on with its body intact.
#![no_main]

use bytes::{Buf, BufMut};
use orbgate_giop::{Budget, Framer, Malformed, Message, Outbox, Received, StreamLimits};

const BUDGET: usize = 1 << 20;

libfuzzer_sys::fuzz_target!(|data: &[u8]| {
    let Some((piece, stream)) = data.split_first() else { return };
    let budget = Budget::new(BUDGET);
    for message in frame(stream, usize::from(*piece) + 1, &budget) {
        let mut outbox = Outbox::default();
        outbox.message(&message);
        let sent = outbox.copy_to_bytes(outbox.remaining());
        let again = frame(&sent, usize::MAX, &Budget::new(usize::MAX));
        match (&message, &again[..]) {
            (Message::Request(one), [Message::Request(other)]) => {
                assert_eq!((&one.target, &one.contexts), (&other.target, &other.contexts));
                assert!(one.body.bytes().is_empty() || one.body == other.body);
            }
            (Message::Reply(one), [Message::Reply(other)]) => {
                assert_eq!((one.forward(), &one.contexts), (other.forward(), &other.contexts));
                assert_eq!(one.system_exception(), other.system_exception());
                assert!(one.body.bytes().is_empty() || one.body == other.body);
            }
            (_, again) => assert_eq!(again.len(), 1),
        }
    }
    assert_eq!(budget.available(), BUDGET);
});

fn frame(mut stream: &[u8], piece: usize, budget: &Budget) -> Vec<Message> {
    let limits =
        StreamLimits { message_size: 1 << 20, unfinished_messages: 4, budget: budget.clone() };
    let (mut framer, mut messages) = (Framer::new(limits), Vec::new());
    while !stream.is_empty() {
        let mut room = framer.buffer();
        let count = room.remaining_mut().min(piece).min(stream.len());
        room.put_slice(stream.split_off(..count).unwrap());
        drop(room);
        while let Some(received) = framer.receive() {
            match received {
                Received::Message(message) => messages.push(message),
                Received::Malformed(Malformed { preamble: None, .. }) => return messages,
                _ => {}
            }
        }
    }
    messages
}
