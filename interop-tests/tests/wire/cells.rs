//! An origin of cells that answers by itself and notes all that it is sent, and meshes in front of it.

use std::collections::HashMap;
use std::sync::Mutex;

use interop_tests::{Gateway, Mesh, wait_until};
use orbgate_giop::{
    Body, Completion, ContextId, Ior, Reply, ReplyStatus, Request, SystemException,
};
use orbgate_orb::{Answer, Call, Servant};

use crate::{CELL, IDL, RULES, config, long, number, object, on, string};

pub(crate) const MESH_CONTEXTS: [ContextId; 3] =
    [ContextId(0x4F52_4701), ContextId(0x4F52_4702), ContextId(0x4F52_4703)];
pub(crate) const MOVING: &str =
    "[[rule]]\ninterface = 'T::Cell'\nwrites = ['move']\ninvalidates = ['arg:to']";
pub(crate) const QUICK: &str = "settle = '300ms'";
pub(crate) const LEASE: &str = "1s";

/// Cells that hold a number each. A negative one is refused.
#[derive(Default)]
pub(crate) struct Cells {
    pub(crate) values: Mutex<HashMap<Vec<u8>, i32>>,
    pub(crate) requests: Mutex<Vec<Request>>,
    /// Where the calls on the key `moved` are sent.
    pub(crate) forward: std::sync::OnceLock<Ior>,
    /// While it is locked, `move` does not take effect.
    pub(crate) gate: tokio::sync::Mutex<()>,
}

impl Servant for Cells {
    fn invoke(&self, Call { request, .. }: Call) -> Answer<'_> {
        self.requests.lock().unwrap().push(request.clone());
        if request.target.key().unwrap() == "moved" {
            return Answer::Ready(Reply::new(
                ReplyStatus::LOCATION_FORWARD,
                object(self.forward.get().unwrap()),
            ));
        }
        if request.operation == "move" {
            return Answer::later(async { (self.gate.lock().await, Reply::ok(Body::empty())).1 });
        }
        let (mut values, mut arguments) = (self.values.lock().unwrap(), request.body.reader());
        let value = values.entry(request.target.key().unwrap().into()).or_default();
        let mut reply = match &*request.operation {
            "get" => Reply::ok(long(*value)),
            "set" | "post" => match arguments.i32().unwrap() {
                ..0 => SystemException::new("BAD_PARAM", 0, Completion::No).into(),
                next => {
                    *value = next;
                    Reply::ok(Body::empty())
                }
            },
            "say" => Reply::ok(string(arguments.string().unwrap())),
            "pass" => Reply::ok(object(&Ior::read(&mut arguments).unwrap())),
            _ => Reply::ok(Body::empty()),
        };
        MESH_CONTEXTS.into_iter().for_each(|id| reply.contexts.set(id, "from the origin"));
        Answer::Ready(reply)
    }
}

pub(crate) type Origin = crate::origin::Origin<Cells>;

impl Origin {
    pub(crate) fn start() -> Self {
        Self::of(CELL, |_| Cells::default())
    }

    pub(crate) fn plan(&self, settings: &str, rules: &str) -> Mesh {
        Mesh::plan(3, LEASE, None, &config(&self.root, &format!("{QUICK}\n{settings}"), rules), IDL)
    }

    /// A mesh that also has `other`, whose home is `n1`.
    pub(crate) fn beside(&self, other: &Self) -> Mesh {
        let second =
            format!("[[origin]]\nname = 'other'\nref = '{}'\nhome = 'n1'\n{QUICK}", other.root);
        self.plan("", &format!("{second}\n{RULES}\n{MOVING}")).start()
    }

    /// Changes the root behind the back of every gateway.
    pub(crate) fn poke(&self, value: i32) {
        self.servant.values.lock().unwrap().insert(b"root".into(), value);
    }

    pub(crate) fn calls(&self, operation: &str) -> usize {
        self.servant.requests.lock().unwrap().iter().filter(|it| it.operation == operation).count()
    }
}

pub(crate) fn call(node: &Gateway, operation: &str, arguments: Body) -> Reply {
    node.connect().call(on(&node.references[0], operation, arguments))
}

#[track_caller]
pub(crate) fn get(node: &Gateway) -> i32 {
    number(&call(node, "get", long(0)))
}

#[track_caller]
pub(crate) fn set(node: &Gateway, value: i32) {
    assert_eq!(call(node, "set", long(value)).system_exception(), None);
}

/// Reads until the node answers from its own store.
#[track_caller]
pub(crate) fn hold(node: &Gateway, value: i32) {
    let before = node.count("hit");
    wait_until("the node holds the entry", || {
        assert_eq!(get(node), value);
        node.count("hit") > before
    });
}
