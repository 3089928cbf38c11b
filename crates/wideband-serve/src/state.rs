//! What the handlers and the three worker threads share.

use crate::Config;
use crate::learner::Change;
use crate::position::Position;
use crate::stats::Stats;
use crate::store::Store;
use crate::writer::Write;
use std::hash::{BuildHasher, RandomState};
use std::sync::atomic::{AtomicI64, AtomicU8, AtomicU64, Ordering::SeqCst};
use std::sync::{Arc, Mutex, MutexGuard, PoisonError, mpsc::SyncSender};
use std::time::{Duration, Instant, SystemTime};
use tokio::sync::Notify;
use wideband::{Bandit, Result};

/// How often an idle worker looks for work that is due.
pub const TICK: Duration = Duration::from_millis(10);

/// The steps of a shutdown, in order.
#[derive(Clone, Copy)]
pub enum Stage {
    StopLearning = 1,
    StopWriting,
    Save,
}

pub struct Shared {
    pub config: Config,
    pub writes: SyncSender<Write>,
    pub changes: SyncSender<Change>,
    pub stats: Stats,
    /// For lookups by handlers.
    pub reader: Mutex<Store>,
    /// Decisions are numbered in the order stored. These are the last to be stored, closed, learned and saved.
    pub stored: AtomicI64,
    pub closed: AtomicI64,
    pub learned: AtomicI64,
    pub saved: AtomicI64,
    /// The last catalog change that a saved model has.
    pub saved_changes: AtomicI64,
    /// When a commit last failed.
    pub store_failed: Mutex<Option<Instant>>,
    /// Wakes the server if a worker has ended early.
    pub worker_ended: Notify,
    bandit: Mutex<Arc<Bandit>>,
    stage: AtomicU8,
    id_prefix: u64,
    ids_made: AtomicU64,
}

pub fn lock<T>(mutex: &Mutex<T>) -> MutexGuard<'_, T> {
    mutex.lock().unwrap_or_else(PoisonError::into_inner)
}

pub fn now_ms() -> i64 {
    SystemTime::now().duration_since(SystemTime::UNIX_EPOCH).map_or(0, milliseconds)
}

pub fn milliseconds(duration: Duration) -> i64 {
    duration.as_millis().min(1 << 60) as i64
}

pub fn random_number() -> u64 {
    RandomState::new().hash_one(Instant::now())
}

impl Shared {
    pub fn new(
        config: Config,
        bandit: &Bandit,
        store: &Store,
        position: &Position,
        writes: SyncSender<Write>,
        changes: SyncSender<Change>,
    ) -> Result<Self> {
        let progress = store.progress()?;
        Ok(Self {
            reader: Mutex::new(Store::open(&config.model)?),
            config,
            writes,
            changes,
            stats: Stats::new(),
            stored: progress.stored.into(),
            closed: progress.closed.into(),
            learned: position.learned.into(),
            saved: position.learned.into(),
            saved_changes: position.changes.into(),
            store_failed: Mutex::default(),
            worker_ended: Notify::new(),
            bandit: Mutex::new(Arc::new(bandit.snapshot())),
            stage: AtomicU8::new(0),
            id_prefix: random_number(),
            ids_made: AtomicU64::new(0),
        })
    }

    /// The latest snapshot.
    pub fn bandit(&self) -> Arc<Bandit> {
        lock(&self.bandit).clone()
    }

    pub fn publish(&self, bandit: &Bandit) {
        let snapshot = Arc::new(bandit.snapshot());
        // The old one is freed after the lock is let go.
        let _old = std::mem::replace(&mut *lock(&self.bandit), snapshot);
    }

    /// Ids of one run sort in order, which keeps the store's index cheap to extend.
    pub fn new_id(&self) -> String {
        format!("{:016x}{:010x}", self.id_prefix, self.ids_made.fetch_add(1, SeqCst))
    }

    pub fn pending(&self) -> i64 {
        (self.stored.load(SeqCst) - self.closed.load(SeqCst)).max(0)
    }

    pub fn backlog(&self) -> i64 {
        (self.closed.load(SeqCst) - self.learned.load(SeqCst)).max(0)
    }

    /// This lapses by itself, because a load balancer that saw it sends no more writes that could succeed.
    pub fn store_is_failing(&self) -> bool {
        lock(&self.store_failed).is_some_and(|failed| failed.elapsed() < Duration::from_secs(5))
    }

    pub fn advance(&self, stage: Stage) {
        self.stage.store(stage as u8, SeqCst);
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
