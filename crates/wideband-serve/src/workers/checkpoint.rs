//! The leader's slow work: saving the model, keeping some for later, and deleting what is past the retention.

use crate::shared::{Shared, Stage};
use crate::store::{LateRewards, Position, awaited_models};
use crate::support::{background_pool, milliseconds, now_ms};
use std::collections::VecDeque;
use std::sync::atomic::Ordering::SeqCst;
use std::time::{Duration, Instant};
use tracing::{error, warn};
use wideband::{Bandit, Result};

const TICK: Duration = Duration::from_millis(100);
/// What a saved model has stays this much longer for replicas that are a little behind.
const FOR_FOLLOWERS: Duration = Duration::from_secs(5);
/// Where no model has been kept yet, the first is kept after this at the latest.
const FIRST_KEEP: Duration = Duration::from_secs(600);
const ROUTINE: &str = "kept on schedule";

struct Checkpoints<'a> {
    shared: &'a Shared,
    /// The positions that were saved and when, from the one that deleting may rely on to the latest.
    saved: VecDeque<(Instant, Position)>,
    next_save: Instant,
    started: Instant,
}

pub fn run(shared: &Shared, saved: Position) -> Result<()> {
    let now = Instant::now();
    let next_save = now + shared.config.checkpoint_every;
    let mut checkpoints = Checkpoints { shared, saved: [(now, saved)].into(), next_save, started: now };
    let background = background_pool(1)?;
    while !shared.reached(Stage::Save) {
        std::thread::sleep(TICK);
        if shared.leads.load(SeqCst) && !shared.store_is_away.load(SeqCst) {
            background.install(|| checkpoints.save_if_due());
            // This holds up commits while it runs, so it must not give way to other threads.
            _ = checkpoints.prune().inspect_err(|error| shared.note_failure(error));
        }
    }
    let store = &shared.store;
    if !store.is_shared() {
        return store.save_model(&shared.bandit()).map(drop);
    }
    if shared.leads.load(SeqCst) && !shared.store_is_away.load(SeqCst) {
        let handed_over = store.save_model(&shared.bandit()).and_then(|_| store.resign());
        _ = handed_over.inspect_err(|error| warn!("the next leader will start from an older save: {error}"));
    }
    Ok(())
}

impl Checkpoints<'_> {
    fn save_if_due(&mut self) {
        let (shared, start) = (self.shared, Instant::now());
        let is_wanted = shared.save_soon.swap(false, SeqCst) || start >= self.next_save;
        let bandit = shared.bandit();
        let is_new = |position: &Position| self.saved.back().is_none_or(|saved| saved.1 != *position);
        let Some(position) = Position::of(&bandit).filter(|position| is_wanted && is_new(position)) else { return };
        match shared.store.save_model(&bandit) {
            Ok(false) => {}
            Ok(true) => {
                self.saved.push_back((Instant::now(), position));
                shared.stats.checkpoints.inc();
                _ = self.keep(&bandit).inspect_err(|error| error!("cannot keep the model for later: {error}"));
            }
            Err(error) => {
                shared.stats.checkpoint_failures.inc();
                error!("cannot save the model, and will try again: {error}");
            }
        }
        // A large model must not keep the database busy all the time.
        let rest = if shared.store.is_shared() { 4 * start.elapsed() } else { Duration::ZERO };
        self.next_save = Instant::now() + shared.config.checkpoint_every.max(rest);
    }

    fn keep(&self, bandit: &Bandit) -> Result<()> {
        let (store, config) = (&*self.shared.store, &self.shared.config);
        let kept = store.kept_models()?;
        let is_due = match kept.last() {
            // One from the future must not hold up the next.
            Some(last) => (now_ms() - last.time_ms).abs() >= milliseconds(config.keep_every),
            None => self.started.elapsed() >= config.keep_every.min(FIRST_KEEP),
        };
        let surplus = &kept[..(kept.len() + usize::from(is_due)).saturating_sub(config.keep_models)];
        if !surplus.is_empty() {
            let awaited = awaited_models(store, 0)?;
            surplus
                .iter()
                .filter(|old| !awaited.contains(&old.number))
                .try_for_each(|old| store.drop_model(old.number))?;
        }
        if is_due { store.keep_model(bandit, ROUTINE).map(drop) } else { Ok(()) }
    }

    fn prune(&mut self) -> Result<()> {
        let (store, start) = (&self.shared.store, Instant::now());
        let delay = if store.is_shared() { FOR_FOLLOWERS } else { Duration::ZERO };
        while self.saved.get(1).is_some_and(|saved| saved.0.elapsed() >= delay) {
            self.saved.pop_front();
        }
        // During a pause, the late rewards of any decision may be waiting to be learned.
        let is_paused = self.saved[0].1.paused || self.shared.position.borrow().paused;
        let may_wait = is_paused && self.shared.config.late_rewards == LateRewards::Learn;
        let saved = Position { learned: if may_wait { 0 } else { self.saved[0].1.learned }, ..self.saved[0].1 };
        while store.prune(self.shared.config.retention, saved)? && start.elapsed() < 5 * TICK {
            // Commits get their turn in between.
            std::thread::sleep(TICK / 100);
        }
        Ok(())
    }
}
