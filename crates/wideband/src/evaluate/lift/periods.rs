//! Finds where the holdout's share changed, in a log that does not say.
//!
//! Each unit is assigned by a coin, so the first sights of the units in their groups are independent draws. A user
//! whom a new share moves to the other group is seen there for the first time too. The draws are split by binary
//! segmentation (Scott and Knott, 1974), with the likelihood ratio of two coins against one.

use super::tally::Observation;
use foldhash::HashSet;

/// The logarithm of the likelihood ratio that counts as a change. One coin passes it at a given place with a chance
/// of about 10⁻⁶, and a split that is not needed costs little.
const LEAST_EVIDENCE: f64 = 12.0;
/// Bounds the work on a log whose groups come in many runs.
const MOST_PERIODS: usize = 64;

fn log_likelihood(held_out: usize, all: usize) -> f64 {
    let term = |count: usize| if count == 0 { 0.0 } else { count as f64 * (count as f64 / all as f64).ln() };
    term(held_out) + term(all - held_out)
}

/// The likeliest place of a change, if there is one. `may_start` says where a period can begin.
fn change(log: &[Observation], may_start: impl Fn(usize) -> bool) -> Option<usize> {
    let mut seen = HashSet::default();
    let is_first = |one: &Observation| one.unit.is_none_or(|unit| seen.insert((unit, one.holdout)));
    let firsts: Vec<bool> = log.iter().map(is_first).collect();
    let draws = firsts.iter().filter(|&&is_first| is_first).count();
    let held_out = log.iter().zip(&firsts).filter(|(one, is_first)| **is_first && one.holdout).count();
    let least = log_likelihood(held_out, draws) + LEAST_EVIDENCE;
    let (mut best, mut before, mut held_out_before) = (None, 0, 0);
    for (at, (one, is_first)) in log.iter().zip(firsts).enumerate() {
        if at > 0 && may_start(at) {
            let fit =
                log_likelihood(held_out_before, before) + log_likelihood(held_out - held_out_before, draws - before);
            // Of equal places the last is taken, which is just before the first draw of the new coin.
            if fit >= best.map_or(least, |(_, best)| best) {
                best = Some((at, fit));
            }
        }
        before += usize::from(is_first);
        held_out_before += usize::from(is_first && one.holdout);
    }
    best.map(|(at, _)| at)
}

/// Where each period starts, from 0. Observations of one moment stay together, since their order says nothing.
pub(super) fn starts(log: &[Observation], times: Option<&[f64]>) -> Vec<usize> {
    let (mut starts, mut open) = (vec![0], vec![(0, log.len())]);
    while let Some((start, end)) = open.pop().filter(|_| starts.len() < MOST_PERIODS) {
        let may_start = |at: usize| times.is_none_or(|times| times[start + at] > times[start + at - 1]);
        if let Some(at) = change(&log[start..end], may_start) {
            starts.push(start + at);
            open.extend([(start, start + at), (start + at, end)]);
        }
    }
    starts.sort_unstable();
    starts
}
