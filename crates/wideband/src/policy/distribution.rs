//! A policy's distribution over a catalog, without a bandit.

use super::draw::Draw;
use super::schedule::{Gamma, Schedule};
use super::{Choice, Parameter, Policy, Rated, Slate};
use crate::Catalog;
use crate::error::{Result, ensure};
use crate::link::Link;
use crate::random::{Purpose, Random, stream};
use crate::space::scored::Scored;
use crate::spanner::weights::Gaps;

/// A policy's distribution over a catalog's rows.
#[derive(Clone, Debug, PartialEq)]
#[non_exhaustive]
pub struct Distribution {
    /// The rows that can be drawn, each once.
    pub support: Vec<usize>,
    /// The probability of each.
    pub support_probabilities: Vec<f64>,
    /// The rows of the spanner, if the policy has one.
    pub spanner: Vec<usize>,
}

impl Policy {
    /// The distribution when an action's predicted reward is `<embedding, g>`. The seed picks among valid spanners.
    /// There is no recipe here, so γ or ε must have been given.
    pub fn distribution(&self, catalog: &Catalog, g: &[f32], seed: u64) -> Result<Distribution> {
        self.check()?;
        let mut policy = *self;
        let given = !matches!(policy.parameter(), Parameter::Gamma(None) | Parameter::Epsilon(None));
        ensure!(given, "{} needs its gamma or epsilon when it is used without a bandit", self.name());
        let random = &mut stream(seed, Purpose::Decision, 0);
        let draw = catalog.scored(g, self.need(), |space| self.draw_by_scores(space, Slate::default(), random))?;
        Ok(Distribution {
            support: draw.support.iter().map(|entry| entry.0 as usize).collect(),
            support_probabilities: draw.support.iter().map(|entry| entry.1).collect(),
            spanner: draw.spanner.iter().map(|&row| row as usize).collect(),
        })
    }

    /// A draw with the search's scores as predicted rewards and the policy's own γ or ε.
    pub(crate) fn draw_by_scores(&self, space: &mut dyn Scored, slate: Slate, random: &mut Random) -> Result<Draw> {
        let top = space.top().to_vec();
        let best = top[0];
        let mut choice = Choice {
            shortlist: &top.iter().copied().map(Rated::by_score).collect::<Vec<_>>(),
            space,
            top,
            on_trial: &[],
            link: Link::Identity,
            gaps: Gaps::new(Link::Identity, 0.0, best.score),
            slate,
            admits: None,
            schedule: Schedule::new(Gamma::Fixed(self.gamma().unwrap_or(0.0)), self.epsilon().unwrap_or(0.0)),
            with_support: true,
        };
        Draw::new(self.explorer(), &mut choice, random)
    }
}
