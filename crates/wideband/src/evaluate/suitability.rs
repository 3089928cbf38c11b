//! Whether a log can judge a model at all: it must be new to the model, and have what the model decides by.

use crate::learned::Overlap;
use crate::{Bandit, Decision};

#[derive(Default)]
pub(super) struct Doubts {
    pub was_learned: bool,
    pub lacks_contexts: bool,
    pub lacks_users: bool,
}

/// What any event so far has had.
#[derive(Default)]
pub(super) struct Suitability {
    overlap: Overlap,
    has_vector: bool,
    /// A name that the model has learned, or a vector that may have been made of such names.
    has_names: bool,
    has_users: bool,
}

impl Suitability {
    pub fn add(&mut self, bandit: &Bandit, decision: &Decision) {
        self.overlap.add(&bandit.learned, decision);
        let (schema, has_vector) = (bandit.schema(), decision.context.iter().any(|&value| value != 0.0));
        let knows_a_name = |features| {
            let (mut all, mut unknown) = (0, 0);
            schema.leaves(&mut String::new(), features, &mut |_, _| all += 1);
            schema.unknown(features, |_| unknown += 1);
            unknown < all
        };
        self.has_vector |= has_vector;
        self.has_names = self.has_names
            || has_vector && (decision.features.is_none() || decision.features_beside)
            || decision.features.as_deref().is_some_and(knows_a_name);
        self.has_users |= decision.user.is_some();
    }

    pub fn doubts(&self, bandit: &Bandit) -> Doubts {
        let needs_names = bandit.schema().has_names();
        let needs_vector = bandit.learned.had_contexts || bandit.has_prior() && !needs_names;
        Doubts {
            was_learned: self.overlap.is_found(&bandit.learned),
            lacks_contexts: needs_vector && !self.has_vector || needs_names && !self.has_names,
            lacks_users: bandit.users() > 0 && !self.has_users,
        }
    }
}
