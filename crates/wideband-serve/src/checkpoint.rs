//! The thread that waits for the disk, so that nothing else has to.

use crate::position::Position;
use crate::state::{Shared, Stage};
use crate::store::Store;
use std::sync::atomic::Ordering::SeqCst;
use std::time::{Duration, Instant};
use wideband::{Result, WriteLock};

/// How often the store is flushed. A power cut loses about this much, plus what one flush takes.
const FLUSH_EVERY: Duration = Duration::from_millis(100);

pub fn run(shared: &Shared, lock: &WriteLock, store: Store, start: Position) -> Result<()> {
    let (mut last_save, mut saved) = (Instant::now(), Some(start));
    while !shared.reached(Stage::Save) {
        std::thread::sleep(FLUSH_EVERY);
        // If this fails, so do the writer's commits, and it reports them.
        _ = store.copy_log();
        if last_save.elapsed() >= shared.config.checkpoint_every && Position::of(&shared.bandit()) != saved {
            match save(shared, lock, &store) {
                Ok(position) => saved = position,
                Err(error) => {
                    shared.stats.checkpoint_failures.inc();
                    say!("error: cannot save the model, and will try again: {error}");
                }
            }
            last_save = Instant::now();
        }
    }
    save(shared, lock, &store).map(drop)
}

fn save(shared: &Shared, lock: &WriteLock, store: &Store) -> Result<Option<Position>> {
    let bandit = shared.bandit();
    // The store goes first, so that after a power cut the model is never ahead of it.
    store.sync()?;
    lock.save(&bandit)?;
    let position = Position::of(&bandit);
    if let Some(position) = position {
        shared.saved.store(position.learned, SeqCst);
        shared.saved_changes.store(position.changes, SeqCst);
    }
    Ok(position)
}
