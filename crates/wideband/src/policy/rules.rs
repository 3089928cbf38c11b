//! Each policy's distribution, and the draw from it.

use super::slate::{self, Slate};
use super::{Candidate, Gamma, Gaps, Listed, Reweighting, Rule, Scored, finite};
use crate::error::{Result, invalid};
use crate::random::Random;
use rand::Rng;

/// A policy with its parameter settled for one decision.
#[derive(Clone, Copy, Debug)]
pub(crate) enum Plan {
    SpannerIgw { gamma: Gamma, rule: Rule, rebuild: bool },
    SpannerGreedy { epsilon: f64 },
    SquareCb { gamma: Gamma },
    EpsilonGreedy { epsilon: f64 },
    Greedy,
}

/// The outcome of one decision.
#[derive(Default)]
pub(crate) struct Draw {
    pub shown: Vec<u32>,
    /// Each action that could have been shown, once, with its probability. The greedy ones come first.
    pub support: Vec<(u32, f64)>,
    pub spanner: Vec<u32>,
}

impl Draw {
    pub fn probability(&self, index: u32) -> f64 {
        self.support.iter().find(|entry| entry.0 == index).map_or(0.0, |entry| entry.1)
    }
}

impl Plan {
    /// Without `with_support`, a policy whose support is the whole catalog may leave it out. The draw is the same.
    pub fn draw(
        self,
        space: &mut dyn Scored,
        gaps: Gaps,
        slate: Slate,
        with_support: bool,
        random: &mut Random,
    ) -> Result<Draw> {
        let greedy = space.top()[0];
        let mut spanner = Vec::new();
        let mut draw = match self {
            Self::Greedy => slate::greedy(space.top()),
            _ if slate.explore_slots == 0 => slate::greedy(space.top()),
            Self::SpannerIgw { gamma, rule, rebuild } => {
                let reweighting = Reweighting { rule, gamma, gaps, rebuild };
                spanner = space.spanner(Some(&reweighting), random)?;
                weighted(space.top(), inverse_gaps(&spanner, greedy, &reweighting), slate, random)
            }
            Self::SpannerGreedy { epsilon } => {
                spanner = space.spanner(None, random)?;
                let members: Vec<u32> = spanner.iter().map(|member| member.index).collect();
                if slate.k == 1 {
                    let share = epsilon / members.len() as f64;
                    weighted(space.top(), members.iter().map(|&member| (member, share)).collect(), slate, random)
                } else {
                    slate::uniform(space.top(), members, epsilon, slate, random)
                }
            }
            Self::SquareCb { gamma } => {
                let list = listed(space, "squarecb")?;
                let (count, gamma) = (list.count() as f64, gamma.value(list.count() as f64));
                let shares =
                    |scores| gaps.of_all(scores).into_iter().map(|gap| count / (count + gamma * gap)).collect();
                if slate.k == 1 {
                    finite::by_rejection(list, greedy, shares, with_support, random)
                } else {
                    weighted(space.top(), finite::masses(list, shares), slate, random)
                }
            }
            Self::EpsilonGreedy { epsilon } => {
                let list = listed(space, "epsilon-greedy")?;
                if slate.k == 1 {
                    finite::by_rejection(list, greedy, |scores| vec![epsilon; scores.len()], with_support, random)
                } else {
                    let all = list.all().iter().map(|action| action.index).collect();
                    slate::uniform(space.top(), all, epsilon, slate, random)
                }
            }
        };
        draw.spanner = spanner.iter().map(|member| member.index).collect();
        draw.support.retain(|entry| entry.1 > 0.0);
        Ok(draw)
    }
}

fn listed<'a>(space: &'a dyn Scored, policy: &str) -> Result<&'a dyn Listed> {
    space
        .list()
        .ok_or_else(|| invalid!("{policy} needs a list of actions; use a spanner policy with this action space"))
}

/// The probability of each spanner member other than the greedy action, which takes what is left.
fn inverse_gaps(spanner: &[Candidate], greedy: Candidate, reweighting: &Reweighting) -> Vec<(u32, f64)> {
    let (rank, eta) = (spanner.len() as f64, reweighting.eta(spanner.len()));
    let gaps = reweighting.gaps.of_all(spanner.iter().map(|member| member.score).collect());
    let mut masses: Vec<(u32, f64)> = spanner.iter().zip(gaps).map(|(member, gap)| (member.index, eta * gap)).collect();
    masses.retain(|entry| entry.0 != greedy.index);
    let (numerator, lambda) = match reweighting.rule {
        // 1 / (d̄ + γ gap / 4d), where d̄ counts the spanner and the greedy action.
        Rule::Practical => (1.0 / rank, (masses.len() + 1) as f64 / rank),
        Rule::Exact => (0.5 / rank, normaliser(&masses, 0.5 / rank)),
    };
    masses.iter_mut().for_each(|(_, mass)| *mass = numerator / (lambda + *mass));
    masses
}

/// The λ in [1/2, 1] at which the masses `q / (λ + η gap)` sum to 1, the greedy action's included.
fn normaliser(scaled_gaps: &[(u32, f64)], q: f64) -> f64 {
    let greedy = 1.0 - q * scaled_gaps.len() as f64;
    // The sum is convex and falling, so Newton's steps from the left rise to the root.
    let mut lambda = greedy;
    for _ in 0..50 {
        let terms = scaled_gaps.iter().map(|&(_, gap)| (q, lambda + gap)).chain([(greedy, lambda)]);
        let (sum, slope) =
            terms.fold((0.0, 0.0), |(sum, slope), (q, below)| (sum + q / below, slope + q / (below * below)));
        lambda += (sum - 1.0) / slope;
        if sum - 1.0 < 1e-14 {
            break;
        }
    }
    lambda
}

/// Draws a single action or a slate, given the probability with which one draw would explore each action.
fn weighted(top: &[Candidate], masses: Vec<(u32, f64)>, slate: Slate, random: &mut Random) -> Draw {
    if slate.k > 1 {
        return slate::systematic(top, masses, slate, random);
    }
    let support = with_remainder(top[0], masses);
    let mut left: f64 = random.random();
    let drawn = support.iter().find(|entry| {
        left -= entry.1;
        left < 0.0
    });
    let drawn = drawn.or(support.iter().rfind(|entry| entry.1 > 0.0)).map_or(top[0].index, |entry| entry.0);
    Draw { shown: vec![drawn], support, ..Draw::default() }
}

/// Puts the greedy action first, with all the probability that the others leave.
pub(super) fn with_remainder(greedy: Candidate, mut masses: Vec<(u32, f64)>) -> Vec<(u32, f64)> {
    masses.retain(|entry| entry.0 != greedy.index);
    let left = 1.0 - masses.iter().map(|entry| entry.1).sum::<f64>();
    masses.insert(0, (greedy.index, if left < 1e-13 { 0.0 } else { left }));
    masses
}
