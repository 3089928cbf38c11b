//! What every source of the default model's score does. The sources are listed in [`super::sources`].

use super::basis::Basis;
use super::blend::Hyperprior;
use super::effect::Step;
use super::encoder::Encoded;
use super::reembed::Transfer;
use crate::item::{Item, KeyChange};
use crate::model::event::Situation;
use serde::{Serialize, de::DeserializeOwned};

/// What the hyperpriors of a new model depend on.
#[derive(Clone, Copy)]
pub(crate) struct Start {
    pub has_prior: bool,
}

impl Start {
    /// A prior ranking is taken to be good until rewards say otherwise, so the other sources then start small.
    pub fn either(self, with_prior: f64, without: f64) -> f64 {
        if self.has_prior { with_prior } else { without }
    }
}

/// A request, and the parts of the model that all sources share.
#[derive(Clone, Copy)]
pub(crate) struct Query<'a> {
    pub situation: &'a Situation<'a>,
    pub encoded: &'a Encoded,
    pub basis: &'a Basis,
    /// The information that the model has gathered in all.
    pub clock: f64,
    /// Whether a source must answer even if its weights are too small for it to matter, as learning them needs.
    pub is_thorough: bool,
}

/// One source's part of an item's score, in log odds.
#[derive(Clone, Copy, Default)]
pub(crate) struct Term {
    pub mean: f64,
    /// The prior variance of a part that the item's own views settle, and the information in those views.
    pub prior_variance: f64,
    pub information: f64,
    /// The posterior variance of a part that passes.
    pub passing_variance: f64,
    /// That of the part which a segment's own weights give.
    pub segment_variance: f64,
    /// That of a part which comes from weights that all items share.
    pub shared_variance: f64,
}

impl Term {
    #[inline]
    pub fn exact(mean: f64) -> Self {
        Self { mean, ..Self::default() }
    }
}

impl std::ops::AddAssign for Term {
    #[inline(always)]
    fn add_assign(&mut self, other: Self) {
        self.mean += other.mean;
        self.prior_variance += other.prior_variance;
        self.information += other.information;
        self.passing_variance += other.passing_variance;
        self.segment_variance += other.segment_variance;
        self.shared_variance += other.shared_variance;
    }
}

/// An item with what gradients need of it.
#[derive(Clone, Copy)]
pub(crate) struct Located<'a> {
    pub item: &'a Item<'a>,
    /// Its embedding in the [`Basis`].
    pub coordinates: &'a [f32],
    /// The score's derivative by its linear part, which is below 1 where that part saturates.
    pub linear_slope: f64,
}

/// A shown item and its reward.
#[derive(Clone, Copy)]
pub(crate) struct Outcome<'a> {
    pub shown: Located<'a>,
    pub query: Query<'a>,
    /// Whether it earned more than the usual reward, as a click does.
    pub paid: bool,
    /// The reward that was expected, and the information in a view of it.
    pub expected: f64,
    pub information: f64,
    /// The information in the item's earlier views.
    pub earlier_information: f64,
    /// The log likelihood's slope and curvature by the score, as the blend learned them.
    pub slope: f64,
    pub curvature: f64,
    /// Whether the context has a model of its own.
    pub is_of_segment: bool,
    /// The mean reward so far.
    pub rate: f64,
    /// The variance that the level gains just now because rewards have fallen.
    pub fall: f64,
}

/// A source's `weights` are its own few in the blend, in the order of [`Self::WEIGHTS`]. It is saved under its name in
/// the list of sources, as serde writes it, and a model that was saved without it gets its default.
#[expect(unused_variables, reason = "the defaults do nothing")]
pub(crate) trait Source: Clone + Default + Serialize + DeserializeOwned {
    /// The names that its weights are saved under.
    const WEIGHTS: &'static [&'static str] = &[];

    /// What it works out once for a request.
    type Prepared;

    fn hyperpriors(start: Start) -> Vec<Hyperprior> {
        Vec::new()
    }

    /// `None` if it has nothing to say about this request, which then costs nothing more.
    fn prepare(&self, query: &Query, weights: &[f64]) -> Option<Self::Prepared>;

    /// Its part of the linear score, which the search sees: a factor, and a weight for each coordinate of an item.
    fn direction<'p>(prepared: &'p Self::Prepared, weights: &[f64]) -> Option<(f64, &'p [f32])> {
        None
    }

    /// The rest of its part of an item's score.
    fn term(&self, prepared: &Self::Prepared, query: &Query, item: &Item, weights: &[f64]) -> Term {
        Term::default()
    }

    /// The score's derivative by each of its weights.
    fn gradient(&self, prepared: &Self::Prepared, query: &Query, at: Located, weights: &[f64], out: &mut [f64]) {}

    /// The own keys of items that may be best although the search does not find them.
    fn nominate(prepared: &Self::Prepared, nominees: &mut Vec<u32>) {}

    /// What the search adds to an item's score in every request.
    fn offset(&self, item: &Item, weights: &[f64]) -> f64 {
        0.0
    }

    /// Whether all offsets must be worked out anew, now that the weights have moved from `then`.
    fn offsets_are_stale(&self, then: &[f64], weights: &[f64]) -> bool {
        false
    }

    /// Called as that is done.
    fn renew_offsets(&mut self, weights: &[f64]) {}

    /// The part of its term that the other sources should learn as if it were not there.
    fn withheld(&self, gradient: &[f64], weights: &[f64]) -> f64 {
        0.0
    }

    /// The posterior variance of its own effects in a shown item's score. All sources then take one [`Step`].
    fn variance(&self, prepared: &mut Self::Prepared, outcome: &Outcome, weights: &[f64]) -> f64 {
        0.0
    }

    /// Takes the step. Returns how far that moved the scores of the event's other slots.
    fn learn(&mut self, prepared: &mut Self::Prepared, outcome: &Outcome, step: &Step, weights: &[f64]) -> f64 {
        0.0
    }

    /// Called once all slots of an event are learned.
    fn finish(&mut self, prepared: Self::Prepared, basis: &Basis) {}

    /// Keeps its scores as they are when the same embeddings get other coordinates.
    fn rebase(&mut self, old: &Basis, new: &Basis) {}

    fn follow_keys(&mut self, change: KeyChange) {}

    /// Carries what it knows over to another embedding model.
    fn reembed(&mut self, transfer: &Transfer, weights: &[f64]) {}
}
