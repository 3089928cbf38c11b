//! How PostgreSQL does each job of a store.

use super::Postgres;
use super::models::SAVED;
use super::session::Session;
use crate::store::{Commit, Flags, Skipped, older_store};
use crate::store::{Decisions, Figures, Journal, Models, Store, Upkeep};
use crate::store::{Entry, KeptModel, Outcome, Position, Progress, Rule, Stored, Tally, UserTotal, Write};
use crate::support::lock;
use std::time::Duration;
use wideband::{Bandit, Error, Result};

impl Decisions for Postgres {
    fn pending(&self) -> Result<i64> {
        self.with(Session::pending)
    }

    fn oldest_open_ms(&self) -> Result<Option<i64>> {
        self.with(Session::oldest_open_ms)
    }

    fn write(&self, batch: &[Write], rule: Rule, _: u64) -> Result<Vec<Outcome>> {
        if !self.is_current {
            return Err(older_store(&self.database.name));
        }
        self.with(|sql| sql.write(batch, rule))
    }

    fn find(&self, id: &str) -> Result<Option<Stored>> {
        self.with(|sql| Ok(sql.find(&[id.as_bytes()])?.pop().map(|(_, stored)| stored)))
    }

    fn rewarded(&self, user: i64, learned: i64) -> Result<Vec<Stored>> {
        self.with(|sql| sql.rewarded(user, learned))
    }

    fn closed(&self, after: i64, through: i64, limit: u32) -> Result<Vec<Stored>> {
        self.with(|sql| sql.closed(after, through, limit.into()))
    }

    fn open(&self, after: i64, limit: u32) -> Result<Vec<Stored>> {
        self.with(|sql| sql.open(after, limit.into()))
    }
}

impl Journal for Postgres {
    fn progress(&self) -> Result<Progress> {
        self.with(|sql| sql.progress(self.is_current))
    }

    fn changes(&self, after: i64, limit: u32) -> Result<Vec<Entry>> {
        self.with(|sql| sql.changes(after, limit.into()))
    }

    fn has_commit(&self, commit: Commit) -> Result<bool> {
        self.with(|sql| sql.has_commit(commit))
    }

    fn revisions(&self, after: i64, through: i64, limit: u32) -> Result<Vec<(i64, String)>> {
        if self.is_current { self.with(|sql| sql.revisions(after, through, limit.into())) } else { Ok(Vec::new()) }
    }

    fn skipped(&self) -> Result<Vec<Skipped>> {
        if self.is_current { self.with(Session::skipped) } else { Ok(Vec::new()) }
    }

    fn erased(&self) -> Result<Vec<i64>> {
        self.with(|sql| sql.freeze().and_then(|()| sql.column("SELECT user_key FROM erased ORDER BY user_key", &[])))
    }
}

impl Upkeep for Postgres {
    fn lead(&self, window: Duration, rule: Rule, position: Position) -> Result<bool> {
        self.with(|sql| sql.lead(self.me, &mut lock(&self.watch), window, rule, position))
    }

    fn correct_times(&self) -> Result<u64> {
        self.with(|sql| sql.correct_times(&lock(&self.watch)))
    }

    fn flags(&self) -> Result<Option<Flags>> {
        if !self.is_current {
            return Ok(None);
        }
        let mut stored: Vec<String> = self.with(|sql| sql.column("SELECT json FROM flags", &[]))?;
        stored.pop().as_deref().map(Flags::from_json).transpose()
    }

    fn set_flags(&self, flags: &Flags) -> Result<()> {
        let upsert = "INSERT INTO flags SELECT 1, $2 FROM progress WHERE leader = $1
                      ON CONFLICT (one) DO UPDATE SET json = excluded.json";
        self.with(|sql| sql.execute(upsert, &[&self.me, &flags.to_json()]).map(drop))
    }

    fn resign(&self) -> Result<()> {
        self.with(|sql| sql.resign(self.me))
    }

    fn prune(&self, retention: Duration, saved: Position) -> Result<bool> {
        self.with(|sql| {
            sql.drop_absent_users(&mut lock(&self.sweep), retention)?;
            sql.prune(retention, saved)
        })
    }

    fn flush(&self) -> Result<bool> {
        Ok(false)
    }
}

impl Figures for Postgres {
    fn summary(&self) -> Result<(i64, String)> {
        let query = "SELECT tallied, json FROM progress, summary";
        self.with(|sql| sql.row(query, &[], |row| Ok((row.try_get(0)?, row.try_get(1)?))))
    }

    fn user_totals(&self, users: &[i64]) -> Result<Vec<UserTotal>> {
        self.with(|sql| sql.user_totals(users))
    }

    fn user_totals_from(&self, first: i64, limit: u32) -> Result<Vec<UserTotal>> {
        self.with(|sql| sql.user_totals_from(first, limit.into()))
    }

    fn add_tally(&self, tally: &Tally) -> Result<bool> {
        self.with(|sql| sql.add_tally(tally))
    }
}

impl Models for Postgres {
    fn load_model(&self, kept: Option<i64>) -> Result<Bandit> {
        self.with(|sql| sql.load_model(kept.unwrap_or(SAVED)))
    }

    fn save_model(&self, bandit: &Bandit) -> Result<bool> {
        let Position { changes, learned, commit, .. } = Position::of(bandit).unwrap_or_default();
        let fence = "UPDATE progress SET saved_changes = $2, saved_learned = $3
                     WHERE leader = $1 AND (saved_changes, saved_learned) <= ($2, $3)";
        self.with(|sql| {
            let number = || {
                let may_save = sql.has_commit(commit)? && sql.execute(fence, &[&self.me, &changes, &learned])? == 1;
                Ok(may_save.then_some(SAVED))
            };
            let saved = sql.put_model(bandit, "", number)?;
            sql.drop_unused_parts().map(|()| saved.is_some())
        })
    }

    fn keep_model(&self, bandit: &Bandit, note: &str) -> Result<i64> {
        self.with(|sql| {
            let number = sql.put_model(bandit, note, || sql.value("SELECT max(number) + 1 FROM models", &[]))?;
            number.ok_or_else(|| Error::Invalid(format!("{} is corrupt: it has no model", self.database.name)))
        })
    }

    fn kept_models(&self) -> Result<Vec<KeptModel>> {
        self.with(Session::kept_models)
    }

    fn drop_model(&self, number: i64) -> Result<()> {
        self.with(|sql| {
            sql.execute("DELETE FROM models WHERE number = $1 AND number > 0", &[&number])?;
            sql.drop_unused_parts()
        })
    }
}

impl Store for Postgres {
    fn is_shared(&self) -> bool {
        true
    }

    fn is_served(&self) -> Result<bool> {
        self.with(|sql| sql.value("SELECT lease_ms - now_ms() BETWEEN -2000 AND 5000 FROM progress", &[]))
    }

    fn snapshot(&self) -> Result<(Bandit, Box<dyn Store>)> {
        let session = self.database.session()?;
        session.freeze()?;
        let bandit = session.load_model(SAVED)?;
        Ok((
            bandit,
            Box::new(Self { frozen: Some(session.into()), ..Self::on(self.database.clone(), self.is_current) }),
        ))
    }
}
