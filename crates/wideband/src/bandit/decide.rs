//! The last stages of a decision: the policy's masses, and the draw.

use super::shortlist::{Job, Shortlist, for_each};
use super::{Bandit, OwnActions, Request, remote};
use crate::error::{Checked, Result};
use crate::model::Recipe;
use crate::policy::draw::Draw;
use crate::policy::schedule::{Gamma, Schedule};
use crate::policy::{Choice, PosteriorIgw};
use crate::random::{Purpose, stream};
use crate::space::scored::Scored;
use crate::spanner::{pool::Need, weights::Gaps};
use crate::{Decision, Policy};
use std::sync::atomic::Ordering::Relaxed;

impl Bandit {
    /// Draws an action, or a slate, for a context or a [`Request`].
    pub fn decide<'a>(&self, request: impl Into<Request<'a>>) -> Result<Decision> {
        Ok(self.decide_all(&[request.into()], true)?.swap_remove(0))
    }

    /// The same decisions as [`Self::decide`] on each request in turn, from one pass over the catalog.
    pub fn decide_batch(&self, requests: &[Request]) -> Result<Vec<Decision>> {
        Ok(self.decide_all(requests, true)?)
    }

    /// [`Self::decide`], with an error that names the key at fault.
    #[doc(hidden)]
    pub fn decide_request(&self, request: &Request) -> Checked<Decision> {
        Ok(self.decide_all(std::slice::from_ref(request), true)?.swap_remove(0))
    }

    /// Without `with_support`, a policy whose support is the whole catalog leaves out its probabilities.
    pub(crate) fn decide_all(&self, requests: &[Request], with_support: bool) -> Checked<Vec<Decision>> {
        let requests = self.retrieved(requests, remote::Purpose::Deciding)?;
        let inputs = for_each(requests.iter(), |request| self.inputs(request))?;
        let mut jobs =
            for_each(requests.iter().zip(&inputs), |(request, inputs)| self.job(request, inputs, request.partial))?;
        let count = jobs.len() as u64;
        let first = self.decisions.fetch_add(count, Relaxed);
        jobs.iter_mut().zip(0..).for_each(|(job, offset)| job.number = Some(first.wrapping_add(offset)));
        let keep_bounds = self.settings.policy.need() == Some(Need::Varied) && !self.uses_posterior_igw();
        self.with_shortlists(&jobs, keep_bounds, |job, space, shortlist| self.draw(job, space, shortlist, with_support))
            .inspect_err(|_| _ = self.decisions.compare_exchange(first.wrapping_add(count), first, Relaxed, Relaxed))
    }

    /// Whether the policy stands for posterior IGW: it is SpannerIGW with nothing given that asks for the paper's rule,
    /// and there are variances and a shortlist to explore by.
    pub(super) fn uses_posterior_igw(&self) -> bool {
        let has_shortlist = self.learner.has_posterior() && !matches!(self.own_actions, OwnActions::Argmax { .. });
        has_shortlist && self.settings.policy == Policy::default() && self.settings.horizon.is_none()
    }

    fn draw(
        &self,
        job: &Job,
        space: &mut dyn Scored,
        mut shortlist: Shortlist,
        with_support: bool,
    ) -> Checked<Decision> {
        let (number, link) = (job.number.unwrap_or_default(), self.learner.link());
        // Gaps by the search's scores start from the best estimate.
        let best_score = space.top()[0].score;
        let intercept = match self.learner.has_posterior() {
            true => shortlist.best.iter().map(|item| item.estimate.mean).fold(f64::MIN, f64::max) - best_score,
            false => job.belief.intercept,
        };
        let Shortlist { best, on_trial, slate, .. } = &mut shortlist;
        job.payoff.iter().for_each(|payoff| payoff.restate(best[slate.k - 1], best.iter_mut().chain(&mut *on_trial)));
        let admits = |others: &[u32], index| job.rules.as_ref().is_none_or(|rules| rules.admits(others, index));
        let mut choice = Choice {
            space,
            shortlist: &shortlist.best,
            top: shortlist.best[..shortlist.slate.k].iter().map(|item| item.candidate).collect(),
            on_trial: &shortlist.on_trial,
            link,
            gaps: Gaps::new(link, intercept, best_score),
            slate: shortlist.slate,
            admits: job.rules.is_some().then_some(&admits),
            schedule: self.schedule(job),
            with_support,
        };
        let posterior_igw = PosteriorIgw(self.exploration.params);
        let policy = if self.uses_posterior_igw() { &posterior_igw } else { self.settings.policy.explorer() };
        let mut draw = Draw::new(policy, &mut choice, &mut stream(self.settings.seed, Purpose::Decision, number))?;
        job.rules.iter().for_each(|rules| rules.place(&mut draw.shown));
        for (counter, count) in [
            (&self.counters.relaxed_spanners, draw.is_relaxed.into()),
            (&self.counters.unknown_ids, (job.eligible.unknown_ids + job.inputs.known.unknown_ids) as u64),
        ] {
            if count > 0 {
                counter.fetch_add(count, Relaxed);
            }
        }

        Ok(self.record(job, &*choice.space, &shortlist, &draw))
    }

    fn schedule(&self, job: &Job) -> Schedule {
        let (settings, policy, eligible) = (&self.settings, self.settings.policy, job.eligible.rows.len());
        // A given γ is for gaps in the units of the rewards, and the theorems' for gaps as a share of their range.
        let (low, high) = self.learner.reward_scale(settings.reward_range);
        let mut schedule = match settings.horizon {
            Some(rounds) => {
                let rank = self.spanner_rank().unwrap_or(self.dim + usize::from(self.learner.has_intercept())).max(1);
                let design = if policy.need().is_some() { 4 * rank * rank } else { eligible };
                let unit = (high - low) / settings.reward_width();
                Schedule::theorem(rounds as f64, settings.regret_bound, design as f64, rank, unit)
            }
            None if settings.recipe == Recipe::Paper => Schedule::CONSTANT,
            None => Schedule::by_experience(self.learner.experience(), self.dim, &self.exploration.params),
        };
        schedule.gamma = policy.gamma().map_or(schedule.gamma, |given| Gamma::Fixed(given * (high - low)));
        if let Some(posterior) = &mut schedule.posterior {
            // Without a catalog, the items are the ids that candidates have had.
            posterior.items = posterior.items.max(self.keys.loose_count() as f64);
            posterior.recurs = job.belief.recurs();
        }
        schedule.epsilon = policy.epsilon().unwrap_or(schedule.epsilon);
        Schedule { floor: settings.explore, ..schedule }
    }
}
