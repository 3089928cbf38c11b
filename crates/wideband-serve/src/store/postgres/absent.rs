//! Drops the holdout's totals of users who have stayed away. Their rewards stay in the lift, but one who returns counts
//! as a new user.

use super::session::Session;
use crate::support::milliseconds;
use std::time::{Duration, Instant};
use wideband::Result;

/// Longer than a usual test, whose interval needs each user whole.
const LEAST_ABSENCE: Duration = Duration::from_secs(90 * 86_400);
/// One step looks at this many rows. An index on their times would slow down every update instead.
const MOST_ROWS: i64 = 2048;
const STEP_EVERY: Duration = Duration::from_secs(1);

/// How far the leader has come on its way through all users.
#[derive(Default)]
pub struct Sweep {
    /// `None` at the start.
    last_user: Option<i64>,
    last_step: Option<Instant>,
}

impl Session {
    pub fn drop_absent_users(&self, sweep: &mut Sweep, retention: Duration) -> Result<()> {
        if sweep.last_step.is_some_and(|last| last.elapsed() < STEP_EVERY) {
            return Ok(());
        }
        sweep.last_step = Some(Instant::now());
        let step = "WITH page AS (
                        SELECT user_key, share, seen_ms FROM user_totals WHERE user_key >= $1 ORDER BY user_key LIMIT $2
                    ), absent AS (
                        SELECT user_key, share FROM user_totals WHERE seen_ms < now_ms() - $3 AND user_key = ANY(ARRAY(
                            SELECT user_key FROM page WHERE seen_ms < now_ms() - $3 AND (
                                SELECT true FROM decisions WHERE user_key = page.user_key AND user_key IS NOT NULL LIMIT 1
                            ) IS NULL
                        )) FOR UPDATE SKIP LOCKED
                    ), dropped AS (
                        DELETE FROM user_totals WHERE (user_key, share) IN (TABLE absent)
                            AND user_key = ANY(ARRAY(SELECT user_key FROM absent))
                    )
                    SELECT CASE WHEN count(*) = $2 THEN max(user_key) END, (SELECT count(DISTINCT user_key) FROM absent)
                    FROM page";
        let (first, absence_ms) = (sweep.last_user.unwrap_or(i64::MIN), milliseconds(retention.max(LEAST_ABSENCE)));
        let (last, dropped): (Option<i64>, i64) =
            self.row(step, &[&first, &MOST_ROWS, &absence_ms], |row| Ok((row.try_get(0)?, row.try_get(1)?)))?;
        if dropped > 0 {
            tracing::info!("the lift will count {dropped} long absent users as new if they return");
        }
        // The last user may have more rows, so the next step starts with them.
        sweep.last_user = last.and_then(|last| last.checked_add((last == first).into()));
        Ok(())
    }
}
