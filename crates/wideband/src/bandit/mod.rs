//! The one loop that joins an action space, a model and a policy.

mod builder;
mod decide;
mod learn;
mod request;
mod settings;

pub use builder::{BanditBuilder, Prior};
pub use request::Request;
pub use settings::{Loss, ModelKind, Recipe, Settings};

use crate::catalog::live::LiveCatalog;
use crate::error::{Result, invalid};
use crate::model::Learner;
use crate::spanner::oracle::OracleSpanner;
use crate::{Action, ActionSpace, Actions, Features, Matrix, Space};
use std::fmt;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};

/// Picks an action for a context, says with what probability, and learns from the reward.
///
/// Any number of threads can [`decide`](Self::decide) at once. To keep deciding while it learns, decide from a
/// [`snapshot`](Self::snapshot).
pub struct Bandit {
    pub(crate) home: Home,
    pub(crate) learner: Learner,
    pub(crate) settings: Settings,
    pub(crate) dim: usize,
    pub(crate) context_dim: usize,
    /// The next decision's number, which picks its random stream. Snapshots share it.
    pub(crate) decisions: Arc<AtomicU64>,
    pub(crate) updates: u64,
    pub(crate) annotation: String,
}

/// Where the bandit's own actions are.
#[derive(Clone)]
pub(crate) enum Home {
    Catalog(LiveCatalog),
    Argmax { space: Arc<dyn ActionSpace>, builtin: Option<Space>, spanner: Option<Arc<OracleSpanner>> },
    PerRequest,
}

impl Home {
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

    /// Adds actions, or changes the embeddings of those that exist. They can be chosen and explored at once.
    pub fn upsert(&mut self, ids: &[Action], embeddings: &Matrix) -> Result<()> {
        let catalog = self.home.require_catalog("upsert")?;
        catalog.upsert(ids, embeddings).map(|kept| self.learner.follow(catalog, kept, ids))
    }

    /// Removes actions. Decisions that showed them can still be learned.
    pub fn remove(&mut self, ids: &[Action]) -> Result<()> {
        let catalog = self.home.require_catalog("remove")?;
        catalog.remove(ids).map(|kept| self.learner.follow(catalog, kept, &[]))
    }

    /// A copy that later learning and catalog changes do not touch. It shares the catalog's memory, your own model
    /// if there is one, and the count of decisions, so that the two never repeat each other's draws.
    pub fn snapshot(&self) -> Self {
        Self {
            home: self.home.clone(),
            learner: self.learner.clone(),
            settings: self.settings.clone(),
            decisions: self.decisions.clone(),
            annotation: self.annotation.clone(),
            ..*self
        }
    }

    /// The settings that it was built with.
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

    /// An empty context, to be filled with named features.
    pub fn features(&self) -> Features {
        Features::new(self.context_dim)
    }

    /// The ids in the catalog now, in the order of their last change, or `None` if there is no catalog.
    pub fn ids(&self) -> Option<Vec<Action>> {
        self.home.catalog().map(|catalog| catalog.table.alive().iter().map(|row| catalog.table.id(row)).collect())
    }

    /// The number of actions in the catalog now, or `None` if there is no catalog.
    pub fn action_count(&self) -> Option<usize> {
        self.home.catalog().map(|catalog| catalog.table.alive().len())
    }

    /// Whether the catalog's ids are strings rather than integers.
    #[doc(hidden)]
    pub fn has_string_ids(&self) -> bool {
        self.home.catalog().is_some_and(|catalog| catalog.table.base.ids.are_texts())
    }

    /// An id's embedding, if it is in the catalog now.
    pub fn embedding(&self, id: &Action) -> Option<&[f32]> {
        let table = &self.home.catalog()?.table;
        table.find(id).map(|row| table.row(row))
    }

    /// How many directions the prepared spanner explores, the intercept included, if there is such a spanner.
    pub fn rank(&self) -> Option<usize> {
        match &self.home {
            Home::Catalog(catalog) => catalog.pool.as_ref().map(|pool| pool.span.rank()),
            Home::Argmax { spanner, .. } => spanner.as_ref().map(|spanner| spanner.members.len()),
            Home::PerRequest => None,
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
