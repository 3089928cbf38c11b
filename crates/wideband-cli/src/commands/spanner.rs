use crate::options::read_catalog;
use crate::output::{Bar, facts, print};
use crate::reading::ReadFlags;
use serde_json::json;
use std::path::PathBuf;
use wideband::Result;

#[derive(clap::Args)]
pub struct Args {
    /// The catalog's embeddings
    actions: PathBuf,
    /// The bound on every action's coefficients, at least 1
    #[arg(long, default_value_t = 2.0, allow_negative_numbers = true)]
    c: f64,
    #[command(flatten)]
    read: ReadFlags,
}

pub fn run(args: Args, json: bool) -> Result<()> {
    let bar = Bar::default();
    let catalog = read_catalog(&args.actions, &args.read.options())?.progress(bar.progress());
    let spanner = catalog.spanner(args.c)?;
    drop(bar);
    let ids = catalog.ids().map(|ids| spanner.rows.iter().map(|&row| &ids[row]).collect::<Vec<_>>());
    let result = json!({"actions": spanner.rows, "ids": ids, "rank": spanner.rows.len(), "max_coefficient": spanner.max_coefficient});
    print(json, &result, || {
        let mut lines = vec![
            ("rank", spanner.rows.len().to_string()),
            ("largest coefficient", format!("{:.4}", spanner.max_coefficient)),
            ("rows", spanner.rows.iter().map(ToString::to_string).collect::<Vec<_>>().join(" ")),
        ];
        lines
            .extend(ids.as_ref().map(|ids| ("ids", ids.iter().map(ToString::to_string).collect::<Vec<_>>().join(" "))));
        facts(&lines)
    })
}
