//! Learning from an event: the blend first, from a prediction that has not seen the reward, and then the sources.

use super::Auto;
use super::blend::LEVEL;
use super::effect::Step;
use super::forecast::{Assessment, Forecast};
use super::source::{Located, Outcome, Query};
use crate::item::{Item, ItemKey};
use crate::link::Link;
use crate::model::event::{Event, Review, Shown};
use crate::model::{Changed, Learned};

impl Auto {
    pub fn learn(&mut self, event: &Event) -> Learned {
        if event.weight == 0.0 {
            return Learned::default();
        }
        if self.is_first_to_be_scored(&event.situation) {
            self.start_from_scores();
        }
        if self.waiting.is_some() {
            self.warm_up(event);
            return Learned::default();
        }
        self.observe(event.situation.context, event.situation.beside);
        event.shown.iter().for_each(|shown| self.observe_reward(shown.reward));
        let shown: Vec<Shown> = event.shown.iter().map(|shown| self.without_outlier(shown)).collect();
        // Every slot is assessed before any is learned, so that none sees another's reward in its features.
        let forecast = self.forecast(event.situation, true);
        let assessments: Vec<Assessment> = shown.iter().map(|shown| forecast.assess(shown.item)).collect();
        let (is_of_segment, Forecast { encoded, mut prepared, .. }) = (forecast.is_of_segment(), forecast);

        let (before, basis, mut reviews) = (self.blend.weights.clone(), self.basis.clone(), Vec::new());
        // What the slots so far have taught the effects that they all share.
        let (mut shared_move, heavy) = (0.0, self.event_weights.discount(event.weight));
        for (Shown { item, reward, earlier }, assessment) in shown.iter().zip(&assessments) {
            let target = self.rewards.target(*reward);
            let ((predicted, response_slope), paid) = (self.respond(assessment.score), self.rewards.has_paid(target));
            // A revision is the difference of two rewards, so it counts as a reward that is so far from the prediction.
            let earlier = earlier.map(|earlier| self.rewards.target(earlier));
            let paid = paid && earlier.is_none_or(|earlier| !self.rewards.has_paid(earlier));
            let target = earlier.map_or(target, |earlier| predicted + target - earlier);
            let streak =
                |(user, key): (u64, ItemKey)| self.streaks.discount(user, key.shared, paid, self.rewards.rate());
            let discounts =
                [event.situation.user.zip(item.key).and_then(streak), self.rewards.discount(*reward), heavy];
            self.running.discounted += u64::from(discounts != [None; 3]);
            let weight = event.weight * discounts.into_iter().flatten().product::<f64>();
            let precision = weight / self.rewards.dispersion();
            self.rewards.compare(target, predicted, weight);
            let score_now = assessment.score_under(&before, &self.blend.weights);
            let (slope, curvature) = if self.rewards.has_scale {
                self.calibrate(&assessment.gradient, score_now, target, precision)
            } else {
                // Equal rewards say nothing but their level.
                self.blend.weights[LEVEL] += self.score_for(self.rewards.rate()) - score_now;
                (0.0, 0.0)
            };
            let error = precision * (target - predicted) * assessment.linear_slope;
            let ascent = assessment.coordinates.iter().chain(&[1.0]).map(|value| value * error as f32);
            self.encoder.learn(&encoded, ascent, &self.sources.bilinear.filter.weights);

            let (situation, clock) = (&event.situation, self.running.information);
            let information = |model: &Self| item.key.map_or(0.0, |key| model.sources.item_bias.of(key).information);
            let outcome = Outcome {
                shown: Located { item, coordinates: &assessment.coordinates, linear_slope: assessment.linear_slope },
                query: Query { situation, encoded: &encoded, basis: &basis, clock, is_thorough: true },
                paid,
                expected: precision * predicted,
                information: precision * response_slope,
                earlier_information: information(self),
                slope,
                curvature,
                is_of_segment,
                rate: self.rewards.rate(),
                fall: self.blend.fall(),
            };
            let weights = &self.blend.weights;
            let score = assessment.score_under(&before, weights) + shared_move
                - self.sources.withheld(&assessment.gradient, weights);
            let step = Step::new(score, self.sources.variance(&mut prepared, &outcome, weights), |score| {
                let (predicted, slope) = self.respond(score);
                (precision * (target - predicted), precision * slope)
            });
            shared_move += self.sources.learn(&mut prepared, &outcome, &step, &self.blend.weights);
            reviews.push(Review {
                paid,
                information: (outcome.earlier_information, information(self)),
                linear: (assessment.linear, self.running.linear),
            });
            self.count(assessment.linear, outcome.information);
        }
        let had_no_segment = self.sources.segment.is_empty();
        self.sources.finish(prepared, &basis);
        if had_no_segment && !self.sources.segment.is_empty() {
            self.start_from_segment();
        }
        Learned { changed: self.renew_offsets(), reviews }
    }

