use super::inspect::print_model;
use crate::options::{BanditFlags, read_catalog};
use crate::output::{Bar, warn};
use crate::reading::ReadFlags;
use std::path::PathBuf;
use wideband::{Action, Actions, Bandit, Catalog, Error, Prior, Result};
use wideband_io::{DEFAULT_HASHED_DIM, ReadOptions, limits};
use wideband_serve::{PgVector, VectorTable};

/// An index pays from about so many items and numbers.
const LARGE: (usize, usize) = (50_000, 1 << 24);

#[derive(clap::Args)]
pub struct Args {
    /// The folder to create
    model: PathBuf,
    /// The catalog: embeddings, a table of ids, or a postgres:// URL. Without it or --ids, each event brings its own actions
    #[arg(long, value_name = "FILE")]
    actions: Option<PathBuf>,
    /// With a postgres:// URL: the table of a catalog that stays in pgvector
    #[arg(long, value_name = "NAME", requires = "actions", conflicts_with_all = ["approximate", "recall"])]
    table: Option<String>,
    /// A catalog of items without embeddings, such as red,green,blue
    #[arg(long, value_delimiter = ',', conflicts_with_all = ["actions", "action_dim"])]
    ids: Vec<String>,
    /// The length of a context, or the number of positions that named features are hashed to [default: the prior's, or 64]
    #[arg(long, value_name = "M")]
    context_dim: Option<usize>,
    /// Without --actions: the length of the embeddings that events bring
    #[arg(long, value_name = "D", default_value_t = 256, conflicts_with = "actions")]
    action_dim: usize,
    /// Each request brings candidates with ids, and perhaps another ranker's scores; there is no catalog
    #[arg(long, conflicts_with_all = ["actions", "ids", "action_dim"])]
    candidates: bool,
    /// Search only this share of the catalog for each decision, such as 0.05
    #[arg(long, value_name = "SHARE", requires = "actions")]
    approximate: Option<f64>,
    /// Search only as much of the catalog as it takes to find this share of the best ten, such as 0.95
    #[arg(long, value_name = "SHARE", requires = "actions", conflicts_with = "approximate")]
    recall: Option<f64>,
    #[command(flatten)]
    bandit: BanditFlags,
    #[command(flatten)]
    read: ReadFlags,
}

pub fn run(args: Args, json: bool) -> Result<()> {
    args.bandit.changeable.refuse_skyline()?;
    if args.model.join("manifest.json").exists() || args.model.is_file() {
        return Err(Error::Invalid(format!(
            "{} exists already; remove it or choose another name",
            args.model.display()
        )));
    }
    if args.context_dim > Some(limits::DIMENSION) {
        return Err(Error::Invalid(format!("--context-dim passes the limit of {} numbers", limits::DIMENSION)));
    }
    let (settings, prior, bar) = (args.bandit.settings()?, args.bandit.prior(&args.read.options())?, Bar::default());
    let mut dim = args.action_dim;
    let actions = match &args.actions {
        None if !args.ids.is_empty() => Catalog::from_ids(ids(&args.ids))?.into(),
        None if args.candidates => Actions::candidates_with_ids(),
        None => Actions::per_request(args.action_dim),
        Some(path) if args.table.is_some() || path.starts_with("postgres:") || path.starts_with("postgresql:") => {
            let retriever = pgvector(&path.to_string_lossy(), args.table.clone(), args.read.options())?;
            dim = retriever.dim()?;
            Actions::retriever(retriever)
        }
        Some(path) => {
            let catalog = read_catalog(path, &args.read.options())?.progress(bar.progress());
            dim = catalog.dim();
            match (args.approximate, args.recall) {
                (Some(share), _) => catalog.approximate(share)?.into(),
                (_, Some(recall)) => catalog.approximate_with_recall(recall)?.into(),
                _ => {
                    let is_large = catalog.len() >= LARGE.0 && catalog.len() * dim >= LARGE.1;
                    warn(is_large.then(|| "each decision will read the whole catalog; at this size, --recall 0.95 can make it many times faster".to_owned()));
                    catalog.into()
                }
            }
        }
    };
    let context_dim = args.context_dim.unwrap_or(match &prior {
        Some(Prior::Matrix(matrix)) => matrix.columns(),
        Some(_) => dim,
        None => DEFAULT_HASHED_DIM,
    });
    let builder = Bandit::builder(actions, context_dim).settings(settings);
    let bandit = if let Some(prior) = prior { builder.prior(prior) } else { builder }.build()?;
    bandit.save(&args.model)?;
    drop(bar);
    let copies = bandit.copies();
    warn((copies > 0).then(|| {
        format!("{copies} items have the embedding of an earlier one and learn as one with it; to let them learn apart, pass --separate-copies")
    }));
    print_model(&bandit, json)
}

fn pgvector(url: &str, table: Option<String>, read: ReadOptions) -> Result<PgVector> {
    let table = table.ok_or_else(|| Error::Invalid("a catalog in PostgreSQL needs --table".into()))?;
    let embedding = match &read.embedding_columns[..] {
        [] => "embedding".to_owned(),
        [column] => column.clone(),
        _ => return Err(Error::Invalid("in PostgreSQL, --embedding-columns names one column of vectors".into())),
    };
    let id = read.id_column.unwrap_or_else(|| "id".into());
    PgVector::new(VectorTable { url: url.into(), table, id, embedding, attributes: read.attribute_columns })
}

/// Integers if all of them are, as in a table.
fn ids(given: &[String]) -> Vec<Action> {
    let ids = given.iter().map(|id| id.trim());
    let whole = |id: &str| id.parse().ok().filter(|whole: &i64| whole.to_string() == id).map(Action::Int);
    ids.clone().map(whole).collect::<Option<_>>().unwrap_or_else(|| ids.map(Action::from).collect())
}
