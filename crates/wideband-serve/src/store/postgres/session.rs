//! One connection from the pool, for a thread that waits for each answer, but never for long.

use super::database::Database;
use deadpool_postgres::Object;
use std::cell::Cell;
use std::io::ErrorKind;
use std::sync::Arc;
use std::time::Duration;
use tokio_postgres::Row;
use tokio_postgres::types::{FromSqlOwned, ToSql};
use wideband::{Error, Result};

/// A database that takes longer than this counts as away.
const TIMEOUT: Duration = Duration::from_secs(3);
/// For work on whole models and stores.
const LONG_TIMEOUT: Duration = Duration::from_secs(600);

pub type Values<'a> = &'a [&'a (dyn ToSql + Sync)];

pub struct Session {
    pub database: Arc<Database>,
    /// Only dropping takes it.
    client: Option<Object>,
    timeout: Cell<Duration>,
    in_transaction: Cell<bool>,
    host: usize,
    /// Why it cannot be used again.
    failure: Cell<Option<ErrorKind>>,
}

impl Session {
    pub fn new(database: Arc<Database>, client: Object, host: usize) -> Self {
        Self {
            database,
            client: Some(client),
            timeout: TIMEOUT.into(),
            in_transaction: false.into(),
            host,
            failure: None.into(),
        }
    }

    /// Keeps its connection from going back to the pool.
    pub fn discard(self) {
        self.failure.set(Some(ErrorKind::Other));
    }

    fn run<T>(&self, work: impl AsyncFnOnce(&Object) -> Result<T, tokio_postgres::Error>) -> Result<T> {
        let client = self.client.as_ref().expect("it is there until the drop");
        self.database.wait(self.timeout.get(), work(client)).inspect_err(|error| {
            self.failure.set(Some(if let Error::Io { source, .. } = error { source.kind() } else { ErrorKind::Other }));
        })
    }

    pub fn script(&self, statements: &str) -> Result<()> {
        self.run(async |client| client.batch_execute(statements).await)
    }

    pub fn execute(&self, statement: &str, values: Values) -> Result<u64> {
        self.run(async |client| client.execute(&client.prepare_cached(statement).await?, values).await)
    }

    pub fn rows<T>(
        &self,
        query: &str,
        values: Values,
        read: impl Fn(&Row) -> Result<T, tokio_postgres::Error>,
    ) -> Result<Vec<T>> {
        self.run(async |client| {
            client.query(&client.prepare_cached(query).await?, values).await?.iter().map(read).collect()
        })
    }

    pub fn row<T>(
        &self,
        query: &str,
        values: Values,
        read: impl Fn(&Row) -> Result<T, tokio_postgres::Error>,
    ) -> Result<T> {
        self.run(async |client| read(&client.query_one(&client.prepare_cached(query).await?, values).await?))
    }

    pub fn value<T: FromSqlOwned>(&self, query: &str, values: Values) -> Result<T> {
        self.row(query, values, |row| row.try_get(0))
    }

    pub fn column<T: FromSqlOwned>(&self, query: &str, values: Values) -> Result<Vec<T>> {
        self.rows(query, values, |row| row.try_get(0))
    }

    /// Runs `work` in one transaction, or in the one that is open. After a failure the session must be dropped.
    pub fn transaction<T>(&self, work: impl FnOnce() -> Result<T>) -> Result<T> {
        self.within("BEGIN", work)
    }

    /// A transaction that may take long, and that one replica at a time may have.
    pub fn long_transaction<T>(&self, work: impl FnOnce() -> Result<T>) -> Result<T> {
        // The lock's number spells "WBND".
        self.timeout.set(LONG_TIMEOUT);
        self.within(
            "BEGIN; SET LOCAL statement_timeout = 0; SET LOCAL idle_in_transaction_session_timeout = '30s';
             SELECT pg_advisory_xact_lock(1463963204)",
            work,
        )
    }

    /// From now on the session sees the database as it is now.
    pub fn freeze(&self) -> Result<()> {
        self.timeout.set(LONG_TIMEOUT / 10);
        if self.in_transaction.replace(true) {
            return Ok(());
        }
        self.script(
            "BEGIN ISOLATION LEVEL REPEATABLE READ READ ONLY; SET LOCAL statement_timeout = 0;
             SET LOCAL idle_in_transaction_session_timeout = '10min'; SELECT 1",
        )
    }

    fn within<T>(&self, begin: &str, work: impl FnOnce() -> Result<T>) -> Result<T> {
        if self.in_transaction.replace(true) {
            return work();
        }
        self.script(begin)?;
        let result = work()?;
        self.script("COMMIT")?;
        self.in_transaction.set(false);
        Ok(result)
    }
}

impl Drop for Session {
    /// Closing a connection rolls back what it had begun.
    fn drop(&mut self) {
        let (Some(client), failure) = (self.client.take(), self.failure.get()) else { return };
        if matches!(failure, Some(ErrorKind::TimedOut | ErrorKind::ReadOnlyFilesystem)) {
            self.database.close_idle(self.host);
        }
        if failure == Some(ErrorKind::ReadOnlyFilesystem) {
            self.database.leave(self.host);
        }
        if failure == Some(ErrorKind::TimedOut) {
            self.database.close_when_done(client);
        } else if failure.is_some() || self.in_transaction.get() {
            drop(Object::take(client));
        }
    }
}
