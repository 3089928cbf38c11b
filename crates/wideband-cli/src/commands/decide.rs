use crate::options::SlateFlags;
use crate::output::warn;
use crate::reading::ReadFlags;
use crate::requests::answer_all;
use std::hash::{BuildHasher, RandomState};
use std::path::PathBuf;
use wideband::{Bandit, Loader, Request, Result, WriteLock};

const RESERVED: u64 = 1 << 36;

#[derive(clap::Args)]
pub struct Args {
    /// A model folder
    model: PathBuf,
    /// One context per row: vectors or named features; - is standard input
    contexts: PathBuf,
    #[command(flatten)]
    slate: SlateFlags,
    #[command(flatten)]
    read: ReadFlags,
}

/// The model's count of decisions is saved afterwards, so that the next run has new ids and new random draws.
pub fn run(args: Args) -> Result<()> {
    let lock = WriteLock::take(&args.model);
    let bandit = Bandit::load(&args.model)?;
    if let Err(error) = &lock {
        warn([format!("{error}; numbering these decisions from a random point")]);
        bandit.skip_to(RandomState::new().hash_one(()) >> 2);
    }
    let before = bandit.decisions();
    if let Ok(lock) = &lock {
        // If this run is killed, the next one starts beyond anything that it can have used.
        let reserved = Loader::new().verify(false).load(&args.model)?;
        reserved.skip_to(before + RESERVED);
        lock.save(&reserved)?;
    }
    let outcome = decide(&bandit, &args);
    if let Ok(lock) = &lock {
        lock.save(&bandit)?;
    }
    outcome
}

fn decide(bandit: &Bandit, args: &Args) -> Result<()> {
    let SlateFlags { k, explore_slots } = args.slate;
    answer_all(bandit, &args.contexts, args.read.options(), |batch| {
        let requests: Vec<Request> = batch.iter().map(|context| context.shaped(k, explore_slots)).collect();
        let mut decisions = bandit.decide_batch(&requests)?;
        batch.into_iter().zip(&mut decisions).for_each(|(context, decision)| context.complete(decision));
        Ok(decisions)
    })
}
