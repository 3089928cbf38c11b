//! The SQLite store. `schema.sql` describes its tables.

pub mod read;
pub mod rewards;
pub mod write;

use crate::state::random_number;
use crate::{Combine, Config, store_path};
use rusqlite::{Connection, ErrorCode, OpenFlags, params};
use std::io::ErrorKind;
use std::path::{Path, PathBuf};
use std::time::Duration;
use wideband::{Error, Result};

/// A change to the tables or to the stored record needs a new version, a migration and a fixture.
const SCHEMA_VERSION: u32 = 1;
/// "WBND", which marks the file as ours.
const APPLICATION_ID: u32 = 0x5742_4e44;

pub struct Store {
    connection: Connection,
    path: PathBuf,
}

#[derive(Clone, Copy)]
pub struct Progress {
    pub store: i64,
    pub stored: i64,
    pub closed: i64,
    pub changes: i64,
    pub draws: i64,
}

impl Store {
    fn connect(model: &Path, flags: OpenFlags) -> Result<Self> {
        let path = store_path(model);
        let connection = Connection::open_with_flags(
            &path,
            flags | OpenFlags::SQLITE_OPEN_READ_WRITE | OpenFlags::SQLITE_OPEN_NO_MUTEX,
        );
        let store = Self { connection: connection.map_err(|error| failure(&path, error))?, path };
        store.with(|sql| sql.busy_timeout(Duration::from_secs(5)))?;
        Ok(store)
    }

    /// Another connection to a store that exists.
    pub fn open(model: &Path) -> Result<Self> {
        if !store_path(model).exists() {
            return Err(Error::Invalid(format!("{} has no decision store: it has never been served", model.display())));
        }
        let store = Self::connect(model, OpenFlags::empty())?;
        store.check_version()?;
        Ok(store)
    }

    /// The writer's connection. It creates the store if there is none.
    pub fn create(config: &Config, default_reward: f64) -> Result<Self> {
        let store = Self::connect(&config.model, OpenFlags::SQLITE_OPEN_CREATE)?;
        if store.with(|sql| sql.query_row("SELECT count(*) = 0 FROM sqlite_schema", [], |row| row.get(0)))? {
            let (schema, identity) = (include_str!("schema.sql"), random_number() >> 11);
            store.with(|sql| {
                sql.execute_batch(&format!(
                    "BEGIN; {schema} INSERT INTO progress VALUES ({identity}, 0, 0, 0, 0);
                     PRAGMA application_id = {APPLICATION_ID}; PRAGMA user_version = {SCHEMA_VERSION}; COMMIT;"
                ))
            })?;
        }
        store.check_version()?;
        let first_open = store.progress()?.closed + 1;
        store.with(|sql| {
            sql.pragma_update(None, "journal_mode", "WAL")?;
            sql.pragma_update(None, "synchronous", if config.sync { "FULL" } else { "NORMAL" })?;
            // Another thread copies the log into the database all along. The writer only finishes that job now and
            // then, which lets the log start over.
            sql.pragma_update(None, "wal_autocheckpoint", 32_000)?;
            sql.pragma_update(None, "journal_size_limit", 1 << 28)?;
            if let Some(bytes) = config.max_store_bytes {
                let page: i64 = sql.pragma_query_value(None, "page_size", |row| row.get(0))?;
                sql.pragma_update(None, "max_page_count", (bytes / page as u64).clamp(1, u32::MAX.into()) as i64)?;
            }
            sql.execute(
                "REPLACE INTO rules VALUES (?, ?, ?)",
                params![first_open, config.combine == Combine::Sum, default_reward],
            )
        })?;
        Ok(store)
    }

    fn check_version(&self) -> Result<()> {
        let pragma = |name| self.with(|sql| sql.pragma_query_value(None, name, |row| row.get::<_, u32>(0)));
        let (path, version) = (self.path.display(), pragma("user_version")?);
        if pragma("application_id")? != APPLICATION_ID {
            return Err(Error::Invalid(format!("{path} is not a wideband decision store")));
        }
        if version > SCHEMA_VERSION {
            return Err(Error::Invalid(format!(
                "{path} is too new: it has schema version {version} and this release reads up to {SCHEMA_VERSION}; upgrade wideband"
            )));
        }
        Ok(())
    }

    fn with<T>(&self, work: impl FnOnce(&Connection) -> rusqlite::Result<T>) -> Result<T> {
        work(&self.connection).map_err(|error| failure(&self.path, error))
    }

    /// Runs `work` in one transaction, which is undone if it fails.
    pub fn transaction<T>(&self, work: impl FnOnce() -> Result<T>) -> Result<T> {
        let transaction = self.connection.unchecked_transaction().map_err(|error| failure(&self.path, error))?;
        let result = work()?;
        self.with(|_| transaction.commit()).map(|()| result)
    }

    /// Copies what it can of the write-ahead log into the database, without holding anyone up.
    pub fn copy_log(&self) -> Result<()> {
        self.with(|sql| sql.query_row("PRAGMA wal_checkpoint(PASSIVE)", [], |_| Ok(())))
    }

    /// Makes every commit so far survive a power cut.
    pub fn sync(&self) -> Result<()> {
        // SQLite holds no lock on the log file, so opening and closing it here releases none.
        let log = self.path.with_extension("sqlite-wal");
        match std::fs::File::options().write(true).open(&log).and_then(|file| file.sync_data()) {
            Err(error) if error.kind() != ErrorKind::NotFound => Err(Error::io(log, error)),
            _ => Ok(()),
        }
    }
}

fn failure(path: &Path, error: rusqlite::Error) -> Error {
    let kind = match error.sqlite_error_code() {
        Some(ErrorCode::NotADatabase | ErrorCode::DatabaseCorrupt) => {
            return Error::Invalid(format!("{} is corrupt: {error}", path.display()));
        }
        Some(ErrorCode::DiskFull) => ErrorKind::StorageFull,
        _ => ErrorKind::Other,
    };
    Error::io(path, std::io::Error::new(kind, error.to_string()))
}
