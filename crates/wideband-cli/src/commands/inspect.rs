use crate::output::{facts, figure, print, warn};
use crate::reading::{LogFlags, warn_about};
use serde_json::{Value, json};
use std::path::PathBuf;
use wideband::{Bandit, Matrix, Result};
use wideband_io::{Description, Embeddings, Inspection, Interactions, LogSummary, TaskFiles, inspect, read_task};
use wideband_serve::Location;

#[derive(clap::Args)]
pub struct Args {
    /// A model folder, a catalog, a log, a table of interactions or a task; - is standard input
    path: PathBuf,
    #[command(flatten)]
    read: LogFlags,
}

type Facts = Vec<(&'static str, String)>;

pub fn run(args: Args, json: bool) -> Result<()> {
    let (path, options) = (&args.path, args.read.options());
    let is_of_a_model = |name: &std::ffi::OsStr| name == "manifest.json" || name.as_encoded_bytes().ends_with(b".wb");
    let names: Vec<_> = path.read_dir().into_iter().flatten().flatten().map(|entry| entry.file_name()).collect();
    let found = match path.is_dir() {
        true if path.join("labels.txt").exists() => Inspection::Task(read_task(path, &options)?),
        true if names.is_empty() || names.iter().any(|name| is_of_a_model(name)) => {
            let stale =
                "the model is being served, and this is its last save; /metrics and /v1/settings show the present";
            warn(Location::Folder(path.clone()).is_served().then(|| stale.to_owned()));
            return print_model(&Bandit::load(path)?, json);
        }
        _ => inspect(path, &options)?,
    };
    let ((mut result, mut lines), description) = match found {
        Inspection::Embeddings(embeddings) => (catalog(&embeddings), embeddings.description),
        Inspection::Log(summary, description) => (log(&summary), description),
        Inspection::Interactions(table) => (interactions(&table), table.description),
        Inspection::Task(files) => {
            let format = if path.is_dir() { "folder" } else { "extreme classification" }.into();
            (task(&files), Description { format, warnings: files.warnings, ..Description::default() })
        }
    };
    // The roles are among the notes below.
    warn_about(&Description { columns: Vec::new(), ..description.clone() });
    lines.insert(0, ("kind", format!("{}, {}", result["kind"].as_str().unwrap_or_default(), description.format)));
    lines.extend(
        description.notes.iter().enumerate().map(|(at, note)| (if at == 0 { "read as" } else { "" }, note.clone())),
    );
    if let (Value::Object(result), Value::Object(more)) = (&mut result, json!(description)) {
        result.extend(more);
    }
    print(json, &result, || facts(&lines))
}

fn catalog(Embeddings { matrix, ids, has_only_ids, .. }: &Embeddings) -> (Value, Facts) {
    let dim = if *has_only_ids { 0 } else { matrix.columns() };
    let first_ids = ids.as_ref().map(|ids| &ids[..ids.len().min(5)]);
    let result = json!({"kind": "catalog", "actions": matrix.rows(), "dim": dim, "first_ids": first_ids});
    let listed = |items: Vec<String>, all: usize| items.join(", ") + if all > items.len() { ", ..." } else { "" };
    let ids = first_ids.map(|ids| listed(ids.iter().map(ToString::to_string).collect(), matrix.rows()));
    let lines = vec![
        ("actions", matrix.rows().to_string()),
        ("dim", dim.to_string()),
        ("ids", ids.unwrap_or_else(|| "row numbers".into())),
        ("first row", listed(matrix.row(0).iter().take(dim.min(5)).map(ToString::to_string).collect(), dim)),
    ];
    (result, lines)
}

fn log(summary: &LogSummary) -> (Value, Facts) {
    let mut result = json!(summary);
    result["kind"] = "log".into();
    let mut lines = vec![
        ("events", summary.events.to_string()),
        ("with rewards", summary.rewarded_events.to_string()),
        ("with probabilities", summary.events_with_probability.to_string()),
        ("with their support", summary.events_with_support.to_string()),
        ("with a user", summary.events_with_user.to_string()),
        ("reward sum", summary.reward_sum.to_string()),
    ];
    lines.extend(summary.reward_range.map(|(low, high)| ("reward range", format!("{low} to {high}"))));
    lines.extend(summary.min_probability.map(|least| ("least probability", figure(least))));
    lines.extend(summary.context_dim.map(|dim| ("context length", dim.to_string())));
    (result, lines)
}

fn interactions(Interactions { users, items, pairs, .. }: &Interactions) -> (Value, Facts) {
    let counts = [("interactions", pairs.len()), ("users", users.len()), ("items", items.len())];
    let mut result: Value = counts.into_iter().collect();
    result["kind"] = "interactions".into();
    (result, counts.map(|(name, count)| (name, count.to_string())).into())
}

fn task(TaskFiles { actions, contexts, .. }: &TaskFiles) -> (Value, Facts) {
    let (rounds, context_dim) = (contexts.rows(), contexts.columns());
    let (count, dim) = (actions.as_ref().map(Matrix::rows), actions.as_ref().map(Matrix::columns));
    let result = json!({"kind": "task", "rounds": rounds, "context_dim": context_dim, "actions": count, "dim": dim});
    let mut lines = vec![("rounds", rounds.to_string()), ("context length", context_dim.to_string())];
    lines.extend(
        count.zip(dim).into_iter().flat_map(|(count, dim)| [("actions", count.to_string()), ("dim", dim.to_string())]),
    );
    (result, lines)
}

fn listed(names: &[impl AsRef<str>]) -> String {
    const SHOWN: usize = 12;
    let shown: Vec<String> = names.iter().take(SHOWN).map(|name| name.as_ref().escape_debug().to_string()).collect();
    shown.join(", ") + if names.len() > SHOWN { ", ..." } else { "" }
}

pub fn print_model(bandit: &Bandit, json: bool) -> Result<()> {
    let (settings, (features, ignored)) = (bandit.settings(), bandit.schema().names());
    let (dim, attributes) = (if bandit.has_embeddings() { bandit.dim() } else { 0 }, bandit.attribute_names());
    let result = json!({
        "kind": "model",
        "actions": bandit.action_count(),
        "dim": dim,
        "rank": bandit.spanner_rank(),
        "context_dim": bandit.context_dim(),
        "decisions": bandit.decisions(),
        "updates": bandit.updates(),
        "users": bandit.users(),
        "interactions": bandit.interactions(),
        "attributes": attributes,
        "features": features,
        "ignored_features": ignored,
        "settings": settings,
    });
    print(json, &result, || {
        let mut lines = vec![
            ("actions", bandit.action_count().map_or_else(|| "no catalog".to_owned(), |count| count.to_string())),
            ("embedding length", dim.to_string()),
            ("rank", bandit.spanner_rank().map_or_else(|| "no spanner".to_owned(), |rank| rank.to_string())),
            ("context length", bandit.context_dim().to_string()),
            ("policy", settings.policy.name().to_owned()),
            ("explore", settings.explore.to_string()),
            ("model", format!("{}, recipe {}", settings.model.name(), settings.recipe.name())),
            ("reward range", format!("{} to {}", settings.reward_range.0, settings.reward_range.1)),
            ("decisions made", bandit.decisions().to_string()),
            ("rewards learned", bandit.updates().to_string()),
            ("users known", bandit.users().to_string()),
            ("interactions", bandit.interactions().to_string()),
        ];
        let lists =
            [("attributes", listed(&attributes)), ("features", listed(&features)), ("not features", listed(&ignored))];
        lines.extend(lists.into_iter().filter(|(_, names)| !names.is_empty()));
        facts(&lines)
    })
}
