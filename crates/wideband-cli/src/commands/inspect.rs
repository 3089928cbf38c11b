use crate::output::{facts, print};
use serde_json::json;
use std::path::PathBuf;
use wideband::{Bandit, Result};
use wideband_io::{ReadOptions, read_embeddings};

#[derive(clap::Args)]
pub struct Args {
    /// A model folder or a catalog
    path: PathBuf,
}

pub fn run(args: Args, json: bool) -> Result<()> {
    if args.path.is_dir() {
        return print_model(&Bandit::load(&args.path)?, json);
    }
    let matrix = read_embeddings(&args.path, &ReadOptions::default())?.matrix;
    let result = json!({"kind": "catalog", "actions": matrix.rows(), "dim": matrix.columns()});
    print(json, &result, || facts(&[("actions", matrix.rows().to_string()), ("dim", matrix.columns().to_string())]))
}

pub fn print_model(bandit: &Bandit, json: bool) -> Result<()> {
    let settings = bandit.settings();
    let result = json!({
        "kind": "model",
        "actions": bandit.action_count(),
        "dim": bandit.dim(),
        "rank": bandit.rank(),
        "context_dim": bandit.context_dim(),
        "decisions": bandit.decisions(),
        "updates": bandit.updates(),
        "settings": settings,
    });
    print(json, &result, || {
        facts(&[
            ("actions", bandit.action_count().map_or_else(|| "no catalog".to_owned(), |count| count.to_string())),
            ("embedding length", bandit.dim().to_string()),
            ("context length", bandit.context_dim().to_string()),
            ("policy", settings.policy.name().to_owned()),
            ("model", format!("{}, recipe {}", settings.model.name(), settings.recipe.name())),
            ("reward range", format!("{} to {}", settings.reward_range.0, settings.reward_range.1)),
            ("decisions made", bandit.decisions().to_string()),
            ("rewards learned", bandit.updates().to_string()),
        ])
    })
}
