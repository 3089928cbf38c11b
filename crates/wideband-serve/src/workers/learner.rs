//! The one thread that changes the bandit. It takes the store's changes and closed decisions in their order, and
//! publishes snapshots for the handlers.
//!
//! Every replica has one, and all take the same steps, so they hold the same model without sending it. The one that
//! leads also closes the reward windows and counts the figures.

use super::clock::{ClockWatch, Reading};
use crate::model::summary::Tallier;
use crate::model::{Applied, Refusal, Served, fit};
use crate::shared::{Shared, Stage};
use crate::store::{Change, Entry, Position, Progress};
use crate::support::{background_pool, lock};
use std::collections::VecDeque;
use std::sync::atomic::Ordering::SeqCst;
use std::sync::mpsc::Receiver;
use std::time::{Duration, Instant};
use tracing::{info, warn};
use wideband::{Decision, Result};

/// The decisions to learn before looking for changes again.
const CHUNK: u32 = 128;
const MOST_CHANGES: u32 = 256;
/// A replica that is further behind than this leaves the lead to others.
const FAR_BEHIND: i64 = 8192;
const COMMIT_FIGURES_EVERY: Duration = Duration::from_millis(250);
const AFTER_FAILURE: Duration = Duration::from_millis(200);
/// How long a shutdown goes on learning. The rest is learned after the next start.
const LAST_EFFORT: Duration = Duration::from_secs(10);

pub struct Learner<'a> {
    shared: &'a Shared,
    served: Served,
    /// Changes that have been read and not yet applied.
    waiting: VecDeque<Entry>,
    clock: ClockWatch,
    /// Only the leader has one.
    tallier: Option<Tallier>,
    /// A long change runs here, so that decisions need not wait for its threads.
    background: rayon::ThreadPool,
    tick: Duration,
    published: Position,
    next_lead: Instant,
    next_snapshot: Instant,
    next_commit: Instant,
}

impl<'a> Learner<'a> {
    /// Applies the changes that were stored after the model was saved, since clients were told that they are in.
    pub fn start(shared: &'a Shared, served: Served) -> Result<Self> {
        let now = Instant::now();
        let mut learner = Self {
            shared,
            published: served.position,
            served,
            waiting: VecDeque::new(),
            clock: ClockWatch::default(),
            tallier: None,
            background: background_pool(rayon::current_num_threads())?,
            tick: Duration::from_millis(if shared.store.is_shared() { 20 } else { 5 }),
            next_lead: now,
            next_snapshot: now,
            next_commit: now,
        };
        let changes = shared.store.progress()?.changes;
        while learner.served.position.changes < changes && learner.follow()? {}
        learner.publish();
        Ok(learner)
    }

    pub fn run(mut self, changes_stored: Receiver<()>) -> Result<()> {
        let (shared, mut stop_by) = (self.shared, None);
        loop {
            let stopping = shared.reached(Stage::StopLearning);
            if !stopping {
                // On a full disk this fails, and learning must go on so that a save can make room.
                _ = self.lead().inspect_err(|error| shared.note_failure(error));
            }
            let followed = self.follow().inspect_err(|error| shared.note_failure(error));
            // What it has counted may be lost by the time that the store answers again.
            self.tallier.take_if(|_| followed.is_err() && shared.store.is_shared());
            let is_busy = matches!(followed, Ok(true));
            let stops = stopping && (!is_busy || *stop_by.get_or_insert(Instant::now() + LAST_EFFORT) < Instant::now());
            if stops || Instant::now() >= self.next_snapshot {
                self.publish();
            }
            if stops || Instant::now() >= self.next_commit {
                self.commit_figures();
            }
            if stops {
                return Ok(());
            }
            if !is_busy {
                _ = changes_stored.recv_timeout(if followed.is_ok() { self.tick } else { AFTER_FAILURE });
            }
        }
    }

    fn lead(&mut self) -> Result<()> {
        let (shared, position) = (self.shared, self.served.position);
        let (led, store) = (shared.leads.load(SeqCst), &*shared.store);
        let is_behind = store.is_shared() && lock(&shared.progress).released - position.learned > FAR_BEHIND;
        if Instant::now() < self.next_lead
            || shared.store_is_away.load(SeqCst)
            || (is_behind && !led && !position.paused)
        {
            return Ok(());
        }
        let leads = store.lead(self.closing_age()?, shared.config.rule(), position)?;
        if leads && !led && store.is_shared() {
            store.set_flags(&shared.config.flags())?;
        }
        self.next_lead = Instant::now() + self.tick * if leads { 2 } else { 10 };
        if shared.leads.swap(leads, SeqCst) != leads && store.is_shared() {
            info!("this replica {}", if leads { "leads" } else { "no longer leads" });
        }
        self.tallier = match self.tallier.take() {
            None if leads => Some(Tallier::new(store)?),
            tallier => tallier.filter(|_| leads),
        };
        Ok(())
    }

