//! How much of the target's probability lies where the log could not have gone.
//!
//! A log with supports says so exactly. Any other gives two kinds of evidence: actions that it never showed, and a mean
//! importance weight below 1, since that mean is the supported share in expectation (Sachdeva, Su and Joachims, 2020).

use super::doubly_robust::Sums;
use super::ratio::{Ratio, Z};
use super::report::SMALL_SHARE;
use super::tally::Tally;

/// What is left of equal sums.
const ROUNDING: f64 = 1e-9;

/// How far a mean importance weight may be from 1 by chance and rounding.
pub(super) fn noise(ratio: &Ratio) -> f64 {
    SMALL_SHARE + 3.0 * ratio.standard_error()
}

pub(super) struct Unsupported {
    /// What the log gives clear evidence of.
    pub share: f64,
    /// What an interval must allow for.
    pub at_most: f64,
}

impl Unsupported {
    pub fn of(sums: &Sums, tally: &Tally) -> Self {
        let real = |share: f64| if share > ROUNDING { share.min(1.0) } else { 0.0 };
        let (missed, error) = (1.0 - sums.reached.value(), sums.reached.standard_error());
        if tally.without_support == 0 {
            return Self { share: real(missed), at_most: real(missed) };
        }
        let (never_shown, is_clear) = (tally.never_shown.value(), missed > noise(&sums.reached));
        if tally.shown_are_the_support && !is_clear {
            return Self { share: real(never_shown), at_most: real(never_shown) };
        }
        // A short log leaves out actions that it could have shown. The weights of the others then make up for them.
        let never_shown = never_shown.min(missed + 3.0 * error);
        // The margin grows from nothing, so that a log with no sign of a gap keeps its interval.
        let at_most = never_shown.max(missed + (2.0 * missed).min(Z * error));
        Self { share: real(if is_clear { missed.max(never_shown) } else { never_shown }), at_most: real(at_most) }
    }
}
