//! `probe.idl` in Rust: its generated code, and a server.

use std::collections::HashMap;
use std::sync::atomic::{AtomicI32, Ordering::SeqCst};
use std::sync::{Arc, Mutex};

use orbgate_stubs::orb::{Limits, Servant, Server};
use orbgate_stubs::{Completion, Objects, Orb, SystemException};
use tokio::net::TcpListener;
use tokio::sync::Semaphore;

pub use probe::{Cell, CellServant, Moved, cell};

include!(concat!(env!("OUT_DIR"), "/probe.rs"));

type Answer<T> = Result<T, SystemException>;

const LEFT_OUT: SystemException = SystemException::new("NO_IMPLEMENT", 0, Completion::No);

/// The cells of one server, and what a test may know of them.
pub struct Cells {
    /// What to serve.
    pub objects: Objects,
    values: Mutex<HashMap<String, Arc<AtomicI32>>>,
    counts: Mutex<HashMap<&'static str, i32>>,
    gate: Semaphore,
}

struct Own {
    cells: Arc<Cells>,
    name: String,
    value: Arc<AtomicI32>,
}

/// Serves until the runtime ends.
pub fn serve(servant: impl Servant + 'static, listener: TcpListener) {
    tokio::spawn(Server::new(servant, Limits::default()).serve(listener));
}

impl Cells {
    /// Cells that are not served yet, and the listener that their references lead to.
    pub async fn new() -> (Arc<Self>, TcpListener) {
        let listener = TcpListener::bind("127.0.0.1:0").await.unwrap();
        let objects = Objects::new(listener.local_addr().unwrap().into(), &Orb::default());
        let (values, counts) = Default::default();
        (Arc::new(Self { objects, values, counts, gate: Semaphore::new(0) }), listener)
    }

    /// Cells that are served with no cache.
    pub async fn served() -> Arc<Self> {
        let (cells, listener) = Self::new().await;
        serve(cells.objects.clone(), listener);
        cells
    }

    /// The cell with this name, which is made if it is new.
    pub fn cell(self: &Arc<Self>, name: &str) -> Cell {
        let own = Own { cells: self.clone(), name: name.to_owned(), value: self.value(name) };
        self.objects.activate(name, own)
    }

    /// A cell's value, to change it behind the back of any cache.
    pub fn value(&self, name: &str) -> Arc<AtomicI32> {
        self.values.lock().unwrap().entry(name.to_owned()).or_default().clone()
    }

    /// How often an operation has begun.
    pub fn calls(&self, operation: &str) -> i32 {
        self.counts.lock().unwrap().get(operation).copied().unwrap_or(0)
    }

    /// Lets the calls that are held go on, and all later ones.
    pub fn release(&self) {
        self.gate.close();
    }
}

impl Own {
    fn count(&self, operation: &'static str) {
        *self.cells.counts.lock().unwrap().entry(operation).or_default() += 1;
    }

    fn store(&self, operation: &'static str, value: i32) -> Answer<()> {
        self.value.store(value, SeqCst);
        self.count(operation);
        Ok(())
    }
}

impl CellServant for Own {
    async fn get(&self) -> Answer<i32> {
        self.count("get");
        Ok(self.value.load(SeqCst))
    }

    async fn get_held(&self) -> Answer<i32> {
        Ok(self.value.load(SeqCst))
    }

    async fn greet(&self, name: String) -> Answer<String> {
        self.count("greet");
        Ok(format!("hello {name}"))
    }

    async fn letters(&self, text: String) -> Answer<i32> {
        Ok(text.chars().count() as i32)
    }

    async fn blob(&self, size: i32) -> Answer<Vec<u8>> {
        Ok(vec![0; size as usize])
    }

    async fn child(&self, name: String) -> Answer<Cell> {
        Ok(self.cells.cell(&name))
    }

    async fn evict(&self, name: String) -> Result<(), cell::EvictError> {
        Err(Moved { to: self.cells.cell(&name) }.into())
    }

    async fn is_mine(&self, _: Cell) -> Answer<bool> {
        Err(LEFT_OUT)
    }

    async fn ask(&self, other: Cell) -> Answer<i32> {
        other.get().await
    }

    async fn nothing(&self) -> Answer<()> {
        Ok(())
    }

    async fn links(&self) -> Answer<Vec<Cell>> {
        self.count("links");
        let Some((size, place)) = self.name.split_once('/') else { return Ok(Vec::new()) };
        let [size, place] = [size, place].map(|number| number.parse::<usize>().unwrap());
        Ok((1..=3)
            .map(|step| self.cells.cell(&format!("{size}/{}", (3 * place + step) % size)))
            .collect())
    }

    async fn scaled(&self, values: Vec<i32>, _: i32) -> Answer<Vec<i32>> {
        Ok(values.iter().map(|each| each * 10 + self.value.load(SeqCst)).collect())
    }

    async fn yearly(&self, _: Vec<String>, _: i16, _: i16, _: i32) -> Answer<Vec<Vec<i32>>> {
        Err(LEFT_OUT)
    }

    async fn set(&self, value: i32) -> Answer<()> {
        self.store("set", value)
    }

    async fn poke(&self, value: i32) -> Answer<()> {
        self.store("poke", value)
    }

    async fn set_held(&self, value: i32) -> Answer<()> {
        self.count("set_held");
        let _ = self.cells.gate.acquire().await;
        self.store("set", value)
    }

    async fn post(&self, value: i32) -> Answer<()> {
        self.store("posted", value)
    }

    async fn die(&self) -> Answer<()> {
        std::panic::resume_unwind(Box::new("a servant dies"))
    }

    async fn calls(&self, operation: String) -> Answer<i32> {
        Ok(self.cells.calls(&operation))
    }

    async fn release(&self) -> Answer<()> {
        self.cells.release();
        Ok(())
    }
}
