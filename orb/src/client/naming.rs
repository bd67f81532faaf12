//! A client of the Naming Service.

use orbgate_giop::{
    Body, Completion, DecodeError, Ior, NameComponent, ObjectUrl, Reader, ReplyStatus,
    SystemException, Writer, text,
};

use super::{Client, Object};
use crate::failure;

const ALREADY_BOUND: &str = "IDL:omg.org/CosNaming/NamingContext/AlreadyBound:1.0";
/// How many bindings one call asks for.
const BATCH: u32 = 256;
/// A list ends in an error beyond this, since an iterator may have no end.
const MAX_LIST_SIZE: usize = 256 << 20;

/// Why the naming service has not done what it was asked.
#[derive(Debug, thiserror::Error)]
#[non_exhaustive]
pub enum ResolveError {
    /// The call failed.
    #[error("the naming service cannot be asked: {0}")]
    Call(#[from] SystemException),
    /// The naming service raised the user exception with this repository id.
    #[error("the naming service answers {0}")]
    Refused(String),
    /// The reply holds no reference.
    #[error("the naming service answers with no object")]
    NoObject,
}

/// A naming context. Names come from [`NameComponent::parse`].
pub struct Naming<'a> {
    client: &'a Client,
    context: Object<'a>,
}

/// One name in a context.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Binding {
    /// The name, which has one component.
    pub name: Vec<NameComponent>,
    /// Whether it is that of another context.
    pub is_context: bool,
}

impl Client {
    /// The naming context that a reference names.
    pub fn naming(&self, context: Ior) -> Naming<'_> {
        Naming { client: self, context: self.object(context) }
    }

    /// The reference that a URL stands for. A `corbaname:` one takes a call to its naming service.
    pub async fn resolve(&self, ObjectUrl { ior, name }: ObjectUrl) -> Result<Ior, ResolveError> {
        if name.is_empty() { Ok(ior) } else { self.naming(ior).resolve(&name).await }
    }
}

impl Naming<'_> {
    /// The object or context with this name.
    pub async fn resolve(&self, name: &[NameComponent]) -> Result<Ior, ResolveError> {
        let results = self.named("resolve", name, None).await?;
        Ior::read(&mut results.reader())
            .ok()
            .filter(|it| !it.is_nil())
            .ok_or(ResolveError::NoObject)
    }

    /// Gives an object a name that is free.
    pub async fn bind(&self, name: &[NameComponent], object: &Ior) -> Result<(), ResolveError> {
        self.named("bind", name, Some(object)).await.map(drop)
    }

    /// Gives an object a name, in place of any other. It makes the contexts that are missing.
    pub async fn publish(&self, name: &[NameComponent], object: &Ior) -> Result<(), ResolveError> {
        for length in 1..name.len() {
            match self.named("bind_new_context", &name[..length], None).await {
                Err(ResolveError::Refused(id)) if id == ALREADY_BOUND => {}
                made => drop(made?),
            }
        }
        self.named("rebind", name, Some(object)).await.map(drop)
    }

    /// Takes a name away.
    pub async fn unbind(&self, name: &[NameComponent]) -> Result<(), ResolveError> {
        self.named("unbind", name, None).await.map(drop)
    }

    /// All names in this context.
    pub async fn list(&self) -> Result<Vec<Binding>, ResolveError> {
        let results = call(&self.context, "list", |out| out.u32(BATCH)).await?;
        let (mut from, mut all) = (results.reader(), Vec::new());
        read_bindings(&mut from, &mut all).map_err(malformed)?;
        let rest = Ior::read(&mut from).map_err(malformed)?;
        if !rest.is_nil() {
            let iterator = self.client.object(rest);
            let drained = drain(&iterator, &mut all).await;
            // The list is whole without that, and a service may have ended the iterator itself.
            let _ = call(&iterator, "destroy", |_| {}).await;
            drained?;
        }
        Ok(all)
    }

    async fn named(
        &self,
        operation: &str,
        name: &[NameComponent],
        object: Option<&Ior>,
    ) -> Result<Body, ResolveError> {
        let arguments = |out: &mut Writer| {
            out.length(name.len());
            name.iter().flat_map(|part| [&part.id, &part.kind]).for_each(|text| out.string(text));
            object.into_iter().for_each(|object| object.write(out));
        };
        call(&self.context, operation, arguments).await
    }
}

async fn drain(iterator: &Object<'_>, all: &mut Vec<Binding>) -> Result<(), ResolveError> {
    let mut size = 0;
    while size < MAX_LIST_SIZE {
        let (results, before) = (call(iterator, "next_n", |out| out.u32(BATCH)).await?, all.len());
        let mut from = results.reader();
        let goes_on = from.bool().map_err(malformed)?;
        read_bindings(&mut from, all).map_err(malformed)?;
        if !goes_on || all.len() == before {
            return Ok(());
        }
        size += results.bytes().len();
    }
    Err(SystemException::new("IMP_LIMIT", 4, Completion::Yes).into())
}

async fn call(
    object: &Object<'_>,
    operation: &str,
    arguments: impl FnOnce(&mut Writer),
) -> Result<Body, ResolveError> {
    let reply = object.invoke(operation, Body::build(arguments)).await?;
    if reply.status == ReplyStatus::USER_EXCEPTION {
        let id = text::from_latin1(reply.body.reader().string().unwrap_or_default());
        return Err(ResolveError::Refused(id.escape_debug().to_string()));
    }
    Ok(reply.body)
}

fn read_bindings(from: &mut Reader<'_>, all: &mut Vec<Binding>) -> Result<(), DecodeError> {
    for _ in 0..from.length()? {
        let parts = 0..from.length()?;
        let part = |_| Ok(NameComponent { id: from.string()?.into(), kind: from.string()?.into() });
        let name = parts.map(part).collect::<Result<_, DecodeError>>()?;
        all.push(Binding { name, is_context: from.u32()? == 1 });
    }
    Ok(())
}

fn malformed(_: DecodeError) -> SystemException {
    failure::malformed(Completion::Yes)
}
