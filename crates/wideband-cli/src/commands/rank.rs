use crate::reading::ReadFlags;
use crate::requests::answer_all;
use serde::Serialize;
use std::path::PathBuf;
use wideband::{Bandit, Ranking, Request, Result, User};

#[derive(clap::Args)]
pub struct Args {
    /// A model folder
    model: PathBuf,
    /// One context per row: vectors or named features; - is standard input
    contexts: PathBuf,
    /// How many actions to list
    #[arg(short, default_value_t = 10)]
    k: usize,
    #[command(flatten)]
    read: ReadFlags,
}

#[derive(Serialize)]
struct Line {
    #[serde(skip_serializing_if = "Option::is_none")]
    id: Option<String>,
    #[serde(skip_serializing_if = "Option::is_none")]
    user: Option<User>,
    #[serde(flatten)]
    ranking: Ranking,
}

pub fn run(args: Args) -> Result<()> {
    let bandit = Bandit::load(&args.model)?;
    answer_all(&bandit, &args.contexts, args.read.options(), |batch| {
        let requests: Vec<Request> = batch.iter().map(|context| context.request.clone().k(args.k)).collect();
        let rankings = bandit.ranking_batch(&requests)?.into_iter().zip(batch);
        Ok(rankings.map(|(ranking, context)| Line { id: context.id, user: context.request.user, ranking }).collect())
    })
}