    fn closing_age(&mut self) -> Result<Duration> {
        let (asked, now_ms) = (Instant::now(), self.shared.store.progress()?.now_ms);
        if let Some(jump_ms) = self.clock.note(Reading { asked, now_ms, answered: Instant::now() }) {
            warn!("the store's clock has jumped by {:+} s", jump_ms / 1000);
            self.shared.stats.clock_jumps.inc();
        }
        Ok(self.clock.closing_age(self.shared.config.reward_window, Instant::now()))
    }

    /// Takes one step, and says whether there was one to take.
    fn follow(&mut self) -> Result<bool> {
        let (shared, before) = (self.shared, self.served.position);
        let (is_shared, start) = (shared.store.is_shared(), Instant::now());
        let progress = shared.store.progress().inspect_err(|_| shared.store_is_away.store(is_shared, SeqCst))?;
        shared.note_recovery();
        *lock(&shared.progress) = progress;
        let is_lost = progress.commit != before.commit && !shared.store.has_commit(before.commit)?;
        let is_ahead = progress.changes < before.changes || progress.closed < before.learned;
        if is_shared && (is_lost || is_ahead || progress.store != before.store) {
            warn!("the database lacks commits that this replica has followed, as after a restore or a failover");
            return self.reload().map(|()| true);
        }
        self.served.position.commit = progress.commit;
        shared.verified.send_replace(start);
        let has_applied = self.apply_changes(&progress)?;
        let Position { learned, changes, paused, .. } = self.served.position;
        let through = match self.waiting.front() {
            Some(next) => next.after,
            None if changes < progress.changes => learned,
            None => progress.released,
        };
        let learns = !paused && learned < through;
        if learns {
            self.take_decisions(learned, through, true)?;
        }
        // The figures are mostly counted from what is read for learning.
        let counted = self.tallier.as_ref().map_or(i64::MAX, |tallier| tallier.through);
        let through = if paused || counted > learned + FAR_BEHIND { progress.closed } else { learned };
        if counted < through {
            self.take_decisions(counted, through, false)?;
        }
        if let Some(mut tallier) = self.tallier.take() {
            // After a failure the next one starts from what the store has.
            tallier.revise(&*shared.store, progress.changes, self.served.bandit.settings().reward_range)?;
            self.tallier = Some(tallier);
        }
        Ok(has_applied || learns || counted < through)
    }

    fn apply_changes(&mut self, progress: &Progress) -> Result<bool> {
        let (store, first) = (&*self.shared.store, self.served.position.changes);
        if self.waiting.is_empty() && first < progress.changes {
            self.waiting = store.changes(first, MOST_CHANGES)?.into();
            // What came after `progress` was read may have to wait for other decisions than that says.
            self.waiting.retain(|entry| entry.number <= progress.changes);
            let missing = self.waiting.front().map_or(progress.changes, |entry| entry.number - 1) - first;
            if missing > 0 && store.progress()?.saved > self.served.position.order() {
                return self.reload().map(|()| true);
            }
            if missing > 0 {
                warn!(
                    "this model is older than the store and lacks {missing} catalog changes that are no longer kept; \
                     send them again, or put models into service with `wideband swap`"
                );
                self.served.position.changes += missing;
            }
        }
        let is_due = |entry: &mut Entry, position: Position| position.paused || position.learned >= entry.after;
        // A client waits for its change, but none for a revision.
        let mut is_awaited = self.served.position.changes > first;
        while let Some(entry) = self.waiting.pop_front_if(|entry| is_due(entry, self.served.position)) {
            let served = &mut self.served;
            let outcome = self.background.install(|| served.apply(entry.number, &entry.change, store));
            let outcome = outcome.inspect_err(|_| self.waiting.clear())?;
            self.served.position.changes = entry.number;
            is_awaited |= !matches!(entry.change, Change::Revise(_));
            self.report_revisions();
            self.report(entry, outcome);
        }
        if is_awaited {
            self.publish();
        }
        Ok(self.served.position.changes > first)
    }

    fn report_revisions(&mut self) {
        let (revised, stats) = (std::mem::take(&mut self.served.revised), &self.shared.stats);
        if self.shared.leads.load(SeqCst) {
            stats.learned_reward.inc_by(revised.reward);
        }
        if revised.failures > 0 {
            stats.unlearned_decisions.inc_by(revised.failures);
            warn!(
                "{} late rewards are passed over: their decisions are corrupt or do not fit this model",
                revised.failures
            );
        }
    }

