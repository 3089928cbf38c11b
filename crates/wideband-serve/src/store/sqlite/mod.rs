//! The store of a single server: an SQLite file in the model folder. `v1.sql` to `v3.sql` describe its tables.

mod admission;
mod connection;
mod jobs;
mod locks;
mod models;
mod read;
mod room;
mod write;

use super::{Rule, Store, models_to_copy};
use crate::support::lock;
use connection::{Connection, damaged};
pub use locks::LockFile;
use models::Shelf;
use room::{Room, log_of};
use std::fs::File;
use std::io::ErrorKind;
use std::path::{Path, PathBuf};
use std::sync::Mutex;
use std::sync::atomic::{AtomicBool, AtomicI64, Ordering::SeqCst};
use std::time::Instant;
use wideband::{Bandit, Error, Result, WriteLock};

const SERVER_LOCK: &str = ".server.lock";
const SNAPSHOT_LOCK: &str = ".snapshot.lock";

/// Where a model's store is, if it has ever been served.
pub fn store_path(model: &Path) -> PathBuf {
    model.join("decisions.sqlite")
}

#[derive(Clone, Copy, Default)]
pub struct Options {
    /// Whether each commit waits for the disk.
    pub sync: bool,
    pub max_bytes: Option<u64>,
}

pub struct Sqlite {
    folder: PathBuf,
    /// Only the store's owner has it, and so can save the model.
    model_lock: Option<WriteLock>,
    /// A server holds a lock to show that it runs, and a snapshot so that nothing is deleted under it.
    _held: Option<LockFile>,
    writer: Mutex<(Connection, Room)>,
    /// One for the learner's long reads and one for all else, except that a snapshot has only one.
    readers: Vec<Mutex<Connection>>,
    flusher: Mutex<Connection>,
    unflushed: AtomicBool,
    /// Once a damaged page has been seen, nothing more is acknowledged.
    is_damaged: AtomicBool,
    /// Where the search for users to drop from the totals goes on.
    next_user: AtomicI64,
    opened: Instant,
}

impl Sqlite {
    /// For the one server. It creates the store if there is none, and migrates an older one.
    pub fn own(folder: &Path, model_lock: WriteLock, options: Options, rule: Rule) -> Result<Self> {
        let running = LockFile::take(folder, SERVER_LOCK);
        let running = LockFile::open(folder, SNAPSHOT_LOCK).and(running).map_err(|error| Error::io(folder, error))?;
        let sql = Connection::open(&store_path(folder), true)?;
        sql.check_pages()?;
        sql.set("journal_mode", "WAL")?;
        sql.set("synchronous", if options.sync { "FULL" } else { "NORMAL" })?;
        sql.migrate()?;
        sql.transaction(|| sql.set_rule(sql.progress()?.closed + 1, rule))?;
        Ok(Self {
            model_lock: Some(model_lock),
            _held: Some(running),
            ..Self::with(folder, sql, options.max_bytes, false)?
        })
    }

    /// For a command, whether or not a server is running.
    pub fn visit(folder: &Path) -> Result<Self> {
        if !store_path(folder).exists() {
            Bandit::load(folder)?;
            return Err(Error::Invalid(format!(
                "{} has no decision store: it has never been served",
                folder.display()
            )));
        }
        Self::with(folder, Connection::open(&store_path(folder), false)?, None, false)
    }

    /// Makes a model folder, whose store is one plain file, from a snapshot of any kind of store.
    pub fn import(folder: &Path, bandit: &Bandit, source: &dyn Store) -> Result<()> {
        bandit.save(folder)?;
        for kept in models_to_copy(source, bandit)? {
            Shelf(folder).put(&source.load_model(Some(kept.number))?, &kept)?;
        }
        let sql = Connection::open(&store_path(folder), true)?;
        sql.migrate()?;
        sql.transaction(|| sql.import(source))
    }

    fn with(folder: &Path, sql: Connection, max_bytes: Option<u64>, is_snapshot: bool) -> Result<Self> {
        let path = store_path(folder);
        let reader = |_| {
            let reader = Connection::open(&path, false)?;
            if is_snapshot {
                reader.script("BEGIN")?;
            }
            reader.migrate_in_memory()?;
            reader.progress().map(|_| Mutex::new(reader))
        };
        let room = Room::new(&sql, &path, max_bytes)?;
        Ok(Self {
            folder: folder.to_owned(),
            model_lock: None,
            _held: None,
            writer: Mutex::new((sql, room)),
            readers: (0..if is_snapshot { 1 } else { 2 }).map(reader).collect::<Result<_>>()?,
            flusher: Mutex::new(Connection::open(&path, false)?),
            unflushed: AtomicBool::new(true),
            is_damaged: false.into(),
            next_user: i64::MIN.into(),
            opened: Instant::now(),
        })
    }

    fn unless_damaged<T>(&self, sql: &Connection, work: impl FnOnce() -> Result<T>) -> Result<T> {
        if self.is_damaged.load(SeqCst) {
            return Err(damaged(&store_path(&self.folder)));
        }
        work().inspect_err(|_| _ = self.is_damaged.fetch_or(sql.is_damaged.get(), SeqCst))
    }

    fn read<T>(&self, work: impl FnOnce(&Connection) -> Result<T>) -> Result<T> {
        let sql = lock(&self.readers[0]);
        self.unless_damaged(&sql, || sql.consistently(work))
    }

    fn read_long<T>(&self, work: impl FnOnce(&Connection) -> Result<T>) -> Result<T> {
        let sql = lock(&self.readers[self.readers.len() - 1]);
        self.unless_damaged(&sql, || sql.consistently(work))
    }

    /// A transaction that may go past the limit on size, because it makes room or is an operator's way out.
    fn upkeep<T>(&self, work: impl FnOnce(&Connection) -> Result<T>) -> Result<T> {
        let (sql, room) = &mut *lock(&self.writer);
        room.shorten_log(sql)?;
        room.limit_growth(sql, false)?;
        let result = self.unless_damaged(sql, || sql.transaction(|| work(sql)));
        self.unflushed.store(true, SeqCst);
        room.limit_growth(sql, true).and(result)
    }

    /// The lock to hold while deleting, unless a snapshot is in use.
    fn unpinned(&self) -> Option<LockFile> {
        LockFile::open(&self.folder, SNAPSHOT_LOCK).ok().filter(|file| file.0.try_lock().is_ok())
    }

    fn sync_log(&self) -> Result<()> {
        // SQLite holds no lock on the log file, so opening and closing it here releases none.
        let log = log_of(&store_path(&self.folder));
        match File::options().write(true).open(&log).and_then(|file| file.sync_data()) {
            Err(error) if error.kind() != ErrorKind::NotFound => Err(Error::io(log, error)),
            _ => Ok(()),
        }
    }
}
