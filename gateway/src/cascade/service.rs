//! The servant of `Orbgate::CachingService`.

use std::cell::RefCell;
use std::sync::Arc;
use std::time::Duration;

use orbgate_cache::cascade::{Mark, Mode};
use orbgate_giop::{ByteOrder, Reply, ReplyStatus, Writer, text};
use orbgate_idl::{Direction, Part};
use orbgate_stubs::{Interface, Object, Objects, Orb, Outcome, SystemException};

use super::access::{Right, Target};
use super::guest::{CANONICAL, TOO_LARGE};
use super::messages::{Definition, Name, Ordering, Policy, Step};
use super::node::{Fault, World};
use super::{Cascade, Opened, Token};
use generated::orbgate::{self as idl, caching_service as calls};

mod generated {
    include!(concat!(env!("OUT_DIR"), "/service.rs"));
}

/// The most steps of one atomic update, and the longest name of a group.
const MAX_STEPS: usize = 256;
const MAX_NAME: usize = 128;
/// No client holds a lock longer without renewing it, or waits longer for one.
const LONGEST_LOCK: Duration = Duration::from_secs(600);

tokio::task_local! {
    /// The caller's token, and the marks for its reply.
    static SESSION: (Token, RefCell<Vec<Mark>>);
}

struct Service {
    cascade: Arc<Cascade>,
    user: String,
    orb: Orb,
}

/// The objects have their users' names for keys.
pub(super) fn for_all_users(cascade: &Arc<Cascade>) -> Objects {
    let orb = Orb::default();
    let objects = Objects::new(cascade.listener.advertised.clone(), &orb);
    for user in cascade.users.names() {
        let service = Service { cascade: cascade.clone(), user: user.to_owned(), orb: orb.clone() };
        objects.activate::<idl::CachingService, _>(user, service);
    }
    objects
}

pub(super) async fn in_session(
    token: Token,
    call: impl Future<Output = Reply>,
) -> (Reply, Vec<Mark>) {
    let marked = async { (call.await, SESSION.with(|(_, marks)| marks.take())) };
    SESSION.scope((token, RefCell::default()), marked).await
}

/// Lets each operation raise the user exceptions that it has, and a system exception for the rest.
macro_rules! faults {
    ($($error:ident: $($fault:ident),*;)*) => {$(
        impl From<Fault> for calls::$error {
            fn from(fault: Fault) -> Self {
                match fault {
                    Fault::Refused(reason) => idl::Refused { reason: reason.replace('\0', "") }.into(),
                    $(Fault::$fault => idl::$fault {}.into(),)*
                    other => SystemException::from(other).into(),
                }
            }
        }
    )*};
}

faults! {
    RegisterObjectError:;
    CopyObjectError:;
    UnregisterObjectError:;
    DescribeError:;
    UpdateAtomicallyError: LockLost;
    LockError: Busy;
    UpgradeError: Busy, LockLost;
    RenewError: LockLost;
    UnlockError: LockLost;
}

impl Service {
    /// Whose reference it is makes no difference: the caller's own rights count.
    fn target(&self, reference: &Object) -> Result<Target, Fault> {
        let key =
            reference.ior().iiop_profiles().next().map(|profile| profile.key).unwrap_or_default();
        let (target, _) = self
            .cascade
            .users
            .read(&key)
            .ok_or(Fault::Refused("this is no active object".into()))?;
        Ok(target)
    }

    async fn open(&self, reference: &Object, right: Right) -> Result<(Target, Opened), Fault> {
        let target = self.target(reference)?;
        let opened = self.cascade.open(&target, &self.user, right).await?;
        Ok((target, opened))
    }

