//! The object of control.idl, in front of a listener's router.

use std::sync::Arc;

use orbgate_giop::{
    Body, Completion, DecodeError, Ior, Reply, ReplyStatus, Request, SystemException, Target, text,
};
use orbgate_orb::{Answer, Call, Servant, Wrapper};

use super::{Refusal, Shared, Subject};

pub(crate) const CONTROL_IDL: &str = include_str!("control.idl");

const KEY: &[u8] = b"OrbgateControl";
const TYPE_IDS: [&[u8]; 2] = [b"IDL:Orbgate/Control:1.0", b"IDL:omg.org/CORBA/Object:1.0"];

/// With `None`, its key is one like any other.
pub(crate) struct Control(pub(crate) Option<Arc<Shared>>);

impl Control {
    #[inline]
    pub(crate) fn is_called(call: &Call) -> bool {
        match &call.request.target {
            Target::Key(key) => key == KEY,
            other => other.key().is_some_and(|key| key == KEY),
        }
    }
}

impl Wrapper for Control {
    #[inline]
    fn invoke<'a>(&'a self, call: Call, next: &'a dyn Servant) -> Answer<'a> {
        match self.0.as_ref().filter(|_| Self::is_called(&call)) {
            None => next.invoke(call),
            Some(shared) => Answer::later(async move {
                let malformed = |_| SystemException::new("MARSHAL", 6, Completion::No).into();
                answer(shared, &call.request).await.unwrap_or_else(malformed)
            }),
        }
    }
}

async fn answer(shared: &Arc<Shared>, request: &Request) -> Result<Reply, DecodeError> {
    let boolean = |value| Ok(Reply::ok(Body::build(|w| w.bool(value))));
    let name = || request.body.reader().string().map(|name| String::from_utf8_lossy(name).into());
    let subject = match &*request.operation {
        "_is_a" => return boolean(TYPE_IDS.contains(&request.body.reader().string()?)),
        "_non_existent" | "_not_existent" => return boolean(false),
        "invalidate_object" => Subject::Object(Ior::read(&mut request.body.reader())?),
        "invalidate_interface" => Subject::Interface(name()?),
        "invalidate_origin" => Subject::Origin(name()?),
        _ => return Ok(SystemException::new("BAD_OPERATION", 16, Completion::No).into()),
    };
    Ok(match shared.drop_entries(subject).await {
        Ok(()) => Reply::ok(Body::empty()),
        Err(Refusal::Unknown(reason)) => {
            let members = [b"IDL:Orbgate/Unknown:1.0", &*text::to_latin1(&reason)];
            let body = Body::build(|w| members.into_iter().for_each(|text| w.string(text)));
            Reply::new(ReplyStatus::USER_EXCEPTION, body)
        }
        Err(Refusal::Unfinished(cause)) => shared.unfinished(&cause).into(),
    })
}
