//! From scored actions to a small explicit distribution. A policy holds no model and does no I/O.

mod finite;
mod kinds;
mod rules;
mod slate;
mod weights;

pub use kinds::{Distribution, EpsilonGreedy, Greedy, Policy, Rule, SpannerGreedy, SpannerIgw, SquareCb};
pub(crate) use rules::{Draw, Plan};
pub(crate) use slate::Slate;
pub(crate) use weights::{Gamma, Gaps, Link, Reweighting, Weights};

use crate::Action;
use crate::error::Result;
use crate::random::Random;

/// An action within one decision. In a catalog the index is its row.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) struct Candidate {
    pub index: u32,
    pub score: f64,
}

/// An action space with one context's prediction applied: all that a policy sees.
pub(crate) trait Scored {
    /// The best actions, best first: as many as the slate has places.
    fn top(&self) -> &[Candidate];

    /// A C-spanner of the eligible actions, reweighted or not. Without weights its scores mean nothing.
    fn spanner(&mut self, reweighting: Option<&Reweighting>, random: &mut Random) -> Result<Vec<Candidate>>;

    /// The eligible actions, unless they cannot be listed.
    fn list(&self) -> Option<&dyn Listed>;

    fn action(&self, index: u32) -> Action;

    fn embedding(&self, index: u32) -> &[f32];
}

/// Eligible actions that can be counted through.
pub(crate) trait Listed {
    fn count(&self) -> usize;

    fn nth(&self, position: usize) -> Candidate;

    fn all(&self) -> Vec<Candidate>;
}
