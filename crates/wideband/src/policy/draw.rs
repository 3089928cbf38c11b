//! The one place that draws: from a policy's masses to what is shown, and each action's probability.

use super::{Choice, Explore, Masses, Shape, floor, repaired, slate};
use crate::error::{Result, invalid};
use crate::random::Random;
use crate::search::top::Candidate;
use crate::space::scored::Listed;
use rand::Rng;

#[derive(Default)]
pub(crate) struct Draw {
    pub shown: Vec<u32>,
    /// Each action that could have been shown, once, with its probability. The greedy ones come first.
    pub support: Vec<(u32, f64)>,
    pub spanner: Vec<u32>,
    /// Whether the spanner may fall short of C.
    pub is_relaxed: bool,
}

impl Draw {
    pub fn new(policy: &dyn Explore, choice: &mut Choice, random: &mut Random) -> Result<Self> {
        if choice.slate.explore_slots == 0 {
            return Ok(slate::greedy(&choice.top));
        }
        let Masses { shape, spanner, is_relaxed } = policy.masses(choice, random)?;
        choice.with_support |= choice.schedule.floor > 0.0;
        let mut draw = from_shape(shape, choice, random)?;
        if choice.schedule.floor > 0.0 {
            draw = floor::raise(draw, choice, choice.schedule.floor, random);
        }
        draw.support.retain(|entry| entry.1 > 0.0);
        debug_assert!(draw.support.is_empty() || draw.shown.iter().all(|&index| draw.probability(index) > 0.0));
        Ok(Self { spanner, is_relaxed, ..draw })
    }

    pub fn probability(&self, index: u32) -> f64 {
        self.support.iter().find(|entry| entry.0 == index).map_or(0.0, |entry| entry.1)
    }
}

pub(super) fn listed<'a>(choice: &'a Choice) -> Result<&'a dyn Listed> {
    choice.space.list().ok_or_else(|| invalid!("this policy needs a list of actions; use a spanner policy"))
}

fn all_listed(choice: &Choice) -> Result<Vec<u32>> {
    Ok(listed(choice)?.all().iter().map(|action| action.index).collect())
}

fn from_shape(shape: Shape, choice: &Choice, random: &mut Random) -> Result<Draw> {
    Ok(match (shape, choice.slate.k) {
        (Shape::None, _) => slate::greedy(&choice.top),
        (Shape::Each(masses), _) => weighted(choice, masses, random),
        (Shape::Uniform { among, epsilon }, _) if choice.admits.is_some() => {
            let among = among.map_or_else(|| all_listed(choice), Ok)?;
            weighted(choice, among.iter().map(|&index| (index, epsilon / among.len() as f64)).collect(), random)
        }
        (Shape::Uniform { among: Some(among), epsilon }, 1) => {
            weighted(choice, among.iter().map(|&index| (index, epsilon / among.len() as f64)).collect(), random)
        }
        (Shape::Uniform { among: None, epsilon }, 1) => {
            by_rejection(choice, |scores| vec![epsilon; scores.len()], random)?
        }
        (Shape::Uniform { among, epsilon }, _) => {
            slate::uniform(&choice.top, among.map_or_else(|| all_listed(choice), Ok)?, epsilon, choice.slate, random)
        }
        (Shape::InverseGaps { gamma }, k) => {
            let count = listed(choice)?.count() as f64;
            let shares =
                |scores| choice.gaps.of_all(scores).into_iter().map(|gap| count / (count + gamma * gap)).collect();
            match k {
                1 => by_rejection(choice, shares, random)?,
                _ => weighted(choice, of_all(listed(choice)?, shares), random),
            }
        }
    })
}

/// Each of K actions has its share over K. `shares` takes all the scores at once, which lets it use vectors.
fn of_all(list: &dyn Listed, shares: impl Fn(Vec<f64>) -> Vec<f64>) -> Vec<(u32, f64)> {
    let (all, count) = (list.all(), list.count() as f64);
    let shares = shares(all.iter().map(|action| action.score).collect());
    all.iter().zip(shares).map(|(action, share)| (action.index, share / count)).collect()
}

/// Proposes one action uniformly and keeps it with the probability of its share, so a draw scores that action alone.
fn by_rejection(choice: &Choice, shares: impl Fn(Vec<f64>) -> Vec<f64>, random: &mut Random) -> Result<Draw> {
    let (list, greedy) = (listed(choice)?, choice.top[0]);
    let proposal = list.nth(random.random_range(0..list.count() as u64) as usize);
    let drawn = if random.random::<f64>() < shares(vec![proposal.score])[0] { proposal } else { greedy };
    let support = if choice.with_support { with_remainder(greedy, of_all(list, shares)) } else { Vec::new() };
    Ok(Draw { shown: vec![drawn.index], support, ..Draw::default() })
}

/// Adds `more` to `masses`. Neither names an action twice.
pub(super) fn add_masses(masses: &mut Vec<(u32, f64)>, more: impl IntoIterator<Item = (u32, f64)>) {
    // A bit for each index modulo 1024 spares nearly all of the searches.
    let (known, mut bits) = (masses.len(), [0u64; 16]);
    masses.iter().for_each(|&(index, _)| bits[index as usize / 64 % 16] |= 1 << (index % 64));
    for (index, mass) in more {
        let rivals = if bits[index as usize / 64 % 16] >> (index % 64) & 1 == 1 { known } else { 0 };
        match masses[..rivals].iter_mut().find(|entry| entry.0 == index) {
            Some(entry) => entry.1 += mass,
            None => masses.push((index, mass)),
        }
    }
}

/// Draws a single action or a slate, given the probability with which one draw would explore each action.
fn weighted(choice: &Choice, masses: Vec<(u32, f64)>, random: &mut Random) -> Draw {
    let (top, slate) = (&choice.top, choice.slate);
    if let Some(admits) = choice.admits {
        return repaired::draw(top, masses, slate, admits, random);
    }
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
fn with_remainder(greedy: Candidate, mut masses: Vec<(u32, f64)>) -> Vec<(u32, f64)> {
    masses.retain(|entry| entry.0 != greedy.index);
    let left = 1.0 - masses.iter().map(|entry| entry.1).sum::<f64>();
    debug_assert!(left > -1e-9, "the others have more than all the probability");
    masses.insert(0, (greedy.index, if left < 1e-13 { 0.0 } else { left }));
    masses
}
