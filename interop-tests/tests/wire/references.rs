//! What becomes of references, and where keys can lead.

use interop_tests::{Door, Gateway};
use orbgate_giop::{
    Address, Body, ByteOrder, CodeSet, CodeSetSupport, Component, ComponentId, IiopProfile, Ior,
    Profile, ProfileId, Reply, Version, Writer,
};

use crate::{CELL, IDL, RULES, Stage, config, failure, long, object, on, on_key, profile};

fn at(host: &str, port: u16) -> Ior {
    Ior::new(CELL, &IiopProfile::new(Version::V1_2, Address { host: host.into(), port }, "root"))
}

/// A key of version 1, as anyone could make it.
fn key_for(side: u8, address: &Address) -> Vec<u8> {
    let mut key = Writer::new(ByteOrder::Big);
    key.octets(b"orbgate\x01");
    key.u8(side);
    key.u16(address.port);
    key.string(address.host.as_bytes());
    key.string(CELL.as_bytes());
    key.octet_sequence(b"root");
    key.into_body().bytes().to_vec()
}

#[test]
fn the_format_of_keys_stays() {
    let gateway = Gateway::start(&config(&at("127.0.0.1", 9), "", RULES), IDL);
    let expected =
        b"orbgate\x01\0\0\0\x09\0\0\0\x0a127.0.0.1\0\0\0\0\0\0\x0fIDL:T/Cell:1.0\0\0\0\0\0\x04root";
    assert_eq!(gateway.key(), &expected[..]);
}

#[test]
fn a_reference_loses_every_address_outward_and_is_whole_again_inward() {
    let mut stage = Stage::new();
    let alternate = |address: Address| Component {
        tag: ComponentId::ALTERNATE_IIOP_ADDRESS,
        data: Writer::encapsulate(ByteOrder::Little, |w| {
            w.string(address.host.as_bytes());
            w.u16(address.port);
        }),
    };
    let code_sets = CodeSetSupport { narrow: vec![CodeSet::UTF_8], wide: vec![] };
    let kept = Component { tag: ComponentId::CODE_SETS, data: code_sets.encode() };
    let (own, unknown) = (stage.door.address(), Address { host: "inside.invalid".into(), port: 1 });
    for (main, other) in [(own.clone(), unknown.clone()), (unknown.clone(), own)] {
        let mut iiop = IiopProfile {
            order: ByteOrder::Little,
            ..IiopProfile::new(Version::V1_1, main, "key")
        };
        iiop.components = vec![alternate(other), kept.clone()];
        iiop.components.extend(
            [20, 33, 0x4154_5402, 0x7777]
                .map(|tag| Component { tag: tag.into(), data: "odd".into() }),
        );
        let foreign = Profile { tag: ProfileId(77), data: "abc".into() };
        let profiles = vec![
            foreign,
            at("inside.invalid", 2).profiles.remove(0),
            iiop.encode(),
            at("b.invalid", 3).profiles.remove(0),
        ];
        let original = Ior { type_id: CELL.into(), profiles };

        let outside = stage.outward(&original);
        assert_eq!(
            (outside.profiles.len(), outside.addresses()),
            (1, vec![stage.gateway.address()])
        );
        assert_eq!((&*outside.type_id, profile(&outside).components), (CELL, vec![kept.clone()]));
        assert_eq!(stage.outward(&outside), outside);
        assert_eq!(stage.inward(&outside), original);
    }
}

#[test]
fn aliases_and_this_machines_other_names_are_the_same_object() {
    let mut stage = Stage::with("aliases = ['inside.invalid:2809']", RULES);
    let port = stage.door.address().port;
    stage.forwarded(stage.get(0), 1);
    for original in
        [at("Inside.invalid", 2809), at("localhost", port), at("::1", port), at("127.0.0.2", port)]
    {
        let outside = stage.outward(&original);
        assert_eq!(stage.hit(on(&outside, "get", long(0))), 1);
        assert_eq!(stage.inward(&outside), original);
        stage.write(on(&outside, "set", long(1)));
        stage.forwarded(stage.get(0), 1);
    }
}

#[test]
fn a_reference_that_the_client_made_from_a_corbaloc_goes_home_too() {
    let mut stage = Stage::new();
    let made = Ior::new("", &IiopProfile::new(Version::V1_2, stage.gateway.address(), "plain"));
    assert_eq!(stage.inward(&made), stage.door.reference("", "plain"));
}

#[test]
fn servers_in_reach_are_taken_over_and_each_has_its_own_entries() {
    let mut stage = Stage::with("reach = ['127.0.0.0/8']", RULES);
    let (first, port) = (Door::at("127.0.0.2", 0), |door: &Door| door.address().port);
    let doors = [Door::at("127.0.0.3", port(&first)), first];
    for (value, door) in (1..).zip(&doors) {
        let outside = stage.outward(&door.reference(CELL, "root"));
        stage.client.ask(on(&outside, "get", long(0)));
        let mut server = door.accept();
        let request = server.expect("get");
        server.answer(&request, Reply::ok(long(value)));
        stage.client.reply();
        assert_eq!(stage.hit(on(&outside, "get", long(0))), value);
    }
}

