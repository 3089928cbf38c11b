//! The one thread that writes to the store. It commits whatever has queued up in one transaction, and only then
//! replies. It also closes reward windows, so that a reward is either in time or late, with no race between the two.

use crate::http::error::ApiError;
use crate::state::{Shared, Stage, TICK, lock, milliseconds, now_ms};
use crate::store::rewards::Reward;
use crate::store::{Progress, Store};
use std::sync::atomic::Ordering::SeqCst;
use std::sync::mpsc::Receiver;
use std::time::{Duration, Instant};
use tokio::sync::oneshot;
use wideband::{Action, Decision, Matrix, Result};

const MOST_IN_BATCH: usize = 512;
pub const MOST_REWARDS: usize = 10_000;
/// Bounds on the housekeeping of one tick, so that it never holds up a commit for long.
const MOST_CLOSED: u32 = 4096;
const MOST_FORGOTTEN: u32 = 256;
/// After a start, clients get up to this long to retry the rewards that they could not deliver.
const GRACE: Duration = Duration::from_secs(60);

pub enum Operation {
    Decision { id: String, record: Vec<u8> },
    Reward { decision: String, action: Option<Action>, value: f64, id: Option<String> },
    Changes(Vec<(Action, Option<Matrix>)>),
}

pub enum Outcome {
    Decided,
    /// The id was taken, by this decision.
    Repeated(Box<Decision>),
    Rewarded {
        late: bool,
        repeated: bool,
    },
    /// The number of the last change.
    Changed(i64),
}

pub type Reply = Result<Outcome, ApiError>;

pub struct Write {
    pub operation: Operation,
    pub reply: oneshot::Sender<Reply>,
}

pub fn run(shared: &Shared, store: Store, queue: Receiver<Write>) -> Result<()> {
    let mut writer = Writer { shared, progress: store.progress()?, store, forgotten_changes: 0 };
    let (started, mut tidied) = (Instant::now(), Instant::now());
    loop {
        let stopping = shared.reached(Stage::StopWriting);
        let batch: Vec<Write> =
            queue.recv_timeout(TICK).into_iter().chain(queue.try_iter()).take(MOST_IN_BATCH).collect();
        if stopping && batch.is_empty() {
            return Ok(());
        }
        writer.commit(batch);
        if tidied.elapsed() >= TICK
            && started.elapsed() >= GRACE.min(shared.config.reward_window)
            && !shared.reached(Stage::StopLearning)
        {
            // A failure has been noted, and the next tick tries again.
            _ = writer.tidy().inspect_err(|error| writer.note(error));
            tidied = Instant::now();
        }
    }
}

struct Writer<'a> {
    shared: &'a Shared,
    store: Store,
    /// As last committed.
    progress: Progress,
    forgotten_changes: i64,
}

