use super::inspect::print_model;
use crate::options::{BanditFlags, read_catalog};
use crate::output::Bar;
use crate::reading::ReadFlags;
use std::path::PathBuf;
use wideband::{Actions, Bandit, Error, Result};
use wideband_io::limits;

#[derive(clap::Args)]
pub struct Args {
    /// The folder to create
    model: PathBuf,
    /// The catalog's embeddings. Without them, each event brings its own actions
    #[arg(long, value_name = "FILE")]
    actions: Option<PathBuf>,
    /// The length of a context, or the number of positions that named features are hashed to
    #[arg(long, value_name = "M")]
    context_dim: usize,
    /// Without --actions: the length of the embeddings that events bring
    #[arg(long, value_name = "D", default_value_t = 256, conflicts_with = "actions")]
    action_dim: usize,
    /// Search only this share of the catalog for each decision, such as 0.05
    #[arg(long, value_name = "SHARE", requires = "actions")]
    approximate: Option<f64>,
    #[command(flatten)]
    bandit: BanditFlags,
    #[command(flatten)]
    read: ReadFlags,
}

pub fn run(args: Args, json: bool) -> Result<()> {
    if args.bandit.is_skyline() {
        return Err(Error::Invalid("the supervised policy needs every label, so it exists only in simulate".into()));
    }
    if args.model.join("manifest.json").exists() || args.model.is_file() {
        return Err(Error::Invalid(format!(
            "{} exists already; remove it or choose another name",
            args.model.display()
        )));
    }
    if args.context_dim > limits::DIMENSION {
        return Err(Error::Invalid(format!("--context-dim passes the limit of {} numbers", limits::DIMENSION)));
    }
    let (settings, prior, bar) = (args.bandit.settings()?, args.bandit.prior(&args.read.options())?, Bar::default());
    let actions = match &args.actions {
        None => Actions::per_request(args.action_dim),
        Some(path) => {
            let catalog = read_catalog(path, &args.read.options())?.progress(bar.progress());
            if let Some(share) = args.approximate { catalog.approximate(share)? } else { catalog }.into()
        }
    };
    let builder = Bandit::builder(actions, args.context_dim).settings(settings);
    let bandit = if let Some(prior) = prior { builder.prior(prior) } else { builder }.build()?;
    bandit.save(&args.model)?;
    drop(bar);
    print_model(&bandit, json)
}
