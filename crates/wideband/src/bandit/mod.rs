//! The one loop that joins an action space, a model and a policy.

mod builder;
mod changes;
mod configure;
mod contexts;
mod decide;
mod inputs;
mod interactions;
pub(crate) mod items;
pub(crate) mod keys;
mod learn;
mod named;
mod payoff;
mod rank;
mod recall;
mod record;
pub(crate) mod reembed;
pub(crate) mod remote;
mod retriever;
mod rules;
mod serving;
mod settings;
mod shortlist;

pub use builder::{BanditBuilder, Prior};
pub use interactions::Interactions;
pub use rank::{Parts, Ranking};
pub use recall::IndexRecall;
pub use settings::Settings;

use crate::error::{Result, invalid};
use crate::history::Histories;
use crate::learned::Learned;
use crate::model::Learner;
use crate::policy::Exploration;
use crate::schema::Schema;
use crate::space::live::LiveCatalog;
use crate::spanner::basis::ActionBasis;
use crate::{Action, ActionSpace, Actions, AttributeValue, Request, Space, User};
use std::collections::{BTreeMap, BTreeSet};
use std::fmt;
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering};
use std::sync::{Arc, Mutex};

/// Picks an action for a context, says with what probability, and learns from the reward.
///
/// Any number of threads can [`decide`](Self::decide) at once. To keep deciding while it learns, decide from a
/// [`snapshot`](Self::snapshot).
pub struct Bandit {
    pub(crate) own_actions: OwnActions,
    /// With it, requests bring no candidates and are given some.
    pub(crate) remote: Option<remote::Remote>,
    pub(crate) learner: Learner,
    pub(crate) keys: keys::Keys,
    pub(crate) histories: Histories,
    pub(crate) exploration: Exploration,
    /// `None` until `reembed`.
    pub(crate) embedding_model: Option<Arc<reembed::EmbeddingModel>>,
    pub(crate) settings: Settings,
    pub(crate) dim: usize,
    pub(crate) context_dim: usize,
    pub(crate) schema: Arc<Schema>,
    /// False for a catalog of plain ids.
    pub(crate) has_embeddings: bool,
    /// The next decision's number, which picks its random stream. Snapshots share it.
    pub(crate) decisions: Arc<AtomicU64>,
    pub(crate) counters: Arc<Counters>,
    pub(crate) updates: u64,
    pub(crate) learned: Learned,
    pub(crate) annotation: String,
}

/// Counts of things that decisions put up with. Snapshots share them, and they are not saved.
#[derive(Default)]
pub(crate) struct Counters {
    relaxed_spanners: AtomicU64,
    unknown_ids: AtomicU64,
    unknown_features: AtomicU64,
    has_dropped_ids: AtomicBool,
    warned_features: Mutex<Vec<String>>,
    warned: Mutex<BTreeSet<String>>,
}

/// The actions of a request that brings no candidates.
#[derive(Clone)]
pub(crate) enum OwnActions {
    Catalog(LiveCatalog),
    Argmax { space: Arc<dyn ActionSpace>, builtin: Option<Space>, spanner: Option<Arc<ActionBasis>> },
    PerRequest,
}

impl OwnActions {
    pub fn catalog(&self) -> Option<&LiveCatalog> {
        if let Self::Catalog(catalog) = self { Some(catalog) } else { None }
    }

    pub fn catalog_mut(&mut self) -> Option<&mut LiveCatalog> {
        if let Self::Catalog(catalog) = self { Some(catalog) } else { None }
    }

    pub fn require_catalog(&mut self, call: &str) -> Result<&mut LiveCatalog> {
        self.catalog_mut().ok_or_else(|| invalid!("{call} needs a bandit that has a catalog"))
    }
}

impl Bandit {
    /// A bandit with the default settings, for contexts of `context_dim` numbers.
    pub fn new(actions: impl Into<Actions>, context_dim: usize) -> Result<Self> {
        Self::builder(actions, context_dim).build()
    }

    /// Starts a bandit with other settings.
    pub fn builder(actions: impl Into<Actions>, context_dim: usize) -> BanditBuilder {
        BanditBuilder::new(actions.into(), context_dim)
    }

    /// A copy that later learning and catalog changes do not touch. It shares the catalog's memory, your own model
    /// if there is one, and the count of decisions, so that the two never repeat each other's draws.
    pub fn snapshot(&self) -> Self {
        Self {
            own_actions: self.own_actions.clone(),
            remote: self.remote.clone(),
            learner: self.learner.clone(),
            keys: self.keys.clone(),
            histories: self.histories.clone(),
            exploration: self.exploration.clone(),
            embedding_model: self.embedding_model.clone(),
            settings: self.settings.clone(),
            schema: self.schema.clone(),
            decisions: self.decisions.clone(),
            counters: self.counters.clone(),
            learned: self.learned.clone(),
            annotation: self.annotation.clone(),
            ..*self
        }
    }

    /// Its settings.
    pub fn settings(&self) -> &Settings {
        &self.settings
    }

    /// The length of an embedding.
    pub fn dim(&self) -> usize {
        self.dim
    }

    /// The length of a context.
    pub fn context_dim(&self) -> usize {
        self.context_dim
    }

