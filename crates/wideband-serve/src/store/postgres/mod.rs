//! The store that replicas share. `v1.sql` and `v2.sql` describe its tables, which are in the schema `wideband`.

mod absent;
mod address;
mod certificates;
mod database;
mod jobs;
mod lead;
mod models;
mod parameters;
mod read;
mod schema;
mod session;
mod tls;
mod vector_query;
pub mod vectors;
mod write;

use super::Store;
use super::sqlite::{Sqlite, store_path};
use crate::support::{lock, random_number};
use absent::Sweep;
use database::Database;
use lead::Watch;
use session::Session;
use std::path::Path;
use std::sync::{Arc, Mutex};
use wideband::{Bandit, Error, Result, WriteLock};

pub struct Postgres {
    database: Arc<Database>,
    /// A snapshot does all in this one session.
    frozen: Option<Mutex<Session>>,
    /// Names this replica in the lease.
    me: i64,
    watch: Mutex<Watch>,
    sweep: Mutex<Sweep>,
    /// An older schema can only be read.
    is_current: bool,
}

impl Postgres {
    /// For a server. It migrates an older store. A database that has none gets one from the model folder `seed`.
    pub fn connect(url: &str, seed: Option<&Path>) -> Result<Self> {
        let database = Database::new(url)?;
        let session = database.session()?;
        if !session.is_current()? {
            session.long_transaction(|| match (session.version()?, seed) {
                (0, None) => Err(no_store(&database)),
                (0, Some(folder)) => Self::seed(&session, folder),
                _ => session.migrate(),
            })?;
        }
        Ok(Self::on(database, true))
    }

    /// For a command. An older store stays as it is, for the older servers that may be using it.
    pub fn visit(url: &str) -> Result<Self> {
        let database = Database::new(url)?;
        let session = database.session()?;
        if session.version()? == 0 {
            return Err(no_store(&database));
        }
        Ok(Self::on(database, session.is_current()?))
    }

    fn on(database: Arc<Database>, is_current: bool) -> Self {
        let me = (random_number() >> 1).max(1) as i64;
        Self { database, frozen: None, me, watch: Mutex::default(), sweep: Mutex::default(), is_current }
    }

    fn seed(session: &Session, folder: &Path) -> Result<()> {
        session.script("SET LOCAL idle_in_transaction_session_timeout = 0")?;
        session.migrate()?;
        if !store_path(folder).exists() {
            return session.seed(Bandit::load(folder)?, None);
        }
        // A server that still ran there would go on storing what the copy lacks.
        let _lock = WriteLock::take(folder)?;
        let (bandit, source) = Sqlite::visit(folder)?.snapshot()?;
        session.seed(bandit, Some(&*source))
    }

    fn with<T>(&self, work: impl FnOnce(&Session) -> Result<T>) -> Result<T> {
        match &self.frozen {
            Some(session) => work(&lock(session)),
            None => work(&self.database.session()?),
        }
    }
}

fn no_store(database: &Database) -> Error {
    let name = &database.name;
    Error::Invalid(format!("{name} has no decision store yet; serve a model folder with this URL to make one"))
}
