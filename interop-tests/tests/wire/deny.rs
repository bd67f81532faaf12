//! `deny`, against clients that word their calls in other ways.

use orbgate_giop::{Body, Completion, Reply, Request, ResponseFlags, SystemException};

use crate::{CELL, Stage, failure, long, on, on_key};

const DENIED: &str = "NO_PERMISSION No";

impl Stage {
    /// Makes a call, gives these answers to `_is_a`, and returns how the call fails.
    #[track_caller]
    fn refused_after(&mut self, request: Request, answers: &[bool]) -> String {
        self.client.ask(request);
        self.answer_questions(answers);
        failure(&self.client.reply())
    }

    #[track_caller]
    fn answer_questions(&mut self, answers: &[bool]) {
        for &answer in answers {
            let question = self.origin().expect("_is_a");
            self.origin().answer(&question, Reply::ok(Body::build(|w| w.bool(answer))));
        }
    }
}

#[test]
fn a_denied_call_reaches_no_origin_whatever_its_key_claims() {
    let rules = "[[rule]]\ninterface = 'T::Cell'\npasses = ['pass']\ndeny = ['get', 'post']";
    let mut stage = Stage::with("", rules);
    assert_eq!(stage.refused_after(stage.get(0), &[true]), DENIED);
    let disguised = stage.sibling("IDL:T/Report:1.0", "root");
    for request in [stage.get(0), on(&disguised, "get", long(0)), on_key("root", "get", long(0))] {
        assert_eq!(stage.refused_after(request, &[]), DENIED);
    }
    stage.client.ask(Request { response: ResponseFlags::NONE, ..stage.request("post", long(1)) });
    stage.origin().expect_locate(orbgate_giop::LocateStatus::OBJECT_HERE, Body::empty());
    stage.write(stage.request("poke", Body::empty()));
    assert_eq!(stage.gateway.count("denied"), 5);

    let report = stage.sibling("IDL:T/Report:1.0", "report");
    stage.client.ask(on(&report, "get", long(0)));
    stage.answer_questions(&[false, true]);
    stage.origin().expect("get");
}

#[test]
fn an_object_that_does_not_tell_its_interface_is_not_called() {
    let mut stage = Stage::with("", "[[rule]]\ninterface = 'T::Cell'\ndeny = ['set']");
    let gone = SystemException::new("OBJECT_NOT_EXIST", 0, Completion::Maybe);
    for (answer, expected) in
        [(Reply::ok(Body::empty()), DENIED), (gone.into(), "OBJECT_NOT_EXIST No")]
    {
        stage.client.ask(stage.request("set", long(0)));
        let question = stage.origin().expect("_is_a");
        stage.origin().answer(&question, answer);
        assert_eq!(failure(&stage.client.reply()), expected);
    }
}

#[test]
fn a_pattern_may_stand_for_what_only_a_derived_interface_has() {
    let mut stage = Stage::with("", "[[rule]]\ninterface = 'T::Cell'\ndeny = ['ex*']");
    assert_eq!(stage.refused_after(stage.request("extra", Body::empty()), &[true]), DENIED);
}

#[test]
fn a_pattern_denies_all_that_earlier_rules_do_not_allow_even_beyond_the_idl() {
    let allowed = "[[rule]]\ninterface = 'T::Cell'\nreads = ['get']\nwhen = { n = 1 }";
    let mut stage =
        Stage::with("", &format!("{allowed}\n[[rule]]\ninterface = 'T::Cell'\ndeny = ['*']"));
    assert_eq!(stage.refused_after(stage.get(2), &[true]), DENIED);
    stage.forwarded(stage.get(1), 5);
    assert_eq!(stage.hit(stage.get(1)), 5);
    for (operation, answers) in [("extra", &[false][..]), ("not_in_the_idl", &[]), ("get", &[])] {
        assert_eq!(stage.refused_after(stage.request(operation, Body::empty()), answers), DENIED);
    }
    stage
        .exchange(stage.request("_is_a", crate::string(CELL.as_bytes())), Reply::ok(Body::empty()));
}

#[test]
fn a_pattern_with_when_covers_derived_interfaces_too() {
    let mut stage = Stage::with(
        "",
        "[[rule]]\ninterface = 'T::Cell'\ndeny = ['set', 'exten*']\nwhen = { n = 1 }",
    );
    assert_eq!(stage.refused_after(stage.request("extend", long(1)), &[true]), DENIED);
    stage.write(stage.request("extend", long(2)));
    assert_eq!(stage.refused_after(stage.request("extension", long(2)), &[true]), DENIED);
}
