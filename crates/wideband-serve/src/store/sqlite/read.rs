use super::connection::Connection;
use crate::store::{
    Change, Commit, Entry, MOST_RECENT, MOST_REWARDED, Progress, Reward, Rule, Skipped, Stored, UserTotal,
};
use crate::support::now_ms;
use rusqlite::{Params, Row, params};
use wideband::Result;

/// A page ends early once its rows have this many bytes.
const PAGE_BYTES: usize = 16 << 20;

macro_rules! decisions {
    ($condition:literal) => {
        concat!(
            "SELECT number, id, time_ms, user, coalesce(share, 0.0), record, number <= closed, sum, default_reward
             FROM decisions CROSS JOIN records USING (number) LEFT JOIN details USING (number)
             CROSS JOIN progress CROSS JOIN rules
             WHERE first = (SELECT max(first) FROM rules WHERE first <= number) AND ",
            $condition
        )
    };
}

fn user_total(row: &Row) -> rusqlite::Result<UserTotal> {
    Ok(UserTotal { user: row.get(0)?, share: row.get(1)?, decisions: row.get(2)?, reward: row.get(3)? })
}

impl Connection {
    pub fn progress(&self) -> Result<Progress> {
        self.row("SELECT store, closed, tallied, pruned, changes, draws FROM progress, marks", [], |row| {
            Ok(Progress {
                store: row.get(0)?,
                closed: row.get(1)?,
                released: row.get(1)?,
                tallied: row.get(2)?,
                pruned: row.get(3)?,
                changes: row.get(4)?,
                saved: (0, 0),
                draws: Some(row.get::<_, i64>(5)? as u64),
                commit: Commit::default(),
                now_ms: now_ms(),
            })
        })
    }

    pub fn pending(&self) -> Result<i64> {
        self.value("SELECT stored - closed - (SELECT count(*) FROM withdrawn WHERE number > closed) FROM progress", [])
    }

    fn decisions(&self, query: &str, values: impl Params) -> Result<Vec<Stored>> {
        let mut bytes = 0;
        let mut page = self.rows_while(query, values, |row| {
            if bytes > PAGE_BYTES {
                return Ok(None);
            }
            let record: Vec<u8> = row.get(5)?;
            bytes += record.len();
            Ok(Some(Stored {
                number: row.get(0)?,
                id: row.get(1)?,
                time_ms: row.get(2)?,
                user: row.get(3)?,
                share: row.get(4)?,
                record,
                rewards: Vec::new(),
                closed: row.get(6)?,
                rule: Rule::stored(row.get(7)?, row.get(8)?),
            }))
        })?;
        let Some((first, last)) = page.first().zip(page.last()) else { return Ok(page) };
        let numbers = [first.number, last.number];
        let reward = |row: &Row| {
            let slot = row.get::<_, u32>(1)? as usize;
            let (value, id, late, time_ms) = (row.get(2)?, row.get(3)?, row.get(4)?, row.get(5)?);
            let reward = Reward { slot, value, id, late, revision: None, time_ms };
            Ok((row.get::<_, i64>(0)?, reward))
        };
        let query = "SELECT decision, slot, reward, reward_id, late, time_ms FROM rewards
                     WHERE decision BETWEEN ? AND ? ORDER BY +rowid";
        for (number, reward) in self.rows(query, numbers, reward)? {
            if let Ok(at) = page.binary_search_by_key(&number, |stored| stored.number) {
                page[at].rewards.push(reward);
            }
        }
        if page.iter().flat_map(|stored| &stored.rewards).any(|reward| reward.late) {
            let query = "SELECT change, decision, arrival FROM revisions WHERE decision BETWEEN ? AND ?";
            for (change, number, arrival) in self.rows(query, numbers, |row| <(i64, i64, u32)>::try_from(row))? {
                let at = page.binary_search_by_key(&number, |stored| stored.number).ok();
                if let Some(reward) = at.and_then(|at| page[at].rewards.get_mut(arrival as usize)) {
                    reward.revision = Some(change);
                }
            }
        }
        Ok(page)
    }

    pub fn revisions(&self, after: i64, through: i64, limit: u32) -> Result<Vec<(i64, String)>> {
        let query = "SELECT change, id FROM revisions CROSS JOIN decisions ON number = decision
                     WHERE change > ? AND change <= ? ORDER BY change LIMIT ?";
        self.rows(query, params![after, through, limit], |row| row.try_into())
    }

