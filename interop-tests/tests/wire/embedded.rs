//! The caches inside clients and servers: alone, with each other, and with gateways.

use std::sync::Arc;
use std::sync::atomic::Ordering::SeqCst;
use std::time::Duration;

use interop_tests::active::eventually;
use interop_tests::cells::{self, Cell, Cells};
use interop_tests::{Gateway, free_port, wait_until};
use orbgate::{ClientCache, Config, ServerCache};
use orbgate_giop::{Completion, ContextId, Ior, Request, SystemException};
use orbgate_stubs::orb::{Client, Interceptor, Limits};
use orbgate_stubs::{Interface, Objects, Orb};
use tempfile::NamedTempFile;

const IDL: &str = include_str!("../../peers/probe.idl");
const RULE: &str = "[[rule]]\ninterface = 'Probe::Cell'\nreads = ['get', 'greet', 'links', 'child']
    writes = ['set', 'set_held', 'post']\nttl = '1h'\n";

/// A server of cells, and the settings that its caches have in common.
struct Site {
    cells: Arc<Cells>,
    root: Ior,
    /// The tables, of which `[mesh]` is the last.
    settings: String,
    _secret: NamedTempFile,
}

impl Site {
    /// The mesh has the node `a`, its home, and the node `b`.
    fn new(cells: Arc<Cells>, rule: &str, lease: &str) -> Self {
        let (root, secret) = (cells.cell("Root").ior().clone(), NamedTempFile::new().unwrap());
        std::fs::write(&secret, "a secret that is long enough").unwrap();
        let (a, b, file) = (free_port(), free_port(), secret.path());
        let settings = format!(
            "[[origin]]\nname = 'it'\nref = '{root}'\nsettle = '100ms'\n{RULE}{rule}\n[mesh]\nlease = '{lease}'
            secret_file = {file:?}\npeers = {{ a = '127.0.0.1:{a}', b = '127.0.0.1:{b}' }}\n"
        );
        Self { cells, root, settings, _secret: secret }
    }

    async fn with_server_cache(rule: &str, lease: &str) -> (Self, ServerCache) {
        let (cells, listener) = Cells::new().await;
        let site = Self::new(cells, rule, lease);
        let config = config(&(site.settings.clone() + "node = 'a'"));
        let cache = ServerCache::start(&config, site.cells.objects.clone()).unwrap();
        cells::serve(cache.clone(), listener);
        cache.ready().await;
        (site, cache)
    }

    fn gateway(&self, node: &str) -> Gateway {
        let gateway =
            Gateway::start(&format!("idl.files = ['test.idl']\n{}{node}", self.settings), IDL);
        gateway.await_ready();
        gateway
    }

    async fn client(&self) -> (ClientCache, Cell) {
        attached(&self.settings, self.root.clone()).await
    }
}

fn config(settings: &str) -> Config {
    Config::parse(settings, "it.toml").unwrap().idl(&cells::IDL)
}

async fn attached(settings: &str, reference: Ior) -> (ClientCache, Cell) {
    let (cache, cell) =
        (ClientCache::start(&config(settings)).unwrap(), Orb::default().stub(reference));
    cache.attach(&cell).unwrap();
    cache.ready().await;
    (cache, cell)
}

/// A client cache that is its own home.
async fn alone(rule: &str) -> (Arc<Cells>, ClientCache, Cell) {
    let cells = Cells::served().await;
    let root = cells.cell("Root").ior().clone();
    let (cache, root) =
        attached(&format!("[[origin]]\nname = 'it'\nref = '{root}'\n{RULE}{rule}"), root).await;
    (cells, cache, root)
}

