use crate::policy::Slate;
use crate::{Action, Matrix};
use std::sync::Arc;

/// What to decide on. A plain context converts into one.
#[derive(Clone, Debug)]
#[must_use]
pub struct Request<'a> {
    pub(crate) context: &'a [f32],
    pub(crate) slate: Slate,
    pub(crate) allow: Option<Arc<[Action]>>,
    pub(crate) exclude: Option<Arc<[Action]>>,
    pub(crate) candidates: Option<Matrix>,
}

impl<'a> Request<'a> {
    /// Asks for one action out of all.
    pub fn new(context: &'a [f32]) -> Self {
        Self { context, slate: Slate::default(), allow: None, exclude: None, candidates: None }
    }

    /// Asks for a slate of `k` different actions.
    pub fn k(self, k: usize) -> Self {
        Self { slate: Slate { k, ..self.slate }, ..self }
    }

    /// How many of the slate's bottom slots may explore. The default is 1.
    pub fn explore_slots(self, explore_slots: usize) -> Self {
        Self { slate: Slate { explore_slots, ..self.slate }, ..self }
    }

    /// Makes only these ids eligible.
    pub fn allow(self, ids: impl Into<Arc<[Action]>>) -> Self {
        Self { allow: Some(ids.into()), ..self }
    }

    /// Makes these ids ineligible.
    pub fn exclude(self, ids: impl Into<Arc<[Action]>>) -> Self {
        Self { exclude: Some(ids.into()), ..self }
    }

    /// Chooses among these embeddings instead of the bandit's own actions. Their ids are their row numbers.
    pub fn candidates(self, embeddings: Matrix) -> Self {
        Self { candidates: Some(embeddings), ..self }
    }
}

impl<'a, T: AsRef<[f32]> + ?Sized> From<&'a T> for Request<'a> {
    fn from(context: &'a T) -> Self {
        Self::new(context.as_ref())
    }
}
