//! A catalog that stays in a user's own table, searched through pgvector. It is only read.

use super::address::Address;
use super::vector_query::{Layout, Statement};
use serde::{Deserialize, Serialize};
use std::io::ErrorKind;
use std::sync::{Arc, OnceLock, mpsc};
use std::time::Duration;
use tokio::runtime::{Builder, Runtime};
use tokio_postgres::Row;
use tokio_postgres::types::ToSql;
use wideband::{Candidates, Error, Result, Retriever, Search};

/// How long a search may take, and the sample.
const TIMEOUTS: [Duration; 2] = [Duration::from_secs(2), Duration::from_secs(30)];
/// Without its iterative scan, an index filters after it has searched and returns too few rows.
const SETTINGS: &str = "-c default_transaction_read_only=on -c statement_timeout=30s -c jit=off \
                        -c hnsw.iterative_scan=relaxed_order -c ivfflat.iterative_scan=relaxed_order";

/// Where the catalog is. The table's name is as SQL would have it, and the columns' are exact.
#[derive(Clone, Serialize, Deserialize)]
pub struct VectorTable {
    pub url: String,
    pub table: String,
    pub id: String,
    pub embedding: String,
    pub attributes: Vec<String>,
}

#[derive(Clone)]
pub struct PgVector(Arc<Connected>);

struct Connected {
    table: VectorTable,
    address: Address,
    layout: OnceLock<Layout>,
}

/// The same URL, with no password among its user's part or its parameters.
fn without_password(url: &str) -> String {
    let (base, query) = url.split_once('?').unwrap_or((url, ""));
    let (scheme, rest) = base.split_once("://").unwrap_or(("postgres", base));
    let user = |(user, host): (&str, &str)| format!("{}@{host}", user.split(':').next().unwrap_or_default());
    let is_kept = |pair: &&str| form_urlencoded::parse(pair.as_bytes()).any(|(name, _)| !name.ends_with("password"));
    let query = query.split('&').filter(is_kept).collect::<Vec<_>>().join("&");
    let rest = rest.rsplit_once('@').map_or(rest.to_owned(), user);
    format!("{scheme}://{rest}{}{query}", if query.is_empty() { "" } else { "?" })
}

impl PgVector {
    /// It connects when it is first asked.
    pub fn new(table: VectorTable) -> Result<Self> {
        let address = Address::with_options(&table.url, |given| format!("{SETTINGS} {given}"))?;
        Ok(Self(Arc::new(Connected { table, address, layout: OnceLock::new() })))
    }

    /// Lets saved bandits that have one find it again.
    pub fn register() {
        wideband::open_retrievers_with(|location| {
            let unreadable = |error| Error::Invalid(format!("the saved retriever cannot be read: {error}"));
            Ok(Arc::new(Self::new(serde_json::from_str(location).map_err(unreadable)?)?))
        });
    }

    /// The length of an embedding.
    pub fn dim(&self) -> Result<usize> {
        let layout = self.layout()?;
        Layout::dim(&self.run(layout.any_row(), TIMEOUTS[1])?)
    }

    fn error(&self, kind: ErrorKind, message: impl Into<String>) -> Error {
        Error::io(&self.0.address.name, std::io::Error::new(kind, message.into()))
    }

    /// Runs on threads of its own, so that any thread may wait for it.
    fn run(&self, statement: Statement, timeout: Duration) -> Result<Vec<Row>> {
        static RUNTIME: OnceLock<(u32, std::io::Result<Runtime>)> = OnceLock::new();
        let start = || (std::process::id(), Builder::new_multi_thread().worker_threads(1).enable_all().build());
        let runtime = match RUNTIME.get_or_init(start) {
            (process, Ok(runtime)) if *process == std::process::id() => runtime,
            (_, Ok(_)) => {
                return Err(self.error(ErrorKind::Other, "a forked child cannot use its parent's connections"));
            }
            (_, Err(error)) => return Err(self.error(error.kind(), error.to_string())),
        };
        let ((sender, receiver), connected) = (mpsc::sync_channel(1), self.0.clone());
        runtime.spawn(async move { sender.send(connected.query(&statement, timeout).await) });
        let stopped = |_| self.error(ErrorKind::Other, "the search was cut off");
        receiver.recv().map_err(stopped)?.map_err(|(kind, message)| self.error(kind, message))
    }

