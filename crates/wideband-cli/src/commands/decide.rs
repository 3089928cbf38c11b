use crate::failure::in_file;
use crate::lock::WriteLock;
use crate::options::SlateFlags;
use crate::output::{STDOUT, warn, write_line};
use std::hash::{BuildHasher, RandomState};
use std::io::{BufWriter, Write};
use std::path::PathBuf;
use wideband::{Bandit, Error, Request, Result};
use wideband_io::{ReadOptions, read_embeddings};

const BATCH: usize = 64;

#[derive(clap::Args)]
pub struct Args {
    /// A model folder
    model: PathBuf,
    /// One context per row
    contexts: PathBuf,
    #[command(flatten)]
    slate: SlateFlags,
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
    let outcome = decide(&bandit, &args);
    if lock.is_ok() && bandit.decisions() > before {
        bandit.save(&args.model)?;
    }
    outcome
}

fn decide(bandit: &Bandit, args: &Args) -> Result<()> {
    let contexts = read_embeddings(&args.contexts, &ReadOptions::default())?.matrix;
    let mut requests =
        contexts.iter().map(|context| Request::new(context).k(args.slate.k).explore_slots(args.slate.explore_slots));
    let mut out = BufWriter::new(std::io::stdout().lock());
    while requests.len() > 0 {
        let batch: Vec<Request> = requests.by_ref().take(BATCH).collect();
        let decisions = bandit.decide_batch(&batch).map_err(in_file(&args.contexts))?;
        decisions.iter().try_for_each(|decision| write_line(&mut out, STDOUT, decision))?;
    }
    out.flush().map_err(|error| Error::io(STDOUT, error))
}
