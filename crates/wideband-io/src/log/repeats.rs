//! Notices events that were delivered or exported more than once.

use foldhash::HashSet;
use wideband::Decision;
use xxhash_rust::xxh3::xxh3_64;

/// How many events each of the three sets holds, where memory must not grow with the log.
const BOUND: usize = 100_000;

/// A repeat has the id of an earlier event, and its time, user, group, actions, slots and rewards.
pub(crate) struct Repeats {
    /// The first events, those before the latest, and the latest.
    seen: [HashSet<u64>; 3],
    bound: usize,
    pub count: u64,
}

impl Repeats {
    /// Remembers every event.
    pub fn all() -> Self {
        Self { seen: Default::default(), bound: usize::MAX, count: 0 }
    }

    /// Remembers the first and the latest events, which finds retries, and a log that was joined to itself.
    pub fn bounded() -> Self {
        Self { bound: BOUND, ..Self::all() }
    }

    pub fn is_repeat(&mut self, decision: &Decision, time: Option<f64>) -> bool {
        let Decision { id, user, holdout, actions, slots, rewards, .. } = decision;
        if id.is_empty() {
            return false;
        }
        let hash = xxh3_64(&rmp_serde::to_vec(&(id, time, user, holdout, actions, slots, rewards)).unwrap_or_default());
        if self.seen.iter().any(|seen| seen.contains(&hash)) {
            self.count += 1;
            return true;
        }
        let [first, older, latest] = &mut self.seen;
        if latest.len() == self.bound {
            std::mem::swap(older, latest);
            latest.clear();
        }
        if first.len() < self.bound { first } else { latest }.insert(hash);
        false
    }

    pub fn warning(&self) -> Option<String> {
        (self.count > 0)
            .then(|| format!("left out {} events that repeat an earlier one, with the same id and outcome", self.count))
    }
}
