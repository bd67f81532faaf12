//! Generated code with no cache: wrappers, and what cannot be marshalled.

use std::sync::{Arc, Mutex};

use futures_util::future::BoxFuture;
use interop_tests::cells::{self, Cell, Cells, cell};
use interop_tests::matrix::{self, Bounds, Colour, Echo, Mirror, Node, OnChar, OnLong, Tree};
use orbgate_giop::{Body, Reply, Request};
use orbgate_idl::{Key, Plan};
use orbgate_stubs::orb::Client;
use orbgate_stubs::{
    Any, Asked, Bounded, Cache, Fixed, Interface, Local, Next, Object, Objects, Operation, Orb,
    Outcome, Value, Wrap, Wrapping,
};

type Log = Arc<Mutex<Vec<String>>>;

struct Note(&'static str, Log);

impl<O: Operation> Wrap<O> for Note {
    async fn call(&self, request: O, next: Next<'_, O>) -> Outcome<O> {
        let key = String::from_utf8_lossy(next.object_key());
        self.1.lock().unwrap().push(format!("{} {} {key}", self.0, O::NAME));
        next.call(request).await
    }
}

struct Double;

impl Wrap<cell::Set> for Double {
    async fn call(&self, request: cell::Set, next: Next<'_, cell::Set>) -> Outcome<cell::Set> {
        next.call(cell::Set { value: request.value * 2 }).await
    }
}

async fn echo() -> Echo {
    let listener = tokio::net::TcpListener::bind("127.0.0.1:0").await.unwrap();
    let objects = Objects::new(listener.local_addr().unwrap().into(), &Orb::default());
    cells::serve(objects.clone(), listener);
    objects.activate("echo", Mirror)
}

#[tokio::test]
async fn wrappers_see_their_own_operations_in_order_until_they_are_removed() {
    let (cells, log) = (Cells::served().await, Log::default());
    let root: Cell = Orb::default().stub(cells.cell("Root").ior().clone());
    let (near, far) = (root.wrappers().unwrap(), cells.objects.wrappers());
    let note = |name| Wrapping::new(Note(name, log.clone()));
    let inner = near.add(note("inner").on::<cell::Set>().on::<cell::Get>());
    near.add(note("outer").on::<cell::Set>());
    far.add(note("server").on::<cell::Set>());
    let doubling = [near, far].map(|side| side.add(Wrapping::new(Double).on::<cell::Set>()));

    let child = root.child("a").await.unwrap();
    child.set(3).await.unwrap();
    assert_eq!(child.get().await, Ok(12));
    assert_eq!(*log.lock().unwrap(), ["outer set a", "inner set a", "server set a", "inner get a"]);

    assert!(near.remove(inner) && near.remove(doubling[0]) && far.remove(doubling[1]));
    assert!(!near.remove(inner));
    log.lock().unwrap().clear();
    root.set(3).await.unwrap();
    assert_eq!(root.get().await, Ok(3));
    assert_eq!(*log.lock().unwrap(), ["outer set Root", "server set Root"]);
}

#[tokio::test]
async fn each_way_to_fail_has_its_exception() {
    let cells = Cells::served().await;
    let root = cells.cell("Root");
    assert_eq!(root.evict("a").await, Err(cells::Moved { to: cells.cell("a") }.into()));
    assert_eq!(root.die().await.unwrap_err().name, "UNKNOWN");
    assert_eq!(Cell::default().get().await.unwrap_err().name, "INV_OBJREF");
    assert_eq!(
        Echo::unchecked(root.as_object().clone()).a_long(1).await.unwrap_err().name,
        "BAD_OPERATION"
    );
    assert_eq!(root.as_object().non_existent().await, Ok(false));
    assert!(cells.objects.deactivate("Root"));
    assert_eq!(root.as_object().non_existent().await, Ok(true));
    let other = Orb::default().resolve::<Echo>(&cells.cell("a").ior().to_string()).await;
    assert_eq!(other.unwrap_err().to_string(), "the object is no Matrix::Echo");

    // This caller's IDL lists no exception.
    struct Evict;
    impl orbgate_stubs::Cdr for Evict {
        fn encode(&self, out: &mut orbgate_stubs::Encoder<'_>) -> orbgate_stubs::Marshalled {
            out.put(&"a".to_owned())
        }
        fn decode(_: &mut orbgate_stubs::Decoder<'_>) -> orbgate_stubs::Marshalled<Self> {
            Ok(Self)
        }
    }
    impl Operation for Evict {
        const NAME: &str = "evict";
        type Output = ();
        type Error = orbgate_stubs::SystemException;
    }
    assert_eq!(cells.cell("a").as_object().invoke(Evict).await.unwrap_err().name, "UNKNOWN");
}

#[tokio::test]
async fn what_its_type_cannot_hold_is_not_sent() {
    let (echo, place) = (echo().await, Object::default);
    let long = Bounds {
        word: Bounded("123456789".into()),
        few: Bounded::default(),
        codes: Bounded::default(),
    };
    let deep = (0..300)
        .fold(Value::default(), |next, _| Value::new(Node { where_: place(), weight: 0.0, next }));
    for (refusal, name) in [
        (echo.bounded(long).await.err(), "MARSHAL"),
        (echo.a_string("a\0b").await.err(), "MARSHAL"),
        (echo.a_fixed(Fixed(1_000_000_000)).await.err(), "MARSHAL"),
        (echo.union_on_char(OnChar::Weight('a', 0.5)).await.err(), "MARSHAL"),
        (echo.union_on_long(OnLong::Other(-70000)).await.err(), "MARSHAL"),
        (echo.value_plain(deep).await.err(), "MARSHAL"),
        (echo.a_char('é').await.err(), "DATA_CONVERSION"),
    ] {
        assert_eq!(refusal.unwrap().to_string().split(' ').next(), Some(name));
    }
}

#[tokio::test]
async fn no_body_takes_a_servant_beyond_its_stack_or_its_memory() {
    let (echo, client) = (echo().await, Client::default());
    let nil = |w: &mut orbgate_giop::Writer| orbgate_giop::Ior::default().write(w);
    let tree = Body::build(|w| (0..100_000).for_each(|_| (nil(w), w.length(1)).1));
    let anys = Body::build(|w| (0..100_000).for_each(|_| w.u32(11)));
    for (operation, body) in [
        ("recursive", tree),
        ("any_simple", anys),
        ("each_any", Body::build(|w| w.u32(u32::MAX))),
        (
            "each_value",
            Body::build(|w| [1, u32::MAX, -4_i32 as u32].into_iter().for_each(|it| w.u32(it))),
        ),
        ("an_enum", Body::build(|w| w.u32(3))),
        ("a_long", Body::build(|w| w.u64(1))),
    ] {
        let refusal = client.object(echo.ior().clone()).invoke(operation, body).await.unwrap_err();
        assert_eq!(refusal.to_string(), "MARSHAL (minor 0x6, COMPLETED_NO)", "{operation}");
    }
}

#[test]
fn a_cycle_is_freed_with_its_last_link() {
    // The reference in it keeps its wrapper alive, and that one counts.
    let (count, door) = (Log::default(), interop_tests::Door::open());
    let place: Object = Orb::default().stub(door.reference("", "it"));
    place.wrappers().unwrap().add(Wrapping::new(Note("", count.clone())).on::<cell::Get>());
    let ring = Value::linked(|link| vec![Node { where_: place, weight: 0.0, next: link(0) }]);
    let read: Value<Node> = Any::new(&ring[0]).unwrap().get().unwrap();
    assert_eq!(read, ring[0]);
    drop(ring);
    assert_eq!(Arc::strong_count(&count), 2);
    drop(read);
    assert_eq!(Arc::strong_count(&count), 1);
}

/// Compares the key that a stub makes of values with the one that a plan makes of their body.
#[derive(Default)]
struct Keys(Mutex<(Option<Key>, usize)>);

impl Cache for Keys {
    fn covers(&self, _: &Asked<'_>) -> bool {
        true
    }

    fn recall(
        &self,
        _: &Asked<'_>,
        write: &dyn Fn(&mut Key) -> bool,
        _: &dyn Fn(&Local) -> bool,
        _: &dyn Fn(&Body) -> Option<Local>,
    ) -> Option<Arc<Local>> {
        let mut key = Key::default();
        self.0.lock().unwrap().0 = write(&mut key).then_some(key);
        None
    }

    fn carry(&self, asked: &Asked<'_>, request: Request) -> BoxFuture<'static, Reply> {
        let (idl, mut key) = (matrix::IDL.specification(), Key::default());
        let operation = idl.interface("Matrix::Echo").unwrap().operation(asked.operation).unwrap();
        let plan = Plan::new(idl.clone(), operation.clone(), 10, false);
        let findings = plan.key(&request.body, asked.dialect, &[], &mut key).unwrap();
        if let (Some(typed), compared) = &mut *self.0.lock().unwrap() {
            assert_eq!((&*typed, findings.bound_to_dialect), (&key, false), "{}", asked.operation);
            *compared += 1;
        }
        Box::pin(async { Reply::ok(request.body) })
    }
}

#[tokio::test]
async fn values_have_the_key_of_their_body_or_none() {
    let (echo, keys) = (echo().await, Arc::new(Keys::default()));
    echo.wrappers().unwrap().set_cache(keys.clone());
    let codes = Bounded(vec![Bounded("abc".into()), Bounded::default()]);
    let bulk = matrix::Bulk {
        tag: 1,
        numbers: vec![0.5; 300],
        bytes: vec![1, 2],
        text: "x".into(),
        last: -0.0,
    };
    let with_keys = [
        echo.a_boolean(true).await.is_ok(),
        echo.a_char('a').await.is_ok(),
        echo.a_short(-2).await.is_ok(),
        echo.a_float(1.5).await.is_ok(),
        echo.a_fixed(Fixed(-150)).await.is_ok(),
        echo.an_enum(Colour::Green).await.is_ok(),
        echo.bounded(Bounds { word: Bounded("a".into()), few: Bounded(vec![1, 2]), codes })
            .await
            .is_ok(),
        echo.large(bulk).await.is_ok(),
        echo.union_on_char(OnChar::Weight('z', 0.5)).await.is_ok(),
        echo.union_on_long(OnLong::Other(3)).await.is_ok(),
    ];
    let without = [
        echo.a_string("é").await.is_ok(),
        echo.a_wstring("a".into()).await.is_ok(),
        echo.any_simple(Any::default()).await.is_ok(),
        echo.recursive(Tree { where_: Object::default(), children: Vec::new() }).await.is_ok(),
    ];
    assert_eq!((with_keys, without, keys.0.lock().unwrap().1), ([true; 10], [true; 4], 10));
}
