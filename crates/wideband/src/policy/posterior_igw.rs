//! Posterior IGW, the default's rule: inverse gap weighting for a model that keeps variances. SpannerIGW stands for it
//! unless it is given a γ, a horizon or another rule. It weighs two sets of actions.
//!
//! A spanner S covers the directions that items share, with gaps in predicted reward as in the paper:
//!
//! ```text
//! p(a) = 1 / (2 |S| (1 + sharpness · gap(a)))
//! ```
//!
//! The shortlist covers what each item has of its own, and shares out what the spanner leaves. For an item with score
//! m, own variance σ² and shared variance v, and with * for the item that has the highest index (with r exploring
//! slots, the rth highest):
//!
//! ```text
//! index(a) = m + c · optimism · σ + ln(1 + c · discovery · v)
//! odds(a)  = (1 + (index(*) − index(a))² / (c · temperature · (σ(*)² + σ(a)²)))⁻²
//! ```
//!
//! c is the value of information about one item, from 0 to 1: each item of a large catalog matters in few of the rounds
//! to come. The logarithm is what a success teaches the shared weights. The odds spread the traffic over items whose
//! order is uncertain, as Thompson sampling does, but in a closed form. If their expected regret is beyond a budget,
//! they are all scaled down.
//!
//! A request that keeps coming back uses what is learned of it many times. There the optimism and the budget are
//! higher, and σ² includes the variance of the segment's own weights, which takes the logarithm's place.

use super::draw::add_masses;
use super::schedule::Posterior;
use super::{Choice, Explore, Masses, Rated, Slate};
use crate::error::Result;
use crate::params::params;
use crate::random::Random;
use crate::search::top::Candidate;
use crate::spanner::pool::Need;

params! {
    /// The standard deviations that an item's index lies above its mean.
    tuned optimism: f64 = 0.5,
    /// The weight of the shared variance in the index.
    tuned discovery: f64 = 12.0,
    /// How widely the odds spread, as a share of the variances.
    tuned temperature: f64 = 0.06,
    /// The temperature counts c as at least this, so that late rewards never meet a fixed choice.
    tuned least_value: f64 = 0.15,
    /// The optimism of an item on trial, whatever c is.
    tuned trial_optimism: f64 = 1.0,
    /// Its temperature.
    tuned trial_temperature: f64 = 0.3,
    /// c is a half in a catalog of this size,
    tuned affordable_items: f64 = 900.0,
    /// which grows by one item in so many rounds.
    tuned rounds_per_item: f64 = 100.0,
    /// The share of the mean reward that exploring the shortlist may cost.
    tuned regret_share: f64 = 0.15,
    /// The optimism for a request that recurs, in a large catalog,
    tuned recurring_optimism: f64 = 1.8,
    /// the share of the mean reward that exploring may then cost,
    tuned recurring_regret_share: f64 = 1.0,
    /// and how many items contend for each slot.
    tuned recurring_depth: usize = 64,
    /// A catalog of this size goes half way to those.
    tuned recurring_items: f64 = 200.0,
    /// A decision weighs at most this many of the spanner's members, which it picks at random.
    chosen most_members: usize = 65,
    /// While the shared weights are uncertain the shortlist teaches them at less cost than the spanner, whose sharpness
    /// then grows by 1 for so many numbers of an embedding.
    tuned numbers_per_sharpness: f64 = 8.0,
    /// How many of the shortlist's items below the slate contend, for each slot that may explore.
    chosen contenders: usize = 32,
    /// Smaller probabilities would only lengthen the record.
    chosen negligible: f64 = 1e-4,
    /// The search finds this many actions for each slot that may explore,
    tuned least_depth: f64 = 16.0,
    /// and up to so many more as the variance of what it cannot see nears 1.
    tuned further_depth: f64 = 16.0,
    /// In a larger catalog than this, the shared weights' variance needs less depth: the best rows differ enough.
    tuned small_catalog: f64 = 2000.0,
    /// Whether it explores the spanner. Only `without` switches that off.
    chosen has_spanner: bool = true,
}

pub(crate) struct PosteriorIgw(pub Params);

impl Explore for PosteriorIgw {
    fn need(&self) -> Option<Need> {
        Some(Need::Varied)
    }

    fn masses(&self, choice: &mut Choice, random: &mut Random) -> Result<Masses> {
        let cover =
            if self.0.has_spanner { choice.space.cover(self.0.most_members, random)? } else { Default::default() };
        let covering = over_spanner(choice, &cover.members);
        let left = 1.0 - covering.iter().map(|entry| entry.1).sum::<f64>();
        let mut masses =
            choice.schedule.posterior.map(|state| self.over_shortlist(choice, left, state)).unwrap_or_default();
        add_masses(&mut masses, covering);
        Ok(Masses { is_relaxed: cover.is_relaxed, ..Masses::each(masses).of_spanner(&cover.members) })
    }
}

