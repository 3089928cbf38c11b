//! The hosts of a database, and the choice among them.

use super::address::Address;
use super::session::Session;
use deadpool_postgres::{Object, PoolError};
use std::io::ErrorKind;
use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering::SeqCst};
use std::time::Duration;
use tokio::runtime::Runtime;
use tokio_postgres::error::{DbError, SqlState};
use wideband::{Error, Result};

/// How long a statement that timed out may go on before it is cancelled.
const LONGEST_STATEMENT: Duration = Duration::from_secs(600);

pub struct Database {
    address: Address,
    /// The host to try first.
    host: AtomicUsize,
    pub name: String,
    /// It drives the connections. Only dropping takes it.
    runtime: Option<Runtime>,
}

impl Database {
    pub fn new(url: &str) -> Result<Arc<Self>> {
        let address = Address::new(url)?;
        let name = address.name.clone();
        let runtime = tokio::runtime::Builder::new_multi_thread().worker_threads(1).enable_all().build();
        let runtime = Some(runtime.map_err(|error| Error::io(&name, error))?);
        Ok(Arc::new(Self { address, host: 0.into(), name, runtime }))
    }

    /// On the first host that answers and is of the right kind.
    pub fn session(self: &Arc<Self>) -> Result<Session> {
        let (first, count) = (self.host.load(SeqCst), self.address.pools.len());
        let mut session = self.session_on(first);
        for host in (1..count).map(|step| (first + step) % count) {
            session = session.or_else(|_| self.session_on(host).inspect(|_| self.host.store(host, SeqCst)));
        }
        session
    }

    fn session_on(self: &Arc<Self>, host: usize) -> Result<Session> {
        let client = self.wait::<_, PoolError>(self.address.connect_timeout, self.address.pools[host].get())?;
        let check = self.address.suitable.filter(|_| Object::metrics(&client).recycled.is_none());
        let session = Session::new(self.clone(), client, host);
        if !check.map_or(Ok(true), |query| session.value(query, &[]))? {
            session.discard();
            return Err(
                self.error(ErrorKind::Other, "no host is of the kind that target_session_attrs asks for".into())
            );
        }
        Ok(session)
    }

    /// Makes the next session find out whether the host still accepts connections.
    pub fn close_idle(&self, host: usize) {
        self.address.pools[host].retain(|_, _| false);
    }

    /// Starts with the next host from now on.
    pub fn leave(&self, host: usize) {
        _ = self.host.compare_exchange(host, (host + 1) % self.address.pools.len(), SeqCst, SeqCst);
    }

    /// Closes a connection once its statement has ended. Until then it keeps its place in the pool, because a commit
    /// that waits for a standby outlives its connection. Cancelling at once would let a retry be acknowledged for a
    /// write that the standby lacks.
    pub fn close_when_done(&self, client: Object) {
        let tls = self.address.tls.clone();
        self.runtime().spawn(async move {
            if tokio::time::timeout(LONGEST_STATEMENT, client.batch_execute("")).await.is_err() {
                _ = tokio::time::timeout(Duration::from_secs(3), client.cancel_token().cancel_query(tls)).await;
            }
            drop(Object::take(client));
        });
    }

    fn runtime(&self) -> &Runtime {
        self.runtime.as_ref().expect("it is there until the drop")
    }

    pub fn wait<T, E: std::error::Error + 'static>(
        &self,
        timeout: Duration,
        work: impl Future<Output = Result<T, E>>,
    ) -> Result<T> {
        match self.runtime().block_on(async { tokio::time::timeout(timeout, work).await }) {
            Ok(result) => result.map_err(|error| self.failure(&error)),
            Err(_) => Err(self.error(ErrorKind::TimedOut, format!("no answer within {} s", timeout.as_secs()))),
        }
    }

    fn failure(&self, error: &(dyn std::error::Error + 'static)) -> Error {
        let cause = std::iter::successors(Some(error), |error| error.source()).last().unwrap_or(error);
        // The details of the server's message may quote a row.
        match cause.downcast_ref::<DbError>() {
            Some(refusal) if *refusal.code() == SqlState::DISK_FULL => {
                self.error(ErrorKind::StorageFull, refusal.message().into())
            }
            Some(refusal) if *refusal.code() == SqlState::READ_ONLY_SQL_TRANSACTION => {
                self.error(ErrorKind::ReadOnlyFilesystem, refusal.message().into())
            }
            Some(refusal) => self.error(ErrorKind::Other, refusal.message().into()),
            None => self.error(ErrorKind::Other, cause.to_string()),
        }
    }

    fn error(&self, kind: ErrorKind, message: String) -> Error {
        Error::io(&self.name, std::io::Error::new(kind, message))
    }
}

impl Drop for Database {
    fn drop(&mut self) {
        // The last user may be a task of another runtime, which must not wait.
        self.runtime.take().into_iter().for_each(Runtime::shutdown_background);
    }
}
