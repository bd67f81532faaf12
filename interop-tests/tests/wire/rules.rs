//! Which calls count as equal, and which may be answered from the cache at all.

use orbgate_giop::{
    Body, ByteOrder, CodeSet, CodeSets, Completion, ContextId, Reply, ReplyStatus, Request,
    SystemException, Version, Writer,
};

use crate::{RULES, Stage, long, number, on, on_key, string};

fn with_context(mut request: Request, id: u32, data: &'static str) -> Request {
    request.contexts.set(ContextId(id), data);
    request
}

#[test]
fn byte_order_version_and_harmless_contexts_do_not_split_an_entry() {
    let mut stage = Stage::new();
    stage.forwarded(stage.get(0x0102), 7);
    for (order, version) in [
        (ByteOrder::Big, Version::V1_0),
        (ByteOrder::Little, Version::V1_1),
        (ByteOrder::Big, Version::V1_2),
    ] {
        let mut writer = Writer::new(order);
        writer.i32(0x0102);
        let request = Request { version, ..stage.request("get", writer.into_body()) };
        let reply = stage.client.call(with_context(request, 7, "a deadline"));
        assert_eq!((number(&reply), reply.version), (7, version));
    }
    stage.forwarded(stage.get(0x0201), 8);
}

#[test]
fn one_callers_data_never_reaches_another() {
    let mut stage = Stage::new();
    stage.forwarded(stage.get(0), 1);
    for id in [0, 6, 15, 0x1234] {
        for value in [2, 3] {
            let arrived = stage.forwarded(with_context(stage.get(0), id, "who"), value);
            assert_eq!(arrived.contexts.get(ContextId(id)).unwrap(), "who");
        }
    }
    assert_eq!(stage.hit(stage.get(0)), 1);

    stage.origin = None;
    let signed = Request { version: Version::V1_0, principal: "who".into(), ..stage.get(0) };
    assert_eq!(stage.forwarded(signed, 4).principal, "who");
    assert_eq!(
        (stage.gateway.count("bypass_context"), stage.gateway.count("bypass_principal")),
        (8, 1)
    );
}

#[test]
fn a_reply_with_a_context_of_its_own_is_not_kept() {
    let (mut stage, mut reply) = (Stage::new(), Reply::ok(long(1)));
    reply.contexts.set(ContextId(0x1234), "a session");
    assert_eq!(
        stage.exchange(stage.get(0), reply).1.contexts.get(ContextId(0x1234)).unwrap(),
        "a session"
    );
    stage.forwarded(stage.get(0), 2);
}

#[test]
fn a_rule_can_vary_on_a_context_or_ignore_it() {
    let mut stage =
        Stage::with("", &format!("{RULES}\nvary_contexts = [15]\nignore_contexts = [0x1234]"));
    let get = |stage: &Stage, user, trace| {
        with_context(with_context(stage.get(0), 15, user), 0x1234, trace)
    };
    stage.forwarded(get(&stage, "ann", "1"), 1);
    stage.forwarded(get(&stage, "bob", "2"), 2);
    stage.forwarded(stage.get(0), 3);
    assert_eq!([stage.hit(get(&stage, "ann", "3")), stage.hit(get(&stage, "bob", "4"))], [1, 2]);
}

#[test]
fn text_is_shared_across_code_sets_only_where_it_means_the_same() {
    let mut stage = Stage::new();
    let cases: [(&[u8], &[u8]); 4] =
        [(b"plain", b"plain"), (b"\xc3\xa9", b"x"), (b"accent", b"\xe9"), (b"lossy", b"?")];
    for (question, answer) in cases {
        stage.exchange(stage.request("say", string(question)), Reply::ok(string(answer)));
        assert_eq!(stage.client.call(stage.request("say", string(question))).body, string(answer));
    }

    (stage.client, stage.origin) = (stage.gateway.connect(), None);
    let mut first = stage.request("say", string(b"plain"));
    first.contexts.set(
        ContextId::CODE_SETS,
        CodeSets { narrow: CodeSet::UTF_8, wide: CodeSet::UTF_16 }.encode(),
    );
    assert_eq!(stage.client.call(first).body, string(b"plain"));
    for (question, _) in &cases[1..] {
        let (_, reply) = stage
            .exchange(stage.request("say", string(question)), Reply::ok(string("Ж".as_bytes())));
        assert_eq!(reply.body, string("Ж".as_bytes()));
    }
}

#[test]
fn only_the_exceptions_that_a_rule_names_are_kept() {
    let mut stage = Stage::with("", &format!("{RULES}\nexceptions = ['T::Missing']"));
    let raise = |body| Reply::new(ReplyStatus::USER_EXCEPTION, body);
    stage.exchange(stage.get(0), raise(string(b"IDL:T/Broken:1.0")));
    stage.exchange(stage.get(0), SystemException::new("BAD_PARAM", 0, Completion::No).into());
    let missing = Body::build(|w| {
        w.string(b"IDL:T/Missing:1.0");
        w.i32(4);
    });
    stage.exchange(stage.get(0), raise(missing.clone()));
    let again = stage.client.call(stage.get(0));
    assert_eq!((again.status, again.body), (ReplyStatus::USER_EXCEPTION, missing));
}

