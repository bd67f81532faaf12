//! References, and calls on them.

use std::any::Any;
use std::fmt;
use std::sync::{Arc, LazyLock, OnceLock};

use futures_util::future::BoxFuture;
use orbgate_giop::typecode::{Name, Opaque, Type};
use orbgate_giop::{
    Body, Completion, DecodeError, Dialect, Ior, ObjectUrl, Reply, ReplyStatus, Request,
    ResponseFlags, SystemException, text,
};
use orbgate_orb::{Client, Failure};

use crate::cdr::exception;
use crate::operation::{IsA, NonExistent};
use crate::wrapper::Chain;
use crate::{
    Cdr, Decoder, Described, Encoder, Marshalled, Operation, Outcome, Raised, TypeCode, Value,
    ValueBase, Wrappers,
};

const NIL: SystemException = SystemException::new("INV_OBJREF", 20, Completion::No);

/// Makes stubs. Clones share their connections, one to each server.
#[derive(Clone, Default)]
pub struct Orb(Arc<Client>);

/// A stub for an interface. Generated code implements it.
pub trait Interface: Clone + Send + Sync + 'static {
    /// Its scoped name.
    const NAME: &str;
    /// Its repository id, and then those of its bases.
    const IDS: &[&str];

    /// The stub for an object that is known to have this interface. See [`Object::narrow`].
    fn unchecked(object: Object) -> Self;

    /// The same reference, without its type.
    fn as_object(&self) -> &Object;

    /// The reference as it travels. It displays as `IOR:` and hex digits.
    fn ior(&self) -> &Ior {
        static NIL: LazyLock<Ior> = LazyLock::new(Ior::default);
        self.as_object().0.as_ref().map_or(&NIL, |target| &target.reference)
    }

    /// Whether it refers to no object.
    fn is_nil(&self) -> bool {
        self.as_object().0.is_none()
    }

    /// The wrappers around its calls, unless it is nil. It shares them with its clones, and with all
    /// references that come out of their calls.
    fn wrappers(&self) -> Option<&Wrappers> {
        self.as_object().0.as_ref().map(|target| &target.family.wrappers)
    }
}

/// A reference to an object of any interface. The default is nil. Two are equal if their IORs are.
#[derive(Clone, Default)]
pub struct Object(Option<Arc<Target>>);

/// What travels as an abstract interface.
#[derive(Clone, Debug, PartialEq)]
pub enum Abstract<I> {
    /// A reference.
    Object(I),
    /// An instance of a valuetype that supports the interface, or null.
    Value(Value<ValueBase>),
}

/// What a stub has in common with those that come out of its calls.
pub(crate) struct Family {
    pub(crate) client: Arc<Client>,
    pub(crate) wrappers: Wrappers,
}

pub(crate) struct Target {
    pub(crate) reference: Ior,
    pub(crate) family: Arc<Family>,
    /// Most references are never called, so this waits for the first call.
    remote: OnceLock<orbgate_orb::Object<'static>>,
    /// What a cache has made of the reference.
    pub(crate) note: OnceLock<Box<dyn Any + Send + Sync>>,
}

impl Orb {
    /// An ORB with the time-out, limits, TLS and interceptors of `client`.
    pub fn new(client: Client) -> Self {
        Self(Arc::new(client))
    }

    /// Its client, as for [`Client::naming`].
    pub fn client(&self) -> &Client {
        &self.0
    }

    /// A stub with no wrappers. Nothing is sent, so nothing checks its interface.
    pub fn stub<I: Interface>(&self, reference: Ior) -> I {
        I::unchecked(self.family().object(reference))
    }

    /// A stub for an `IOR:`, `corbaloc:` or `corbaname:` string. It fails unless the object
    /// [has](Object::narrow) the interface.
    pub async fn resolve<I: Interface>(&self, text: &str) -> std::io::Result<I> {
        let url: ObjectUrl = text.parse().map_err(std::io::Error::other)?;
        let object: Object = self.stub(self.0.resolve(url).await.map_err(std::io::Error::other)?);
        let found = object.narrow().await.map_err(|raised| match object.last_failure() {
            Some(cause) => std::io::Error::other(format!("{raised}: {cause}")),
            None => std::io::Error::other(raised),
        });
        found?.ok_or_else(|| std::io::Error::other(format!("the object is no {}", I::NAME)))
    }