    async fn step(&self, step: &idl::Step) -> Result<(Target, Opened, Step), Fault> {
        let ((target, opened), operation) =
            (self.open(&step.target, Right::Update).await?, step.operation.clone());
        let refused =
            |cause: &str| Fault::Refused(format!("`{}` {cause}", operation.escape_debug()));
        let plan = opened
            .program
            .plans
            .get(&operation)
            .ok_or_else(|| refused("is no operation of its object"))?;
        if !opened.is_update(&operation) {
            return Err(refused("is a query"));
        }
        let inputs = Vec::from_iter(
            plan.operation().parameters.iter().filter(|it| it.direction != Direction::Out),
        );
        if inputs.len() != step.arguments.len() {
            return Err(refused(&format!("takes {} values", inputs.len())));
        }
        let mut out = Writer::new(ByteOrder::Little);
        for (parameter, value) in inputs.into_iter().zip(&step.arguments) {
            let written = value.write_as(
                (parameter.ty, opened.program.specification.types()),
                &mut out,
                CANONICAL,
            );
            written.map_err(|cause| {
                refused(&format!("cannot take this `{}`: {cause}", parameter.name))
            })?;
        }
        let arguments = out.into_body();
        plan.inspect(Part::Arguments, &arguments, CANONICAL)
            .map_err(|cause| refused(&format!("cannot take these: {cause}")))?;
        let step =
            Step { object: target.object.version, operation, arguments: arguments.bytes().clone() };
        Ok((target, opened, step))
    }
}

fn times(hold_ms: u32, wait_ms: u32) -> Result<[Duration; 2], Fault> {
    let times = [hold_ms, wait_ms].map(|count| Duration::from_millis(count.into()));
    match hold_ms > 0 && times.iter().all(|time| *time <= LONGEST_LOCK) {
        true => Ok(times),
        false => Err(Fault::Refused(
            "a lock is held for 1 ms to 10 minutes, and waited for no longer".into(),
        )),
    }
}

impl idl::CachingServiceServant for Service {
    async fn register_object(
        &self,
        what: idl::ActiveObject,
        how: idl::Policies,
    ) -> Outcome<calls::RegisterObject> {
        let (Cascade { node, users, .. }, user) = (&*self.cascade, &self.user);
        let refused = |reason: String| Err(Fault::Refused(reason).into());
        let mut listed = how.readers.iter().chain(&how.writers);
        if let Some(unknown) =
            listed.find(|name| *name != "*" && users.names().all(|it| it != *name))
        {
            return refused(format!("there is no user `{}`", unknown.escape_debug()));
        }
        let definition = Arc::new(Definition {
            module: what.code.into(),
            idl: what.idl,
            interface: what.interface_name,
            queries: what.queries,
            owner: user.clone(),
            readers: how.readers,
            writers: how.writers,
            program: Default::default(),
        });
        if definition.size() + what.state.len() > node.world.limits.size {
            return refused("the object is larger than `cascade.object_size`".to_owned());
        }
        let group = match how.group.len() {
            0 => format!("{user}#{:016x}", node.world.unique()),
            1..=MAX_NAME => format!("{user}/{}", how.group),
            _ => return refused(format!("the name of a group has at most {MAX_NAME} bytes")),
        };
        let ordering = match how.order {
            idl::Ordering::ByRoot => Ordering::ByRoot,
            idl::Ordering::ByHolder => Ordering::ByHolder,
            idl::Ordering::LocalFirst => Ordering::LocalFirst,
        };
        let program = node.world.program(&definition).await.map_err(Fault::Refused)?;
        let (name, hold) = (
            Name { root: node.settings.name.clone(), group },
            Duration::from_millis(how.hold_ms.into()),
        );
        let object = node
            .register(&name, Policy { ordering, hold }, (definition, what.state.into()))
            .await?;
        Ok(self.orb.stub(self.cascade.reference(&Target { name, object }, user, &program)))
    }

    async fn copy_object(&self, target: Object) -> Outcome<calls::CopyObject> {
        let (target, opened) = self.open(&target, Right::Query).await?;
        Ok(self.orb.stub(self.cascade.reference(&target, &self.user, &opened.program)))
    }

    async fn unregister_object(&self, target: Object) -> Outcome<calls::UnregisterObject> {
        let (Target { name, object }, _) = self.open(&target, Right::Own).await?;
        Ok(self.cascade.node.unregister(&name, object).await?)
    }

