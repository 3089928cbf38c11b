//! One connection to the store's file, and the versions of its schema.

use crate::store::{CatalogChange, Change, Item};
use crate::support::random_number;
use rusqlite::{ErrorCode, OpenFlags, Params, Row, params};
use std::cell::Cell;
use std::io::ErrorKind;
use std::path::{Path, PathBuf};
use std::time::Duration;
use wideband::{Error, Result};

/// A change to the tables or to what their rows hold needs a new version, a migration and a fixture.
const SCHEMA_VERSION: u32 = 3;
/// "WBND", which marks the file as ours.
const APPLICATION_ID: u32 = 0x5742_4e44;
/// A larger store would take too long to read at every start.
const MOST_CHECKED_BYTES: u64 = 1 << 30;
pub const BUSY_TIMEOUT: Duration = Duration::from_secs(5);

pub struct Connection {
    sql: rusqlite::Connection,
    path: PathBuf,
    /// Whether SQLite has come upon a damaged page.
    pub is_damaged: Cell<bool>,
}

impl Connection {
    pub fn open(path: &Path, create: bool) -> Result<Self> {
        let mut flags = OpenFlags::SQLITE_OPEN_READ_WRITE | OpenFlags::SQLITE_OPEN_NO_MUTEX;
        flags.set(OpenFlags::SQLITE_OPEN_CREATE, create);
        let sql = rusqlite::Connection::open_with_flags(path, flags).map_err(|error| failure(path, error))?;
        sql.set_prepared_statement_cache_capacity(64);
        let connection = Self { sql, path: path.to_owned(), is_damaged: false.into() };
        connection.wait_at_most(BUSY_TIMEOUT)?;
        // On macOS a plain sync stops at the drive's cache.
        connection.script("PRAGMA fullfsync = ON; PRAGMA checkpoint_fullfsync = ON")?;
        if create && connection.value::<bool>("SELECT count(*) = 0 FROM sqlite_schema", [])? {
            let (schema, identity) = (include_str!("v1.sql"), random_number() >> 11);
            connection.script(&format!(
                "BEGIN; {schema} INSERT INTO progress VALUES ({identity}, 0, 0, 0, 0);
                 PRAGMA application_id = {APPLICATION_ID}; PRAGMA user_version = 1; COMMIT;"
            ))?;
        }
        connection.is_current().map(|_| connection)
    }

    /// Whether the schema is this release's. It is an error if this release cannot read it.
    pub fn is_current(&self) -> Result<bool> {
        let (path, version) = (self.path.display(), self.value::<u32>("PRAGMA user_version", [])?);
        if self.value::<u32>("PRAGMA application_id", [])? != APPLICATION_ID {
            return Err(Error::Invalid(format!("{path} is not a wideband decision store")));
        }
        if version > SCHEMA_VERSION {
            return Err(Error::Invalid(format!(
                "{path} is too new: it has schema version {version} and this release reads up to {SCHEMA_VERSION}; upgrade wideband"
            )));
        }
        Ok(version == SCHEMA_VERSION)
    }

    pub fn migrate(&self) -> Result<()> {
        if self.is_current()? {
            return Ok(());
        }
        self.transaction(|| {
            self.add_versions("CREATE TABLE")?;
            self.script(&format!("DROP TABLE IF EXISTS changes; PRAGMA user_version = {SCHEMA_VERSION}"))
        })
    }

    /// Lets this connection read an older store as a current one. The file stays as it is, for the older server that
    /// may be using it.
    pub fn migrate_in_memory(&self) -> Result<()> {
        if self.is_current()? {
            return Ok(());
        }
        self.add_versions("CREATE TEMP TABLE")
    }

    fn add_versions(&self, create: &str) -> Result<()> {
        if self.value::<u32>("PRAGMA user_version", [])? < 2 {
            self.add_version_2(&include_str!("v2.sql").replace("CREATE TABLE", create))?;
        }
        self.script(&include_str!("v3.sql").replace("CREATE TABLE", create))
    }

    /// Reads every page, or in a large store those of the tables that a change needs.
    pub fn check_pages(&self) -> Result<()> {
        let is_small = self.path.metadata().is_ok_and(|file| file.len() <= MOST_CHECKED_BYTES);
        let vital = "SELECT name FROM sqlite_schema WHERE name IN ('progress', 'journal', 'marks', 'rules', 'erased')";
        // A number in the place of a table is the most faults to report.
        let scopes: Vec<String> = if is_small { vec!["1".into()] } else { self.rows(vital, [], |row| row.get(0))? };
        for scope in scopes {
            if self.value::<String>(&format!("PRAGMA quick_check({scope})"), [])? != "ok" {
                return Err(damaged(&self.path));
            }
        }
        Ok(())
    }

