use super::serve::StoreFlags;
use crate::output::{print, warn};
use crate::reading::{LogFlags, warn_about};
use serde_json::json;
use std::path::PathBuf;
use wideband::{Bandit, Result, WriteLock};
use wideband_io::{keyed_rows, read_interactions};
use wideband_serve::Location;

#[derive(clap::Args)]
#[command(allow_missing_positional = true)]
pub struct Args {
    #[command(flatten)]
    store: StoreFlags,
    /// A table with a column of users, one of items, and perhaps times and ratings; - is standard input
    table: PathBuf,
    /// The least click or rating that counts [default: any above 0]
    #[arg(long, allow_negative_numbers = true, value_name = "R")]
    min_reward: Option<f64>,
    #[command(flatten)]
    read: LogFlags,
}

pub fn run(args: Args, json: bool) -> Result<()> {
    let location = args.store.location();
    let own = match &location {
        Location::Folder(folder) if !location.is_served() => Some((WriteLock::take(folder)?, Bandit::load(folder)?)),
        _ => None,
    };
    let table = read_interactions(&args.table, &args.read.options(), args.min_reward)?;
    warn_about(&table.description);
    let (added, unknown) = if let Some((lock, mut bandit)) = own {
        let rows = keyed_rows(&table, &bandit);
        let outcome = bandit.add_keyed_interactions(rows)?;
        lock.save(&bandit)?;
        (outcome.added, outcome.unknown)
    } else {
        let outcome = wideband_serve::add_interactions(&location, |bandit| keyed_rows(&table, bandit))?;
        warn((!outcome.in_service).then_some("the rows are stored, and will be in service once a server takes them"));
        (outcome.added, outcome.unknown)
    };
    warn((unknown > 0).then(|| format!("{unknown} rows were passed over, as their items are not in the catalog")));
    print(json, &json!({"added": added, "unknown": unknown}), || format!("Added {added} interactions."))
}
