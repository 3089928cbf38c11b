use crate::failure::in_file;
use crate::options::SlateFlags;
use crate::output::{STDOUT, warn, write_line};
use crate::reading::{ReadFlags, warn_about};
use std::hash::{BuildHasher, RandomState};
use std::io::{BufWriter, Write};
use std::path::PathBuf;
use wideband::{Bandit, Error, Loader, Request, Result, WriteLock};
use wideband_io::{Context, ContextReader};

const BATCH: usize = 64;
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
    let options = args.read.options().for_bandit(bandit);
    let (mut reader, is_file) = (ContextReader::open(&args.contexts, &options)?, args.contexts.is_file());
    if is_file && !reader.is_checked() && !options.skip_bad_rows {
        // A bad row is found before any decision is made.
        ContextReader::open(&args.contexts, &options)?.try_for_each(|context| context.map(drop))?;
    }
    let mut out = BufWriter::new(std::io::stdout().lock());
    let mut answer = |batch: &mut Vec<Context>| {
        let requests: Vec<Request> = batch
            .iter()
            .map(|context| context.request().k(args.slate.k).explore_slots(args.slate.explore_slots))
            .collect();
        let decisions = bandit.decide_batch(&requests);
        let batch = std::mem::take(batch);
        for (mut decision, context) in decisions?.into_iter().zip(batch) {
            decision.id = context.id.unwrap_or(decision.id);
            write_line(&mut out, STDOUT, &decision)?;
        }
        out.flush().map_err(|error| Error::io(STDOUT, error))
    };
    let mut batch = Vec::with_capacity(BATCH);
    while let Some(context) = reader.next().transpose()? {
        // A request that may be refused goes alone, so that the error can name its line.
        let is_plain = context.allow.is_none() && context.exclude.is_none() && context.candidates.is_none();
        if !is_plain || batch.len() == BATCH {
            answer(&mut batch).map_err(in_file(&args.contexts))?;
        }
        batch.push(context);
        // A program at the other end of a pipe may wait for each answer.
        if !is_plain || !(is_file || reader.is_checked()) {
            match answer(&mut batch) {
                Err(Error::Invalid(cause)) => reader.reject(cause)?,
                outcome => outcome?,
            }
        }
    }
    answer(&mut batch).map_err(in_file(&args.contexts))?;
    warn_about(reader.description());
    Ok(())
}