    fn without_outlier<'a>(&self, shown: &Shown<'a>) -> Shown<'a> {
        let embedding = if self.basis.is_outlier(shown.item.embedding) { &[] } else { shown.item.embedding };
        Shown { item: Item { embedding, ..shown.item }, ..*shown }
    }

    /// If the reward changes the scale of a settled model, the level follows, so that the mean reward stays.
    fn observe_reward(&mut self, reward: f64) {
        let (scale, rate) = ((self.rewards.low, self.rewards.high), self.rewards.rate());
        self.rewards.observe(reward);
        if scale != (self.rewards.low, self.rewards.high) && self.running.rounds > self.params.unsettled_rounds {
            let level = self.blend.weights[LEVEL] + self.score_for(self.rewards.rate()) - self.score_for(rate);
            self.blend.set(LEVEL, level, self.params.level_after_rescaling);
        }
    }

    /// Teaches the blend. Returns the log likelihood's slope and curvature by the score.
    pub(super) fn calibrate(&mut self, gradient: &[f64], score: f64, target: f64, precision: f64) -> (f64, f64) {
        let (predicted, slope) = self.respond(score);
        let error = target - predicted;
        // The sigmoid is flat where it is surest, so a surprise there must bring its own curvature.
        let surprise = (slope + error * error / self.rewards.dispersion().max(1.0)) / 2.0;
        let curvature = if self.link == Link::Sigmoid { slope.max(surprise) } else { slope };
        self.blend.learn(gradient, precision * error, precision * curvature);
        (precision * error, precision * curvature)
    }

    fn count(&mut self, linear: f64, information: f64) {
        let running = &mut self.running;
        running.rounds += 1;
        running.information += information.min(1.0);
        running.linear += (linear.max(0.0) - running.linear) / running.rounds.min(self.params.linear_window) as f64;
    }

    /// All offsets depend on the blend's weights, so they follow those only once they have moved some way.
    fn renew_offsets(&mut self) -> Changed {
        let is_due =
            (self.running.rounds - self.running.offsets_at) * self.params.offsets_per_reward >= self.counted.0 as u64;
        if !is_due || !self.sources.offsets_are_stale(&self.blend.for_offsets, &self.blend.weights) {
            return Changed::Shown;
        }
        self.running.offsets_at = self.running.rounds;
        self.sources.renew_offsets(&self.blend.weights);
        self.blend.for_offsets.clone_from(&self.blend.weights);
        Changed::All
    }

    pub(super) fn observe(&mut self, context: &[f32], beside: &[f32]) {
        let filter = &mut self.sources.bilinear.filter;
        if self.encoder.make_room(beside) {
            filter.widen(beside.len());
        }
        if let Some(old_origin) = self.encoder.observe(context, beside) {
            filter.set_shares(&self.encoder.shares());
            if self.running.rounds > self.params.unsettled_rounds {
                filter.keep_scores_at(&old_origin);
            }
        }
    }
}
