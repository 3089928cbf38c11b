//! The lease that elects a leader, and what only the leader does.
//!
//! The lease is in the row of `progress`, and each of the leader's transactions updates that row only if the lease is
//! still its own. So one that has lost it, such as by hanging, can commit nothing.

use super::session::Session;
use crate::store::{CLOCK_SLACK_MS, GRACE, Position, Rule};
use crate::support::milliseconds;
use std::time::{Duration, Instant};
use wideband::Result;

const LEASE_MS: i64 = 4000;
const RENEW_AFTER_MS: i64 = 1000;
const MOST_CLOSED: i64 = 4096;
const MOST_CORRECTED: i64 = 16_384;
const MOST_PRUNED: i64 = 1024;
/// How far beyond its own position the leader releases decisions. A change waits until those are learned.
const MOST_AHEAD: i64 = 2048;
/// The least time between two searches for open decisions from the first key on.
const FULL_SEARCH_EVERY: Duration = Duration::from_secs(1);
/// Keys commit a little out of order, so the search goes back this far.
const KEYS_BACK: i64 = 64;

/// What a replica remembers from one look to the next.
#[derive(Default)]
pub struct Watch {
    /// The end of another's lease, and since when it has been that.
    lease: Option<(i64, Instant)>,
    /// Where the search for open decisions starts. While a snapshot is held, the index keeps every closed one.
    first_key: i64,
    next_full_search: Option<Instant>,
}

impl Watch {
    /// Whether a lease has gone without renewal for its whole length, whatever the database's clock says.
    fn is_abandoned(&mut self, lease_ms: i64) -> bool {
        self.lease.take_if(|seen| seen.0 != lease_ms);
        milliseconds(self.lease.get_or_insert((lease_ms, Instant::now())).1.elapsed()) > LEASE_MS
    }
}

impl Session {
    pub fn lead(&self, me: i64, watch: &mut Watch, window: Duration, rule: Rule, position: Position) -> Result<bool> {
        let (window_ms, ahead, start) = (milliseconds(window), position.learned + MOST_AHEAD, Instant::now());
        let is_full_search = watch.next_full_search.is_none_or(|due| start >= due);
        let first_key = if is_full_search { 0 } else { watch.first_key };
        let look = "SELECT leader = $1, lease_ms, lease_ms - now_ms(),
                        released < least(closed, $3) OR hold_ms <= now_ms() AND time_ms <= now_ms() - $2,
                        coalesce(key, (SELECT max(key) FROM decisions), 0)
                    FROM progress LEFT JOIN (
                        SELECT key, time_ms FROM decisions WHERE number IS NULL AND key >= $4 ORDER BY key LIMIT 1
                    ) AS oldest ON true";
        let (leads, lease_ms, left_ms, has_work, oldest_key): (bool, i64, i64, Option<bool>, i64) =
            self.row(look, &[&me, &window_ms, &ahead, &first_key], |row| {
                Ok((row.try_get(0)?, row.try_get(1)?, row.try_get(2)?, row.try_get(3)?, row.try_get(4)?))
            })?;
        watch.first_key = oldest_key - KEYS_BACK;
        if is_full_search {
            watch.next_full_search = Some(start + (20 * start.elapsed()).clamp(FULL_SEARCH_EVERY, GRACE / 2));
        }
        let is_due = match leads {
            true => has_work == Some(true) || !(LEASE_MS - RENEW_AFTER_MS..=LEASE_MS).contains(&left_ms),
            false => watch.is_abandoned(lease_ms) || left_ms < 0,
        };
        if !is_due {
            return Ok(leads);
        }
        self.transaction(|| {
            // A lease that nobody took at once means an outage. Windows then stay open for as long again.
            let take = "UPDATE progress SET leader = $1, lease_ms = now_ms() + $2::bigint, hold_ms = CASE
                            WHEN now_ms() - lease_ms > 1000 THEN now_ms() + least($3, now_ms() - lease_ms + $2)
                            ELSE least(hold_ms, now_ms() + $3) END
                        WHERE leader = $1 OR lease_ms < now_ms() OR lease_ms = $4 RETURNING closed, hold_ms <= now_ms()";
            let grace_ms = window_ms.min(milliseconds(GRACE));
            let abandoned = (!leads).then_some(lease_ms);
            let mut taken = self
                .rows(take, &[&me, &LEASE_MS, &grace_ms, &abandoned], |row| Ok((row.try_get(0)?, row.try_get(1)?)))?;
            let Some((closed, may_close)): Option<(i64, bool)> = taken.pop() else { return Ok(false) };
            let closed = closed + if may_close { self.close(closed, watch.first_key, window_ms, rule)? } else { 0 };
            let release = "UPDATE progress SET closed = $1, released = CASE
                               WHEN rewound <= $3 THEN greatest(released, least($1, $2::bigint)) ELSE released END";
            self.execute(release, &[&closed, &ahead, &position.changes]).map(|_| true)
        })
    }

