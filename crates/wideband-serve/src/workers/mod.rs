//! The threads behind the handlers.

pub mod checkpoint;
mod clock;
pub mod learner;
pub mod monitor;
pub mod writer;

use crate::shared::{Shared, Stage};
use std::time::{Duration, Instant};
use wideband::Result;

/// How often the store is flushed. A power cut loses about this much, plus what one flush takes.
const FLUSH_EVERY: Duration = Duration::from_millis(100);

/// Waits for the disk, so that nothing else has to.
pub fn flush(shared: &Shared) -> Result<()> {
    while !shared.reached(Stage::Save) {
        let start = Instant::now();
        // If this fails, so do the commits, and they report it.
        shared.stats.flushes.inc_by(shared.store.flush().unwrap_or(false).into());
        std::thread::sleep(FLUSH_EVERY.saturating_sub(start.elapsed()).max(FLUSH_EVERY / 2));
    }
    Ok(())
}