    /// Runs `read` on one state of the store, so that no decision is seen without its rewards.
    pub fn consistently<T>(&self, read: impl FnOnce(&Self) -> Result<T>) -> Result<T> {
        self.execute("SAVEPOINT reading", [])?;
        let result = read(self);
        self.execute("RELEASE reading", []).and(result)
    }

    pub fn find(&self, id: &str) -> Result<Option<Stored>> {
        Ok(self.decisions(decisions!("id = ?"), [id])?.pop())
    }

    pub fn rewarded(&self, user: i64, learned: i64) -> Result<Vec<Stored>> {
        let query = "SELECT number FROM (
                         SELECT number FROM details WHERE user = ? AND number > ? ORDER BY number DESC LIMIT ?
                     ) WHERE EXISTS (SELECT 1 FROM rewards WHERE decision = number AND NOT late)";
        let mut numbers: Vec<i64> = self.rows(query, params![user, learned, MOST_RECENT], |row| row.get(0))?;
        numbers.sort_unstable();
        let latest = &numbers[numbers.len().saturating_sub(MOST_REWARDED as usize)..];
        let found = latest.iter().map(|number| self.decisions(decisions!("number = ?"), [number]));
        Ok(found.collect::<Result<Vec<_>>>()?.into_iter().flatten().collect())
    }

    pub fn range(&self, after: i64, through: i64, limit: u32) -> Result<Vec<Stored>> {
        self.decisions(decisions!("number > ? AND number <= ? ORDER BY number LIMIT ?"), params![after, through, limit])
    }

    /// Of the first `limit` decisions after `after`, the last of the unbroken run that was made at `time_ms` or before.
    pub fn last_made_by(&self, after: i64, time_ms: i64, limit: u32) -> Result<Option<i64>> {
        let query = "SELECT number, time_ms FROM decisions WHERE number > ? ORDER BY number LIMIT ?";
        let if_made = |row: &Row| (row.get::<_, i64>(1)? <= time_ms).then(|| row.get(0)).transpose();
        Ok(self.rows_while(query, params![after, limit], if_made)?.pop())
    }

    /// When the first decision after this one was made.
    pub fn time_after(&self, after: i64) -> Result<Option<i64>> {
        self.value("SELECT (SELECT time_ms FROM decisions WHERE number > ? ORDER BY number LIMIT 1)", [after])
    }

    pub fn skipped(&self) -> Result<Vec<Skipped>> {
        self.rows("SELECT change, after, through FROM skipped ORDER BY change", [], |row| {
            Ok(Skipped { change: row.get(0)?, after: row.get(1)?, through: row.get(2)? })
        })
    }

    /// Of `limit` users with totals from `first` on, those with no stored decision, and the user to go on from.
    pub fn absent_users(&self, first: i64, limit: u32) -> Result<(Vec<i64>, Option<i64>)> {
        let query = "SELECT user, EXISTS (SELECT 1 FROM details WHERE details.user = user_totals.user)
                     FROM user_totals WHERE user >= ? ORDER BY user LIMIT ?";
        let users: Vec<(i64, bool)> = self.rows(query, params![first, limit], |row| row.try_into())?;
        let next = users.get(limit as usize - 1).and_then(|last| last.0.checked_add(1));
        Ok((users.into_iter().filter(|user| !user.1).map(|user| user.0).collect(), next))
    }

    pub fn changes(&self, after: i64, limit: u32) -> Result<Vec<Entry>> {
        let (query, mut bytes) = ("SELECT number, change FROM journal WHERE number > ? ORDER BY number LIMIT ?", 0);
        let rows = self.rows_while(query, params![after, limit], |row| {
            let (fits, change) = (bytes <= PAGE_BYTES, row.get::<_, Vec<u8>>(1)?);
            bytes += change.len();
            Ok(fits.then_some((row.get(0)?, change)))
        })?;
        // With one learner there is no order to agree on, so a change need not wait for any decision.
        let entry =
            |(number, bytes): (i64, Vec<u8>)| Ok(Entry { number, after: 0, change: Change::from_bytes(&bytes)? });
        rows.into_iter().map(entry).collect()
    }

    pub fn user_totals(&self, user: i64) -> Result<Vec<UserTotal>> {
        self.rows("SELECT user, share, decisions, reward FROM user_totals WHERE user = ?", [user], user_total)
    }

    pub fn user_totals_from(&self, first: i64, limit: u32) -> Result<Vec<UserTotal>> {
        let query = "SELECT user, share, decisions, reward FROM user_totals
                     WHERE user IN (SELECT DISTINCT user FROM user_totals WHERE user >= ? ORDER BY user LIMIT ?)
                     ORDER BY user";
        self.rows(query, params![first, limit], user_total)
    }
}
