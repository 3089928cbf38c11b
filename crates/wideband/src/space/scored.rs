//! What a policy sees of an action space.

use crate::Action;
use crate::error::Result;
use crate::random::Random;
use crate::search::top::Candidate;
use crate::spanner::weights::Reweighting;

/// Up to this many eligible actions need no spanner. Weighing all K of them has the bound K / γ, which beats the
/// spanner's 8d² / γ for far longer lists, but each takes a place in the record.
pub(crate) fn few(dim: usize) -> usize {
    (2 * (dim + 1)).max(512)
}

#[derive(Default)]
pub(crate) struct Cover {
    pub members: Vec<Candidate>,
    /// Whether it may fall short of being a C-spanner.
    pub is_relaxed: bool,
}

/// An action space with one request's g and filters applied.
pub(crate) trait Scored {
    /// As many of the best actions as were asked for, best first.
    fn top(&self) -> &[Candidate];

    /// A C-spanner of the eligible actions, reweighted or not. Without weights its scores mean nothing.
    fn spanner(&mut self, reweighting: Option<&Reweighting>, random: &mut Random) -> Result<Vec<Candidate>>;

    /// Actions that stand for all directions of the eligible ones, found within a fixed budget of work. Of more
    /// than `most` it may return that many at random.
    fn cover(&mut self, _most: usize, random: &mut Random) -> Result<Cover> {
        Ok(Cover { members: self.spanner(None, random)?, is_relaxed: false })
    }

    /// Whether an action that the search did not find may join those that it did.
    fn admits(&self, _index: u32) -> bool {
        false
    }

    /// The scores of actions that it admits.
    fn score(&self, _indices: &[u32]) -> Vec<Candidate> {
        Vec::new()
    }

    /// For each of these actions, up to `most` eligible copies of its embedding that the search left out.
    fn copies(&self, _indices: &[u32], _most: usize) -> Vec<Candidate> {
        Vec::new()
    }

    /// Takes the model's estimates as its scores, best first, where it had none of its own.
    fn take_scores(&mut self, _scored: &mut dyn Iterator<Item = Candidate>) {}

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
