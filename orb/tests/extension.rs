//! The adapter, interceptors and object wrappers, over real sockets.

use std::sync::{Arc, Mutex};

use orbgate_giop::{
    Body, Completion, ContextId, Ior, Reply, ReplyStatus, Request, SystemException,
};
use orbgate_orb::{
    Adapter, Answer, Call, Client, Interceptor, Limits, Object, OnOperations, Servant, Server,
    Wrapper,
};
use tokio::net::TcpListener;

const TRAIL: ContextId = ContextId(0x1234);

/// Answers with its name.
struct Named(&'static str);

impl Servant for Named {
    fn invoke(&self, _: Call) -> Answer<'_> {
        Answer::Ready(Reply::ok(Body::build(|w| w.string(self.0.as_bytes()))))
    }
}

impl Wrapper for Named {
    fn invoke<'a>(&'a self, call: Call, _: &'a dyn Servant) -> Answer<'a> {
        Servant::invoke(self, call)
    }
}

struct Forward(Ior);

impl Servant for Forward {
    fn invoke(&self, _: Call) -> Answer<'_> {
        Answer::Ready(Reply::new(ReplyStatus::LOCATION_FORWARD, Body::build(|w| self.0.write(w))))
    }
}

/// Adds its letter to a context of each request and reply, and keeps what it last wrote.
#[derive(Clone)]
struct Mark(&'static str, Arc<Mutex<Vec<u8>>>);

impl Interceptor for Mark {
    fn request(&self, request: &mut Request) -> Result<(), SystemException> {
        if request.operation == self.0 {
            return Err(SystemException::new("NO_PERMISSION", 0, Completion::No));
        }
        let trail = request.contexts.get(TRAIL).cloned().unwrap_or_default();
        request.contexts.set(TRAIL, [&trail, self.0.as_bytes()].concat());
        Ok(())
    }

    fn reply(&self, request: &Request, reply: &mut Reply) {
        let trail = reply.contexts.get(TRAIL).or(request.contexts.get(TRAIL)).unwrap();
        let trail = [trail, self.0.to_uppercase().as_bytes()].concat();
        self.1.lock().unwrap().clone_from(&trail);
        reply.contexts.set(TRAIL, trail);
    }
}

async fn listen() -> (TcpListener, Adapter) {
    let listener = TcpListener::bind("127.0.0.1:0").await.unwrap();
    let adapter = Adapter::new(listener.local_addr().unwrap().into());
    (listener, adapter)
}

async fn ask(object: &Object<'_>, operation: &str) -> String {
    match object.invoke(operation, Body::empty()).await {
        Ok(reply) => String::from_utf8(reply.body.reader().string().unwrap().to_vec()).unwrap(),
        Err(exception) => exception.name.into_owned(),
    }
}

#[tokio::test]
async fn a_wrapper_answers_its_operations_and_the_default_servant_all_other_keys() {
    let (listener, adapter) = listen().await;
    let wrapped = Named("servant").wrap(OnOperations::new(&["chosen"], Named("wrapper")));
    let (client, reference) = (Client::default(), adapter.activate("key", &["IDL:T:1.0"], wrapped));
    tokio::spawn(
        Server::new(adapter.clone().with_default(Named("default")), Limits::default())
            .serve(listener),
    );

    let object = client.object(reference);
    assert_eq!([ask(&object, "chosen").await, ask(&object, "other").await], ["wrapper", "servant"]);
    assert!(adapter.deactivate(b"key"));
    assert_eq!(ask(&object, "chosen").await, "default");
}

#[tokio::test]
async fn interceptors_nest_and_may_end_a_call() {
    let ((listener, adapter), trail) = (listen().await, Arc::default());
    let mark = |letter| Mark(letter, Arc::clone(&trail));
    let reference = adapter.activate("key", &[], Named("servant"));
    let client = Client::default().intercept(mark("a")).intercept(mark("b"));
    tokio::spawn(
        Server::new(adapter, Limits::default())
            .intercept(mark("c"))
            .intercept(mark("d"))
            .serve(listener),
    );

    let object = client.object(reference);
    for (operation, answer, passed) in [
        ("any", "servant", "abcdDCBA"),
        ("d", "NO_PERMISSION", "abcCBA"),
        ("b", "NO_PERMISSION", "aA"),
    ] {
        assert_eq!(ask(&object, operation).await, answer);
        assert_eq!(*trail.lock().unwrap(), passed.as_bytes());
    }
}

#[tokio::test]
async fn a_client_follows_forwards_falls_back_and_gives_up_on_a_loop() {
    let ((listener, adapter), (far_listener, far)) = (listen().await, listen().await);
    let moved = adapter.activate("moved", &[], Forward(far.activate("there", &[], Named("far"))));
    let circle = adapter.activate("circle", &[], Forward(adapter.reference("circle", "")));
    let far = tokio::spawn(Server::new(far, Limits::default()).serve(far_listener));
    tokio::spawn(Server::new(adapter.clone(), Limits::default()).serve(listener));

    let client = Client::default();
    let object = client.object(moved);
    assert_eq!(ask(&object, "any").await, "far");
    adapter.activate("moved", &[], Named("home"));
    assert_eq!(ask(&object, "any").await, "far");
    far.abort();
    let _ = far.await;
    // The first call may go into the connection that is closing.
    assert!(ask(&object, "any").await == "home" || ask(&object, "any").await == "home");
    assert_eq!(ask(&client.object(circle), "any").await, "TRANSIENT");
}
