use super::items::Items;
use super::keys::Keys;
use super::remote::Remote;
use super::{Bandit, OwnActions, Settings};
use crate::error::{Result, ensure};
use crate::history::Histories;
use crate::matrix::check_dim;
use crate::model::labels::ItemList;
use crate::model::{Blueprint, Learner, Loss, Model, ModelKind, Recipe, SharedModel};
use crate::policy::Exploration;
use crate::schema::Schema;
use crate::space::{ActionSpace, Actions, Source, live::LiveCatalog};
use crate::{Matrix, Policy};
use std::sync::{Arc, RwLock};

/// The ranking that a bandit starts from: by `<embedding, P context>`.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub enum Prior {
    /// Contexts and embeddings share a space.
    Identity,
    /// P, with a row for each number of an embedding and a column for each number of a context.
    Matrix(Matrix),
}

impl From<Matrix> for Prior {
    fn from(matrix: Matrix) -> Self {
        Self::Matrix(matrix)
    }
}

impl Prior {
    /// The length of its contexts, for embeddings of this length.
    pub(super) fn context_dim(&self, dim: usize) -> usize {
        if let Self::Matrix(matrix) = self { matrix.columns() } else { dim }
    }

    pub(super) fn matrix(self, dim: usize, context_dim: usize) -> Result<Matrix> {
        let matrix = match self {
            Self::Matrix(matrix) => matrix,
            Self::Identity => {
                ensure!(
                    dim == context_dim,
                    "the identity prior needs contexts as long as embeddings, but they have {context_dim} and {dim} numbers"
                );
                Matrix::trusted((0..dim * dim).map(|at| f32::from(at % (dim + 1) == 0)).collect::<Vec<_>>(), dim)
            }
        };
        let (rows, columns) = (matrix.rows(), matrix.columns());
        ensure!(
            (rows, columns) == (dim, context_dim),
            "the prior is {rows} x {columns}, but it must be {dim} x {context_dim} (embedding by context)"
        );
        Ok(matrix)
    }
}

/// Sets up a [`Bandit`]. Every setting has a default that needs no tuning.
#[must_use]
pub struct BanditBuilder {
    actions: Actions,
    context_dim: usize,
    settings: Settings,
    prior: Option<Prior>,
    custom: Option<SharedModel>,
}

impl BanditBuilder {
    pub(super) fn new(actions: Actions, context_dim: usize) -> Self {
        Self { actions, context_dim, settings: Settings::default(), prior: None, custom: None }
    }

    fn set(mut self, change: impl FnOnce(&mut Self)) -> Self {
        change(&mut self);
        self
    }

    /// Replaces all settings at once.
    pub fn settings(self, settings: Settings) -> Self {
        Self { settings, ..self }
    }

    /// How to explore. The default is SpannerIGW.
    pub fn policy(self, policy: impl Into<Policy>) -> Self {
        self.set(|builder| builder.settings.policy = policy.into())
    }

    /// Which built-in model to use. The default is the bilinear one.
    pub fn model(self, model: ModelKind) -> Self {
        self.set(|builder| builder.settings.model = model)
    }

    /// Uses your own model instead of a built-in one. Saving it is up to you.
    pub fn custom_model(self, model: impl Model + 'static) -> Self {
        Self { custom: Some(Arc::new(RwLock::new(model))), ..self }
    }

    /// How the model learns. The default is [`Recipe::Auto`].
    pub fn recipe(self, recipe: Recipe) -> Self {
        self.set(|builder| builder.settings.recipe = recipe)
    }

    /// Overrides the recipe's loss.
    pub fn loss(self, loss: Loss) -> Self {
        self.set(|builder| builder.settings.loss = Some(loss))
    }

    /// Overrides the recipe's step size.
    pub fn learning_rate(self, rate: f64) -> Self {
        self.set(|builder| builder.settings.learning_rate = Some(rate))
    }

    /// Adds a learned bias for each action to the paper's recipe. The paper's guarantee does not cover it.
    pub fn action_bias(self, learned: bool) -> Self {
        self.set(|builder| builder.settings.action_bias = learned)
    }

    /// The lowest and highest possible reward. The default is 0 to 1.
    pub fn reward_range(self, low: f64, high: f64) -> Self {
        self.set(|builder| builder.settings.reward_range = (low, high))
    }

    /// Takes γ or ε from the paper's theorems for this many rounds, unless the policy has its own.
    pub fn horizon(self, rounds: u64) -> Self {
        self.set(|builder| builder.settings.horizon = Some(rounds))
    }

    /// The theorems' bound on the model's total excess square loss, for rewards scaled to 0 to 1. The default is
    /// `d ln T + 32 ln 40`.
    pub fn regret_bound(self, bound: f64) -> Self {
        self.set(|builder| builder.settings.regret_bound = Some(bound))
    }

    /// The least share of decisions that do not show the best item, so that their log can value other models. The
    /// default is 0, which leaves it to the policy.
    pub fn explore(self, share: f64) -> Self {
        self.set(|builder| builder.settings.explore = share)
    }

    /// How many users the default recipe remembers. The longest unseen go first. The default is a million.
    pub fn max_users(self, most: usize) -> Self {
        self.set(|builder| builder.settings.max_users = most)
    }

    /// How many interactions all histories may hold together. The longest unseen users go first. The default is 50 million.
    pub fn max_interactions(self, most: usize) -> Self {
        self.set(|builder| builder.settings.max_interactions = most)
    }

