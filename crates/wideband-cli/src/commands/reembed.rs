use super::inspect::print_model;
use crate::options::{read_catalog, read_prior};
use crate::output::{Bar, warn};
use crate::reading::ReadFlags;
use std::path::PathBuf;
use wideband::{Bandit, Result, WriteLock};

#[derive(clap::Args)]
pub struct Args {
    /// A model folder
    model: PathBuf,
    /// The catalog with its new embeddings, of any length. Items are matched by id
    #[arg(long, value_name = "FILE")]
    actions: PathBuf,
    /// The prior for the new embeddings: a file with P, or `identity` [default: identity if it was that]
    #[arg(long, value_name = "FILE")]
    prior: Option<PathBuf>,
    /// The length of a context from now on [default: the prior's, or as it was]
    #[arg(long, value_name = "M")]
    context_dim: Option<usize>,
    /// Write the result to this new folder and leave the model as it is, as for `swap` into a running server
    #[arg(long, value_name = "FOLDER")]
    out: Option<PathBuf>,
    #[command(flatten)]
    read: ReadFlags,
}

pub fn run(args: Args, json: bool) -> Result<()> {
    let lock = args.out.is_none().then(|| WriteLock::take(&args.model)).transpose()?;
    let (mut bandit, options, bar) = (Bandit::load(&args.model)?, args.read.options(), Bar::default());
    let prior = args.prior.as_deref().map(|path| read_prior(path, &options)).transpose()?;
    let old_ids = bandit.ids().unwrap_or_default();
    bandit.reembed(&read_catalog(&args.actions, &options)?.progress(bar.progress()), prior, args.context_dim)?;
    drop(bar);
    lock.map_or_else(|| bandit.save(args.out.unwrap_or_default()), |lock| lock.save(&bandit))?;
    let dropped = old_ids.iter().filter(|id| bandit.embedding(id).is_none()).count();
    warn((dropped > 0).then(|| format!("{dropped} items are not in the new catalog, and were removed")));
    print_model(&bandit, json)
}
