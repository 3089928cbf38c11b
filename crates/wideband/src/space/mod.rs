//! Action spaces: a catalog, the candidates that come with a request, or a space known only through its argmax.
//!
//! Given g, offsets and filters, a space finds the best few actions and a spanner. It holds no rewards, and does not
//! know the policy.

pub(crate) mod attributes;
mod builtin;
pub(crate) mod candidates;
mod catalog;
pub(crate) mod filter;
#[cfg(feature = "graphs")]
mod graphs;
pub(crate) mod live;
pub(crate) mod oracle;
pub(crate) mod retriever;
pub(crate) mod scored;
pub(crate) mod scored_catalog;

pub use builtin::Space;
pub use catalog::{Catalog, Spanner};
pub use retriever::{Retriever, Search, open_retrievers_with};

use crate::Action;
use crate::error::{Result, invalid};
use std::sync::Arc;

/// A set of actions, of any size, that can maximise a linear function of their embeddings.
///
/// Return your own errors as [`crate::Error::Callback`]; they come out of the bandit's call unchanged.
pub trait ActionSpace: Send + Sync {
    /// The length of an embedding.
    fn dim(&self) -> usize;

    /// The action with the largest `<embedding, theta>`. The same arguments must give the same action.
    fn argmax(&self, theta: &[f64], context: &[f32]) -> Result<Action>;

    /// An action's embedding.
    fn embedding(&self, action: &Action, context: &[f32]) -> Result<Vec<f32>>;

    /// Whether the actions or their embeddings depend on the context. If not, the spanner is computed once instead
    /// of for each decision, and the calls that compute it get an empty context.
    fn uses_context(&self) -> bool {
        true
    }

    /// The `k` best actions, best first. Only slates need it.
    fn top_k(&self, theta: &[f64], k: usize, context: &[f32]) -> Result<Vec<Action>> {
        let _ = (theta, context);
        Err(invalid!("a slate of {k} needs the best {k} actions, but this action space has no top_k"))
    }
}

/// Where a bandit's actions come from: a [`Catalog`], a built-in [`Space`], your own space, a database, or each request.
#[derive(Clone)]
pub struct Actions(pub(crate) Source);

#[derive(Clone)]
pub(crate) enum Source {
    Catalog(Catalog),
    Builtin(Space),
    Custom(Arc<dyn ActionSpace>),
    PerRequest(usize),
    Ids,
    Retriever(Arc<dyn Retriever>),
}

impl Actions {
    /// Your own action space.
    pub fn custom(space: impl ActionSpace + 'static) -> Self {
        Self(Source::Custom(Arc::new(space)))
    }

    /// A catalog that stays in a vector database.
    pub fn retriever(retriever: impl Retriever + 'static) -> Self {
        Self(Source::Retriever(Arc::new(retriever)))
    }

    /// Each request brings [`crate::Candidates`] with ids. If they have embeddings, the first that are learned set the length.
    pub fn candidates_with_ids() -> Self {
        Self(Source::Ids)
    }

    /// Each request brings a matrix of embeddings of length `dim`.
    pub fn per_request(dim: usize) -> Self {
        Self(Source::PerRequest(dim))
    }
}

impl From<Catalog> for Actions {
    fn from(catalog: Catalog) -> Self {
        Self(Source::Catalog(catalog))
    }
}

impl From<&Catalog> for Actions {
    fn from(catalog: &Catalog) -> Self {
        catalog.clone().into()
    }
}

impl From<Space> for Actions {
    fn from(space: Space) -> Self {
        Self(Source::Builtin(space))
    }
}