    /// How many ids of candidates that are in no catalog it remembers. The longest unseen go first. The default is a million.
    pub fn max_ids(self, most: usize) -> Self {
        self.set(|builder| builder.settings.max_ids = most)
    }

    /// Lets items with equal embeddings learn apart. By default they are copies, which learn as one.
    pub fn separate_copies(self, separate: bool) -> Self {
        self.set(|builder| builder.settings.separate_copies = separate)
    }

    /// Switches off parts of the default recipe, to measure what they add. `docs/reward.md` names them.
    pub fn without(self, parts: impl IntoIterator<Item = impl Into<String>>) -> Self {
        self.set(|builder| builder.settings.without = parts.into_iter().map(Into::into).collect())
    }

    /// Fixes every draw. The default is 0.
    pub fn seed(self, seed: u64) -> Self {
        self.set(|builder| builder.settings.seed = seed)
    }

    /// Starts from an existing ranking, and learns its scale and a correction.
    pub fn prior(self, prior: impl Into<Prior>) -> Self {
        Self { prior: Some(prior.into()), ..self }
    }

    /// Checks the settings, and builds the index and spanners that the policy needs.
    pub fn build(self) -> Result<Bandit> {
        let Self { actions, context_dim, mut settings, prior, custom } = self;
        settings.check()?;
        let has_embeddings = match &actions.0 {
            Source::Catalog(catalog) => catalog.has_embeddings(),
            source => !matches!(source, Source::Ids),
        };
        if !has_embeddings {
            let has_prior = prior.is_some() && matches!(actions.0, Source::Ids);
            ensure!(!has_prior, "with a prior, candidates need embeddings whose length is given as action_dim");
            let is_default = settings.recipe == Recipe::Auto && settings.model != ModelKind::Linear;
            ensure!(
                custom.is_none() && prior.is_none() && (is_default || settings.action_bias),
                "items without embeddings need the default recipe and a built-in model other than linear, with no prior"
            );
            settings.separate_copies = true;
        }
        let remote = if let Source::Retriever(own) = &actions.0 { Some(Remote::new(own.clone())?) } else { None };
        let dim = match &actions.0 {
            Source::Retriever(_) => remote.as_ref().map_or(1, |(_, sample)| sample.dim()),
            Source::Catalog(catalog) => catalog.dim(),
            Source::Builtin(space) => space.dim(),
            Source::Custom(space) => space.dim(),
            Source::PerRequest(dim) => *dim,
            Source::Ids => 1,
        };
        check_dim(dim)?;
        let has_network = custom.is_none() && settings.model != ModelKind::Linear;
        if has_network {
            settings.check_size(dim, context_dim)?;
        }
        ensure!(has_network || settings.learning_rate.is_none(), "a learning rate needs the bilinear or deep model");
        ensure!(
            !settings.action_bias || (has_network && matches!(actions.0, Source::Catalog(_))),
            "a per-action bias needs a catalog and the bilinear or deep model"
        );
        let prior = prior.map(|prior| prior.matrix(dim, context_dim)).transpose()?;

        let intercept = custom.is_none();
        let mut own_actions = match actions.0 {
            Source::Catalog(catalog) => {
                OwnActions::Catalog(LiveCatalog::new(&catalog, settings.policy.need(), intercept))
            }
            Source::Builtin(space) => {
                OwnActions::Argmax { space: Arc::new(space.clone()), builtin: Some(space), spanner: None }
            }
            Source::Custom(space) => OwnActions::Argmax { space, builtin: None, spanner: None },
            Source::PerRequest(_) | Source::Ids | Source::Retriever(_) => OwnActions::PerRequest,
        };
        own_actions.check_floor(&settings)?;
        own_actions.prepare(&settings.policy, intercept)?;
        let Settings { model: kind, recipe, loss, learning_rate, action_bias, reward_range, max_users, seed, .. } =
            settings;
        let blueprint = Blueprint {
            kind,
            recipe,
            loss,
            learning_rate,
            action_bias,
            reward_range,
            max_users,
            seed,
            dim,
            has_embeddings,
            context_dim,
            without: &settings.without,
            prior: prior.as_ref(),
            linear_gaps: matches!(own_actions, OwnActions::Argmax { .. }),
        };
        let keys = Keys::new(own_actions.catalog().map_or(0, |catalog| catalog.table.rows()), settings.separate_copies);
        let histories = Histories::new(max_users, settings.max_interactions);
        let items = own_actions.catalog().map(|catalog| Items { catalog, keys: &keys, histories: &histories });
        let mut learner = Learner::new(&blueprint, custom, items.as_ref().map(|items| items as &dyn ItemList))?;
        let remote =
            remote.map(|(mut remote, sample)| remote.start(&sample, &mut learner).map(|()| remote)).transpose()?;
        let mut exploration = Exploration::default();
        exploration.params.has_spanner = !settings.lacks("spanner");
        if settings.lacks("discovery") {
            exploration.params.discovery = 0.0;
        }
        Ok(Bandit {
            own_actions,
            remote,
            learner,
            keys,
            histories,
            exploration,
            embedding_model: None,
            settings,
            dim,
            context_dim,
            schema: Arc::new(Schema { guards_prior: prior.is_some(), ..Schema::default() }),
            has_embeddings,
            decisions: Arc::default(),
            counters: Arc::default(),
            updates: 0,
            learned: Default::default(),
            annotation: String::new(),
        })
    }
}
