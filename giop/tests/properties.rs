//! Round trips, and a framer that does not care how its bytes arrive. The seed is fixed.

use bytes::{Buf, BufMut, Bytes};
use orbgate_giop::*;
use proptest::collection::vec;
use proptest::prelude::*;
use proptest::test_runner::RngSeed;

fn version() -> impl Strategy<Value = Version> {
    prop::sample::select(vec![Version::V1_0, Version::V1_1, Version::V1_2])
}

fn order() -> impl Strategy<Value = ByteOrder> {
    prop::sample::select(vec![ByteOrder::Big, ByteOrder::Little])
}

fn bytes(most: usize) -> impl Strategy<Value = Bytes> {
    vec(any::<u8>(), 0..most).prop_map(Bytes::from)
}

fn body() -> impl Strategy<Value = Body> {
    let large = (4000..40_000_usize).prop_map(|size| (0..size).map(|n| (n % 251) as u8).collect());
    (prop_oneof![4 => bytes(40), 1 => large], order())
        .prop_map(|(bytes, order)| Body::new(bytes, order))
}

fn contexts() -> impl Strategy<Value = ServiceContexts> {
    vec((0..100_u32, bytes(9)), 0..4).prop_map(|items| {
        let mut contexts = ServiceContexts::default();
        items.into_iter().for_each(|(id, data)| contexts.set(ContextId(id), data));
        contexts
    })
}

prop_compose! {
    fn profile()(
        version in version(), order in order(), host in "[a-z][a-z0-9.-]{0,12}|::1", port: u16,
        key in bytes(20), components in vec((any::<u32>(), bytes(9)), 0..3),
    ) -> IiopProfile {
        let components = components.into_iter().map(|(tag, data)| Component { tag: tag.into(), data });
        let components = components.filter(|_| version > Version::V1_0).collect();
        IiopProfile { order, version, address: Address { host, port }, key, components }
    }
}

prop_compose! {
    fn request()(
        version in version(), id: u32, oneway: bool, profile in profile(), mode in 0..3_u16,
        operation in "[a-z_]{1,12}", contexts in contexts(), words in 0..3_usize, body in body(),
    ) -> Request {
        let is_new = version == Version::V1_2;
        Request {
            id,
            response: if oneway { ResponseFlags::NONE } else { ResponseFlags::WITH_TARGET },
            target: Target::in_mode(AddressingMode(mode * u16::from(is_new)), Ior::new("IDL:T:1.0", &profile)).unwrap(),
            contexts,
            principal: "name".repeat(if is_new { 0 } else { words }).into(),
            ..Request::new(version, "", &operation, body)
        }
    }
}

fn message() -> impl Strategy<Value = Message> {
    let reply = (version(), any::<u32>(), 0..7_u32, contexts(), body()).prop_map(
        |(version, id, status, contexts, body)| {
            Message::Reply(Reply { version, id, status: ReplyStatus(status), contexts, body })
        },
    );
    prop_oneof![
        3 => request().prop_map(Message::Request),
        3 => reply,
        1 => request().prop_map(|Request { version, id, target, .. }| Message::LocateRequest(LocateRequest { version, id, target })),
        1 => (version(), any::<u32>()).prop_map(|(version, id)| Message::CancelRequest(version, id)),
        1 => (version(), any::<u32>()).prop_map(|(version, id)| {
            Message::LocateReply(LocateReply { version, id, status: LocateStatus::OBJECT_HERE, body: Body::empty() })
        }),
        1 => version().prop_map(Message::CloseConnection),
        1 => version().prop_map(Message::MessageError),
    ]
}

fn encode(message: &Message) -> Vec<u8> {
    let mut outbox = Outbox::default();
    outbox.message(message);
    outbox.copy_to_bytes(outbox.remaining()).into()
}

/// Where an empty body began means nothing.
fn normal(mut message: Message) -> Message {
    if let Message::Request(Request { body, .. })
    | Message::Reply(Reply { body, .. })
    | Message::LocateReply(LocateReply { body, .. }) = &mut message
        && body.bytes().is_empty()
    {
        *body = Body::empty();
    }
    message
}

