//! Storing what requests bring. Every transaction takes its locks in one order, so that none can deadlock: new ids,
//! then decisions by their keys, then the row of `progress`.

use super::session::Session;
use crate::store::{Change, NewDecision, Outcome, Reward, Rule, Skipped, Stored, Tally, UserTotal, Write};
use std::collections::{HashMap, HashSet};
use wideband::Result;

/// A reward with its decision's key, and its place among that decision's rewards.
pub type RewardRow = (i64, usize, Reward);

pub fn column<'a, R, T>(rows: &'a [R], value: impl FnMut(&'a R) -> T) -> Vec<T> {
    rows.iter().map(value).collect()
}

impl Session {
    pub fn write(&self, batch: &[Write], rule: Rule) -> Result<Vec<Outcome>> {
        // One statement stores decisions alone, and that needs no round trips for a transaction.
        if batch.iter().all(|write| matches!(write, Write::Decision(_))) {
            return self.apply(batch, rule);
        }
        self.transaction(|| self.apply(batch, rule))
    }

    fn apply(&self, batch: &[Write], rule: Rule) -> Result<Vec<Outcome>> {
        let (mut decisions, mut seen, mut touched, mut users) = (Vec::new(), HashSet::new(), Vec::new(), Vec::new());
        for write in batch {
            match write {
                Write::Decision(decision) if seen.insert(&decision.id) => decisions.push(decision),
                Write::Reward(reward) => touched.push(reward.decision.as_bytes()),
                Write::Shown(shown) => touched.push(shown.decision.as_bytes()),
                Write::Cancel(id) => touched.push(id.as_bytes()),
                Write::Change(Change::Forget { user }) => users.push(*user),
                Write::Decision(_) | Write::Change(_) => {}
            }
        }
        let mut new = self.add_decisions(&decisions, rule)?;
        let (locked, time_ms) = self.lock(&touched, &users)?;
        let mut outcomes = column(batch, |write| match write {
            Write::Decision(decision) if new.remove(decision.id.as_bytes()) => Outcome::Done,
            _ => Outcome::NoDecision,
        });
        let repeats = batch.iter().zip(&outcomes).filter_map(|pair| match pair {
            (Write::Decision(decision), Outcome::NoDecision) => Some(decision.id.as_bytes()),
            _ => None,
        });
        let wanted: Vec<&[u8]> = repeats.chain(touched).collect();
        let found = if wanted.is_empty() { Vec::new() } else { self.find(&wanted)? };
        let found: HashMap<String, (i64, Stored)> = found.into_iter().map(|row| (row.1.id.clone(), row)).collect();
        // A decision that was committed after the locks were taken counts as not there yet.
        let (mut held, free): (HashMap<_, _>, HashMap<_, _>) =
            found.into_iter().partition(|(_, (key, _))| locked.contains(key));
        let (mut rewards, mut cancelled) = (Vec::<RewardRow>::new(), Vec::new());
        for (write, outcome) in batch.iter().zip(&mut outcomes).filter(|pair| *pair.1 == Outcome::NoDecision) {
            match write {
                Write::Decision(NewDecision { id, .. }) => {
                    if let Some((_, earlier)) = held.get(id).or(free.get(id)) {
                        *outcome = earlier.repeated()?;
                    }
                }
                Write::Reward(new) => {
                    let Some((key, stored)) = held.get_mut(&new.decision) else { continue };
                    let is_new;
                    let next_change = || self.value("SELECT changes + 1 FROM progress FOR UPDATE", &[]);
                    (*outcome, is_new) = stored.receive(new, time_ms, next_change)?;
                    if let Some((arrival, reward)) = stored.rewards.iter().enumerate().next_back().filter(|_| is_new) {
                        rewards.push((*key, arrival, reward.clone()));
                        if let Some(change) = reward.revision {
                            self.add_change(&Change::Revise(stored.revision(change)?))?;
                        }
                    }
                }
                Write::Shown(new) => {
                    let Some((key, stored)) = held.get_mut(&new.decision) else { continue };
                    let has_changed;
                    (*outcome, has_changed) = stored.show(&new.actions)?;
                    if has_changed {
                        let replace = "WITH moved AS (DELETE FROM rewards WHERE key = $1)
                                       UPDATE records SET record = $2 WHERE key = $1";
                        self.execute(replace, &[&*key, &stored.record])?;
                        rewards.retain(|row| row.0 != *key);
                        rewards
                            .extend(stored.rewards.iter().enumerate().map(|(at, reward)| (*key, at, reward.clone())));
                    }
                }
                Write::Cancel(id) if held.get(id).is_some_and(|(_, stored)| stored.closed) => {
                    *outcome = Outcome::Closed
                }
                Write::Cancel(id) => {
                    let Some((key, _)) = held.remove(id) else { continue };
                    cancelled.push(key);
                    *outcome = Outcome::Done;
                }
                Write::Change(_) => {}
            }
        }
        self.add_rewards(&rewards)?;
        self.delete(&cancelled)?;
        self.erase(&users)?;
        for (write, outcome) in batch.iter().zip(&mut outcomes) {
            if let Write::Change(change) = write {
                *outcome = Outcome::Changed(self.add_change(change)?);
            }
        }
        Ok(outcomes)
    }