    /// False if its catalog is one of [`crate::Catalog::from_ids`], which takes [`Self::upsert_ids`].
    pub fn has_embeddings(&self) -> bool {
        self.has_embeddings
    }

    /// How many actions learn as one with an earlier action, because they have its embedding.
    pub fn copies(&self) -> usize {
        let catalog = self.own_actions.catalog().filter(|_| !self.settings.separate_copies);
        catalog.map_or(0, |LiveCatalog { table, .. }| table.alive().len() - table.distinct(table.alive()).len())
    }

    /// The ids in the catalog now, in the order of their last change, or `None` if there is no catalog.
    pub fn ids(&self) -> Option<Vec<Action>> {
        self.own_actions
            .catalog()
            .map(|catalog| catalog.table.alive().iter().map(|row| catalog.table.id(row)).collect())
    }

    /// The number of actions in the catalog now, or `None` if there is no catalog.
    pub fn action_count(&self) -> Option<usize> {
        self.own_actions.catalog().map(|catalog| catalog.table.alive().len())
    }

    /// Whether the catalog's ids are strings rather than integers.
    #[doc(hidden)]
    pub fn has_string_ids(&self) -> bool {
        self.own_actions.catalog().is_some_and(|catalog| catalog.table.base.ids.are_texts())
            || self.remote.as_ref().is_some_and(|remote| matches!(remote.spanner.first(), Some(Action::Text(_))))
    }

    /// An id's embedding, if it is in the catalog now.
    pub fn embedding(&self, id: &Action) -> Option<&[f32]> {
        let table = &self.own_actions.catalog()?.table;
        table.find(id).map(|row| table.row(row))
    }

    /// The names of the catalog's attributes.
    pub fn attribute_names(&self) -> Vec<&str> {
        self.own_actions.catalog().into_iter().flat_map(|catalog| catalog.attributes.names()).collect()
    }

    /// The attributes that an id has a value for, if it is in the catalog now.
    pub fn attributes(&self, id: &Action) -> Option<BTreeMap<&str, &AttributeValue>> {
        let catalog = self.own_actions.catalog()?;
        Some(catalog.attributes.of(catalog.table.find(id)?).filter(|(_, value)| value.kind().is_some()).collect())
    }

    /// The old name of [`Self::spanner_rank`].
    #[deprecated(note = "use `spanner_rank` for this number, or `ranking` for the best actions")]
    pub fn rank(&self) -> Option<usize> {
        self.spanner_rank()
    }

    /// How many directions the prepared spanner explores, the intercept included, if there is such a spanner.
    pub fn spanner_rank(&self) -> Option<usize> {
        match &self.own_actions {
            OwnActions::Catalog(catalog) => catalog.pool.as_ref().map(|pool| pool.span.rank()),
            OwnActions::Argmax { spanner, .. } => spanner.as_ref().map(|spanner| spanner.members.len()),
            OwnActions::PerRequest => None,
        }
    }

    /// The number of decisions made.
    pub fn decisions(&self) -> u64 {
        self.decisions.load(Ordering::Relaxed)
    }

    /// Raises the count of decisions to at least `count`. Each count has its own random draws, so processes that
    /// load the same saved bandit should move to counts far apart.
    pub fn skip_to(&self, count: u64) {
        self.decisions.fetch_max(count, Ordering::Relaxed);
    }

    /// The number of rewards learned.
    pub fn updates(&self) -> u64 {
        self.updates
    }

    /// The number of users that something is known of.
    pub fn users(&self) -> usize {
        self.histories.user_count() + self.learner.users().filter(|&user| self.histories.of(user).is_none()).count()
    }

    /// Erases one user's history and what was learned of them, and returns whether there was anything. What their rewards taught of
    /// items and contexts in general stays.
    pub fn forget(&mut self, user: impl Into<User>) -> bool {
        self.forget_key(user.into().key())
    }

    /// How many decisions since it was built or loaded had substitutes in their spanner, unchecked against C.
    pub fn relaxed_spanners(&self) -> u64 {
        self.counters.relaxed_spanners.load(Ordering::Relaxed)
    }

    /// How many rewards the default recipe has capped or counted for less: those far beyond all others, and one user's
    /// endless clicks on one item.
    pub fn discounted_rewards(&self) -> u64 {
        if let Learner::Auto(model) = &self.learner { model.running.discounted } else { 0 }
    }

    /// How many ids in `allow`, `exclude` and `history` were passed over since it was built or loaded.
    pub fn unknown_ids(&self) -> u64 {
        self.counters.unknown_ids.load(Ordering::Relaxed)
    }

    /// The text last given to [`Self::set_annotation`].
    #[doc(hidden)]
    pub fn annotation(&self) -> &str {
        &self.annotation
    }

    /// Keeps a text of yours that is saved atomically with the bandit, such as how far it has read a log.
    #[doc(hidden)]
    pub fn set_annotation(&mut self, text: impl Into<String>) {
        self.annotation = text.into();
    }
}

impl fmt::Debug for Bandit {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Bandit")
            .field("actions", &self.action_count())
            .field("dim", &self.dim)
            .field("context_dim", &self.context_dim)
            .field("settings", &self.settings)
            .finish_non_exhaustive()
    }
}