impl Writer<'_> {
    fn commit(&mut self, batch: Vec<Write>) {
        if batch.is_empty() {
            return;
        }
        let replies = self.transaction(|writer, progress| {
            batch.iter().map(|write| writer.apply(&write.operation, progress)).collect()
        });
        let replies = replies.inspect_err(|error| self.note(error));
        let replies: Vec<Reply> =
            replies.unwrap_or_else(|error| batch.iter().map(|_| Err(ApiError::storage(&error))).collect());
        for (write, reply) in batch.into_iter().zip(replies) {
            // The client may have gone.
            _ = write.reply.send(reply);
        }
    }

    fn transaction<T>(&mut self, work: impl FnOnce(&Self, &mut Progress) -> Result<T>) -> Result<T> {
        let mut progress = Progress { draws: self.shared.bandit().decisions() as i64, ..self.progress };
        let result = self.store.transaction(|| {
            let result = work(self, &mut progress)?;
            self.store.set_progress(progress).map(|()| result)
        })?;
        self.progress = progress;
        self.shared.stored.store(progress.stored, SeqCst);
        self.shared.closed.store(progress.closed, SeqCst);
        Ok(result)
    }

    /// Logs trouble when it starts, and not for every request.
    fn note(&self, error: &wideband::Error) {
        if !self.shared.store_is_failing() {
            say!("error: {error}");
        }
        *lock(&self.shared.store_failed) = Some(Instant::now());
    }

    /// The outer error undoes the whole batch. The inner one refuses this request alone.
    fn apply(&self, operation: &Operation, progress: &mut Progress) -> Result<Reply> {
        match operation {
            Operation::Decision { id, record } => {
                if self.store.add_decision(progress.stored + 1, id, now_ms(), record)? {
                    progress.stored += 1;
                    return Ok(Ok(Outcome::Decided));
                }
                Ok(self
                    .store
                    .find(id)?
                    .map(|earlier| Outcome::Repeated(earlier.decision.into()))
                    .ok_or_else(ApiError::no_decision))
            }
            Operation::Reward { decision, action, value, id } => {
                self.reward(decision, action.as_ref(), *value, id.clone())
            }
            Operation::Changes(changes) => {
                for (id, embedding) in changes {
                    progress.changes += 1;
                    self.store.add_change(progress.changes, id, embedding.as_ref())?;
                }
                Ok(Ok(Outcome::Changed(progress.changes)))
            }
        }
    }

    fn reward(&self, decision: &str, action: Option<&Action>, value: f64, id: Option<String>) -> Result<Reply> {
        let Some(stored) = self.store.find(decision)? else { return Ok(Err(ApiError::no_decision())) };
        let shown = &stored.decision.actions;
        let slot = match action {
            Some(action) => shown
                .iter()
                .position(|shown| shown == action)
                .ok_or(format!("the decision showed {}, and not {action}", serde_json::json!(shown))),
            None if shown.len() == 1 => Ok(0),
            None => Err("the decision is a slate, so the reward must name its action".to_owned()),
        };
        let slot = match slot {
            Ok(slot) => slot,
            Err(message) => return Ok(Err(ApiError::bad("action", message))),
        };
        if let Some(earlier) =
            stored.rewards.iter().find(|earlier| id.is_some() && earlier.id == id && earlier.slot == slot)
        {
            return Ok(Ok(Outcome::Rewarded { late: earlier.late, repeated: true }));
        }
        if stored.rewards.len() >= MOST_REWARDS {
            return Ok(Err(ApiError::bad(
                "reward",
                format!("the decision already has the limit of {MOST_REWARDS} rewards"),
            )));
        }
        self.store.add_reward(stored.number, &Reward { slot, value, id, late: stored.closed, time_ms: now_ms() })?;
        Ok(Ok(Outcome::Rewarded { late: stored.closed, repeated: false }))
    }

    /// Closes the windows that are due, and deletes what is both old and in a saved model.
    fn tidy(&mut self) -> Result<()> {
        let (config, now) = (&self.shared.config, now_ms());
        let closed =
            self.store.last_made_by(self.progress.closed, now - milliseconds(config.reward_window), MOST_CLOSED)?;
        let (saved, saved_changes) = (self.shared.saved.load(SeqCst), self.shared.saved_changes.load(SeqCst));
        let oldest_is_saved = self.store.last_made_by(0, i64::MAX, 1)?.is_some_and(|oldest| oldest <= saved);
        let expired = if oldest_is_saved {
            self.store.last_made_by(0, now - milliseconds(config.retention), MOST_FORGOTTEN)?
        } else {
            None
        };
        if closed.is_some() || expired.is_some() || saved_changes > self.forgotten_changes {
            self.transaction(|writer, progress| {
                progress.closed = closed.unwrap_or(progress.closed);
                writer.store.forget(expired.unwrap_or(0).min(saved), saved_changes)
            })?;
            self.forgotten_changes = saved_changes;
        }
        Ok(())
    }
}