/// A GIOP 1.2 request or reply in fragments of `size` bytes.
fn fragment(whole: &[u8], size: usize) -> Vec<u8> {
    let count = whole[16..].chunks(size).count();
    let fragments = whole[16..].chunks(size).enumerate().map(|(index, part)| {
        let length = part.len() as u32 + 4;
        let length = if whole[6] & 1 == 1 { length.to_le_bytes() } else { length.to_be_bytes() };
        let flags_and_kind =
            [whole[6] | (u8::from(index + 1 < count) * 2), if index == 0 { whole[7] } else { 7 }];
        [&whole[..6], &flags_and_kind, &length, &whole[12..16], part].concat()
    });
    fragments.flatten().collect()
}

/// All that a framer finds in `stream` when it comes in pieces of these sizes, in turn.
fn frame(mut stream: &[u8], pieces: &[usize]) -> Vec<Result<Message, String>> {
    let budget = Budget::new(1 << 20);
    let mut framer = Framer::new(StreamLimits {
        message_size: 1 << 16,
        unfinished_messages: 4,
        budget: budget.clone(),
    });
    let mut found = Vec::new();
    'stream: for piece in pieces.iter().cycle() {
        let mut room = framer.buffer();
        let count = room.remaining_mut().min(*piece).min(stream.len());
        room.put_slice(stream.split_off(..count).unwrap());
        drop(room);
        while let Some(received) = framer.receive() {
            match received {
                Received::Message(message) => {
                    found.push(Ok(Message::decode(encode(&message).into()).map_or(message, normal)))
                }
                Received::Malformed(Malformed { preamble: None, .. }) => break 'stream,
                Received::Malformed(malformed) => found.push(Err(malformed.to_string())),
                Received::Refused(_, refusal) => found.push(Err(refusal.to_string())),
            }
        }
        if stream.is_empty() {
            break;
        }
    }
    drop(framer);
    if found.iter().all(|each| {
        each.as_ref().map_or(true, |message| Message::decode(encode(message).into()).is_ok())
    }) {
        assert_eq!(budget.available(), 1 << 20, "all that was charged is given back");
    }
    found
}

proptest! {
    #![proptest_config(ProptestConfig { rng_seed: RngSeed::Fixed(2809), failure_persistence: None, ..ProptestConfig::default() })]

    #[test]
    fn a_message_reads_as_it_was_written(message in message()) {
        prop_assert_eq!(normal(Message::decode(encode(&message).into()).unwrap()), normal(message));
    }

    #[test]
    fn a_reference_reads_as_it_was_written(profile in profile(), order in order(), type_id in "[ -~]{0,20}") {
        let reference = Ior::new(type_id, &profile);
        for text in [reference.to_string_in(order), reference.to_string().to_uppercase()] {
            prop_assert_eq!(&text.parse::<Ior>().unwrap(), &reference);
        }
        prop_assert_eq!(&reference.iiop_profiles().next().unwrap(), &profile);

        let located = profile.to_corbaloc().parse::<ObjectUrl>().unwrap().ior.iiop_profiles().next().unwrap();
        prop_assert_eq!(located, IiopProfile::new(profile.version, profile.address, profile.key));
    }

    #[test]
    fn any_split_of_the_stream_gives_the_same_messages(
        messages in vec((message(), prop::option::of(1..600_usize)), 1..6),
        pieces in vec(prop_oneof![1..20_usize, 1..50_000_usize], 1..5),
    ) {
        let stream = messages.iter().flat_map(|(message, eighths)| match (encode(message), eighths) {
            (whole, Some(eighths)) if whole[5] == 2 && whole[7] < 2 => fragment(&whole, eighths * 8 + 24),
            (whole, _) => whole,
        });
        let stream: Vec<u8> = stream.collect();
        let expected: Vec<_> = messages.into_iter().map(|(message, _)| Ok(normal(message))).collect();
        prop_assert_eq!(frame(&stream, &pieces), expected);
    }

    #[test]
    fn so_does_any_split_of_a_damaged_stream(
        messages in vec(message(), 1..4),
        damage in vec((0..100_usize, any::<u8>()), 1..4),
        pieces in vec(1..30_usize, 1..5),
    ) {
        let mut stream: Vec<u8> = messages.iter().flat_map(encode).collect();
        let length = stream.len();
        damage.into_iter().for_each(|(at, byte)| stream[at % length] = byte);
        prop_assert_eq!(frame(&stream, &pieces), frame(&stream, &[usize::MAX]));
    }
}
