use super::Location;
use crate::model::configure;
use crate::store::{Change, Position, Reconfiguration, Store, each_change, each_page};
use serde::Serialize;
use wideband::{Bandit, Decision, Loader, Result};

/// How much was exported.
#[derive(Serialize)]
pub struct Exported {
    pub decisions: u64,
    /// Those whose reward window is still open, whether or not they were included.
    pub open: i64,
    /// Those that were left out because learning had skipped them.
    #[serde(skip_serializing_if = "is_zero")]
    pub skipped: u64,
}

fn is_zero(count: &u64) -> bool {
    *count == 0
}

/// Which decisions to export.
pub struct Selection {
    pub since_ms: i64,
    pub include_open: bool,
    pub include_skipped: bool,
}

/// A decision record with the time that it was made.
#[derive(Serialize)]
pub struct Record<'a> {
    #[serde(flatten)]
    decision: &'a Decision,
    time_ms: i64,
}

/// Passes on the stored decisions in order, with the rewards that are learned.
pub fn export(
    location: &Location,
    Selection { since_ms, include_open, include_skipped }: Selection,
    mut write: impl FnMut(&Record) -> Result<()>,
) -> Result<Exported> {
    // Without a snapshot, short reads let a running server's write-ahead log start over. But windows close meanwhile.
    let (bandit, store) = match (location, location.open()?) {
        (_, store) if include_open => store.snapshot()?,
        (Location::Folder(folder), store) => (Loader::new().verify(false).load(folder)?, store),
        (Location::Url(_), store) => (store.load_model(None)?, store),
    };
    let range = reward_range(bandit, &*store)?;
    let (closed, mut exported) =
        (store.progress()?.closed, Exported { decisions: 0, open: store.pending()?, skipped: 0 });
    let skipped = if include_skipped { Vec::new() } else { store.skipped()? };
    each_page(&*store, closed, include_open, |page| {
        page.iter().filter(|stored| stored.time_ms >= since_ms).try_for_each(|stored| {
            if skipped.iter().any(|range| range.covers(stored)) {
                exported.skipped += 1;
                return Ok(());
            }
            exported.decisions += 1;
            let mut decision = stored.learned(range)?;
            decision.holdout_share = decision.holdout.and(Some(stored.share)).filter(|&share| share > 0.0);
            write(&Record { decision: &decision, time_ms: stored.time_ms })
        })
    })?;
    Ok(exported)
}

/// The range in service, which the saved model may not have yet.
fn reward_range(mut saved: Bandit, store: &dyn Store) -> Result<(f64, f64)> {
    each_change(store, Position::of(&saved).map_or(i64::MAX, |position| position.changes), |entry| {
        if let Change::Configure(settings @ Reconfiguration { reward_range: Some(_), .. }) = entry.change {
            // What fails here was refused by the server too.
            _ = configure(&mut saved, &settings);
        }
        Ok(())
    })?;
    Ok(saved.settings().reward_range)
}
