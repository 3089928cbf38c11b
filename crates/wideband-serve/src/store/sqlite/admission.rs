//! Which writes a store that is short of room still takes. New decisions, interactions and catalog changes stop first,
//! then rewards. What an operator needs to get out of it never does.

use super::Sqlite;
use crate::store::{Change, Decisions, Outcome, Write};
use crate::support::lock;
use std::io::ErrorKind;
use std::sync::atomic::Ordering::SeqCst;
use wideband::{Error, Result};

/// How many users' totals one step looks at.
const MOST_USERS: u32 = 1024;

#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
enum Priority {
    Growth,
    Reward,
    Operator,
}

fn priority(write: &Write) -> Priority {
    match write {
        Write::Decision(_) | Write::Change(Change::Catalog(_) | Change::Interactions { .. }) => Priority::Growth,
        Write::Reward(_) | Write::Shown(_) => Priority::Reward,
        Write::Cancel(_) | Write::Change(_) => Priority::Operator,
    }
}

impl Sqlite {
    /// Commits as much of a batch as there is room for.
    pub(super) fn admit(&self, batch: &[Write], draws: u64) -> Result<Vec<Outcome>> {
        let mut least = batch.iter().map(priority).min().unwrap_or(Priority::Operator);
        loop {
            let admitted: Vec<&Write> = batch.iter().filter(|write| priority(write) >= least).collect();
            let mut outcomes = match self.commit(&admitted, least, draws) {
                Err(Error::Io { source, .. })
                    if source.kind() == ErrorKind::StorageFull && least < Priority::Operator =>
                {
                    least = if least == Priority::Growth { Priority::Reward } else { Priority::Operator };
                    continue;
                }
                outcomes => outcomes?.into_iter(),
            };
            let outcome = |write: &Write| match write {
                _ if priority(write) >= least => Ok(outcomes.next().unwrap_or(Outcome::Full)),
                // A retry takes no room.
                Write::Decision(new) => self.find(&new.id)?.map_or(Ok(Outcome::Full), |earlier| earlier.repeated()),
                _ => Ok(Outcome::Full),
            };
            return batch.iter().map(outcome).collect();
        }
    }

    fn commit(&self, writes: &[&Write], least: Priority, draws: u64) -> Result<Vec<Outcome>> {
        if writes.is_empty() {
            return Ok(Vec::new());
        }
        if least == Priority::Operator {
            return self.upkeep(|sql| sql.write(writes, draws));
        }
        let (sql, room) = &mut *lock(&self.writer);
        room.check(sql)?;
        if least == Priority::Growth {
            room.check_growth(sql)?;
        }
        let outcomes = self.unless_damaged(sql, || sql.transaction(|| sql.write(writes, draws)));
        outcomes.inspect(|_| self.unflushed.store(true, SeqCst))
    }

    /// While room is short, drops the totals of some users who have no stored decision left. Their rewards stay in the
    /// lift, but one who returns counts as a new user. Says whether there may be more.
    pub(super) fn drop_absent_users(&self) -> Result<bool> {
        let is_short = {
            let (sql, room) = &*lock(&self.writer);
            room.is_short(sql)?
        };
        if !is_short {
            return Ok(false);
        }
        let first = self.next_user.load(SeqCst);
        let (absent, next) = self.read(|sql| sql.absent_users(first, MOST_USERS))?;
        self.next_user.store(next.unwrap_or(i64::MIN), SeqCst);
        if !absent.is_empty() {
            self.upkeep(|sql| absent.iter().try_for_each(|&user| sql.drop_user_totals(user)))?;
            let count = absent.len();
            tracing::warn!(
                "the store is nearly full, so the lift will count {count} absent users as new if they return"
            );
        }
        Ok(next.is_some() && !absent.is_empty())
    }
}
