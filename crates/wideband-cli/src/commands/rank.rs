use crate::reading::ReadFlags;
use crate::requests::answer_all;
use serde::Serialize;
use std::path::PathBuf;
use wideband::{Bandit, Parts, Ranking, Request, Result, User};
use wideband_io::Context;

#[derive(clap::Args)]
pub struct Args {
    /// A model folder
    model: PathBuf,
    /// One context per row: vectors or named features; - is standard input
    contexts: PathBuf,
    /// How many actions to list
    #[arg(short, default_value_t = 10)]
    k: usize,
    /// Add the named parts of each action's score, in log odds
    #[arg(long)]
    explain: bool,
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
    #[serde(skip_serializing_if = "Option::is_none")]
    parts: Option<Vec<Parts>>,
}

pub fn run(args: Args) -> Result<()> {
    let bandit = Bandit::load(&args.model)?;
    answer_all(&bandit, &args.contexts, args.read.options(), |batch| {
        let requests: Vec<Request> = batch.iter().map(|context| context.shaped(args.k, 1)).collect();
        let line = |(ranking, Context { id, request, .. }): (Ranking, Context)| {
            let parts = args.explain.then(|| bandit.explain(request.clone(), &ranking.actions)).transpose()?;
            Ok(Line { id, user: request.user, ranking, parts })
        };
        bandit.ranking_batch(&requests)?.into_iter().zip(batch).map(line).collect()
    })
}