fn over_spanner(choice: &Choice, members: &[Candidate]) -> Vec<(u32, f64)> {
    let reward = |item: &Rated| choice.link.apply(item.estimate.mean);
    let (to_beat, ceiling) =
        (reward(&choice.shortlist[choice.slate.k - 1]), reward(&choice.shortlist[choice.shortlist.len() - 1]));
    let least_found = choice.space.top().last().map_or(f64::INFINITY, |found| found.score);
    let (size, sharpness) = (members.len() as f64, choice.schedule.gamma.value(1.0));
    // Most members are far from the shortlist, where the search's score is estimate enough.
    let searched_gaps = choice.gaps.of_all(members.iter().map(|member| member.score).collect());
    let mass = |(member, searched_gap): (&Candidate, f64)| {
        let listed = || choice.shortlist.iter().find(|item| item.candidate.index == member.index);
        let listed = (member.score >= least_found).then(listed).flatten();
        let predicted = listed.map_or((choice.gaps.best - searched_gap).min(ceiling), reward);
        (member.index, 1.0 / (2.0 * size * (1.0 + sharpness * (to_beat - predicted).max(0.0))))
    };
    members.iter().zip(searched_gaps).map(mass).collect()
}

/// An item's place in the contest.
#[derive(Clone, Copy)]
struct Contender {
    index: f64,
    /// Its variance times its temperature.
    spread: f64,
    /// The logarithm in its index.
    discovery: f64,
}

impl PosteriorIgw {
    /// The masses sum to less than `share`. The slate's last item, which an explored one displaces, keeps the rest.
    fn over_shortlist(&self, choice: &Choice, share: f64, posterior: Posterior) -> Vec<(u32, f64)> {
        let (Slate { k, explore_slots: slots }, params) = (choice.slate, &self.0);
        let boldness =
            if posterior.recurs { posterior.items / (posterior.items + params.recurring_items) } else { 0.0 };
        let between = |usual: f64, recurring: f64| usual + boldness * (recurring - usual);
        // A slate shows k items a round, so it can afford to know k times as many.
        let affordable = k as f64 * (params.affordable_items + posterior.rounds / params.rounds_per_item);
        let value = 1.0 / (1.0 + posterior.items / affordable);
        let discovery = if posterior.recurs { 0.0 } else { value * params.discovery };
        let optimism = between(value * params.optimism, params.recurring_optimism);
        let temperature = between(value.max(params.least_value) * params.temperature, params.temperature);
        let contenders = if posterior.recurs { params.recurring_depth } else { params.contenders };
        let listed = choice.shortlist[k - slots..].iter().take(slots + slots * contenders);
        let items = || listed.clone().chain(choice.on_trial);
        let contend = |Rated { estimate, trial_variance, .. }: &Rated| {
            let (optimism, temperature) = match trial_variance {
                Some(_) => (params.trial_optimism.max(optimism), params.trial_temperature),
                None => (optimism, temperature),
            };
            let variance = estimate.variance(trial_variance.unwrap_or(0.0)) + boldness * estimate.segment_variance;
            let discovery = (discovery * estimate.shared_variance).ln_1p();
            let index = estimate.mean + optimism * variance.sqrt() + discovery;
            Contender { index, spread: temperature * variance, discovery }
        };
        let contenders: Vec<Contender> = items().map(contend).collect();
        let best =
            *contenders.clone().select_nth_unstable_by(slots - 1, |left, right| right.index.total_cmp(&left.index)).1;
        let odds = |own: &Contender| {
            (1.0 + (best.index - own.index).max(0.0).powi(2) / (best.spread + own.spread + 1e-12)).powi(-2)
        };
        let odds: Vec<f64> = contenders.iter().map(odds).collect();
        let total: f64 = odds.iter().sum();

        let (to_beat, displaced) = (choice.link.apply(choice.shortlist[k - 1].estimate.mean), contenders[slots - 1]);
        let (mut regret, mut masses) = (0.0, Vec::with_capacity(4 * odds.len()));
        for ((item, odds), own) in items().zip(odds).zip(&contenders).skip(slots) {
            if odds >= params.negligible * total {
                let valued = choice.link.apply(item.estimate.mean + (own.discovery - displaced.discovery).max(0.0));
                regret += (to_beat - valued).max(0.0) * odds / total;
                masses.push((item.candidate.index, share * odds / total));
            }
        }
        let budget = between(params.regret_share, params.recurring_regret_share) * posterior.mean_reward;
        if regret > budget {
            masses.iter_mut().for_each(|entry| entry.1 *= budget / regret);
        }
        masses
    }
}
