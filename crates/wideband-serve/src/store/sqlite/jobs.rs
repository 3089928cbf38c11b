//! How SQLite does each job of a store.

use super::connection::Connection;
use super::locks::LockFile;
use super::models::Shelf;
use super::{SERVER_LOCK, SNAPSHOT_LOCK, Sqlite, store_path};
use crate::store::{CLOCK_SLACK_MS, Commit, Flags, GRACE, Skipped, older_store};
use crate::store::{Decisions, Figures, Journal, Models, Store, Upkeep};
use crate::store::{Entry, KeptModel, Outcome, Position, Progress, Rule, Stored, Tally, UserTotal, Write};
use crate::support::{lock, milliseconds, now_ms};
use std::sync::atomic::Ordering::SeqCst;
use std::time::Duration;
use wideband::{Bandit, Result};

/// Bounds on one step of upkeep, so that it never holds up a commit for long.
const MOST_CLOSED: u32 = 4096;
const MOST_PRUNED: u32 = 256;

impl Decisions for Sqlite {
    fn pending(&self) -> Result<i64> {
        self.read(Connection::pending)
    }

    fn oldest_open_ms(&self) -> Result<Option<i64>> {
        self.read(|sql| sql.time_after(sql.progress()?.closed))
    }

    fn write(&self, batch: &[Write], _: Rule, draws: u64) -> Result<Vec<Outcome>> {
        if self.model_lock.is_none() && !lock(&self.writer).0.is_current()? {
            return Err(older_store(self.folder.display()));
        }
        self.admit(batch, draws)
    }

    fn find(&self, id: &str) -> Result<Option<Stored>> {
        self.read(|sql| sql.find(id))
    }

    fn rewarded(&self, user: i64, learned: i64) -> Result<Vec<Stored>> {
        self.read(|sql| sql.rewarded(user, learned))
    }

    fn closed(&self, after: i64, through: i64, limit: u32) -> Result<Vec<Stored>> {
        self.read_long(|sql| sql.range(after, through, limit))
    }

    fn open(&self, after: i64, limit: u32) -> Result<Vec<Stored>> {
        self.read_long(|sql| sql.range(after.max(sql.progress()?.closed), i64::MAX, limit))
    }
}

impl Journal for Sqlite {
    fn progress(&self) -> Result<Progress> {
        self.read(Connection::progress)
    }

    fn changes(&self, after: i64, limit: u32) -> Result<Vec<Entry>> {
        self.read_long(|sql| sql.changes(after, limit))
    }

    fn has_commit(&self, _: Commit) -> Result<bool> {
        // The file cannot go back in time under its one server.
        Ok(true)
    }

    fn revisions(&self, after: i64, through: i64, limit: u32) -> Result<Vec<(i64, String)>> {
        self.read_long(|sql| sql.revisions(after, through, limit))
    }

    fn skipped(&self) -> Result<Vec<Skipped>> {
        self.read(Connection::skipped)
    }

    fn erased(&self) -> Result<Vec<i64>> {
        self.read_long(|sql| sql.rows("SELECT user FROM erased", [], |row| row.get(0)))
    }
}

impl Upkeep for Sqlite {
    fn lead(&self, window: Duration, _: Rule, _: Position) -> Result<bool> {
        if self.opened.elapsed() < GRACE.min(window) {
            return Ok(true);
        }
        let due = self.read_long(|sql| {
            let closed = sql.progress()?.closed;
            match sql.last_made_by(closed, now_ms() - milliseconds(window), MOST_CLOSED)? {
                // All that were open may have been withdrawn.
                None if sql.pending()? == 0 => sql.value("SELECT nullif(stored, closed) FROM progress", []),
                due => Ok(due),
            }
        })?;
        due.map_or(Ok(()), |due| self.upkeep(|sql| sql.close_through(due))).map(|()| true)
    }

    fn correct_times(&self) -> Result<u64> {
        let mut corrected = 0;
        for after in [self.progress()?.closed, 0] {
            if self.read(|sql| sql.time_after(after))?.is_some_and(|time| time > now_ms() + CLOCK_SLACK_MS) {
                corrected += self.upkeep(|sql| sql.correct_times(after, now_ms()))?;
            }
        }
        Ok(corrected)
    }

    fn flags(&self) -> Result<Option<Flags>> {
        let mut stored: Vec<String> = self.read(|sql| sql.rows("SELECT json FROM flags", [], |row| row.get(0)))?;
        stored.pop().as_deref().map(Flags::from_json).transpose()
    }

