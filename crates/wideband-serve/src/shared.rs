//! What the handlers and the workers share. Each of them knows only this, and none knows another.

use crate::config::Config;
use crate::health::Problem;
use crate::model::Applied;
use crate::stats::Stats;
use crate::store::{Outcome, Position, Progress, Store, Write};
use crate::support::{lock, random_number};
use std::collections::BTreeMap;
use std::io::ErrorKind;
use std::sync::atomic::{AtomicBool, AtomicI64, AtomicU8, AtomicU64, Ordering::SeqCst};
use std::sync::mpsc::{Receiver, SyncSender, sync_channel};
use std::sync::{Arc, Mutex};
use std::time::{Duration, Instant};
use tokio::sync::{Notify, oneshot, watch};
use wideband::{Bandit, Error, Result};

/// The writes that may wait for their commit. Beyond this a request gets a 429.
const QUEUE: usize = 4096;
/// More than can be waiting for their replies.
const MOST_NOTES: usize = 4096;

/// The steps of a shutdown, in order.
#[derive(Clone, Copy)]
pub enum Stage {
    Drain = 1,
    StopWriting,
    StopLearning,
    Save,
}

/// A write, and where its outcome goes once it is committed.
pub type Queued = (Write, oneshot::Sender<Result<Outcome, Arc<Error>>>);

/// The workers' ends of the channels.
pub struct Inboxes {
    pub writes: Mutex<Receiver<Queued>>,
    pub changes_stored: Receiver<()>,
}

pub struct Shared {
    pub config: Config,
    pub store: Box<dyn Store>,
    pub writes: SyncSender<Queued>,
    /// Wakes the learner.
    pub change_stored: SyncSender<()>,
    pub stats: Stats,
    /// That of the bandit that decides.
    pub position: watch::Sender<Position>,
    /// As last read, for when the store does not answer.
    pub progress: Mutex<Progress>,
    /// When the learner last began a look that found the deciding model to follow the store's commits.
    pub verified: watch::Sender<Instant>,
    pub problems: Mutex<Vec<Problem>>,
    /// The decisions with a reward that this server's learner has read.
    pub rewarded_decisions: AtomicU64,
    pub pending: AtomicI64,
    pub leads: AtomicBool,
    /// Whether the database has stopped answering.
    pub store_is_away: AtomicBool,
    /// Asks for a checkpoint before it is due.
    pub save_soon: AtomicBool,
    /// Wakes the server if a worker has ended early.
    pub worker_ended: Notify,
    /// What became of the changes that were not applied whole, by their numbers.
    notes: Mutex<BTreeMap<i64, Applied>>,
    store_failed: Mutex<Option<Instant>>,
    bandit: Mutex<Arc<Bandit>>,
    stage: AtomicU8,
    id_prefix: u64,
    ids_made: AtomicU64,
}

impl Shared {
    pub fn new(config: Config, store: Box<dyn Store>, bandit: &Bandit, position: Position) -> (Self, Inboxes) {
        let ((writes, queue), (change_stored, changes_stored)) = (sync_channel(QUEUE), sync_channel(1));
        let shared = Self {
            config,
            store,
            writes,
            change_stored,
            stats: Stats::new(),
            position: watch::Sender::new(position),
            progress: Mutex::default(),
            verified: watch::Sender::new(Instant::now()),
            problems: Mutex::default(),
            rewarded_decisions: 0.into(),
            pending: 0.into(),
            leads: false.into(),
            store_is_away: false.into(),
            save_soon: false.into(),
            worker_ended: Notify::new(),
            notes: Mutex::default(),
            store_failed: Mutex::default(),
            bandit: Mutex::new(Arc::new(bandit.snapshot())),
            stage: AtomicU8::new(0),
            id_prefix: random_number(),
            ids_made: AtomicU64::new(0),
        };
        (shared, Inboxes { writes: queue.into(), changes_stored })
    }

    /// The latest snapshot.
    pub fn bandit(&self) -> Arc<Bandit> {
        lock(&self.bandit).clone()
    }

    pub fn publish(&self, bandit: &Bandit, position: Position) {
        let snapshot = Arc::new(bandit.snapshot());
        // The old one is freed after the lock is let go.
        let _old = std::mem::replace(&mut *lock(&self.bandit), snapshot);
        self.position.send_replace(position);
    }

    pub fn note_outcome(&self, change: i64, outcome: Applied) {
        let mut notes = lock(&self.notes);
        notes.insert(change, outcome);
        if notes.len() > MOST_NOTES {
            notes.pop_first();
        }
    }

    /// For when the store may give their numbers to other changes.
    pub fn clear_outcomes(&self) {
        lock(&self.notes).clear();
    }

    pub fn take_outcome(&self, change: i64) -> Applied {
        lock(&self.notes).remove(&change).unwrap_or(Ok(0))
    }

    /// Ids of one run sort in order, which keeps the store's index cheap to extend.
    pub fn new_id(&self) -> String {
        format!("{:016x}{:010x}", self.id_prefix, self.ids_made.fetch_add(1, SeqCst))
    }

    /// Logs trouble when it starts, and not for every request.
    pub fn note_failure(&self, error: &Error) {
        if !self.store_is_failing() {
            tracing::error!("the store failed: {error}");
        }
        *lock(&self.store_failed) = Some(Instant::now());
        // Until the learner gets an answer again, nothing more has to wait for a database that hangs.
        if self.store.is_shared() && matches!(error, Error::Io { source, .. } if source.kind() == ErrorKind::TimedOut) {
            self.store_is_away.store(true, SeqCst);
        }
    }

    pub fn note_recovery(&self) {
        if self.store_is_away.swap(false, SeqCst) {
            tracing::info!("the store answers again");
            *lock(&self.store_failed) = None;
        }
    }

    /// This lapses by itself, because a load balancer that saw it sends no more writes that could succeed.
    pub fn store_is_failing(&self) -> bool {
        lock(&self.store_failed).is_some_and(|failed| failed.elapsed() < Duration::from_secs(5))
    }

    pub fn advance(&self, stage: Stage) {
        self.stage.fetch_max(stage as u8, SeqCst);
    }

    pub fn reached(&self, stage: Stage) -> bool {
        self.stage.load(SeqCst) >= stage as u8
    }

    /// Runs a worker. However it ends, the server stops rather than go on without it.
    pub fn guard(&self, worker: impl FnOnce() -> Result<()>) -> Result<()> {
        struct Alarm<'a>(&'a Notify);
        impl Drop for Alarm<'_> {
            fn drop(&mut self) {
                self.0.notify_one();
            }
        }
        let _alarm = Alarm(&self.worker_ended);
        worker()
    }
}
