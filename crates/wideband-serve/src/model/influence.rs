//! Which parts of the score tell actions apart.

use std::collections::BTreeMap;
use wideband::{Bandit, Decision};

/// How many of the actions that a decision could have shown are rated.
const MOST_ACTIONS: usize = 32;

/// Each part's standard deviation among the actions that one decision could have shown, as the root of its mean square
/// over these decisions. The largest is first, and a part that is the same for all actions is left out.
pub fn influences(bandit: &Bandit, decisions: &[Decision]) -> Vec<(&'static str, f64)> {
    let (mut variances, mut count) = (BTreeMap::<&str, f64>::new(), 0.0);
    for decision in decisions.iter().filter(|decision| decision.support.len() > 1) {
        let actions = &decision.support[..decision.support.len().min(MOST_ACTIONS)];
        // An action may have been removed since.
        let Ok(rated) = bandit.explain_record(decision, actions) else { continue };
        let mut sums = BTreeMap::<&str, (f64, f64)>::new();
        for (name, part) in rated.iter().flatten() {
            let (sum, squares) = sums.entry(name).or_default();
            (*sum, *squares) = (*sum + part, *squares + part * part);
        }
        let size = rated.len() as f64;
        for (name, (sum, squares)) in sums {
            *variances.entry(name).or_default() += (squares / size - (sum / size).powi(2)).max(0.0);
        }
        count += 1.0;
    }
    let spreads = variances.into_iter().map(|(name, variance)| (name, (variance / count).sqrt()));
    let mut spreads: Vec<_> = spreads.filter(|(_, spread)| *spread >= 5e-4).collect();
    spreads.sort_by(|left, right| right.1.total_cmp(&left.1));
    spreads
}

/// What a part of the score stands for. Empty for one that is not known here.
pub fn meaning(part: &str) -> &'static str {
    match part {
        "level" => "the usual reward",
        "prior" => "your own ranking",
        "bilinear" | "linear" => "which embeddings suit which contexts",
        "user" => "the user's taste",
        "item_bias" => "the item's lasting quality",
        "item_trend" => "the item's passing trend",
        "item_taste" => "the contexts that suit the item",
        "labels" => "labelled examples",
        "memory" => "what paid in similar contexts",
        "history" => "how the item goes with the user's history",
        "popularity" => "how many users have the item",
        "attributes" => "the item's attributes",
        "score" => "the other ranker's score",
        "candidate_features" => "the candidate's numbers",
        "slot" => "the position",
        "placement" => "the place on the site",
        _ => "",
    }
}