    pub(crate) fn family(&self) -> Arc<Family> {
        Arc::new(Family { client: self.0.clone(), wrappers: Wrappers::default() })
    }
}

impl Family {
    pub(crate) fn object(self: Arc<Self>, reference: Ior) -> Object {
        let (is_nil, (remote, note)) = (reference.is_nil(), Default::default());
        Object((!is_nil).then(|| Arc::new(Target { reference, family: self, remote, note })))
    }
}

impl Object {
    /// Calls an operation, through the wrappers.
    pub async fn invoke<O: Operation>(&self, request: O) -> Outcome<O> {
        let target = self.0.as_deref().ok_or(NIL)?;
        let chain = {
            let chain = target.family.wrappers.chain();
            if !chain.wraps::<O>()
                && let Some(output) = target.recall(&chain, &request)
            {
                return Ok(output);
            }
            Arc::clone(&chain)
        };
        // Boxed, so that a hit does not pay for the size of a call.
        Box::pin(target.invoke(&chain, request)).await
    }

    /// The stub for another interface, or `None` if the object lacks that or is nil. Unless the
    /// reference tells, the object is asked.
    pub async fn narrow<I: Interface>(&self) -> Result<Option<I>, SystemException> {
        let is_told = [self.ior().type_id.as_str(), Self::IDS[0]].contains(&I::IDS[0]);
        let is_a = !self.is_nil() && (is_told || self.invoke(IsA(I::IDS[0].to_owned())).await?);
        Ok(is_a.then(|| I::unchecked(self.clone())))
    }

    /// Whether its server says that the object is gone.
    pub async fn non_existent(&self) -> Result<bool, SystemException> {
        match self.invoke(NonExistent(())).await {
            Err(raised) if raised.name == "OBJECT_NOT_EXIST" => Ok(true),
            answer => answer,
        }
    }

    /// Why the last call that got no reply got none. Its system exception tells only the kind.
    pub fn last_failure(&self) -> Option<Failure> {
        self.0.as_ref()?.remote.get()?.last_failure()
    }
}

impl Target {
    #[inline]
    pub(crate) fn dialect(&self) -> Dialect {
        self.remote().dialect()
    }

    #[inline]
    fn remote(&self) -> &orbgate_orb::Object<'static> {
        self.remote.get_or_init(|| self.family.client.shared_object(self.reference.clone()))
    }

    async fn invoke<O: Operation>(&self, chain: &Chain, request: O) -> Outcome<O> {
        if !chain.wraps::<O>() {
            return self.call(chain, request).await;
        }
        let end = |request| -> BoxFuture<'_, Outcome<O>> {
            Box::pin(async move {
                let held = self.recall(chain, &request);
                if let Some(output) = held { Ok(output) } else { self.call(chain, request).await }
            })
        };
        chain.run(&self.key(), request, &end).await
    }

    fn key(&self) -> bytes::Bytes {
        self.reference.iiop_profiles().next().map(|profile| profile.key).unwrap_or_default()
    }

    async fn call<O: Operation>(&self, chain: &Chain, request: O) -> Outcome<O> {
        let arguments = Encoder::body(self.dialect(), |out| out.put(&request));
        let (arguments, _) =
            arguments.map_err(|cause| exception(O::NAME, cause, Completion::No))?;
        let reply = self.carry(chain, O::NAME, O::IS_ONEWAY, arguments).await?;
        let decoded = match reply.status {
            ReplyStatus::NO_EXCEPTION => {
                self.decode::<O, _>(&reply.body, |from| from.get().map(Ok))
            }
            ReplyStatus::USER_EXCEPTION => self.decode::<O, _>(&reply.body, |from| {
                let id = text::from_latin1(from.reader().clone().string()?);
                Raised::decode(&id, from).map(Err)
            }),
            other => Err(DecodeError::invalid("status of a reply", other.0)),
        };
        decoded.map_err(|cause| exception(O::NAME, cause, Completion::Maybe))?.0
    }

    pub(crate) fn decode<O: Operation, T>(
        &self,
        body: &Body,
        read: impl FnOnce(&mut Decoder<'_>) -> Marshalled<T>,
    ) -> Marshalled<(T, bool)> {
        Decoder::body((body, self.dialect()), (Some(&self.family), O::IDL), read)
    }

    async fn carry(
        &self,
        chain: &Chain,
        operation: &str,
        is_oneway: bool,
        arguments: Body,
    ) -> Result<Reply, SystemException> {
        let Some(cache) = chain.cache().filter(|cache| cache.covers(&self.asked(operation))) else {
            return send(self.remote(), operation, is_oneway, arguments).await;
        };
        let response = if is_oneway { ResponseFlags::NONE } else { ResponseFlags::WITH_TARGET };
        let request =
            Request::new(self.dialect().version, self.key(), operation, arguments.clone());
        let (client, carry) =
            (&self.family.client, |request| cache.carry(&self.asked(operation), request));
        let reply = Box::pin(client.around(Request { response, ..request }, carry)).await;
        match (reply.system_exception(), reply.forward()) {
            (Some(raised), _) => Err(raised),
            // The cache follows no forward that leads out of its reach.
            (_, Some(to)) => {
                Box::pin(send(&self.remote().forwarded(&to), operation, is_oneway, arguments)).await
            }
            _ => Ok(if is_oneway { Reply::ok(Body::empty()) } else { reply }),
        }
    }
}

