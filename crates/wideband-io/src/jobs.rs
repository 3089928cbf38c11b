//! Learning and evaluating straight from a log.

use crate::error::in_file;
use crate::log::{repeats::Repeats, spool::Spool, survey::Order, survey::Survey};
use crate::{Data, Description, LogReader, ReadOptions};
use wideband::evaluate::{Evaluation, Report};
use wideband::learned::Learned;
use wideband::{Action, Bandit, Catalog, Decision, Error, Result};
use xxhash_rust::xxh3::Xxh3;

/// How many rewarded events tell one log from another.
const FINGERPRINT_EVENTS: u64 = 50;

/// What one pass over a log found.
#[derive(Clone, Debug, Default)]
pub struct Visited {
    /// The events that were not skipped.
    pub events: u64,
    /// Those with an observed reward.
    pub rewarded_events: u64,
    /// The rewards that were not learned because the catalog does not have their action.
    pub retired_rewards: u64,
    /// The same for two logs that start with the same rewarded events, whatever their format.
    pub fingerprint: u64,
    /// How the file was understood.
    pub description: Description,
}

/// The policy to evaluate.
#[derive(Clone, Copy)]
pub enum LogTarget<'a> {
    /// A model, as it would decide now.
    Model(&'a Bandit),
    /// The uniform policy over a catalog, or else over the actions in the log.
    Uniform(Option<&'a Catalog>),
}

/// Counts a log's events as they are read.
#[derive(Default)]
struct Counter {
    visited: Visited,
    hasher: Xxh3,
}

fn is_rewarded(decision: &Decision) -> bool {
    decision.rewards.iter().any(Option::is_some)
}

impl Counter {
    fn add(&mut self, decision: &Decision) {
        if is_rewarded(decision) && self.visited.rewarded_events < FINGERPRINT_EVENTS {
            decision.context.iter().for_each(|value| self.hasher.update(&value.to_le_bytes()));
            decision.actions.iter().for_each(|action| self.hasher.update(action.to_string().as_bytes()));
            decision.rewards.iter().flatten().for_each(|reward| self.hasher.update(&reward.to_le_bytes()));
        }
        self.visited.events += 1;
        self.visited.rewarded_events += u64::from(is_rewarded(decision));
    }

    /// Takes back an event that proved bad only after it was counted.
    fn remove(&mut self, decision: &Decision) {
        self.visited.events -= 1;
        self.visited.rewarded_events -= u64::from(is_rewarded(decision));
    }

    fn finish(self, log: &mut LogReader, has_catalog: bool) -> Visited {
        let mut description = std::mem::take(log.description());
        if has_catalog && ["vw", "dsjson"].contains(&description.format.as_str()) {
            description
                .warn("each event brings its own actions, so the catalog plays no part; use init without --actions");
        }
        Visited { fingerprint: self.hasher.digest(), description, ..self.visited }
    }
}

/// Whether the event was taken. One that is found invalid is a bad row.
fn accepted(log: &mut LogReader, outcome: Result<()>) -> Result<bool> {
    match outcome {
        Err(Error::Invalid(cause)) => log.reject(cause).map(|()| false),
        outcome => outcome.map(|()| true),
    }
}

fn warn_of_new_names(log: &mut LogReader, bandit: &Bandit, decision: &Decision) {
    for warning in decision.features.iter().flat_map(|features| bandit.check_features(features)) {
        log.description().warn(warning);
    }
}

/// Reads the log once, to settle what its first rows leave open.
fn survey(data: &Data, options: &mut ReadOptions) -> Result<Survey> {
    let as_written = ReadOptions { first_slot: options.first_slot.or(Some(0)), ..options.clone() };
    let survey = Survey::of(LogReader::open(data.clone(), &as_written)?)?;
    options.first_slot = options.first_slot.or(survey.least_slot.map(|least| least.min(1)));
    Ok(survey)
}

/// Forgets the rewards of actions that neither the catalog nor the record has an embedding for, and returns those.
fn drop_retired(decision: &mut Decision, bandit: &Bandit) -> Vec<Action> {
    if bandit.action_count().is_none()
        || decision.candidates.is_some()
        || decision.candidates_with_ids.is_some()
        || decision.shown.is_some()
    {
        return Vec::new();
    }
    // A record's embeddings are of no use to a model that has others.
    decision
        .embeddings
        .take_if(|embeddings| embeddings.columns() != bandit.dim() && bandit.embedding_model().is_none());
    let is_retired = |(action, reward): &(&Action, &mut Option<f64>)| {
        reward.is_some() && decision.embeddings.is_none() && bandit.embedding(action).is_none()
    };
    let retired = decision.actions.iter().zip(&mut decision.rewards).filter(is_retired);
    retired.filter_map(|(action, reward)| reward.take().map(|_| action.clone())).collect()
}

/// Learns every known reward in a log. On an error the bandit is as it was, unless its model is the caller's own.
pub fn learn_log(bandit: &mut Bandit, data: impl Into<Data>, options: &ReadOptions) -> Result<Visited> {
    let (data, mut options) = (data.into().repeatable()?, options.repeatable()?.for_bandit(bandit));
    let survey = survey(&data, &mut options)?;
    let order = if options.keep_order { Order::AsItIs } else { survey.order() };
    let (mut log, mut pupil) = (LogReader::open(data.clone(), &options)?, bandit.snapshot());
    pupil.set_schema(log.schema().clone());
    pupil.expect_weights(survey.heaviest.clone());

    let no_room = |error| Error::io(std::env::temp_dir(), error);
    let mut spool = (order != Order::AsItIs).then(Spool::new).transpose().map_err(no_room)?;
    let (mut counter, mut first_retired) = (Counter::default(), None);
    let (mut repeats, mut as_written, mut poll) = (Repeats::bounded(), Learned::default(), options.poller());
    while let Some(mut decision) = log.next().transpose()? {
        warn_of_new_names(&mut log, bandit, &decision);
        repeats.is_repeat(&decision, log.time);
        as_written.add_in_order(&decision);
        let retired = drop_retired(&mut decision, bandit);
        counter.visited.retired_rewards += retired.len() as u64;
        if let Some(action) = retired.into_iter().next() {
            first_retired.get_or_insert((action, log.place));
            if !is_rewarded(&decision) {
                continue;
            }
        }
        if let Some(spool) = &mut spool {
            let time = log.time.filter(|_| order == Order::ByTime).unwrap_or(0.0);
            spool.push(&decision, log.place, time).map_err(no_room)?;
        } else if !accepted(&mut log, pupil.learn_batch(std::slice::from_ref(&decision)))? {
            continue;
        }
        counter.add(&decision);
    }
    for event in spool.map(Spool::sorted).transpose().map_err(no_room)?.into_iter().flatten() {
        poll()?;
        let decision;
        (decision, log.place) = event.map_err(no_room)?;
        if !accepted(&mut log, pupil.learn_batch(std::slice::from_ref(&decision)))? {
            counter.remove(&decision);
        }
    }

    let mut visited = counter.finish(&mut log, bandit.action_count().is_some());
    let warnings = &mut visited.description.warnings;
    if let Some((action, place)) = first_retired {
        if visited.rewarded_events == 0 {
            let cause = format!(
                "{place}: the catalog has no action {action}, nor any other that the log rewards; do they share their ids?"
            );
            return Err(in_file(data.name(), cause));
        }
        let (left, all) = (visited.retired_rewards, visited.retired_rewards + pupil.updates() - bandit.updates());
        warnings.push(format!(
            "left out {left} of {all} rewards, whose actions are not in the catalog, such as {action} on {place}"
        ));
    }
    warnings.extend(survey.warning());
    warnings.extend(survey.warning_of_times().filter(|_| !options.keep_order));
    if repeats.count > 0 {
        warnings.push(format!(
            "{} events repeat an earlier one, with the same id and outcome, and count again",
            repeats.count
        ));
    }
    match order {
        Order::AsItIs => {}
        Order::ByTime => visited.description.notes.push("learned in the order of its times".into()),
        Order::Shuffled(column) => warnings.push(format!(
            "the log is sorted by {column} and has no times, so it was learned in a random order; see --keep-order"
        )),
    }
    if visited.rewarded_events > 0 {
        pupil.remember_order(&as_written);
        *bandit = pupil;
    }
    Ok(visited)
}

/// Estimates from a log what the target would have earned. `linear` says whether to give that estimate, and `in_value`
/// whether to estimate the payoff.
pub fn evaluate_log(
    data: impl Into<Data>,
    target: LogTarget,
    linear: bool,
    in_value: bool,
    options: &ReadOptions,
) -> Result<(Report, Visited)> {
    let (data, options) = (data.into().repeatable()?, options.repeatable()?);
    let (evaluation, mut options, has_catalog) = match target {
        LogTarget::Model(bandit) => {
            (Evaluation::of(bandit), options.for_bandit(bandit), bandit.action_count().is_some())
        }
        LogTarget::Uniform(Some(catalog)) => (Evaluation::uniform_over(catalog), options.for_catalog(catalog), true),
        LogTarget::Uniform(None) => (Evaluation::uniform(), options, false),
    };
    if LogReader::open(data.clone(), &options)?.guesses_first_slot() {
        survey(&data, &mut options)?;
    }
    let mut warnings = Vec::new();
    let mut pass = |visit: &mut dyn FnMut(&Decision) -> Result<()>| {
        let (mut log, mut counter) = (LogReader::open(data.clone(), &options)?, Counter::default());
        let mut repeats = Repeats::bounded();
        while let Some(decision) = log.next().transpose()? {
            if repeats.is_repeat(&decision, log.time) {
                continue;
            }
            if let LogTarget::Model(bandit) = target {
                warnings.extend(decision.features.iter().flat_map(|features| bandit.check_features(features)));
            }
            if accepted(&mut log, visit(&decision))? {
                counter.add(&decision);
            }
        }
        log.description().warnings.extend(repeats.warning());
        Ok(counter.finish(&mut log, has_catalog))
    };
    let (mut visited, mut read_failed) = (Visited::default(), false);
    let report = evaluation.linear(linear).in_value(in_value).run_streamed(|visit| {
        visited = pass(visit).inspect_err(|_: &Error| read_failed = true)?;
        Ok(())
    });
    visited.description.warnings.extend(warnings);
    match report {
        Err(Error::Invalid(cause)) if !read_failed => Err(in_file(data.name(), cause)),
        report => Ok((report?, visited)),
    }
}
