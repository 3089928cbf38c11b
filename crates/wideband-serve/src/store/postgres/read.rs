use super::session::{Session, Values};
use crate::store::{
    Change, Commit, Entry, MOST_RECENT, MOST_REWARDED, Progress, Reward, Rule, Skipped, Stored, UserTotal,
};
use tokio_postgres::{Error, Row};
use wideband::Result;

/// Beyond this many open windows their number is estimated.
const MOST_COUNTED: i64 = 20_000;

/// The decisions that a condition picks, with their records and rewards. A page ends early after 16 MiB.
///
/// In version 1, `rewards` has no column `revision`, so that name falls to the page's null.
macro_rules! decisions {
    ($condition:literal) => {
        concat!(
            "SELECT key, number, id, time_ms, user_key, share, sums::integer, default_reward, record, rewards.* FROM (
                 SELECT *, sum(octet_length(record)) OVER (ORDER BY number, key) - octet_length(record) AS before,
                     NULL::bigint AS revision
                 FROM (SELECT *, (SELECT record FROM records WHERE key = decisions.key) FROM decisions WHERE ",
            $condition,
            ") AS picked
             ) AS page, LATERAL (
                 SELECT array_agg(slot), array_agg(reward), array_agg(reward_id), array_agg(late), array_agg(time_ms),
                     array_agg(ordered.revision)
                 FROM (
                     SELECT slot, reward, reward_id, late, time_ms, revision FROM rewards WHERE key = page.key
                     ORDER BY arrival
                 ) AS ordered
             ) AS rewards
             WHERE before <= $1::bigint ORDER BY number, key"
        )
    };
}
const PAGE_BYTES: i64 = 16 << 20;

macro_rules! progress {
    ($commit:literal) => {
        concat!(
            "SELECT store, closed, released, tallied, pruned, changes, saved_changes, saved_learned, now_ms(), ",
            $commit,
            " FROM progress"
        )
    };
}

fn text(bytes: &[u8]) -> String {
    String::from_utf8_lossy(bytes).into_owned()
}

/// A decision with its key.
fn stored(row: &Row) -> Result<(i64, Stored), Error> {
    let (key, number): (i64, Option<i64>) = (row.try_get(0)?, row.try_get(1)?);
    let mut rewards = Vec::new();
    if let Some(slots) = row.try_get::<_, Option<Vec<i32>>>(9)? {
        let (values, ids): (Vec<f64>, Vec<Option<&[u8]>>) = (row.try_get(10)?, row.try_get(11)?);
        let (late, times): (Vec<bool>, Vec<i64>) = (row.try_get(12)?, row.try_get(13)?);
        let revisions: Vec<Option<i64>> = row.try_get(14)?;
        rewards.extend(slots.iter().enumerate().map(|(at, &slot)| Reward {
            slot: slot as usize,
            value: values[at],
            id: ids[at].map(text),
            late: late[at],
            revision: revisions[at],
            time_ms: times[at],
        }));
    }
    let stored = Stored {
        number: number.unwrap_or(key),
        id: text(row.try_get(2)?),
        time_ms: row.try_get(3)?,
        user: row.try_get(4)?,
        share: row.try_get(5)?,
        rule: Rule::stored(row.try_get(6)?, row.try_get(7)?),
        record: row.try_get(8)?,
        rewards,
        closed: number.is_some(),
    };
    Ok((key, stored))
}

fn user_total(row: &Row) -> Result<UserTotal, Error> {
    Ok(UserTotal { user: row.try_get(0)?, share: row.try_get(1)?, decisions: row.try_get(2)?, reward: row.try_get(3)? })
}

impl Session {
    pub fn progress(&self, is_current: bool) -> Result<Progress> {
        let query =
            if is_current { progress!("commit_number, commit_token") } else { progress!("0::bigint, 0::bigint") };
        self.row(query, &[], |row| {
            Ok(Progress {
                store: row.try_get(0)?,
                closed: row.try_get(1)?,
                released: row.try_get(2)?,
                tallied: row.try_get(3)?,
                pruned: row.try_get(4)?,
                changes: row.try_get(5)?,
                saved: (row.try_get(6)?, row.try_get(7)?),
                draws: None,
                now_ms: row.try_get(8)?,
                commit: Commit { number: row.try_get(9)?, token: row.try_get(10)? },
            })
        })
    }

    pub fn has_commit(&self, Commit { number, token }: Commit) -> Result<bool> {
        let query = "SELECT EXISTS (SELECT FROM commits WHERE slot = commit_slot($1) AND number = $1 AND token = $2)";
        self.value(query, &[&number, &token])
    }