async fn send(
    remote: &orbgate_orb::Object<'_>,
    operation: &str,
    is_oneway: bool,
    arguments: Body,
) -> Result<Reply, SystemException> {
    match is_oneway {
        true => remote.send(operation, arguments).await.map(|()| Reply::ok(Body::empty())),
        false => remote.invoke(operation, arguments).await,
    }
}

impl Interface for Object {
    const NAME: &str = "Object";
    const IDS: &[&str] = &["IDL:omg.org/CORBA/Object:1.0"];

    fn unchecked(object: Object) -> Self {
        object
    }

    fn as_object(&self) -> &Object {
        self
    }
}

impl<I: Interface> Cdr for I {
    fn encode(&self, out: &mut Encoder<'_>) -> Marshalled {
        self.ior().write(out.writer()?);
        if let (None, Some(target)) = (&out.family, &self.as_object().0) {
            out.family = Some(target.family.clone());
        }
        Ok(())
    }

    fn decode(from: &mut Decoder<'_>) -> Marshalled<Self> {
        let reference = Ior::read(from.reader())?;
        from.spend(if reference.is_nil() { 0 } else { size_of::<Target>() })?;
        Ok(I::unchecked(from.family().map(|family| family.object(reference)).unwrap_or_default()))
    }
}

impl<I: Interface> Described for I {
    fn type_code() -> TypeCode {
        opaque::<I>(Opaque::Interface)
    }
}

impl<I: Interface> Cdr for Abstract<I> {
    fn encode(&self, out: &mut Encoder<'_>) -> Marshalled {
        match self {
            Self::Object(object) => out.branch(&true, true, object),
            Self::Value(value) => out.branch(&false, true, value),
        }
    }

    fn decode(from: &mut Decoder<'_>) -> Marshalled<Self> {
        if from.get()? { from.get().map(Self::Object) } else { from.get().map(Self::Value) }
    }
}

impl<I: Interface> Described for Abstract<I> {
    fn type_code() -> TypeCode {
        opaque::<I>(Opaque::AbstractInterface)
    }
}

fn opaque<I: Interface>(kind: Opaque) -> TypeCode {
    let name = I::NAME.rsplit("::").next().unwrap_or_default().to_owned();
    TypeCode::simple(Type::Opaque(Name { id: I::IDS[0].to_owned(), name }, kind))
}

impl PartialEq for Object {
    fn eq(&self, other: &Self) -> bool {
        self.ior() == other.ior()
    }
}

impl fmt::Debug for Object {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let profile = self.ior().iiop_profiles().next();
        f.write_str(&profile.map_or("nil".to_owned(), |profile| profile.to_corbaloc()))
    }
}
