//! The caching service, on running gateways.

mod clients;
mod locks;
mod objects;
mod operations;
mod sessions;
mod trees;

use std::fmt::Debug;

use interop_tests::active::{Tally, eventually};
use orbgate::{ClientSession, Guarantees};
use orbgate_stubs::orb::Client;
use orbgate_stubs::{Exception, Interface, Orb, Raised};

/// The name and minor code of a system exception, or the text of another.
#[track_caller]
fn raised<T: Debug, E: Raised>(outcome: Result<T, E>) -> String {
    match outcome.map(|it| format!("no exception, but {it:?}")).as_ref().map_err(E::exception) {
        Ok(text) => text.clone(),
        Err(Exception::System(exception)) => {
            format!("{} {}", exception.name, exception.minor & 0xFFF)
        }
        Err(user) => user.to_string(),
    }
}

/// The same objects, for a client with a session.
fn in_session<I: Interface>(objects: &[I], guarantees: Guarantees) -> (Vec<I>, ClientSession) {
    let session = ClientSession::new(guarantees);
    let orb = Orb::new(Client::default().intercept(session.clone()));
    (objects.iter().map(|object| orb.stub(object.ior().clone())).collect(), session)
}

async fn all_reach(copies: &[Tally], total: i64) {
    for copy in copies {
        eventually(&format!("the total is {total}"), async || copy.total().await == Ok(total))
            .await;
    }
}
