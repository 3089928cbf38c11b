//! Work that could hold up a thread of the runtime goes to other threads, each kind with its own few.

use super::error::ApiError;
use crate::support::cores;
use std::sync::LazyLock;
use tokio::sync::Semaphore;

#[derive(Clone, Copy)]
pub enum Lane {
    /// A usual request on a large catalog.
    Search,
    /// A request that is itself large.
    Heavy,
    /// Many actions at once.
    Catalog,
    /// A read of the store.
    Lookup,
    /// A read of the store for the metrics.
    Monitor,
    /// A read of the store for a user's latest clicks.
    History,
}

struct Limits {
    running: Semaphore,
    /// The running ones count too. This keeps one kind from taking the place of every request in progress.
    waiting: Semaphore,
}

static LANES: LazyLock<[Limits; 6]> = LazyLock::new(|| {
    let sizes = [(2 * cores(), 512), (cores(), 256), (1, 32), (4, 256), (1, 8), (3, 512)];
    sizes.map(|(running, waiting)| Limits { running: Semaphore::new(running), waiting: Semaphore::new(waiting) })
});

impl Lane {
    pub async fn run<T: Send + 'static>(
        self,
        work: impl FnOnce() -> Result<T, ApiError> + Send + 'static,
    ) -> Result<T, ApiError> {
        let limits = &LANES[self as usize];
        let _waiting = limits.waiting.try_acquire().map_err(|_| ApiError::overloaded())?;
        let running = limits.running.acquire().await.map_err(|_| ApiError::stopping())?;
        // The work goes on if its client leaves, so it takes the permit along.
        let task = tokio::task::spawn_blocking(move || (work(), running).0);
        task.await.map_err(|_| ApiError::stopping())?
    }
}

/// Without a lane the work is quicker than a hand-over, and is done here.
pub async fn run_in<T: Send + 'static>(
    lane: Option<Lane>,
    work: impl FnOnce() -> Result<T, ApiError> + Send + 'static,
) -> Result<T, ApiError> {
    match lane {
        Some(lane) => lane.run(work).await,
        None => work(),
    }
}
