use crate::output::{print, warn};
use crate::reading::{LogFlags, warn_about};
use serde_json::json;
use std::path::PathBuf;
use wideband::{Bandit, Result, WriteLock};
use wideband_io::read_interactions;

#[derive(clap::Args)]
pub struct Args {
    /// A model folder
    model: PathBuf,
    /// A table with a column of users, one of items, and perhaps times and ratings; - is standard input
    table: PathBuf,
    /// The least click or rating that counts [default: any above 0]
    #[arg(long, allow_negative_numbers = true, value_name = "R")]
    min_reward: Option<f64>,
    #[command(flatten)]
    read: LogFlags,
}

pub fn run(args: Args, json: bool) -> Result<()> {
    let lock = WriteLock::take(&args.model)?;
    let mut bandit = Bandit::load(&args.model)?;
    let table = read_interactions(&args.table, &args.read.options(), args.min_reward)?;
    warn_about(&table.description);
    let rows = wideband_io::keyed_rows(&table, &bandit);
    let outcome = bandit.add_keyed_interactions(rows)?;
    lock.save(&bandit)?;
    let (added, unknown) = (outcome.added, outcome.unknown);
    warn((unknown > 0).then(|| format!("{unknown} rows were passed over, as their items are not in the catalog")));
    print(json, &json!(outcome), || format!("Added {added} interactions."))
}
