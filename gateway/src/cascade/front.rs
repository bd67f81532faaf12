//! In front of a listener's router: the calls on active objects and on the service, and sessions.

use std::sync::Arc;
use std::time::{Duration, Instant};

use orbgate_cache::cascade::Mark;
use orbgate_giop::{
    Body, ByteOrder, Completion, DecodeError, Reply, ReplyStatus, SystemException,
    Target as Addressed, text,
};
use orbgate_idl::Part;
use orbgate_orb::{Answer, Call, Servant, Wrapped};
use orbgate_stubs::Objects;

use super::access::{OBJECT, Right, SERVICE, Target};
use super::guest::{CANONICAL, TOO_LARGE};
use super::messages::Step;
use super::node::GONE;
use super::{Cascade, DENIED, Opened, Token, service};
use crate::mesh::wire::Context;
use crate::path::{Control, Outcome, Router, Shared};
use crate::watch::{Chosen, Line};

const MALFORMED: SystemException = SystemException::new("MARSHAL", 6, Completion::No);
/// What stands for an origin where calls are counted.
const ACTIVE: &str = "(active)";

/// An object, and the user who calls it.
type Called = (Target, String, Opened);

pub(crate) struct Front {
    cascade: Arc<Cascade>,
    shared: Arc<Shared>,
    /// The service, with an object for each user.
    services: Objects,
    ordinary: Wrapped<Control, Router>,
    sessions: Router,
}

impl Front {
    pub(crate) fn new(
        cascade: Arc<Cascade>,
        control: Control,
        shared: &Arc<Shared>,
        listener: usize,
    ) -> Self {
        let router = || Router::new(shared.clone(), listener);
        Self {
            services: service::for_all_users(&cascade),
            cascade,
            shared: shared.clone(),
            ordinary: router().wrap(control),
            sessions: router(),
        }
    }

    async fn answer(&self, mut call: Call) -> Result<Reply, SystemException> {
        let (key, contexts) =
            (call.request.target.key().unwrap_or_default(), &mut call.request.contexts);
        let token =
            contexts.get(Token::ID).map(|_| Token::get(contexts).ok_or(MALFORMED)).transpose()?;
        contexts.remove(Token::ID);
        let (has_session, token) = (token.is_some(), token.unwrap_or_default());
        let (mut reply, marks) = if key.starts_with(OBJECT) {
            self.call_object(&key, &call, &token).await
        } else if let Some(shown) = key.strip_prefix(SERVICE) {
            let user = self.cascade.users.with_token(shown).ok_or(DENIED)?;
            call.request.target = Addressed::Key(user.to_owned().into());
            service::in_session(token, async { self.services.invoke(call).get().await }).await
        } else if Control::is_called(&call) {
            (self.ordinary.invoke(call).get().await, Vec::new())
        } else {
            self.sessions.invoke_in_session(call, &token).await
        };
        if has_session {
            Token::raise(marks, &mut reply);
        }
        Ok(reply)
    }

    async fn call_object(&self, key: &[u8], call: &Call, token: &Token) -> (Reply, Vec<Mark>) {
        let (arrived, called) = (Instant::now(), self.open(key).await);
        let result = async { self.run(called.as_ref().map_err(Clone::clone)?, call, token).await };
        let (result, called) = (result.await, called.as_ref().ok());
        let outcome = match &result {
            Err(exception) if *exception == DENIED => Outcome::Denied,
            Err(exception) if exception.completed == Completion::No => Outcome::Refused,
            _ if called.is_some_and(|(.., it)| it.is_update(&call.request.operation)) => {
                Outcome::Update
            }
            _ => Outcome::Query,
        };
        let (reply, marks) = result.unwrap_or_else(|exception| (exception.into(), Vec::new()));
        self.note(called, (call, &reply), (outcome, arrived.elapsed()));
        (reply, marks)
    }

    async fn open(&self, key: &[u8]) -> Result<Called, SystemException> {
        let (target, user) = self.cascade.users.read(key).ok_or(GONE)?;
        let user = user.ok_or(DENIED)?;
        let opened = self.cascade.open(&target, &user, Right::Query).await?;
        Ok((target, user, opened))
    }

