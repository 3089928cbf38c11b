//! The versions of the schema, and filling a new one.

use super::models::SAVED;
use super::session::Session;
use super::write::column;
use crate::store::{Position, Progress, Store, Stored};
use crate::store::{each_change, each_page, each_user_total, models_to_copy};
use crate::support::random_number;
use wideband::{Bandit, Error, Result};

/// Step n takes the schema from version n to the next. A change to the tables or to what their rows hold needs a new
/// step and a fixture.
const MIGRATIONS: [&str; 2] = [include_str!("v1.sql"), include_str!("v2.sql")];

impl Session {
    /// 0 if the database has no store.
    pub fn version(&self) -> Result<usize> {
        // Unlike a lookup by name, this sees what was committed while the transaction waited for its turn.
        let exists = "SELECT EXISTS (SELECT FROM pg_tables WHERE schemaname = 'wideband' AND tablename = 'version')";
        let version =
            if self.value(exists, &[])? { self.value::<i32>("SELECT version FROM wideband.version", &[])? } else { 0 };
        let (name, newest) = (&self.database.name, MIGRATIONS.len());
        usize::try_from(version).ok().filter(|&version| version <= newest).ok_or_else(|| {
            Error::Invalid(format!(
                "{name} is too new: it has schema version {version} and this release reads up to {newest}; upgrade wideband"
            ))
        })
    }

    pub fn is_current(&self) -> Result<bool> {
        Ok(self.version()? == MIGRATIONS.len())
    }

    /// It must run in a long transaction.
    pub fn migrate(&self) -> Result<()> {
        let version = self.version()?;
        if !self.value::<bool>("SELECT EXISTS (SELECT FROM pg_namespace WHERE nspname = 'wideband')", &[])? {
            self.script("CREATE SCHEMA wideband")?;
        }
        MIGRATIONS[version..].iter().try_for_each(|step| self.script(step))?;
        self.script(&format!("DELETE FROM version; INSERT INTO version VALUES ({})", MIGRATIONS.len()))
    }

    /// Fills the new tables with a model, and with a snapshot of its store if it has one.
    pub fn seed(&self, mut bandit: Bandit, source: Option<&dyn Store>) -> Result<()> {
        let new = || Ok(Progress { store: (random_number() >> 11) as i64, ..Progress::default() });
        let progress = source.map_or_else(new, |source| source.progress())?;
        let position = Position::in_store(&bandit, &progress);
        position.mark(&mut bandit);
        let Progress { store, closed, tallied, pruned, changes, .. } = progress;
        self.execute(
            "INSERT INTO progress (store, closed, tallied, pruned, changes, saved_changes, saved_learned, released)
             VALUES ($1, $2, $3, $4, $5, $6, $7, $7)",
            &[&store, &closed, &tallied, &pruned, &changes, &position.changes, &position.learned],
        )?;
        self.script("UPDATE progress SET commit_token = (SELECT token FROM commits)")?;
        let summary = source.map_or(Ok("{}".to_owned()), |source| source.summary().map(|summary| summary.1))?;
        self.execute("INSERT INTO summary VALUES ($1)", &[&summary])?;
        let put = |bandit: &Bandit, note: &str, number| {
            self.put_model(bandit, note, || Ok(Some(number)))?;
            self.script("SET LOCAL idle_in_transaction_session_timeout = 0")
        };
        put(&bandit, "", SAVED)?;
        let Some(source) = source else { return Ok(()) };
        for kept in models_to_copy(source, &bandit)? {
            put(&source.load_model(Some(kept.number))?, &kept.note, kept.number)?;
        }
        each_page(source, closed, true, |page| self.import_decisions(&page))?;
        each_change(source, 0, |entry| {
            let insert = "INSERT INTO journal VALUES ($1, 0, $2)";
            self.execute(insert, &[&entry.number, &entry.change.to_bytes()?]).map(drop)
        })?;
        source.skipped()?.iter().try_for_each(|skipped| self.add_skipped(skipped))?;
        each_user_total(source, |totals| self.set_user_totals(totals))?;
        self.add_erased(&source.erased()?)
    }

    fn import_decisions(&self, page: &[Stored]) -> Result<()> {
        let next = "SELECT nextval('decisions_key_seq') FROM generate_series(1, $1::int)";
        let keys: Vec<i64> = self.column(next, &[&(page.len() as i32)])?;
        self.execute(
            "INSERT INTO decisions (key, number, time_ms, user_key, share, default_reward, sums, id)
             OVERRIDING SYSTEM VALUE SELECT * FROM unnest($1::bigint[], $2::bigint[], $3::bigint[], $4::bigint[],
                 $5::float8[], $6::float8[], $7::integer[], $8::bytea[])",
            &[
                &keys,
                &column(page, |stored| stored.closed.then_some(stored.number)),
                &column(page, |stored| stored.time_ms),
                &column(page, |stored| stored.user),
                &column(page, |stored| stored.share),
                &column(page, |stored| stored.rule.default_reward),
                &column(page, |stored| stored.rule.number()),
                &column(page, |stored| stored.id.as_bytes()),
            ],
        )?;
        let records = column(page, |stored| &stored.record[..]);
        self.execute("INSERT INTO records SELECT * FROM unnest($1::bigint[], $2::bytea[])", &[&keys, &records])?;
        let rewards = keys.iter().zip(page).flat_map(|(&key, stored)| {
            stored.rewards.iter().enumerate().map(move |(arrival, reward)| (key, arrival, reward.clone()))
        });
        self.add_rewards(&rewards.collect::<Vec<_>>())
    }
}
