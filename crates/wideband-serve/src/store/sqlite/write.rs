//! Statements that run inside the writing connection's transactions.

use super::connection::Connection;
use crate::store::{Change, NewDecision, Outcome, Reward, Rule, Skipped, Store, Tally, UserTotal, Write};
use crate::store::{each_change, each_page, each_user_total};
use crate::support::now_ms;
use rusqlite::params;
use wideband::Result;

/// The last decision and the last change that have a number.
struct Numbers {
    stored: i64,
    changes: i64,
}

impl Connection {
    pub fn write(&self, batch: &[&Write], draws: u64) -> Result<Vec<Outcome>> {
        let mut last = self.row("SELECT stored, changes FROM progress", [], |row| {
            Ok(Numbers { stored: row.get(0)?, changes: row.get(1)? })
        })?;
        let time_ms = now_ms();
        let outcomes = batch.iter().map(|write| self.apply(write, time_ms, &mut last)).collect::<Result<_>>()?;
        let update = "UPDATE progress SET stored = ?, changes = ?, draws = max(draws, ?)";
        self.execute(update, [last.stored, last.changes, draws as i64]).map(|_| outcomes)
    }

    fn apply(&self, write: &Write, time_ms: i64, last: &mut Numbers) -> Result<Outcome> {
        match write {
            Write::Decision(decision) if self.add_decision(last.stored + 1, time_ms, decision)? => {
                last.stored += 1;
                Ok(Outcome::Done)
            }
            Write::Decision(decision) => {
                self.find(&decision.id)?.map_or(Ok(Outcome::NoDecision), |earlier| earlier.repeated())
            }
            Write::Reward(new) => {
                let Some(mut stored) = self.find(&new.decision)? else { return Ok(Outcome::NoDecision) };
                let (outcome, is_new) = stored.receive(new, time_ms, || Ok(last.changes + 1))?;
                if let Some((arrival, reward)) = stored.rewards.iter().enumerate().next_back().filter(|_| is_new) {
                    self.add_reward(stored.number, (arrival, reward))?;
                    if let Some(change) = reward.revision {
                        last.changes = change;
                        self.add_change(change, &Change::Revise(stored.revision(change)?))?;
                    }
                }
                Ok(outcome)
            }
            Write::Shown(new) => {
                let Some(mut stored) = self.find(&new.decision)? else { return Ok(Outcome::NoDecision) };
                let (outcome, has_changed) = stored.show(&new.actions)?;
                if has_changed {
                    self.execute(
                        "UPDATE records SET record = ? WHERE number = ?",
                        params![stored.record, stored.number],
                    )?;
                    self.execute("DELETE FROM rewards WHERE decision = ?", [stored.number])?;
                    stored.rewards.iter().enumerate().try_for_each(|reward| self.add_reward(stored.number, reward))?;
                }
                Ok(outcome)
            }
            Write::Cancel(id) => match self.find(id)? {
                None => Ok(Outcome::NoDecision),
                Some(stored) if stored.closed => Ok(Outcome::Closed),
                Some(stored) => self.withdraw(stored.number).map(|()| Outcome::Done),
            },
            Write::Change(change) => {
                if let Change::Forget { user } = *change {
                    self.erase(user)?;
                }
                last.changes += 1;
                if let Change::Resume { skip_after: Some(after), skip_through: through, .. } = *change {
                    self.add_skipped(&Skipped { change: last.changes, after, through })?;
                }
                if let Change::Resume { skip_revisions_after: Some(after), .. } = *change {
                    self.execute("DELETE FROM revisions WHERE change > ?", [after])?;
                }
                self.add_change(last.changes, change).map(|()| Outcome::Changed(last.changes))
            }
        }
    }

    /// Returns false, and stores nothing, if the id is taken.
    fn add_decision(&self, number: i64, time_ms: i64, decision: &NewDecision) -> Result<bool> {
        let insert = "INSERT INTO decisions VALUES (?, ?, ?) ON CONFLICT (id) DO NOTHING";
        if self.execute(insert, params![number, decision.id, time_ms])? == 0 {
            return Ok(false);
        }
        self.execute("INSERT INTO records VALUES (?, ?)", params![number, decision.record])?;
        if decision.user.is_some() || decision.share > 0.0 {
            self.execute("INSERT INTO details VALUES (?, ?, ?)", params![number, decision.user, decision.share])?;
        }
        Ok(true)
    }

    fn add_reward(&self, decision: i64, (arrival, reward): (usize, &Reward)) -> Result<()> {
        let Reward { slot, value, id, late, revision, time_ms } = reward;
        if let Some(change) = *revision {
            self.execute("INSERT INTO revisions VALUES (?, ?, ?)", [change, decision, arrival as i64])?;
        }
        let values = params![decision, *slot as i64, value, id, late, time_ms];
        self.execute("INSERT INTO rewards VALUES (?, ?, ?, ?, ?, ?)", values).map(drop)
    }

    fn add_change(&self, number: i64, change: &Change) -> Result<()> {
        self.execute("INSERT INTO journal VALUES (?, ?)", params![number, change.to_bytes()?]).map(drop)
    }

    fn add_skipped(&self, skipped: &Skipped) -> Result<()> {
        self.execute("INSERT INTO skipped VALUES (?, ?, ?)", [skipped.change, skipped.after, skipped.through]).map(drop)
    }

