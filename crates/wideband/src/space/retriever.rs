//! A catalog that stays in a vector database.

use crate::{Action, Candidates, Filter, Result};
use std::sync::{Arc, OnceLock};

/// What a bandit asks of a [`Retriever`] for one request.
#[derive(Clone, Copy, Debug)]
#[non_exhaustive]
pub struct Search<'a> {
    /// Items rank by the product of their embedding with this.
    pub query: &'a [f32],
    /// How many of the best eligible items to return, or all if those are fewer. It may be 0.
    pub count: usize,
    /// Further items to return, if they exist and are eligible.
    pub also: &'a [Action],
    /// The only eligible ids, if given.
    pub allow: Option<&'a [Action]>,
    /// Ids that are not eligible.
    pub exclude: &'a [Action],
    /// Conditions that an eligible item meets. Serialise it to read them.
    pub filter: Option<&'a Filter>,
}

/// A catalog that stays in a vector database. The bandit only reads it, and keeps nothing that grows with it.
///
/// Both methods return ids with their embeddings, in any order, and as columns the attributes that filters and rules
/// may name. An item may come twice.
pub trait Retriever: Send + Sync {
    /// The items for one request. The search may be approximate.
    fn search(&self, search: &Search) -> Result<Candidates>;

    /// Up to `count` items from all over the catalog. It is called when the bandit is made.
    fn sample(&self, count: usize) -> Result<Candidates>;

    /// What the function of [`open_retrievers_with`] needs to make it again. It is saved, so it has no password.
    #[doc(hidden)]
    fn location(&self) -> Option<String> {
        None
    }
}

type Opener = fn(&str) -> Result<Arc<dyn Retriever>>;

pub(crate) static OPENER: OnceLock<Opener> = OnceLock::new();

/// Lets saved bandits find a built-in retriever, which lives in a crate that this one does not know.
#[doc(hidden)]
pub fn open_retrievers_with(opener: Opener) {
    OPENER.get_or_init(|| opener);
}
