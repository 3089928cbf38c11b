//! Learning and evaluating straight from a log's file.

use crate::error::in_file;
use crate::input::Input;
use crate::{Description, LogReader, ReadOptions};
use std::{fs::File, io, path::Path};
use tempfile::NamedTempFile;
use wideband::evaluate::{Evaluation, Report};
use wideband::{Bandit, Catalog, Decision, Error, Result};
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

/// Gives each event to `visit`. An event that it finds invalid is a bad row.
fn pass(
    mut log: LogReader,
    bandit_has_catalog: bool,
    mut visit: impl FnMut(&Decision) -> Result<()>,
) -> Result<Visited> {
    let (mut visited, mut hasher) = (Visited::default(), Xxh3::new());
    while let Some(decision) = log.next().transpose()? {
        match visit(&decision) {
            Err(Error::Invalid(cause)) => log.reject(cause)?,
            Err(error) => return Err(error),
            Ok(()) => {
                let rewarded = decision.rewards.iter().any(Option::is_some);
                if rewarded && visited.rewarded_events < FINGERPRINT_EVENTS {
                    decision.context.iter().for_each(|value| hasher.update(&value.to_le_bytes()));
                    decision.actions.iter().for_each(|action| hasher.update(action.to_string().as_bytes()));
                    decision.rewards.iter().flatten().for_each(|reward| hasher.update(&reward.to_le_bytes()));
                }
                visited.events += 1;
                visited.rewarded_events += u64::from(rewarded);
            }
        }
    }
    let description = log.description();
    if bandit_has_catalog && ["vw", "dsjson"].contains(&description.format.as_str()) {
        description.warn("each event brings its own actions, so the catalog plays no part; use init without --actions");
    }
    Ok(Visited { fingerprint: hasher.digest(), description: std::mem::take(description), ..visited })
}

/// Learns every known reward in a log. On an error the bandit is as it was, unless its model is the caller's own.
pub fn learn_log(bandit: &mut Bandit, path: impl AsRef<Path>, options: &ReadOptions) -> Result<Visited> {
    let log = LogReader::open(path, &options.clone().for_bandit(bandit))?;
    let mut pupil = bandit.snapshot();
    let visited =
        pass(log, bandit.action_count().is_some(), |decision| pupil.learn_batch(std::slice::from_ref(decision)))?;
    *bandit = pupil;
    Ok(visited)
}

/// Estimates from a log what the target would have earned.
pub fn evaluate_log(path: impl AsRef<Path>, target: LogTarget, options: &ReadOptions) -> Result<(Report, Visited)> {
    let (path, options) = (path.as_ref(), options.clone());
    let (evaluation, options, has_catalog) = match target {
        LogTarget::Model(bandit) => {
            (Evaluation::of(bandit), options.for_bandit(bandit), bandit.action_count().is_some())
        }
        LogTarget::Uniform(Some(catalog)) => (Evaluation::uniform_over(catalog), options.for_catalog(catalog), true),
        LogTarget::Uniform(None) => (Evaluation::uniform(), options, false),
    };
    let copy = copy_of_pipe(path)?;
    let name = Input::name(path);
    let (mut visited, mut read_failed) = (Visited::default(), false);
    let report = evaluation.run_streamed(|visit| {
        let input = Input::open_as(copy.as_ref().map_or(path, NamedTempFile::path), name, &options);
        let log = input.and_then(|input| LogReader::from_input(input, &options));
        visited = log.and_then(|log| pass(log, has_catalog, visit)).inspect_err(|_| read_failed = true)?;
        Ok(())
    });
    match report {
        Err(Error::Invalid(cause)) if !read_failed => Err(in_file(name, cause)),
        report => Ok((report?, visited)),
    }
}

/// A log is read twice, which a pipe does not allow.
fn copy_of_pipe(path: &Path) -> Result<Option<NamedTempFile>> {
    if path != "-" && path.metadata().map_or(true, |metadata| metadata.is_file() || metadata.is_dir()) {
        return Ok(None);
    }
    let copy = || {
        let mut copy = NamedTempFile::new()?;
        if path == "-" { io::copy(&mut io::stdin(), &mut copy) } else { io::copy(&mut File::open(path)?, &mut copy) }?;
        Ok(Some(copy))
    };
    copy().map_err(|error| Error::io(Input::name(path), error))
}