    /// The decisions that follow `after` and are from the future get the time of the first one that is not.
    pub fn correct_times(&self, after: i64, now_ms: i64) -> Result<u64> {
        let query = "SELECT number, time_ms FROM decisions WHERE number > ? AND time_ms <= ? ORDER BY number LIMIT 1";
        let (end, time_ms) =
            self.rows(query, [after, now_ms], |row| row.try_into())?.pop().unwrap_or((i64::MAX, now_ms));
        let update = "UPDATE decisions SET time_ms = ? WHERE number > ? AND number < ?";
        self.execute(update, [time_ms, after, end]).map(|count| count as u64)
    }

    pub fn drop_user_totals(&self, user: i64) -> Result<()> {
        self.execute("DELETE FROM user_totals WHERE user = ?", [user]).map(drop)
    }

    pub fn set_rule(&self, first: i64, rule: Rule) -> Result<()> {
        self.execute("DELETE FROM rules WHERE first >= ?", [first])?;
        self.execute("INSERT INTO rules VALUES (?, ?, ?)", params![first, rule.number(), rule.default_reward]).map(drop)
    }

    fn delete(&self, first: i64, last: i64) -> Result<()> {
        [
            "DELETE FROM decisions WHERE number BETWEEN ? AND ?",
            "DELETE FROM records WHERE number BETWEEN ? AND ?",
            "DELETE FROM details WHERE number BETWEEN ? AND ?",
            "DELETE FROM rewards WHERE decision BETWEEN ? AND ?",
            "DELETE FROM revisions WHERE decision BETWEEN ? AND ?",
        ]
        .iter()
        .try_for_each(|delete| self.execute(delete, [first, last]).map(drop))
    }

    fn withdraw(&self, number: i64) -> Result<()> {
        self.execute("INSERT INTO withdrawn SELECT ?1 FROM progress WHERE ?1 > closed", [number])?;
        self.delete(number, number)
    }

    fn erase(&self, user: i64) -> Result<()> {
        let numbers = self.rows("SELECT number FROM details WHERE user = ?", [user], |row| row.get(0))?;
        // This overwrites what it deletes.
        self.set("secure_delete", true)?;
        let withdrawn = numbers.into_iter().try_for_each(|number| self.withdraw(number));
        let dropped = withdrawn.and_then(|()| self.drop_user_totals(user));
        self.set("secure_delete", false).and(dropped)?;
        self.execute("REPLACE INTO erased VALUES (?)", [user]).map(drop)
    }

    pub fn close_through(&self, number: i64) -> Result<()> {
        self.execute("UPDATE progress SET closed = ?", [number])?;
        self.execute("DELETE FROM withdrawn WHERE number <= ?", [number]).map(drop)
    }

    /// Deletes the decisions and the changes up to these numbers.
    pub fn prune(&self, decisions: i64, changes: i64) -> Result<()> {
        self.delete(0, decisions)?;
        self.execute("UPDATE marks SET pruned = max(pruned, ?)", [decisions])?;
        self.execute("DELETE FROM journal WHERE number <= ?", [changes]).map(drop)
    }

    pub fn add_tally(&self, tally: &Tally) -> Result<bool> {
        let mark = "UPDATE marks SET tallied = ? WHERE tallied = ? AND (SELECT json FROM summary) = ?";
        if self.execute(mark, params![tally.through, tally.from, tally.earlier])? == 0 {
            return Ok(false);
        }
        self.execute("UPDATE summary SET json = ?", [&tally.summary])?;
        self.set_user_totals(&tally.users).map(|()| true)
    }

    fn set_user_totals(&self, totals: &[UserTotal]) -> Result<()> {
        totals.iter().try_for_each(|UserTotal { user, share, decisions, reward }| {
            self.execute("REPLACE INTO user_totals VALUES (?, ?, ?, ?)", params![user, share, decisions, reward])
                .map(drop)
        })
    }

    pub fn import(&self, source: &dyn Store) -> Result<()> {
        let (progress, (tallied, summary)) = (source.progress()?, source.summary()?);
        let (mut last, mut rule) = (progress.closed, None);
        each_page(source, progress.closed, true, |page| {
            for stored in page {
                last += i64::from(!stored.closed);
                let number = if stored.closed { stored.number } else { last };
                if rule.replace(stored.rule) != Some(stored.rule) {
                    self.set_rule(number, stored.rule)?;
                }
                stored.rewards.iter().enumerate().try_for_each(|reward| self.add_reward(number, reward))?;
                let new = NewDecision { id: stored.id, user: stored.user, share: stored.share, record: stored.record };
                self.add_decision(number, stored.time_ms, &new)?;
            }
            Ok(())
        })?;
        each_change(source, 0, |entry| self.add_change(entry.number, &entry.change))?;
        source.skipped()?.iter().try_for_each(|skipped| self.add_skipped(skipped))?;
        each_user_total(source, |totals| self.set_user_totals(totals))?;
        source.erased()?.iter().try_for_each(|user| self.execute("INSERT INTO erased VALUES (?)", [user]).map(drop))?;
        self.execute(
            "UPDATE progress SET store = ?, stored = ?, closed = ?, changes = ?, draws = ?",
            [progress.store, last, progress.closed, progress.changes, progress.draws.unwrap_or(0) as i64],
        )?;
        self.execute("UPDATE marks SET tallied = ?, pruned = ?", [tallied, progress.pruned])?;
        self.execute("UPDATE summary SET json = ?", [summary]).map(drop)
    }
}