    /// Returns the ids that were not taken.
    fn add_decisions(&self, decisions: &[&NewDecision], rule: Rule) -> Result<HashSet<Vec<u8>>> {
        if decisions.is_empty() {
            return Ok(HashSet::new());
        }
        let insert = "WITH new AS (
                          INSERT INTO decisions (id, user_key, share, sums, default_reward, time_ms)
                          SELECT *, $5::integer, $6::float8, now_ms()
                          FROM unnest($1::bytea[], $2::bigint[], $3::float8[]) ORDER BY 1
                          ON CONFLICT (id) DO NOTHING RETURNING key, id
                      ), recorded AS (
                          INSERT INTO records
                          SELECT key, record FROM new JOIN unnest($1, $4::bytea[]) AS sent (id, record) USING (id)
                      ) SELECT id FROM new";
        let (ids, records) = (column(decisions, |new| new.id.as_bytes()), column(decisions, |new| &new.record[..]));
        let (users, shares) = (column(decisions, |new| new.user), column(decisions, |new| new.share));
        let new = self.column(insert, &[&ids, &users, &shares, &records, &rule.number(), &rule.default_reward])?;
        Ok(new.into_iter().collect())
    }

    /// Keeps these decisions from closing until the commit. Returns their keys, and the time.
    fn lock(&self, ids: &[&[u8]], users: &[i64]) -> Result<(HashSet<i64>, i64)> {
        if ids.is_empty() && users.is_empty() {
            return Ok(Default::default());
        }
        let lock = "SELECT now_ms(), ARRAY(
                        SELECT key FROM decisions WHERE key = ANY(ARRAY(
                            SELECT key FROM decisions WHERE id = ANY($1)
                            UNION ALL SELECT key FROM decisions WHERE user_key = ANY($2) AND user_key IS NOT NULL
                        )) ORDER BY key FOR UPDATE
                    )";
        self.row(lock, &[&ids, &users], |row| {
            Ok((row.try_get::<_, Vec<i64>>(1)?.into_iter().collect(), row.try_get(0)?))
        })
    }

    pub fn add_rewards(&self, rows: &[RewardRow]) -> Result<()> {
        if rows.is_empty() {
            return Ok(());
        }
        let insert = "INSERT INTO rewards (key, arrival, slot, reward, reward_id, late, time_ms, revision)
                      SELECT * FROM unnest($1::bigint[], $2::int[], $3::int[], $4::float8[], $5::bytea[], $6::boolean[],
                          $7::bigint[], $8::bigint[])";
        let (keys, arrivals) = (column(rows, |row| row.0), column(rows, |row| row.1 as i32));
        let (slots, values) = (column(rows, |row| row.2.slot as i32), column(rows, |row| row.2.value));
        let ids = column(rows, |row| row.2.id.as_deref().map(str::as_bytes));
        let (late, times) = (column(rows, |row| row.2.late), column(rows, |row| row.2.time_ms));
        let revisions = column(rows, |row| row.2.revision);
        self.execute(insert, &[&keys, &arrivals, &slots, &values, &ids, &late, &times, &revisions]).map(drop)
    }

    /// The decisions must be locked.
    pub fn delete(&self, keys: &[i64]) -> Result<()> {
        if keys.is_empty() {
            return Ok(());
        }
        let delete = "WITH records AS (DELETE FROM records WHERE key = ANY($1)),
                           rewards AS (DELETE FROM rewards WHERE key = ANY($1))
                      DELETE FROM decisions WHERE key = ANY($1)";
        self.execute(delete, &[&keys]).map(drop)
    }

    fn erase(&self, users: &[i64]) -> Result<()> {
        if users.is_empty() {
            return Ok(());
        }
        // Any that another has locked came in after this request.
        let owned =
            "SELECT key FROM decisions WHERE user_key = ANY($1) AND user_key IS NOT NULL FOR UPDATE SKIP LOCKED";
        self.delete(&self.column(owned, &[&users])?)?;
        self.script("SELECT FROM progress FOR UPDATE")?;
        self.execute("DELETE FROM user_totals WHERE user_key = ANY($1)", &[&users])?;
        self.add_erased(users)
    }

    pub fn add_erased(&self, users: &[i64]) -> Result<()> {
        self.execute("INSERT INTO erased SELECT unnest($1::bigint[]) ON CONFLICT DO NOTHING", &[&users]).map(drop)
    }

    pub fn add_skipped(&self, Skipped { change, after, through }: &Skipped) -> Result<()> {
        self.execute("INSERT INTO skipped VALUES ($1, $2, $3)", &[change, after, through]).map(drop)
    }

    fn add_change(&self, change: &Change) -> Result<i64> {
        let insert = "WITH next AS (UPDATE progress SET changes = changes + 1 RETURNING changes, released)
                      INSERT INTO journal SELECT *, $1::bytea FROM next RETURNING number";
        let number = self.value(insert, &[&change.to_bytes()?])?;
        if let Change::Resume { skip_after: Some(after), skip_through: through, .. } = *change {
            self.add_skipped(&Skipped { change: number, after, through })?;
        }
        if let Change::Resume { skip_revisions_after: Some(after), .. } = change {
            // Rows that another has locked are being deleted, and it may be waiting for `progress`.
            let skip = "UPDATE rewards SET revision = NULL WHERE (key, arrival) IN (
                            SELECT key, arrival FROM rewards WHERE revision > $1 FOR UPDATE SKIP LOCKED
                        ) AND revision > $1";
            self.execute(skip, &[after])?;
        }
        // Later changes then need not wait until all is learned again.
        if let Change::Swap { relearn_after: Some(after), .. } = change {
            self.execute("UPDATE progress SET released = least(released, $1), rewound = changes", &[after])?;
        }
        Ok(number)
    }

    pub fn add_tally(&self, tally: &Tally) -> Result<bool> {
        self.transaction(|| {
            let tallied: i64 = self.value("SELECT tallied FROM progress FOR UPDATE", &[])?;
            let replace = "WITH replaced AS (UPDATE summary SET json = $1 WHERE json = $2 RETURNING 1)
                           UPDATE progress SET tallied = $3 FROM replaced";
            if tallied != tally.from || self.execute(replace, &[&tally.summary, &tally.earlier, &tally.through])? == 0 {
                return Ok(false);
            }
            self.set_user_totals(&tally.users).map(|()| true)
        })
    }

    pub fn set_user_totals(&self, totals: &[UserTotal]) -> Result<()> {
        if totals.is_empty() {
            return Ok(());
        }
        let upsert =
            "INSERT INTO user_totals SELECT * FROM unnest($1::bigint[], $2::float8[], $3::float8[], $4::float8[])
                      ON CONFLICT (user_key, share) DO UPDATE
                      SET decisions = excluded.decisions, reward = excluded.reward, seen_ms = now_ms()";
        let (users, shares) = (column(totals, |total| total.user), column(totals, |total| total.share));
        let (decisions, rewards) = (column(totals, |total| total.decisions), column(totals, |total| total.reward));
        self.execute(upsert, &[&users, &shares, &decisions, &rewards]).map(drop)
    }
}
