//! The servants, whose state is in SQLite.

use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::sync::{Arc, Mutex, PoisonError};

use orbgate_stubs::{Completion, Objects, SystemException};
use rusqlite::{Connection, params};

use crate::bank::account::WithdrawError;
use crate::bank::{Account, AccountServant, ManagerServant, NoFunds};

pub(crate) struct Database {
    connection: Mutex<Connection>,
    pub(crate) reads: AtomicU64,
}

pub(crate) struct Branch {
    pub(crate) database: Arc<Database>,
    pub(crate) objects: Objects,
}

struct Row {
    database: Arc<Database>,
    id: i64,
}

impl Database {
    pub(crate) fn create(path: &std::path::Path) -> rusqlite::Result<Arc<Self>> {
        let connection = Connection::open(path)?;
        connection.execute_batch(
            "PRAGMA journal_mode = WAL; PRAGMA synchronous = NORMAL;
             CREATE TABLE account (id INTEGER PRIMARY KEY, owner TEXT, cents INTEGER)",
        )?;
        Ok(Arc::new(Self { connection: connection.into(), reads: 0.into() }))
    }

    /// These queries take microseconds. A slower one belongs in `spawn_blocking`.
    pub(crate) fn with<T>(
        &self,
        work: impl FnOnce(&Connection) -> rusqlite::Result<T>,
    ) -> Result<T, SystemException> {
        let connection = self.connection.lock().unwrap_or_else(PoisonError::into_inner);
        work(&connection).map_err(|_| SystemException::new("PERSIST_STORE", 0, Completion::Maybe))
    }
}

impl ManagerServant for Branch {
    async fn open(&self, owner: String, cents: i64) -> Result<Account, SystemException> {
        let insert = "INSERT INTO account (owner, cents) VALUES (?, ?) RETURNING id";
        let id = self
            .database
            .with(|it| it.query_row(insert, params![owner, cents], |row| row.get(0)))?;
        Ok(self.objects.activate(format!("{id}"), Row { database: self.database.clone(), id }))
    }

    async fn all(&self) -> Result<Vec<Account>, SystemException> {
        self.database.with(|it| {
            let account = |row: &rusqlite::Row<'_>| {
                Ok(self.objects.reference(row.get::<_, i64>(0)?.to_string()))
            };
            it.prepare("SELECT id FROM account ORDER BY id")?.query_map([], account)?.collect()
        })
    }
}

impl Row {
    fn cents(&self, connection: &Connection) -> rusqlite::Result<i64> {
        connection.query_row("SELECT cents FROM account WHERE id = ?", [self.id], |row| row.get(0))
    }

    fn add(&self, connection: &Connection, cents: i64) -> rusqlite::Result<()> {
        connection
            .execute("UPDATE account SET cents = cents + ? WHERE id = ?", [cents, self.id])
            .map(drop)
    }
}

impl AccountServant for Row {
    async fn balance(&self) -> Result<i64, SystemException> {
        self.database.reads.fetch_add(1, Relaxed);
        self.database.with(|it| self.cents(it))
    }

    async fn deposit(&self, cents: i64) -> Result<(), SystemException> {
        self.database.with(|it| self.add(it, cents))
    }

    async fn withdraw(&self, cents: i64) -> Result<(), WithdrawError> {
        let withdraw = |it: &Connection| match cents - self.cents(it)? {
            missing @ 1.. => Ok(Err(NoFunds { missing })),
            _ => self.add(it, -cents).map(Ok),
        };
        Ok(self.database.with(withdraw)??)
    }
}
