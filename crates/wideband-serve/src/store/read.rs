use super::rewards::{Combine, Reward, Rule};
use super::{Progress, Store};
use rusqlite::types::Type;
use rusqlite::{Connection, OptionalExtension, Row, params};
use wideband::{Action, Decision, Matrix, Result};

/// A decision with everything that has happened to it.
pub struct Stored {
    pub number: i64,
    pub time_ms: i64,
    pub decision: Decision,
    pub rewards: Vec<Reward>,
    pub closed: bool,
    rule: Rule,
}

impl Stored {
    /// The rewards that are learned: those that came in time, and once the window has closed the default.
    pub fn in_window(&self, range: (f64, f64)) -> Vec<Option<f64>> {
        self.outcome(self.rewards.iter().filter(|reward| !reward.late), range)
    }

    /// The same with the late rewards counted too.
    pub fn acknowledged(&self, range: (f64, f64)) -> Vec<Option<f64>> {
        self.outcome(self.rewards.iter(), range)
    }

    fn outcome<'a>(&self, rewards: impl Iterator<Item = &'a Reward>, range: (f64, f64)) -> Vec<Option<f64>> {
        let combined = self.rule.combined(rewards, self.decision.actions.len(), range);
        combined.into_iter().map(|reward| reward.or(self.closed.then_some(self.rule.default_reward))).collect()
    }
}

const SELECT: &str = "
    SELECT number, time_ms, record, number <= closed, sum, default_reward
    FROM decisions JOIN records USING (number) CROSS JOIN progress CROSS JOIN rules
    WHERE first = (SELECT max(first) FROM rules WHERE first <= number)";

fn undecodable(error: impl std::error::Error + Send + Sync + 'static) -> rusqlite::Error {
    rusqlite::Error::FromSqlConversionFailure(0, Type::Blob, Box::new(error))
}

fn stored(sql: &Connection, row: &Row) -> rusqlite::Result<Stored> {
    let number = row.get(0)?;
    let reward = |row: &Row| {
        Ok(Reward {
            slot: row.get::<_, u32>(0)? as usize,
            value: row.get(1)?,
            id: row.get(2)?,
            late: row.get(3)?,
            time_ms: row.get(4)?,
        })
    };
    let mut rewards = sql.prepare_cached(
        "SELECT slot, reward, reward_id, late, time_ms FROM rewards WHERE decision = ? ORDER BY rowid",
    )?;
    Ok(Stored {
        number,
        time_ms: row.get(1)?,
        decision: rmp_serde::from_slice(row.get_ref(2)?.as_blob()?).map_err(undecodable)?,
        rewards: rewards.query_map([number], reward)?.collect::<rusqlite::Result<_>>()?,
        closed: row.get(3)?,
        rule: Rule { combine: if row.get(4)? { Combine::Sum } else { Combine::First }, default_reward: row.get(5)? },
    })
}

impl Store {
    pub fn progress(&self) -> Result<Progress> {
        let progress = |row: &Row| {
            Ok(Progress {
                store: row.get(0)?,
                stored: row.get(1)?,
                closed: row.get(2)?,
                changes: row.get(3)?,
                draws: row.get(4)?,
            })
        };
        self.with(|sql| {
            sql.prepare_cached("SELECT store, stored, closed, changes, draws FROM progress")?.query_row([], progress)
        })
    }

    pub fn find(&self, id: &str) -> Result<Option<Stored>> {
        self.with(|sql| {
            sql.prepare_cached(&format!("{SELECT} AND id = ?"))?.query_row([id], |row| stored(sql, row)).optional()
        })
    }

    /// The first `limit` decisions with numbers above `after` and up to `through`.
    pub fn range(&self, after: i64, through: i64, limit: u32) -> Result<Vec<Stored>> {
        self.with(|sql| {
            let mut select =
                sql.prepare_cached(&format!("{SELECT} AND number > ? AND number <= ? ORDER BY number LIMIT ?"))?;
            select.query_map(params![after, through, limit], |row| stored(sql, row))?.collect()
        })
    }

    /// The last decision of the unbroken run after `after` that was made at `time_ms` or before, if there is one.
    pub fn last_made_by(&self, after: i64, time_ms: i64, limit: u32) -> Result<Option<i64>> {
        self.with(|sql| {
            let mut select =
                sql.prepare_cached("SELECT number, time_ms FROM decisions WHERE number > ? ORDER BY number LIMIT ?")?;
            let (mut rows, mut last) = (select.query(params![after, limit])?, None);
            while let Some(row) = rows.next()?
                && row.get::<_, i64>(1)? <= time_ms
            {
                last = Some(row.get(0)?);
            }
            Ok(last)
        })
    }

    /// Each change's id and new embedding.
    pub fn changes_after(&self, after: i64) -> Result<Vec<(Action, Option<Matrix>)>> {
        let embedding = |bytes: Vec<u8>| {
            let values: Vec<f32> = bytes.chunks_exact(4).map(bytemuck::pod_read_unaligned).collect();
            Matrix::from_rows(&[values]).map_err(undecodable)
        };
        let change = |row: &Row| {
            let id = serde_json::from_str(row.get_ref(0)?.as_str()?).map_err(undecodable)?;
            Ok((id, row.get::<_, Option<Vec<u8>>>(1)?.map(embedding).transpose()?))
        };
        self.with(|sql| {
            sql.prepare("SELECT id, embedding FROM changes WHERE number > ? ORDER BY number")?
                .query_map([after], change)?
                .collect()
        })
    }
}
