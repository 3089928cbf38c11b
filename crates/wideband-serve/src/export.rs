use crate::store::Store;
use serde::Serialize;
use std::path::Path;
use wideband::{Decision, Loader, Result};

/// Short reads let a running server's write-ahead log start over.
const PAGE: u32 = 256;

/// How much was exported.
#[derive(Serialize)]
pub struct Exported {
    pub decisions: u64,
    /// Those whose reward window is still open, whether or not they were included.
    pub open: i64,
}

/// A decision record with the time that it was made.
#[derive(Serialize)]
pub struct Record<'a> {
    #[serde(flatten)]
    decision: &'a Decision,
    time_ms: i64,
}

/// Passes on the stored decisions from `since_ms` on, in order, with the rewards that the model learned from them.
pub fn export(
    model: &Path,
    since_ms: i64,
    include_open: bool,
    mut write: impl FnMut(&Record) -> Result<()>,
) -> Result<Exported> {
    let range = Loader::new().verify(false).load(model)?.settings().reward_range;
    let store = Store::open(model)?;
    let (progress, mut after, mut decisions) = (store.progress()?, 0, 0);
    loop {
        let page = store.range(after, if include_open { progress.stored } else { progress.closed }, PAGE)?;
        let Some(last) = page.last() else {
            return Ok(Exported { decisions, open: progress.stored - progress.closed });
        };
        after = last.number;
        for mut stored in page.into_iter().filter(|stored| stored.time_ms >= since_ms) {
            stored.decision.rewards = stored.in_window(range);
            write(&Record { decision: &stored.decision, time_ms: stored.time_ms })?;
            decisions += 1;
        }
    }
}
