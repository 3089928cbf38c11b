//! The one thread that changes the bandit. It learns closed decisions in their order, applies catalog changes once
//! they are stored, and publishes snapshots for the handlers.

use crate::http::error::ApiError;
use crate::position::Position;
use crate::state::{Shared, Stage, TICK};
use crate::store::Store;
use crate::writer::{Operation, Outcome, Write};
use std::collections::HashMap;
use std::sync::atomic::Ordering::SeqCst;
use std::sync::mpsc::Receiver;
use std::time::{Duration, Instant};
use tokio::sync::oneshot;
use wideband::{Action, Bandit, Matrix, Result};

/// The decisions to learn before looking for catalog changes again.
const CHUNK: u32 = 64;
const MOST_CHANGES: usize = 256;
/// How long a shutdown goes on learning. The rest is learned after the next start.
const LAST_EFFORT: Duration = Duration::from_secs(10);

/// An upsert, or without an embedding a removal. Its id and length have been checked.
pub struct Change {
    pub id: Action,
    pub embedding: Option<Matrix>,
    pub reply: oneshot::Sender<Result<(), ApiError>>,
}

pub fn apply(bandit: &mut Bandit, id: &Action, embedding: Option<&Matrix>) -> Result<()> {
    match embedding {
        Some(embedding) => bandit.upsert(std::slice::from_ref(id), embedding),
        None => bandit.remove(std::slice::from_ref(id)),
    }
}

pub fn run(shared: &Shared, bandit: Bandit, position: Position, store: Store, queue: Receiver<Change>) -> Result<()> {
    let mut learner = Learner { shared, bandit, position, published: position, next_snapshot: Instant::now(), store };
    let mut stop_by = None;
    loop {
        let wait = if shared.backlog() > 0 { Duration::ZERO } else { TICK / 2 };
        learner.change(queue.recv_timeout(wait).into_iter().chain(queue.try_iter()).take(MOST_CHANGES).collect())?;
        learner.learn()?;
        if shared.reached(Stage::StopLearning)
            && (shared.backlog() == 0 || *stop_by.get_or_insert(Instant::now() + LAST_EFFORT) < Instant::now())
        {
            learner.publish();
            return Ok(());
        }
        if Instant::now() >= learner.next_snapshot {
            learner.publish();
        }
    }
}

struct Learner<'a> {
    shared: &'a Shared,
    bandit: Bandit,
    position: Position,
    published: Position,
    next_snapshot: Instant,
    store: Store,
}

impl Learner<'_> {
    fn learn(&mut self) -> Result<()> {
        let closed = self.shared.closed.load(SeqCst);
        if closed <= self.position.learned {
            return Ok(());
        }
        let decisions = self.store.range(self.position.learned, closed, CHUNK)?;
        // Retention leaves a gap if the model is older than the store's oldest decision.
        self.position.learned = decisions.last().map_or(closed, |last| last.number);
        for mut stored in decisions {
            stored.decision.rewards = stored.in_window(self.bandit.settings().reward_range);
            match self.bandit.learn_batch(std::slice::from_ref(&stored.decision)) {
                Ok(()) => self.shared.stats.learned(stored.decision.rewards.iter().flatten().sum()),
                Err(error) => {
                    say!("warning: the decision {:?} does not fit this model: {error}", stored.decision.id)
                }
            }
        }
        self.shared.learned.store(self.position.learned, SeqCst);
        Ok(())
    }

    /// Replies once the changes are stored and deciding sees them.
    fn change(&mut self, mut changes: Vec<Change>) -> Result<()> {
        let mut exists = HashMap::new();
        let removes_nothing = |change: &mut Change| {
            let existed = exists.insert(change.id.to_string(), change.embedding.is_some());
            change.embedding.is_none() && !existed.unwrap_or(self.bandit.embedding(&change.id).is_some())
        };
        let refused: Vec<Change> = changes.extract_if(.., removes_nothing).collect();
        let outcome = if changes.is_empty() { Ok(()) } else { self.store_and_apply(&changes)? };
        changes.into_iter().for_each(|change| _ = change.reply.send(outcome.clone()));
        refused
            .into_iter()
            .for_each(|change| _ = change.reply.send(outcome.clone().and(Err(ApiError::no_action(&change.id)))));
        Ok(())
    }

    fn store_and_apply(&mut self, changes: &[Change]) -> Result<Result<(), ApiError>> {
        let (reply, replied) = oneshot::channel();
        let operation =
            Operation::Changes(changes.iter().map(|change| (change.id.clone(), change.embedding.clone())).collect());
        _ = self.shared.writes.send(Write { operation, reply });
        self.position.changes = match replied.blocking_recv() {
            Ok(Ok(Outcome::Changed(last))) => last,
            Ok(Err(error)) => return Ok(Err(error)),
            _ => return Ok(Err(ApiError::stopping())),
        };
        changes.iter().try_for_each(|change| apply(&mut self.bandit, &change.id, change.embedding.as_ref()))?;
        self.publish();
        Ok(Ok(()))
    }

    fn publish(&mut self) {
        if self.position != self.published {
            let start = Instant::now();
            self.position.mark(&mut self.bandit);
            self.shared.publish(&self.bandit);
            // A large model takes longer to copy, so it is copied less often.
            (self.published, self.next_snapshot) =
                (self.position, start + (20 * start.elapsed()).min(Duration::from_secs(1)));
        }
    }
}
