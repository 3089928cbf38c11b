use crate::lock::WriteLock;
use crate::output::print;
use serde_json::json;
use std::fs::File;
use std::io::{BufRead, BufReader};
use std::path::PathBuf;
use wideband::{Bandit, Decision, Error, Result};

#[derive(clap::Args)]
pub struct Args {
    /// A model folder
    model: PathBuf,
    /// Decision records
    log: PathBuf,
}

/// The model is saved only once the whole log has been learned.
pub fn run(args: Args, json: bool) -> Result<()> {
    let _lock = WriteLock::take(&args.model)?;
    let mut bandit = Bandit::load(&args.model)?;
    let (before, at_log) = (bandit.updates(), |error| Error::io(&args.log, error));
    for (line, number) in BufReader::new(File::open(&args.log).map_err(at_log)?).lines().zip(1..) {
        let at_line = |cause: String| Error::Invalid(format!("{}, line {number}: {cause}", args.log.display()));
        let decision: Decision =
            serde_json::from_str(&line.map_err(at_log)?).map_err(|error| at_line(error.to_string()))?;
        bandit.learn_batch(&[decision]).map_err(|error| at_line(error.to_string()))?;
    }
    bandit.save(&args.model)?;
    let learned = bandit.updates() - before;
    print(json, &json!({"learned": learned}), || format!("Learned {learned} rewards."))
}