    /// Numbers the decisions that are due, and says how many. One that is just getting a reward waits for the next time.
    fn close(&self, closed: i64, first_key: i64, window_ms: i64, rule: Rule) -> Result<i64> {
        let close = "WITH due AS (
                         SELECT key FROM decisions WHERE key = ANY(ARRAY(
                             SELECT key FROM (
                                 SELECT key, time_ms FROM decisions WHERE number IS NULL AND key >= $6
                                 ORDER BY key LIMIT $5
                             ) AS oldest WHERE time_ms <= now_ms() - $2
                         )) FOR UPDATE SKIP LOCKED
                     )
                     UPDATE decisions SET number = $1 + place, sums = $3, default_reward = $4
                     FROM (SELECT key, row_number() OVER (ORDER BY key) AS place FROM due) AS numbered
                     WHERE decisions.key = numbered.key";
        let count = self
            .execute(close, &[&closed, &window_ms, &rule.number(), &rule.default_reward, &MOST_CLOSED, &first_key])?;
        Ok(count as i64)
    }

    pub fn oldest_open_ms(&self) -> Result<Option<i64>> {
        self.value("SELECT (SELECT time_ms FROM decisions WHERE number IS NULL ORDER BY key LIMIT 1)", &[])
    }

    /// Looks at the first decisions in line to be closed, and at those in line to be pruned.
    pub fn correct_times(&self, watch: &Watch) -> Result<u64> {
        let mut corrected = 0;
        for (line, order, first) in [("number IS NULL", "key", watch.first_key), ("number IS NOT NULL", "number", 0)] {
            let line = format!("FROM decisions WHERE {line} AND {order} >= $1");
            let is_ahead =
                format!("SELECT (SELECT time_ms {line} ORDER BY {order} LIMIT 1) > now_ms() + {CLOCK_SLACK_MS}");
            if self.value::<Option<bool>>(&is_ahead, &[&first])? != Some(true) {
                continue;
            }
            let correct = format!(
                "WITH page AS (SELECT key, time_ms {line} ORDER BY {order} LIMIT {MOST_CORRECTED}), bounds AS (
                     SELECT key, time_ms, min(time_ms) OVER (ORDER BY key DESC) AS bound FROM page
                 ), free AS (
                     SELECT key FROM decisions WHERE key = ANY(ARRAY(SELECT key FROM page WHERE time_ms > now_ms()))
                     FOR UPDATE SKIP LOCKED
                 )
                 UPDATE decisions SET time_ms = least(bound, now_ms()) FROM bounds JOIN free USING (key)
                 WHERE decisions.key = bounds.key"
            );
            corrected += self.execute(&correct, &[&first])?;
        }
        Ok(corrected)
    }

    pub fn resign(&self, me: i64) -> Result<()> {
        self.execute("UPDATE progress SET leader = 0, lease_ms = now_ms() WHERE leader = $1", &[&me]).map(drop)
    }

    pub fn prune(&self, retention: Duration, saved: Position) -> Result<bool> {
        // The save that the leader remembers is gone if the database has been restored since.
        let delete = "DELETE FROM journal WHERE number <= least($1, (SELECT saved_changes FROM progress))";
        self.execute(delete, &[&saved.changes])?;
        // The mark moves first, so that a replica that finds a gap can tell why. It rests after a swap that relearns,
        // so that all replicas find the same late rewards for the new model.
        let mark = "UPDATE progress SET pruned = least(expired, $1, tallied, released, saved_learned) FROM (
                        SELECT max(number) AS expired FROM (
                            SELECT number, time_ms FROM decisions WHERE number IS NOT NULL ORDER BY number LIMIT $3
                        ) AS oldest WHERE time_ms <= now_ms() - $2
                    ) AS found WHERE expired IS NOT NULL AND least(expired, $1, tallied, released, saved_learned) > pruned
                        AND rewound <= $4";
        if self.execute(mark, &[&saved.learned, &milliseconds(retention), &MOST_PRUNED, &saved.changes])? == 0 {
            let is_left = "SELECT coalesce((SELECT min(number) FROM decisions) <= pruned, false) FROM progress";
            if !self.value::<bool>(is_left, &[])? {
                return Ok(false);
            }
        }
        self.transaction(|| {
            let marked = "SELECT key FROM decisions WHERE number <= (SELECT pruned FROM progress)
                          ORDER BY number LIMIT $1 FOR UPDATE SKIP LOCKED";
            let keys = self.column(marked, &[&MOST_PRUNED])?;
            self.delete(&keys).map(|()| !keys.is_empty())
        })
    }
}
