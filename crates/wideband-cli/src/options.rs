//! The flags that several commands share.

use crate::output::warn;
use crate::reading::warn_about;
use clap::ValueEnum;
use std::path::{Path, PathBuf};
use std::str::FromStr;
use wideband::{Catalog, Error, Loss, ModelKind, Policy, Prior, Recipe, Result, Rule, Settings};
use wideband_io::{ReadOptions, read_embeddings};

const SKYLINE: &str = "supervised";
const POLICIES: [&str; 6] = ["spanner-igw", "spanner-greedy", "squarecb", "epsilon-greedy", "greedy", SKYLINE];

#[derive(Clone, Copy, ValueEnum)]
enum RuleFlag {
    Practical,
    Exact,
}

/// A flag's value, or the word `none`.
#[derive(Clone, Copy)]
struct OrNone<T>(Option<T>);

impl<T: FromStr> FromStr for OrNone<T> {
    type Err = T::Err;

    fn from_str(text: &str) -> Result<Self, T::Err> {
        (text != "none").then(|| text.parse()).transpose().map(Self)
    }
}

/// The settings that `configure` can change.
#[derive(clap::Args)]
#[command(next_help_heading = "Bandit")]
pub struct ChangeableFlags {
    /// How to explore; `supervised`, in simulations only, is shown every label [a new model's: spanner-igw]
    #[arg(long, value_parser = POLICIES)]
    policy: Option<String>,
    /// The least share of decisions that do not show the best item [a new model's: 0]
    #[arg(long, allow_negative_numbers = true, value_name = "SHARE")]
    explore: Option<f64>,
    /// The lowest and highest possible reward [a new model's: 0,1]
    #[arg(long, value_name = "LOW,HIGH", allow_hyphen_values = true, value_parser = parse_range)]
    reward_range: Option<(f64, f64)>,
    /// How many users to remember; the longest unseen go first [a new model's: 1000000]
    #[arg(long, value_name = "N")]
    max_users: Option<usize>,
    /// How many interactions all histories may hold together [a new model's: 50000000]
    #[arg(long, value_name = "N")]
    max_interactions: Option<usize>,
    /// How many ids of candidates that are in no catalog to remember [a new model's: 1000000]
    #[arg(long, value_name = "N")]
    max_ids: Option<usize>,
    /// A constant γ for spanner-igw and squarecb; larger explores less
    #[arg(long, allow_negative_numbers = true)]
    gamma: Option<f64>,
    /// A constant ε for spanner-greedy and epsilon-greedy
    #[arg(long, allow_negative_numbers = true)]
    epsilon: Option<f64>,
    /// The sampling rule of spanner-igw [a new model's: practical]
    #[arg(long)]
    rule: Option<RuleFlag>,
    /// Make spanner-igw build its spanner anew for each decision, as the paper does (slow)
    #[arg(long)]
    rebuild_spanner: bool,
    /// Take γ or ε from the paper's theorems for this many rounds; `none` clears it
    #[arg(long, value_name = "T")]
    horizon: Option<OrNone<u64>>,
    /// The theorems' bound on the model's total excess square loss; `none` clears it [default: d ln T + 32 ln 40]
    #[arg(long, value_name = "BOUND")]
    regret_bound: Option<OrNone<f64>>,
}

#[derive(clap::Args)]
#[command(next_help_heading = "Bandit")]
pub struct BanditFlags {
    /// Settings as `tune` writes them; other flags override them
    #[arg(long, value_name = "FILE")]
    config: Option<PathBuf>,
    #[command(flatten)]
    pub changeable: ChangeableFlags,
    /// bilinear, deep, or linear (one g for all contexts) [default: bilinear]
    #[arg(long = "model", id = "model_kind", value_name = "MODEL")]
    model: Option<ModelKind>,
    /// auto, which needs no tuning, or paper [default: auto]
    #[arg(long)]
    recipe: Option<Recipe>,
    /// Override the recipe's step size
    #[arg(long, allow_negative_numbers = true, value_name = "RATE")]
    learning_rate: Option<f64>,
    /// Start from a ranking by embedding · P · context: a file with P, or `identity`
    #[arg(long, value_name = "FILE")]
    prior: Option<PathBuf>,
    /// Fixes every draw [default: 0]
    #[arg(long, value_name = "S")]
    seed: Option<u64>,
    /// Override the recipe's loss: log or square
    #[arg(long)]
    loss: Option<Loss>,
    /// Add a learned bias for each action to the paper's recipe
    #[arg(long)]
    action_bias: bool,
    /// Let items with equal embeddings learn apart
    #[arg(long)]
    separate_copies: bool,
    /// Switch off parts of the default recipe, to measure what they add
    #[arg(long, value_delimiter = ',', value_name = "PARTS")]
    without: Vec<String>,
}

fn parse_range(text: &str) -> Result<(f64, f64), &'static str> {
    let parse = |(low, high): (&str, &str)| Some((low.trim().parse().ok()?, high.trim().parse().ok()?));
    text.split_once(',').and_then(parse).ok_or("expected two numbers with a comma between them, such as -5,1000")
}

impl ChangeableFlags {
    fn is_skyline(&self) -> bool {
        self.policy.as_deref() == Some(SKYLINE)
    }