    /// Counts a call and shows it. Its key grants access, so a line has the object's group instead.
    fn note(
        &self,
        called: Option<&Called>,
        (call, reply): (&Call, &Reply),
        (outcome, took): (Outcome, Duration),
    ) {
        let (Shared { counters, tails, .. }, operation) = (&*self.shared, &*call.request.operation);
        let program = called.map(|(.., opened)| &*opened.program);
        let plan = program.and_then(|it| it.plans.get(operation));
        let series = match program.filter(|_| plan.is_some()) {
            Some(it) => counters.of_chosen(Chosen::Active, [ACTIVE, &it.interface.name, operation]),
            None => counters.of_other(ACTIVE),
        };
        series.count(outcome, took, call.session.number());
        if tails.are_open() {
            let group = called.map_or("", |(target, ..)| &target.name.group).as_bytes();
            tails.show(Line::new((call, reply), &series, group, (outcome, took)), call, || plan);
        }
    }

    async fn run(
        &self,
        (target, user, opened): &Called,
        call: &Call,
        token: &Token,
    ) -> Result<(Reply, Vec<Mark>), SystemException> {
        let (node, Call { request, dialect, .. }) = (&self.cascade.node, call);
        let Opened { record, definition, program } = opened;
        let yes_or_no = |answer| Ok((Reply::ok(Body::build(|out| out.bool(answer))), Vec::new()));
        let plan = match (program.plans.get(&*request.operation), &*request.operation) {
            (Some(plan), _) => plan,
            (_, "_non_existent" | "_not_existent") => return yes_or_no(false),
            (_, "_is_a") => {
                let id = text::from_latin1(request.body.reader().string().map_err(|_| MALFORMED)?);
                return yes_or_no(
                    id == "IDL:omg.org/CORBA/Object:1.0" || program.interface.is_a(&id),
                );
            }
            _ => return Err(SystemException::new("BAD_OPERATION", 16, Completion::No)),
        };
        let is_query = !opened.is_update(&request.operation);
        (is_query || definition.allows(user, Right::Update)).then_some(()).ok_or(DENIED)?;
        node.check_fence(record, token.fence, user)?;

        let fits = |body: &Body| {
            (body.bytes().len() <= node.world.limits.size).then_some(()).ok_or(TOO_LARGE)
        };
        fits(&request.body)?;
        let arguments = plan.transcode(
            Part::Arguments,
            (&request.body, *dialect),
            (ByteOrder::Little, CANONICAL),
        );
        let arguments = arguments.map_err(|cause| unmarshallable(cause, Completion::No))?;
        fits(&arguments)?;
        let (object, operation) = (target.object.version, request.operation.to_string());
        let step = Step { object, operation, arguments: arguments.bytes().clone() };
        let (ending, marks) = match is_query {
            true => node.query(record, step, token).await?,
            false => node.update(record, vec![step], token).await?,
        };
        let part = match ending.reply.status {
            ReplyStatus::NO_EXCEPTION => Part::Results,
            ReplyStatus::USER_EXCEPTION => Part::Exception,
            _ => return Ok((ending.reply, marks)),
        };
        let reply = match plan.transcode(
            part,
            (&ending.reply.body, CANONICAL),
            (ByteOrder::NATIVE, *dialect),
        ) {
            Ok(body) => Reply::new(ending.reply.status, body),
            Err(cause) => unmarshallable(cause, Completion::Yes).into(),
        };
        Ok((reply, marks))
    }
}

impl Servant for Front {
    #[inline]
    fn invoke(&self, call: Call) -> Answer<'_> {
        let is_own = |key: &[u8]| key.starts_with(OBJECT) || key.starts_with(SERVICE);
        let is_own = match &call.request.target {
            Addressed::Key(key) => is_own(key),
            other => other.key().is_some_and(|key| is_own(&key)),
        };
        match is_own || call.request.contexts.get(Token::ID).is_some() {
            true => Answer::later(async { self.answer(call).await.unwrap_or_else(Reply::from) }),
            false => self.ordinary.invoke(call),
        }
    }
}

fn unmarshallable(cause: DecodeError, completed: Completion) -> SystemException {
    orbgate_stubs::unmarshallable("of an active object", cause, completed)
}