    async fn list_objects(&self) -> Outcome<calls::ListObjects> {
        let (node, mut all) = (&self.cascade.node, Vec::new());
        for (name, object, definition) in
            node.own_objects().into_iter().filter(|(.., it)| it.owner == self.user)
        {
            let program = node.world.program(&definition).await.map_err(|_| super::UNUSABLE)?;
            all.push(self.orb.stub(self.cascade.reference(
                &Target { name, object },
                &self.user,
                &program,
            )));
        }
        Ok(all)
    }

    async fn describe(&self, target: Object) -> Outcome<calls::Describe> {
        let Target { name, .. } = self.target(&target)?;
        let super::node::Place { parent, children, has_copy, version, received } =
            self.cascade.node.place(&name);
        Ok(idl::Place { root: name.root, parent, children, has_copy, version, received })
    }

    async fn update_atomically(
        &self,
        all: Vec<idl::Step>,
        under: u64,
    ) -> Outcome<calls::UpdateAtomically> {
        let node = &self.cascade.node;
        let Some(first) = all.first().filter(|_| all.len() <= MAX_STEPS) else {
            return Err(Fault::Refused(format!("an update has 1 to {MAX_STEPS} steps")).into());
        };
        let (group, opened, step) = self.step(first).await?;
        let mut steps = vec![step];
        for step in &all[1..] {
            let (target, _, step) = self.step(step).await?;
            if (target.name, target.object.id) != (group.name.clone(), group.object.id) {
                return Err(Fault::Refused("its objects are not of one group".into()).into());
            }
            steps.push(step);
        }
        if steps.iter().map(|step| step.arguments.len()).sum::<usize>() > node.world.limits.size {
            return Err(TOO_LARGE.into());
        }
        node.check_fence(&opened.record, under, &self.user)?;
        let token = SESSION.with(|(token, _)| Token { fence: under, ..token.clone() });
        let (ending, marks) = node.update(&opened.record, steps, &token).await?;
        SESSION.with(|(_, all)| all.replace(marks));
        match (ending.reply.status, ending.reply.system_exception()) {
            (_, Some(raised)) => Err(raised.into()),
            (ReplyStatus::NO_EXCEPTION, _) => Ok(()),
            _ => {
                let id = text::from_latin1(ending.reply.body.reader().string().unwrap_or_default());
                Err(idl::Aborted { position: ending.step, id }.into())
            }
        }
    }

    async fn lock(
        &self,
        target: Object,
        mode: idl::LockMode,
        hold_ms: u32,
        wait_ms: u32,
    ) -> Outcome<calls::Lock> {
        let mode = match mode {
            idl::LockMode::ReadLock => Mode::Read,
            idl::LockMode::UpgradeLock => Mode::Upgrade,
            idl::LockMode::WriteLock => Mode::Write,
        };
        // Even a read lock stops all updates.
        let (_, opened) = self.open(&target, Right::Update).await?;
        Ok(self
            .cascade
            .node
            .lock((&opened.record, &self.user), mode, times(hold_ms, wait_ms)?)
            .await?)
    }

    async fn upgrade(
        &self,
        target: Object,
        held: u64,
        hold_ms: u32,
        wait_ms: u32,
    ) -> Outcome<calls::Upgrade> {
        let (_, opened) = self.open(&target, Right::Update).await?;
        Ok(self
            .cascade
            .node
            .renew((&opened.record, &self.user), (held, true), times(hold_ms, wait_ms)?)
            .await?)
    }

    async fn renew(&self, target: Object, held: u64, hold_ms: u32) -> Outcome<calls::Renew> {
        let (_, opened) = self.open(&target, Right::Update).await?;
        self.cascade
            .node
            .renew((&opened.record, &self.user), (held, false), times(hold_ms, 0)?)
            .await?;
        Ok(())
    }

    async fn unlock(&self, target: Object, held: u64) -> Outcome<calls::Unlock> {
        let (_, opened) = self.open(&target, Right::Update).await?;
        Ok(self.cascade.node.unlock((&opened.record, &self.user), held).await?)
    }
}