#[test]
fn other_references_pass_unchanged_with_one_warning() {
    let mut stage = Stage::new();
    let tls_only = at("127.0.0.1", 0);
    for reference in [Ior::default(), at("far.invalid", 1), at("far.invalid", 1), tls_only] {
        assert_eq!(
            (stage.outward(&reference), stage.inward(&reference)),
            (reference.clone(), reference)
        );
    }
    stage.gateway.process.await_log("127.0.0.1:0");
    assert_eq!(stage.gateway.process.log().matches("far.invalid:1").count(), 1);
}

#[test]
fn a_forged_key_leads_nowhere_outside_the_reach() {
    let (mut stage, victim) = (Stage::new(), Door::open());
    for side in [0, 1] {
        let reply =
            stage.client.call(on_key(key_for(side, &victim.address()), "ping", Body::empty()));
        assert_eq!(failure(&reply), "NO_PERMISSION No");
    }
    assert!(victim.try_accept().is_none());
    let genuine = key_for(0, &stage.door.address());
    for length in 8..genuine.len() {
        let reply = stage.client.call(on_key(genuine[..length].to_vec(), "ping", Body::empty()));
        assert_eq!(failure(&reply), "OBJECT_NOT_EXIST No");
    }
    stage.write(on_key(genuine, "ping", Body::empty()));

    // Not even a reach of the whole machine lets the gateway call itself.
    let mut stage = Stage::with("reach = ['127.0.0.0/8']\ncallbacks = ['localhost']", RULES);
    for (side, host) in [(0, "127.0.0.1"), (0, "localhost"), (0, "0.0.0.0"), (1, "127.0.0.1")] {
        let key = key_for(side, &Address { host: host.into(), port: stage.gateway.address().port });
        assert_eq!(
            failure(&stage.client.call(on_key(key, "ping", Body::empty()))),
            "NO_PERMISSION No"
        );
    }
}

#[test]
fn a_listed_callback_comes_back_through_the_gateway_and_is_never_cached() {
    let owner = Door::open();
    let mut stage = Stage::with(&format!("callbacks = ['{}']", owner.address()), RULES);
    let original = owner.reference(CELL, "listener");
    let inside = stage.inward(&original);
    assert_eq!(
        (inside.addresses(), stage.outward(&inside)),
        (vec![stage.gateway.address()], original)
    );

    // The origin is now the client, and passes one of its own objects.
    let (own, outside) = (stage.door.reference(CELL, "event"), stage.sibling(CELL, "event"));
    (stage.client, stage.door, stage.origin) = (stage.gateway.connect(), owner, None);
    let (arrived, reply) = stage
        .exchange(on(&inside, "pass", crate::object(&own)), Reply::ok(crate::object(&outside)));
    assert_eq!(
        (Ior::read(&mut arrived.body.reader()), Ior::read(&mut reply.body.reader())),
        (Ok(outside), Ok(own))
    );
    (1..3).for_each(|value| drop(stage.forwarded(on(&inside, "get", long(0)), value)));
}

#[test]
fn arguments_stay_aligned_after_a_principal_of_any_length() {
    let mut stage = Stage::new();
    let (own, original) = (stage.gateway.references[0].clone(), stage.door.reference(CELL, "root"));
    for length in 1..8 {
        // A key that does not tell the interface, so that the gateway's own question is seen too.
        let (key, principal) = (format!("cell{length}"), "p".repeat(length));
        let mut message = Writer::new(ByteOrder::Big);
        message.octets(b"GIOP\x01\0\0\0");
        [0, 0, 1].into_iter().for_each(|size_contexts_id| message.u32(size_contexts_id));
        message.bool(true);
        message.octet_sequence(key.as_bytes());
        message.string(b"pass");
        message.octet_sequence(principal.as_bytes());
        own.write(&mut message);
        let mut message = message.into_body().bytes().to_vec();
        let size = message.len() as u32 - 12;
        message[8..12].copy_from_slice(&size.to_be_bytes());
        stage.client.send_bytes(&message);

        let question = stage.origin().expect("_is_a");
        assert_eq!(question.body.reader().string().unwrap(), CELL.as_bytes());
        stage.origin().answer(&question, Reply::ok(Body::build(|w| w.bool(true))));
        let call = stage.origin().expect("pass");
        assert_eq!(call.principal, principal);
        assert_eq!(Ior::read(&mut call.body.reader()).unwrap(), original);
        stage.origin().answer(&call, Reply::ok(object(&Ior::default())));
        assert_eq!(stage.client.reply().system_exception(), None);
    }
}
