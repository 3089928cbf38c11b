//! Changing how a bandit explores, and preparing its actions for a policy.

use super::{Bandit, OwnActions, Settings};
use crate::error::{Result, ensure};
use crate::space::oracle::Oracle;
use crate::spanner::barycentric::barycentric_spanner;
use crate::spanner::pool::Pool;
use crate::{Policy, Progress};
use std::sync::Arc;

impl OwnActions {
    /// Builds the spanners that the policy needs, unless they are there, and drops others. A failure changes nothing.
    pub(super) fn prepare(&mut self, policy: &Policy, intercept: bool) -> Result<()> {
        let need = policy.need();
        match self {
            Self::Catalog(catalog) if catalog.pool.as_ref().map(|pool| pool.need) != need => {
                let new = |need| Arc::new(Pool::new(&catalog.table, need, intercept, &Progress::default()));
                catalog.pool = need.map(new);
            }
            Self::Argmax { space, spanner, .. } => {
                ensure!(
                    !policy.explorer().needs_list(),
                    "{} needs a list of actions; use a spanner policy with this action space",
                    policy.name()
                );
                if need.is_none() || space.uses_context() {
                    *spanner = None;
                } else if spanner.is_none() {
                    *spanner =
                        Some(Arc::new(barycentric_spanner(&Oracle { space: &**space, context: &[] }, intercept)?));
                }
            }
            Self::Catalog(_) | Self::PerRequest => {}
        }
        Ok(())
    }

    pub(super) fn check_floor(&self, settings: &Settings) -> Result<()> {
        ensure!(
            settings.explore == 0.0 || settings.policy.need().is_some() || !matches!(self, Self::Argmax { .. }),
            "explore needs a spanner policy with this action space"
        );
        Ok(())
    }
}

impl Bandit {
    /// Takes other settings, and keeps what was learned. Start from a clone of [`Self::settings`]: `policy`,
    /// `explore`, `reward_range`, `horizon`, `regret_bound` and the limits `max_users`, `max_interactions` and
    /// `max_ids` may differ.
    pub fn configure(&mut self, settings: Settings) -> Result<()> {
        settings.check()?;
        let old = &self.settings;
        let fixed = [
            ("model", old.model == settings.model),
            ("recipe", old.recipe == settings.recipe),
            ("loss", old.loss == settings.loss),
            ("learning_rate", old.learning_rate == settings.learning_rate),
            ("action_bias", old.action_bias == settings.action_bias),
            ("separate_copies", old.separate_copies == settings.separate_copies),
            ("without", old.without == settings.without),
            ("seed", old.seed == settings.seed),
        ];
        for (name, is_same) in fixed {
            ensure!(is_same, "{name} is fixed when a bandit is made; make a new one and train it on your log");
        }
        self.own_actions.check_floor(&settings)?;
        self.own_actions.prepare(&settings.policy, self.learner.has_intercept())?;
        self.learner.change_range(self.settings.reward_range, settings.reward_range);
        self.learner.limit_users(settings.max_users);
        let (rows, changed) =
            (self.histories.rows(), self.histories.limit(settings.max_users, settings.max_interactions));
        self.settings = settings;
        self.follow_popularity(rows, changed);
        self.limit_ids();
        // The new policy may need the slots of removed members filled.
        self.settle(&[]);
        Ok(())
    }
}