/// Each writes in turn, and all must read that at once, and again with no call on the servant.
async fn take_turns(cells: &Cells, holders: &[Cell]) {
    for (value, writer) in (1..40).zip(holders.iter().cycle()) {
        writer.set(value).await.unwrap();
        let before = cells.calls("get");
        for reader in holders.iter().chain(holders) {
            assert_eq!(reader.get().await, Ok(value));
        }
        assert_eq!(cells.calls("get"), before + 1);
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn a_server_is_the_home_of_clients_and_gateways_alike() {
    let (site, server) = Site::with_server_cache("", "1s").await;
    let ((first, one), (second, other)) = (site.client().await, site.client().await);
    let (member, guest) = (site.gateway("node = 'b'"), site.gateway(""));
    let plain = [&site.root, &member.references[0], &guest.references[0]]
        .map(|it| Orb::default().stub(it.clone()));
    let holders = [&[one, other], &plain[..]].concat();
    take_turns(&site.cells, &holders).await;
    for hits in [first.count("hit"), second.count("hit"), member.count("hit"), guest.count("hit")] {
        assert!(hits >= 39, "{hits}");
    }

    site.cells.value("Root").store(-1, SeqCst);
    assert_eq!(holders[0].get().await, Ok(39));
    server.invalidator().object(&site.root).await.unwrap();
    for holder in &holders {
        assert_eq!(holder.get().await, Ok(-1));
    }
    assert_eq!(server.invalidator().interface("Probe::Sell").await.unwrap_err().name, "BAD_PARAM");
}

#[tokio::test(flavor = "multi_thread")]
async fn a_gateway_is_the_home_of_clients_whichever_reference_they_have() {
    let site = Site::new(Cells::served().await, "", "1s");
    let home = site.gateway("node = 'a'");
    let ((_, own), (_, public)) =
        (site.client().await, attached(&site.settings, home.references[0].clone()).await);
    let mut children = Vec::new();
    for root in [own, public, Orb::default().stub(home.references[0].clone())] {
        children.push(root.child("a").await.unwrap());
    }
    take_turns(&site.cells, &children).await;
}

#[tokio::test(flavor = "multi_thread")]
async fn a_client_that_closes_or_evicts_is_deregistered() {
    let site = Site::new(Cells::served().await, "", "400ms");
    let home = site.gateway("node = 'a'");
    let holdings = || home.status()["mesh"]["homes"][0]["holdings"].as_u64().unwrap();
    let (cache, root) = attached(
        &format!("cache = {{ memory = 4000, policy = 'lru' }}\n{}", site.settings),
        site.root.clone(),
    )
    .await;
    for name in 0..100 {
        let cell = root.child(&name.to_string()).await.unwrap();
        cell.get().await.unwrap();
    }
    wait_until("evictions are reported", || (1..20).contains(&holdings()));
    cache.close().await;
    assert_eq!(holdings(), 0);
    assert_eq!(root.get().await.unwrap_err().name, "BAD_INV_ORDER");
    assert_eq!(cache.invalidator().origin("it").await.unwrap_err().name, "BAD_INV_ORDER");
}

#[tokio::test(flavor = "multi_thread")]
async fn a_home_that_stops_finishes_the_writes_that_it_was_passed() {
    let (site, server) = Site::with_server_cache("", "400ms").await;
    let (_cache, root) = site.client().await;
    let (writer, invalidator) = (root.clone(), server.invalidator());
    let write = tokio::spawn(async move { writer.set_held(5).await });
    wait_until("the write has arrived", || site.cells.calls("set_held") == 1);
    let closing = tokio::spawn(async move { server.close().await });
    eventually("new writes are refused", async || root.set(1).await.is_err()).await;
    // Several renewals fall into this.
    tokio::time::sleep(Duration::from_millis(400)).await;
    assert_eq!(invalidator.origin("it").await, Ok(()));
    site.cells.release();
    assert_eq!(write.await.unwrap(), Ok(()));
    closing.await.unwrap();
    assert_eq!(invalidator.origin("it").await.unwrap_err().name, "BAD_INV_ORDER");
}

#[tokio::test]
async fn a_client_keeps_its_time_out() {
    let (_cells, cache, root) = alone("").await;
    let hasty = Client::new(Duration::from_millis(50), Limits::default());
    let hasty: Cell = Orb::new(hasty).stub(root.ior().clone());
    cache.attach(&hasty).unwrap();
    let raised = hasty.set_held(1).await.unwrap_err();
    assert_eq!((&*raised.name, raised.completed), ("TIMEOUT", Completion::Maybe));
}

#[tokio::test(flavor = "multi_thread")]
async fn a_client_whose_home_is_gone_serves_nothing_past_its_lease() {
    let site = Site::new(Cells::served().await, "", "400ms");
    let (mut home, (_, root)) = (site.gateway("node = 'a'"), site.client().await);
    assert_eq!([root.get().await, root.get().await, root.get().await], [Ok(0), Ok(0), Ok(0)]);
    home.process.kill();
    let home = site.gateway("node = 'a'");
    Orb::default().stub::<Cell>(home.references[0].clone()).set(1).await.unwrap();
    assert_eq!(root.get().await, Ok(1));
}

#[tokio::test(flavor = "multi_thread")]
async fn a_shipped_graph_becomes_local_values() {
    let (site, _server) =
        Site::with_server_cache("ship = { reads = ['get', 'links'] }", "1s").await;
    let (cache, root) = site.client().await;
    let (mut waiting, mut seen) = (vec![root.child("40/0").await.unwrap()], Vec::new());
    while let Some(cell) = waiting.pop() {
        if !seen.contains(&cell) {
            assert_eq!(cell.get().await, Ok(0));
            waiting.extend(cell.links().await.unwrap());
            seen.push(cell);
        }
    }
    assert_eq!((seen.len(), site.cells.calls("get")), (40, 41), "the root is shipped too");
    assert!(cache.count("miss") <= 3, "{}", cache.count("miss"));
    // Stubs that were made once are the same again, which unmarshalling would not give.
    let (one, other) = (seen[7].links().await.unwrap(), seen[7].links().await.unwrap());
    assert!(std::ptr::eq(one[0].ior(), other[0].ior()));
    Orb::default().stub::<Cell>(seen[7].ior().clone()).set(3).await.unwrap();
    assert_eq!(seen[7].get().await, Ok(3));
}

#[tokio::test(flavor = "multi_thread")]
async fn a_write_whose_caller_gives_up_still_ends_the_entries() {
    let (cells, _cache, root) = alone("").await;
    let writer = root.clone();
    let write = tokio::spawn(async move { writer.set_held(5).await });
    wait_until("the write has arrived", || cells.calls("set_held") == 1);
    write.abort();
    assert!(write.await.is_err());
    assert_eq!([root.get().await, root.get().await], [Ok(0), Ok(0)]);
    cells.release();
    wait_until("the write has ended", || cells.calls("set") == 1);
    assert_eq!(root.get().await, Ok(5));
}

#[tokio::test]
async fn values_go_by_arguments_and_stubs_keep_their_own_wrappers() {
    let (cells, cache, root) = alone("").await;
    for name in ["a", "b", "é", "a", "b", "é", "a", "b", "é"] {
        assert_eq!(root.greet(name).await.unwrap(), format!("hello {name}"));
    }
    assert_eq!(cells.calls("greet"), 3);

    let other: Cell = Orb::default().stub(root.ior().clone());
    let id = cache.attach(&other).unwrap();
    for stub in [&root, &root, &other, &other, &root] {
        let child = stub.child("a").await.unwrap();
        assert!(std::ptr::eq(child.wrappers().unwrap(), stub.wrappers().unwrap()));
    }
    assert!(other.wrappers().unwrap().remove(id));
    other.greet("a").await.unwrap();
    assert_eq!(cells.calls("greet"), 4);
}

#[tokio::test]
async fn a_context_from_an_interceptor_keeps_a_call_out_of_the_cache() {
    struct Credentials;
    impl Interceptor for Credentials {
        fn request(&self, request: &mut Request) -> Result<(), SystemException> {
            request.contexts.set(ContextId(77), "alice");
            Ok(())
        }
    }
    let (cells, cache, root) = alone("").await;
    let private: Cell = Orb::new(Client::default().intercept(Credentials)).stub(root.ior().clone());
    cache.attach(&private).unwrap();
    for stub in [&root, &root, &root, &private, &private] {
        stub.get().await.unwrap();
    }
    assert_eq!((cells.calls("get"), cache.count("bypass_context")), (3, 2));
}

#[tokio::test]
async fn settings_that_cannot_hold_inside_a_program_are_refused() {
    let site = Site::new(Cells::served().await, "", "1s");
    let listening =
        ClientCache::start(&config(&format!("listen = '127.0.0.1:0'\n{}", site.settings)));
    assert!(listening.err().unwrap().to_string().contains("has no listener"));
    let stranger = Objects::new("127.0.0.1:9".parse().unwrap(), &Orb::default());
    let misplaced = ServerCache::start(&config(&(site.settings.clone() + "node = 'a'")), stranger);
    assert!(misplaced.err().unwrap().to_string().contains("which is at 127.0.0.1:9"));
    let elsewhere =
        ServerCache::start(&config(&(site.settings + "node = 'b'")), site.cells.objects.clone());
    assert!(elsewhere.err().unwrap().to_string().contains("must be the `home`"));
}
