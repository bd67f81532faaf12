//! The servants of `bank.idl`.

use std::sync::Arc;
use std::sync::atomic::{AtomicI64, AtomicU64, Ordering::SeqCst};

use orbgate_giop::{
    Body, Completion, DecodeError, Ior, Reader, Reply, ReplyStatus, SystemException,
};
use orbgate_orb::{Adapter, Answer, Call, Servant};

const OWNERS: [&str; 2] = ["alice", "bob"];
const OPENING_BALANCE: i64 = 10_000;

pub(super) struct Bank {
    /// How many calls of its IDL it has answered.
    pub(super) calls: AtomicU64,
    accounts: [(Ior, AtomicI64); 2],
}

/// The branch, or the account at this position.
struct Object(Arc<Bank>, Option<usize>);

impl Bank {
    /// Activates the bank's objects, and returns it with the reference of its branch.
    pub(super) fn open(adapter: &Adapter) -> (Arc<Self>, Ior) {
        let id = "IDL:Bank/Account:1.0";
        let accounts = OWNERS.map(|owner| (adapter.reference(owner, id), OPENING_BALANCE.into()));
        let bank = Arc::new(Self { calls: AtomicU64::new(0), accounts });
        for (position, owner) in OWNERS.into_iter().enumerate() {
            adapter.activate(owner, &[id], Object(bank.clone(), Some(position)));
        }
        (bank.clone(), adapter.activate("Bank", &["IDL:Bank/Branch:1.0"], Object(bank, None)))
    }

    fn find(&self, name: &[u8]) -> Reply {
        match OWNERS.iter().position(|owner| owner.as_bytes() == name) {
            Some(position) => Reply::ok(Body::build(|w| self.accounts[position].0.write(w))),
            None => {
                let members = [b"IDL:Bank/NoSuchAccount:1.0", name];
                Reply::new(
                    ReplyStatus::USER_EXCEPTION,
                    Body::build(|w| members.iter().for_each(|each| w.string(each))),
                )
            }
        }
    }

    fn transfer(&self, arguments: &mut Reader<'_>) -> Result<Reply, DecodeError> {
        let key = |reference: &Ior| reference.iiop_profiles().next().map(|profile| profile.key);
        let balance = |wanted: Ior| self.accounts.iter().find(|(own, _)| key(own) == key(&wanted));
        let (from, to) = (balance(Ior::read(arguments)?), balance(Ior::read(arguments)?));
        let (Some((_, from)), Some((_, to)), cents) = (from, to, arguments.i64()?) else {
            return Ok(refusal("BAD_PARAM"));
        };
        from.fetch_sub(cents, SeqCst);
        to.fetch_add(cents, SeqCst);
        Ok(Reply::ok(Body::empty()))
    }
}

impl Object {
    fn answer(&self, operation: &str, arguments: &mut Reader<'_>) -> Result<Reply, DecodeError> {
        let Self(bank, account) = self;
        bank.calls.fetch_add(1, SeqCst);
        Ok(match (*account, operation) {
            (None, "find") => bank.find(arguments.string()?),
            (None, "transfer") => bank.transfer(arguments)?,
            (Some(at), "_get_owner") => Reply::ok(Body::build(|w| w.string(OWNERS[at].as_bytes()))),
            (Some(at), "balance") => {
                Reply::ok(Body::build(|w| w.i64(bank.accounts[at].1.load(SeqCst))))
            }
            (Some(at), "deposit") => {
                bank.accounts[at].1.fetch_add(arguments.i64()?, SeqCst);
                Reply::ok(Body::empty())
            }
            _ => refusal("BAD_OPERATION"),
        })
    }
}

impl Servant for Object {
    fn invoke(&self, Call { request, .. }: Call) -> Answer<'_> {
        let reply = self.answer(&request.operation, &mut request.body.reader());
        Answer::Ready(reply.unwrap_or_else(|_| refusal("MARSHAL")))
    }
}

fn refusal(name: &'static str) -> Reply {
    SystemException::new(name, 0, Completion::No).into()
}