    fn set_flags(&self, flags: &Flags) -> Result<()> {
        self.upkeep(|sql| sql.execute("REPLACE INTO flags VALUES (1, ?)", [flags.to_json()]).map(drop))
    }

    fn resign(&self) -> Result<()> {
        Ok(())
    }

    fn prune(&self, retention: Duration, saved: Position) -> Result<bool> {
        let (expired, has_changes) = self.read(|sql| {
            let most = saved.learned.min(sql.progress()?.tallied);
            let oldest_may_go = sql.last_made_by(0, i64::MAX, 1)?.is_some_and(|oldest| oldest <= most);
            let expired = match oldest_may_go {
                true => sql.last_made_by(0, now_ms() - milliseconds(retention), MOST_PRUNED)?,
                false => None,
            };
            let has_changes = sql.value("SELECT EXISTS (SELECT 1 FROM journal WHERE number <= ?)", [saved.changes])?;
            Ok((expired.map(|expired| expired.min(most)), has_changes))
        })?;
        let Some(_lock) = (expired.is_some() || has_changes).then(|| self.unpinned()).flatten() else {
            return self.drop_absent_users();
        };
        self.upkeep(|sql| sql.prune(expired.unwrap_or(0), saved.changes))?;
        Ok(self.drop_absent_users()? || expired.is_some())
    }

    fn flush(&self) -> Result<bool> {
        let unflushed = self.unflushed.swap(false, SeqCst);
        // Copying the log syncs it too, but not while a reader holds that back.
        if unflushed {
            self.sync_log().inspect_err(|_| self.unflushed.store(true, SeqCst))?;
        }
        lock(&self.flusher).value::<bool>("PRAGMA wal_checkpoint(PASSIVE)", []).map(|_| unflushed)
    }
}

impl Figures for Sqlite {
    fn summary(&self) -> Result<(i64, String)> {
        self.read(|sql| sql.row("SELECT tallied, json FROM marks, summary", [], |row| row.try_into()))
    }

    fn user_totals(&self, users: &[i64]) -> Result<Vec<UserTotal>> {
        self.read_long(|sql| Ok(users.iter().map(|&user| sql.user_totals(user)).collect::<Result<Vec<_>>>()?.concat()))
    }

    fn user_totals_from(&self, first: i64, limit: u32) -> Result<Vec<UserTotal>> {
        self.read_long(|sql| sql.user_totals_from(first, limit))
    }

    fn add_tally(&self, tally: &Tally) -> Result<bool> {
        self.upkeep(|sql| sql.add_tally(tally))
    }
}

impl Models for Sqlite {
    fn load_model(&self, kept: Option<i64>) -> Result<Bandit> {
        kept.map_or_else(|| Bandit::load(&self.folder), |number| Shelf(&self.folder).load(number))
    }

    fn save_model(&self, bandit: &Bandit) -> Result<bool> {
        let Some(model_lock) = &self.model_lock else { return Ok(false) };
        // The store goes first, so that after a power cut the model is never ahead of it.
        self.sync_log()?;
        model_lock.save(bandit).map(|()| true)
    }

    fn keep_model(&self, bandit: &Bandit, note: &str) -> Result<i64> {
        Shelf(&self.folder).keep(bandit, note)
    }

    fn kept_models(&self) -> Result<Vec<KeptModel>> {
        Ok(Shelf(&self.folder).list())
    }

    fn drop_model(&self, number: i64) -> Result<()> {
        self.unpinned().map_or(Ok(()), |_lock| Shelf(&self.folder).remove(number))
    }
}

impl Store for Sqlite {
    fn is_shared(&self) -> bool {
        false
    }

    fn is_served(&self) -> Result<bool> {
        Ok(LockFile::open(&self.folder, SERVER_LOCK).is_ok_and(|file| file.0.try_lock_shared().is_err()))
    }

    fn snapshot(&self) -> Result<(Bandit, Box<dyn Store>)> {
        // Where the lock cannot be made, no server can write either.
        let pin = LockFile::open(&self.folder, SNAPSHOT_LOCK).ok().filter(|file| file.0.lock_shared().is_ok());
        // The model comes first, so that it is not ahead of the view.
        let (bandit, sql) = (self.load_model(None)?, Connection::open(&store_path(&self.folder), false)?);
        Ok((bandit, Box::new(Self { _held: pin, ..Self::with(&self.folder, sql, None, true)? })))
    }
}