    fn layout(&self) -> Result<&Layout> {
        if let Some(layout) = self.0.layout.get() {
            return Ok(layout);
        }
        let layout = Layout::new(&self.0.table, &self.run(Layout::statement(&self.0.table), TIMEOUTS[0])?)?;
        Ok(self.0.layout.get_or_init(|| layout))
    }
}

impl Connected {
    /// From the first host that answers and is of the kind asked for.
    async fn query(&self, statement: &Statement, timeout: Duration) -> Result<Vec<Row>, (ErrorKind, String)> {
        let late = || (ErrorKind::TimedOut, format!("no answer within {} s", timeout.as_secs()));
        let cause = |error: &(dyn std::error::Error + 'static)| {
            let cause = std::iter::successors(Some(error), |error| error.source()).last().unwrap_or(error);
            (ErrorKind::Other, cause.to_string())
        };
        let mut failure = (ErrorKind::Other, "no host is of the kind that target_session_attrs asks for".to_owned());
        for pool in &self.address.pools {
            let client = match tokio::time::timeout(self.address.connect_timeout.min(timeout), pool.get()).await {
                Ok(Ok(client)) => client,
                Ok(Err(error)) => {
                    failure = cause(&error);
                    continue;
                }
                Err(_) => {
                    failure = late();
                    continue;
                }
            };
            let work = async {
                if let Some(test) = self.address.suitable
                    && !client.query_one(test, &[]).await?.try_get::<_, bool>(0)?
                {
                    return Ok(None);
                }
                let values: Vec<&(dyn ToSql + Sync)> = statement.values.iter().map(|value| &**value as _).collect();
                client.query(&client.prepare_cached(&statement.text).await?, &values).await.map(Some)
            };
            match tokio::time::timeout(timeout, work).await {
                Ok(Ok(Some(rows))) => return Ok(rows),
                Ok(Ok(None)) => {}
                Ok(Err(error)) => return Err(cause(&error)),
                Err(_) => {
                    // The server would go on with the query, and the connection would stay busy.
                    let (cancel, tls) = (client.cancel_token(), self.address.tls.clone());
                    tokio::spawn(tokio::time::timeout(timeout, async move { cancel.cancel_query(tls).await }));
                    drop(deadpool_postgres::Object::take(client));
                    return Err(late());
                }
            }
        }
        Err(failure)
    }
}

impl Retriever for PgVector {
    fn search(&self, search: &Search) -> Result<Candidates> {
        let layout = self.layout()?;
        let mut rows = self.run(layout.search(search, false)?, TIMEOUTS[0])?;
        // An index gives up after some thousands of rows, so a narrow filter may need the exact search.
        if layout.has_index && Layout::searched(&rows) < search.count {
            rows = self.run(layout.search(search, true)?, TIMEOUTS[0])?;
        }
        layout.candidates(&rows)
    }

    fn sample(&self, count: usize) -> Result<Candidates> {
        let layout = self.layout()?;
        let rows = self.run(layout.sample(count), TIMEOUTS[1])?;
        layout.check_lengths(&rows)?;
        layout.candidates(&rows)
    }

    fn location(&self) -> Option<String> {
        serde_json::to_string(&VectorTable { url: without_password(&self.0.table.url), ..self.0.table.clone() }).ok()
    }
}

#[cfg(test)]
mod tests {
    #[test]
    fn a_saved_url_has_no_password() {
        for (url, saved) in [
            ("postgres://shop:s%40fe@localhost/db", "postgres://shop@localhost/db"),
            ("postgresql://localhost/db?p%61ssword=x&sslmode=require", "postgresql://localhost/db?sslmode=require"),
        ] {
            assert_eq!(super::without_password(url), saved);
        }
    }
}