    fn add_version_2(&self, schema: &str) -> Result<()> {
        self.script(schema)?;
        let old = |row: &Row| Ok((row.get(0)?, row.get(1)?, row.get(2)?));
        let changes: Vec<(i64, String, Option<Vec<u8>>)> =
            self.rows("SELECT number, id, embedding FROM changes", [], old)?;
        for (number, id, embedding) in changes {
            let corrupt = |error| Error::Invalid(format!("{} is corrupt: {error}", self.path.display()));
            let (id, mut change) = (serde_json::from_str(&id).map_err(corrupt)?, CatalogChange::default());
            match embedding {
                Some(bytes) => {
                    let values: Vec<f32> = bytes.chunks_exact(4).map(bytemuck::pod_read_unaligned).collect();
                    change.items.push(Item::new(id, Some(&values), Default::default()));
                }
                None => change.remove.push(id),
            }
            self.execute("INSERT INTO journal VALUES (?, ?)", params![number, Change::Catalog(change).to_bytes()?])?;
        }
        Ok(())
    }

    fn with<T>(&self, work: impl FnOnce(&rusqlite::Connection) -> rusqlite::Result<T>) -> Result<T> {
        work(&self.sql).map_err(|error| {
            self.is_damaged.set(self.is_damaged.get() || error.sqlite_error_code() == Some(ErrorCode::DatabaseCorrupt));
            failure(&self.path, error)
        })
    }

    pub fn wait_at_most(&self, time: Duration) -> Result<()> {
        self.with(|sql| sql.busy_timeout(time))
    }

    /// Runs statements whose results do not matter.
    pub fn script(&self, statements: &str) -> Result<()> {
        self.with(|sql| sql.execute_batch(statements))
    }

    pub fn set(&self, pragma: &str, value: impl rusqlite::ToSql) -> Result<()> {
        self.with(|sql| sql.pragma_update(None, pragma, value))
    }

    pub fn execute(&self, statement: &str, values: impl Params) -> Result<usize> {
        self.with(|sql| sql.prepare_cached(statement)?.execute(values))
    }

    pub fn value<T: rusqlite::types::FromSql>(&self, query: &str, values: impl Params) -> Result<T> {
        self.row(query, values, |row| row.get(0))
    }

    pub fn row<T>(&self, query: &str, values: impl Params, read: impl Fn(&Row) -> rusqlite::Result<T>) -> Result<T> {
        self.with(|sql| sql.prepare_cached(query)?.query_row(values, read))
    }

    pub fn rows<T>(
        &self,
        query: &str,
        values: impl Params,
        read: impl Fn(&Row) -> rusqlite::Result<T>,
    ) -> Result<Vec<T>> {
        self.with(|sql| sql.prepare_cached(query)?.query_map(values, read)?.collect())
    }

    /// The first rows, up to the first one that `read` has no use for.
    pub fn rows_while<T>(
        &self,
        query: &str,
        values: impl Params,
        mut read: impl FnMut(&Row) -> rusqlite::Result<Option<T>>,
    ) -> Result<Vec<T>> {
        self.with(|sql| sql.prepare_cached(query)?.query_map(values, &mut read)?.map_while(Result::transpose).collect())
    }

    /// Runs `work` in one transaction, which is undone if it fails.
    pub fn transaction<T>(&self, work: impl FnOnce() -> Result<T>) -> Result<T> {
        self.execute("BEGIN IMMEDIATE", [])?;
        let result = work().and_then(|result| self.execute("COMMIT", []).map(|_| result));
        if !self.sql.is_autocommit() {
            _ = self.script("ROLLBACK");
        }
        result
    }
}

pub fn damaged(path: &Path) -> Error {
    Error::Invalid(format!(
        "{} is corrupt: a page is damaged; restore a backup, or move the store's files away to go on from the saved model",
        path.display()
    ))
}

fn failure(path: &Path, error: rusqlite::Error) -> Error {
    let kind = match error.sqlite_error_code() {
        Some(ErrorCode::DatabaseCorrupt) => return damaged(path),
        Some(ErrorCode::NotADatabase) => {
            return Error::Invalid(format!("{} is corrupt: {error}", path.display()));
        }
        Some(ErrorCode::DiskFull) => ErrorKind::StorageFull,
        _ => ErrorKind::Other,
    };
    Error::io(path, std::io::Error::new(kind, error.to_string()))
}