#[test]
fn when_chooses_the_rule_and_ignore_shortens_the_key() {
    let rules = "
        [[rule]]
        interface = 'T::Cell'
        reads = ['command']
        when = { name = ['State', 'Status'], how = 'peek' }
        ignore = ['caller']
        [[rule]]
        interface = 'T::Cell'
        passes = ['command']
        when = { caller = 0 }";
    let mut stage = Stage::with("", rules);
    let command = |stage: &Stage, name: &str, how, caller| {
        stage.request(
            "command",
            Body::build(|w| {
                w.string(name.as_bytes());
                w.u32(how);
                w.i32(caller);
            }),
        )
    };
    stage.forwarded(command(&stage, "State", 0, 100), 1);
    stage.forwarded(command(&stage, "Status", 0, 100), 2);
    stage.forwarded(command(&stage, "Reset", 0, 0), 3);
    assert_eq!(
        [stage.hit(command(&stage, "State", 0, 200)), stage.hit(command(&stage, "Status", 0, 0))],
        [1, 2]
    );
    for (name, how) in [("State", 1), ("Reset", 0)] {
        stage.forwarded(command(&stage, name, how, 100), 4);
        stage.forwarded(command(&stage, "State", 0, 100), 5);
    }
}

#[test]
fn a_rule_covers_derived_interfaces_but_its_patterns_not_what_they_add() {
    let mut stage =
        Stage::with("", "[[rule]]\ninterface = 'T::Cell'\nreads = ['*']\npasses = ['pass']");
    let special = stage.sibling("IDL:T/Special:1.0", "special");
    stage.forwarded(on(&special, "get", long(0)), 1);
    assert_eq!(stage.hit(on(&special, "get", long(0))), 1);
    stage.forwarded(on(&special, "extra", Body::empty()), 2);
    stage.forwarded(on(&special, "extra", Body::empty()), 3);
}

#[test]
fn an_object_with_a_plain_key_is_asked_its_interface_once() {
    let mut stage = Stage::new();
    let answer_is_a = |stage: &mut Stage, expected: &[u8], answer| {
        let question = stage.origin().expect("_is_a");
        assert_eq!(question.body.reader().string().unwrap(), expected);
        stage.origin().answer(&question, Reply::ok(Body::build(|w| w.bool(answer))));
    };
    (0..3).for_each(|_| stage.client.ask(on_key("plain", "get", long(0))));
    answer_is_a(&mut stage, b"IDL:T/Cell:1.0", true);
    let fetch = stage.origin().expect("get");
    assert_eq!(fetch.target.key().unwrap(), "plain");
    stage.origin().answer(&fetch, Reply::ok(long(1)));
    assert_eq!([(); 3].map(|()| number(&stage.client.reply())), [1; 3]);
    stage.write(on_key("plain", "set", long(2)));

    // Another interface has an operation of the same name, and no rule.
    stage.client.ask(on_key("report", "get", long(0)));
    answer_is_a(&mut stage, b"IDL:T/Cell:1.0", false);
    answer_is_a(&mut stage, b"IDL:T/Report:1.0", true);
    let fetch = stage.origin().expect("get");
    stage.origin().answer(&fetch, Reply::ok(long(1)));
    stage.client.reply();
    stage.forwarded(on_key("report", "get", long(0)), 2);
}

#[test]
fn a_body_that_cannot_be_walked_passes_unchanged_uncached_counted_and_logged_once() {
    let mut stage = Stage::new();
    let custom = Body::build(|w| {
        w.u32(0x7fff_ff0a);
        w.string(b"IDL:T/Secret:1.0");
        [4, 99, -1].into_iter().for_each(|long| w.i32(long));
    });
    let longer = Body::build(|w| w.i64(1));
    for value in [1, 2] {
        assert_eq!(stage.forwarded(stage.request("open", custom.clone()), value).body, custom);
        assert_eq!(stage.forwarded(stage.request("get", longer.clone()), value).body, longer);
        let (_, reply) = stage.exchange(stage.request("say", string(b"")), Reply::ok(long(9)));
        assert_eq!(reply.body, long(9));
    }
    assert_eq!(stage.gateway.metric("unwalkable_total"), 6);
    stage.gateway.process.await_log("T::Cell::say cannot be walked");
    let log = stage.gateway.process.log();
    for cause in ["a custom value", "longer than the IDL says", "ends in the middle"] {
        assert_eq!(log.matches(cause).count(), 1, "{log}");
    }
}