    pub fn revisions(&self, after: i64, through: i64, limit: i64) -> Result<Vec<(i64, String)>> {
        let query = "SELECT revision, id FROM rewards JOIN decisions USING (key)
                     WHERE revision > $1 AND revision <= $2 ORDER BY revision LIMIT $3";
        self.rows(query, &[&after, &through, &limit], |row| Ok((row.try_get(0)?, text(row.try_get(1)?))))
    }

    pub fn skipped(&self) -> Result<Vec<Skipped>> {
        self.rows("SELECT change, after, through FROM skipped ORDER BY change", &[], |row| {
            Ok(Skipped { change: row.try_get(0)?, after: row.try_get(1)?, through: row.try_get(2)? })
        })
    }

    pub fn pending(&self) -> Result<i64> {
        let query = "SELECT CASE WHEN count(*) < $1 THEN count(*)
                            ELSE (SELECT max(key) FROM decisions) - min(key) + 1 END
                     FROM (SELECT key FROM decisions WHERE number IS NULL ORDER BY key LIMIT $1) AS oldest";
        self.value(query, &[&MOST_COUNTED])
    }

    /// Those of these decisions that are there, each with its key.
    pub fn find(&self, ids: &[&[u8]]) -> Result<Vec<(i64, Stored)>> {
        self.rows(decisions!("id = ANY($2)"), &[&i64::MAX, &ids], stored)
    }

    fn page(&self, query: &str, values: Values) -> Result<Vec<Stored>> {
        self.rows(query, values, |row| stored(row).map(|(_, stored)| stored))
    }

    pub fn rewarded(&self, user: i64, learned: i64) -> Result<Vec<Stored>> {
        let query = decisions!(
            "key = ANY(ARRAY(
                 SELECT key FROM (
                     SELECT key, number FROM decisions WHERE user_key = $2 AND user_key IS NOT NULL
                     ORDER BY key DESC LIMIT $4
                 ) AS latest WHERE (number IS NULL OR number > $3)
                     AND (SELECT true FROM rewards WHERE key = latest.key AND NOT late LIMIT 1)
                 ORDER BY key DESC LIMIT $5
             ))"
        );
        self.page(query, &[&PAGE_BYTES, &user, &learned, &i64::from(MOST_RECENT), &i64::from(MOST_REWARDED)])
    }

    pub fn closed(&self, after: i64, through: i64, limit: i64) -> Result<Vec<Stored>> {
        let query = decisions!("number > $2 AND number <= $3 ORDER BY number LIMIT $4");
        self.page(query, &[&PAGE_BYTES, &after, &through, &limit])
    }

    pub fn open(&self, after: i64, limit: i64) -> Result<Vec<Stored>> {
        self.page(decisions!("number IS NULL AND key > $2 ORDER BY key LIMIT $3"), &[&PAGE_BYTES, &after, &limit])
    }

    pub fn changes(&self, after: i64, limit: i64) -> Result<Vec<Entry>> {
        let query = "SELECT number, after, change FROM (
                         SELECT *, sum(octet_length(change)) OVER (ORDER BY number) - octet_length(change) AS before
                         FROM journal WHERE number > $1 ORDER BY number LIMIT $2
                     ) AS page WHERE before <= $3::bigint ORDER BY number";
        let rows: Vec<(i64, i64, Vec<u8>)> = self.rows(query, &[&after, &limit, &PAGE_BYTES], |row| {
            Ok((row.try_get(0)?, row.try_get(1)?, row.try_get(2)?))
        })?;
        rows.into_iter()
            .map(|(number, after, bytes)| Ok(Entry { number, after, change: Change::from_bytes(&bytes)? }))
            .collect()
    }

    pub fn user_totals(&self, users: &[i64]) -> Result<Vec<UserTotal>> {
        self.rows(
            "SELECT user_key, share, decisions, reward FROM user_totals WHERE user_key = ANY($1)",
            &[&users],
            user_total,
        )
    }

    pub fn user_totals_from(&self, first: i64, limit: i64) -> Result<Vec<UserTotal>> {
        let query = "SELECT user_key, share, decisions, reward FROM user_totals WHERE user_key = ANY(ARRAY(
                         SELECT DISTINCT user_key FROM user_totals WHERE user_key >= $1 ORDER BY user_key LIMIT $2
                     )) ORDER BY user_key";
        self.rows(query, &[&first, &limit], user_total)
    }
}