    fn report(&mut self, Entry { number, change, .. }: Entry, outcome: Applied) {
        match (change, outcome) {
            (Change::Swap { model, .. }, Err(Refusal::Invalid(cause))) => {
                tracing::error!("the kept model {model} cannot be put into service: {cause}");
            }
            (_, Err(refusal)) => return self.shared.note_outcome(number, Err(refusal)),
            (Change::Interactions { is_awaited, .. }, Ok(unknown)) => {
                self.shared.stats.unknown_interactions.inc_by(unknown as u64);
                if unknown > 0 {
                    self.shared.note_outcome(number, Ok(unknown));
                }
                if !is_awaited {
                    return;
                }
            }
            (Change::Catalog(_) | Change::Revise(_), _) => return,
            (Change::Forget { user }, _) => return self.tallier.iter_mut().for_each(|tallier| tallier.forget(user)),
            (Change::Swap { model, .. }, _) => info!("the kept model {model} is in service"),
            (Change::Configure(_), _) => info!("the settings have changed"),
            (Change::Pause, _) => info!("learning is paused"),
            (Change::Resume { .. }, _) => info!("learning goes on"),
        }
        self.publish();
        self.shared.save_soon.store(true, SeqCst);
    }

    /// Counts the next closed decisions after `after`, and with `learns` learns them.
    fn take_decisions(&mut self, after: i64, through: i64, learns: bool) -> Result<()> {
        let store = &*self.shared.store;
        let page = store.closed(after, through, CHUNK)?;
        let last = page.last().map_or(through, |last| last.number);
        // Decisions are missing if their user was erased, or if retention has overtaken this model.
        if learns && last - after > page.len() as i64 {
            let progress = store.progress()?;
            if progress.pruned > after && progress.saved > self.served.position.order() {
                return self.reload();
            }
        }
        let mut tallier = self.tallier.take_if(|tallier| tallier.through >= after);
        let (changes, range) = (self.served.position.changes, self.served.bandit.settings().reward_range);
        for stored in &page {
            match stored.learned_at(changes, range) {
                Ok(decision) => {
                    tallier.iter_mut().for_each(|tallier| tallier.add(stored, &decision, range));
                    self.shared.rewarded_decisions.fetch_add((learns && !stored.rewards.is_empty()).into(), SeqCst);
                    let is_skipped =
                        self.served.skipped.iter().any(|range| range.change <= changes && range.covers(stored));
                    // The holdout teaches nothing, so that the test shows what the bandit does on its own.
                    if learns && !is_skipped && decision.holdout != Some(true) {
                        self.learn(decision, stored.revisions_at(changes));
                    }
                }
                Err(error) => {
                    self.shared.stats.unlearned_decisions.inc_by(learns.into());
                    warn!("the decision {:?} is passed over: {error}", stored.id);
                }
            }
        }
        if let Some(mut tallier) = tallier {
            tallier.through = tallier.through.max(last);
            self.tallier = Some(tallier);
        }
        if learns {
            self.served.position.learned = last;
        }
        Ok(())
    }

    fn learn(&mut self, mut decision: Decision, revisions: u64) {
        fit(&mut decision, &self.served.bandit);
        let learned = self.served.bandit.learn_batch(std::slice::from_ref(&decision));
        self.shared.stats.unlearned_decisions.inc_by(learned.is_err().into());
        self.served.position.revisions += if learned.is_ok() { revisions } else { 0 };
        match learned {
            Ok(()) if self.shared.leads.load(SeqCst) => {
                self.shared.stats.learned(decision.rewards.iter().flatten().sum())
            }
            Ok(()) => {}
            // The cause could quote the context.
            Err(_) if decision.features.is_some() => warn!("the decision {:?} does not fit this model", decision.id),
            Err(error) => warn!("the decision {:?} does not fit this model: {error}", decision.id),
        }
    }

    /// Goes on from the saved model, because what lies between it and this one is gone.
    fn reload(&mut self) -> Result<()> {
        let store = &*self.shared.store;
        let (bandit, view) = self.background.install(|| store.snapshot())?;
        let (position, skipped) = (Position::in_store(&bandit, &view.progress()?), view.skipped()?);
        self.served = Served { position, skipped, ..self.served.with(bandit) };
        self.waiting.clear();
        self.tallier = None;
        self.shared.clear_outcomes();
        self.published = Position::default();
        self.publish();
        self.shared.stats.reloads.inc();
        info!("this replica has fetched the saved model");
        Ok(())
    }

    fn commit_figures(&mut self) {
        if let Some(tallier) = self.tallier.take_if(|tallier| tallier.has_uncommitted()) {
            // After a failure the next one starts from what the store has.
            let committed = tallier.commit(&*self.shared.store);
            self.tallier = committed.inspect_err(|error| self.shared.note_failure(error)).ok().flatten();
            self.next_commit = Instant::now() + COMMIT_FIGURES_EVERY;
        }
    }

    fn publish(&mut self) {
        let Served { bandit, position, .. } = &mut self.served;
        if *position != self.published {
            let start = Instant::now();
            position.mark(bandit);
            self.shared.publish(bandit, *position);
            // A large model takes longer to copy, so it is copied less often.
            (self.published, self.next_snapshot) =
                (*position, start + (20 * start.elapsed()).min(Duration::from_secs(1)));
        }
    }
}