    pub fn refuse_skyline(&self) -> Result<()> {
        let cause = "the supervised policy needs every label, so it exists only in simulate";
        if self.is_skyline() { Err(Error::Invalid(cause.into())) } else { Ok(()) }
    }

    pub fn applied_to(&self, mut settings: Settings) -> Result<Settings> {
        settings.policy = self.policy(settings.policy)?;
        settings.explore = self.explore.unwrap_or(settings.explore);
        settings.reward_range = self.reward_range.unwrap_or(settings.reward_range);
        settings.max_users = self.max_users.unwrap_or(settings.max_users);
        settings.max_interactions = self.max_interactions.unwrap_or(settings.max_interactions);
        settings.max_ids = self.max_ids.unwrap_or(settings.max_ids);
        settings.horizon = self.horizon.map_or(settings.horizon, |given| given.0);
        // A regret bound needs a horizon, so it goes with it.
        let bound = settings.regret_bound.filter(|_| !matches!(self.horizon, Some(OrNone(None))));
        settings.regret_bound = self.regret_bound.map_or(bound, |given| given.0);
        Ok(settings)
    }

    /// A flag that the policy has no use for is only warned of, so that one set of flags serves all policies.
    fn policy(&self, configured: Policy) -> Result<Policy> {
        let mut policy = match self.policy.as_deref() {
            Some(SKYLINE) => "greedy".parse()?,
            Some(name) if name != configured.name() => name.parse()?,
            _ => configured,
        };
        let name = self.policy.as_deref().unwrap_or(policy.name());
        let unused = |flag: &str| warn([format!("{flag} has no effect on {name}")]);
        match (self.gamma, policy) {
            (Some(gamma), Policy::SpannerIgw(_) | Policy::SquareCb(_)) => policy = policy.with_gamma(gamma)?,
            (Some(_), _) => unused("--gamma"),
            _ => {}
        }
        match (self.epsilon, policy) {
            (Some(epsilon), Policy::SpannerGreedy(_) | Policy::EpsilonGreedy(_)) => {
                policy = policy.with_epsilon(epsilon)?
            }
            (Some(_), _) => unused("--epsilon"),
            _ => {}
        }
        if let Policy::SpannerIgw(igw) = &mut policy {
            if let Some(rule) = self.rule {
                *igw = igw.rule(if matches!(rule, RuleFlag::Exact) { Rule::Exact } else { Rule::Practical });
            }
            if self.rebuild_spanner {
                *igw = igw.rebuild(true);
            }
        } else if self.rule.is_some() || self.rebuild_spanner {
            unused(if self.rebuild_spanner { "--rebuild-spanner" } else { "--rule" });
        }
        Ok(policy)
    }
}

impl BanditFlags {
    pub fn is_skyline(&self) -> bool {
        self.changeable.is_skyline()
    }

    pub fn settings(&self) -> Result<Settings> {
        let mut settings = self.config.as_deref().map_or(Ok(Settings::default()), read_config)?;
        settings.model = self.model.unwrap_or(settings.model);
        settings.recipe = self.recipe.unwrap_or(settings.recipe);
        settings.loss = self.loss.or(settings.loss);
        settings.learning_rate = self.learning_rate.or(settings.learning_rate);
        settings.action_bias |= self.action_bias;
        settings.separate_copies |= self.separate_copies;
        settings.without.extend(self.without.iter().cloned());
        settings.seed = self.seed.unwrap_or(settings.seed);
        self.changeable.applied_to(settings)
    }

    pub fn prior(&self, given: &ReadOptions) -> Result<Option<Prior>> {
        self.prior.as_deref().map(|path| read_prior(path, given)).transpose()
    }
}

/// `--array` and `--id-column` are meant for the catalog, so they apply only if the file cannot be read without.
pub fn read_prior(path: &Path, given: &ReadOptions) -> Result<Prior> {
    if path.as_os_str() == "identity" {
        return Ok(Prior::Identity);
    }
    let plain = ReadOptions { encoding: given.encoding.clone(), decimal: given.decimal, ..ReadOptions::default() };
    let retry = |error| match path.is_file() {
        true => {
            let options =
                ReadOptions { array: given.array.clone(), id_column: given.id_column.clone(), ..plain.clone() };
            read_embeddings(path, &options).map_err(|_| error)
        }
        false => Err(error),
    };
    let read = read_embeddings(path, &plain).or_else(retry)?;
    warn(read.description.warnings.iter().map(|warning| format!("{}: {warning}", path.display())));
    Ok(read.matrix.into())
}

fn read_config(path: &Path) -> Result<Settings> {
    let text = std::fs::read(path).map_err(|error| Error::io(path, error))?;
    serde_json::from_slice(text.strip_prefix("\u{feff}".as_bytes()).unwrap_or(&text))
        .map_err(|error| Error::Invalid(format!("{}: {error}", path.display())))
}

#[derive(clap::Args)]
pub struct SlateFlags {
    /// Show slates of this many actions
    #[arg(short, default_value_t = 1)]
    pub k: usize,
    /// How many of a slate's bottom slots may explore
    #[arg(long, value_name = "R", default_value_t = 1)]
    pub explore_slots: usize,
}

pub fn read_catalog(path: &Path, options: &ReadOptions) -> Result<Catalog> {
    let (catalog, description) = wideband_io::read_catalog(path, options)?;
    warn_about(&description);
    Ok(catalog)
}
