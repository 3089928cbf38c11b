//! The spanner for one decision: reweighted by the gaps, and over the eligible rows alone.
//!
//! A pool member is a tight spanner of the unweighted rows. Row `a` can break its weighted version only if
//! `largest coefficient(a) * weight(a) * growth > C`, where `growth` accounts for the members' weights and for the
//! swaps so far. The scan's bounds give a bound on each weight, so nearly all rows are cleared without being read.
//! The rest face sharper tests, and only a row that truly breaks the spanner joins the tableau. The result thus does
//! not depend on the bounds, which differ between kernels.

use super::LIMIT;
use super::build::{Builder, Weighted, unweighted, worst_first};
use super::pool::{LEVELS_PER_UNIT, Member, Pool};
use super::refill::{contenders, is_redundant, refilled, replacements};
use super::span::Span;
use crate::catalog::{query::Query, scan::Found};
use crate::kernel::LEVELS;
use crate::kernel::dense::{dot64, larger, matvec64};
use crate::policy::{Candidate, Reweighting, Weights};

/// With more suspects than this, one matrix product is quicker than checking each.
const FEW_SUSPECTS: usize = 24;
/// With more swapped slots than this, bounding a row by its coefficients in them no longer pays.
const FEW_SWAPS: usize = 6;
/// Lists up to this long go into the tableau whole.
const SHORT_LIST: usize = 512;

fn weigh(query: &Query, weights: Weights, row: u32) -> Weighted {
    let score = if weights.are_equal() { 0.0 } else { query.score(row) };
    (Candidate { index: row, score }, weights.of(score))
}

/// Fills the vacant slots. The weights depend on the rank, which is known only then.
fn settle_rank(builder: &mut Builder, query: &Query, reweighting: Option<&Reweighting>, guess: Weights) -> Weights {
    builder.complete(|| contenders(query), |row| weigh(query, guess, row));
    let weights = Weights::new(reweighting, builder.tableau.rank());
    if builder.tableau.rank() < builder.tableau.slots() {
        builder.tableau.reweigh(|entry| weights.of(entry.score));
    }
    weights
}

/// Builds the spanner from nothing, as the paper does for each decision.
pub(crate) fn rebuild(query: &Query, span: &Span, reweighting: Option<&Reweighting>) -> Vec<Candidate> {
    let (rows, guess) = (contenders(query), Weights::new(reweighting, span.rank()));
    let mut builder = Builder::vacant(query.table, span);
    let mut weighted: Vec<Weighted> = rows.iter().map(|&row| weigh(query, guess, row)).collect();
    if weighted.len() > SHORT_LIST {
        weighted.sort_by(|left, right| right.1.total_cmp(&left.1));
        weighted.truncate(builder.batch());
    }
    builder.add(weighted);
    let weights = settle_rank(&mut builder, query, reweighting, guess);
    builder.tableau.tighten(LIMIT, LIMIT);
    if rows.len() > SHORT_LIST {
        builder.cover(&rows, |row| weigh(query, weights, row), LIMIT, LIMIT);
    }
    builder.tableau.members()
}

/// Adapts member `index` of the pool. `found` has the scan's bounds, unless the weights are equal.
pub(crate) fn repair(
    query: &Query,
    found: &Found,
    pool: &Pool,
    index: usize,
    reweighting: Option<&Reweighting>,
) -> Vec<Candidate> {
    let (mut member, greedy, fresh) = (&pool.members[index], found.top[0].index, std::cell::OnceCell::new());
    let vacancies = member.rows.iter().filter(|&&row| !query.eligible.contains(row)).count();
    if reweighting.is_none() && vacancies == 0 {
        return member.rows.iter().map(|&row| unweighted(row).0).collect();
    }
    if vacancies > 0 && pool.span.hides_directions {
        // The filter may have taken out the very rows that hid them.
        return rebuild(query, &Span::new(query.table, &contenders(query), pool.span.intercept), reweighting);
    }
    let listed = query.is_short() || (vacancies > 0 && query.eligible.len() <= SHORT_LIST);
    let mut seeds = Vec::new();
    if listed {
        seeds = std::iter::once(greedy).chain(contenders(query)).take(4 * SHORT_LIST).collect();
    } else if vacancies > FEW_SWAPS {
        member = fresh.get_or_init(|| refilled(query, pool, index, vacancies));
    } else if vacancies > 0 {
        seeds = replacements(query, pool, index, vacancies);
    }

    let guess = Weights::new(reweighting, member.rows.len());
    let weighted =
        |&row: &u32| if query.eligible.contains(row) { weigh(query, guess, row) } else { (unweighted(row).0, 0.0) };
    let basis = member.rows.iter().map(weighted);
    let mut builder = Builder::from_basis(query.table, &pool.span, member.inverse[..].into(), basis, seeds.len() + 4);
    let mut weights = guess;
    if !seeds.is_empty() {
        builder.add(seeds.iter().map(weighted));
        weights = settle_rank(&mut builder, query, reweighting, guess);
        builder.tableau.tighten(LIMIT, LIMIT);
    }
    if listed {
        if seeds.len() == 4 * SHORT_LIST {
            builder.cover(&contenders(query), |row| weigh(query, weights, row), LIMIT, LIMIT);
        }
        return builder.tableau.members();
    }
    let mut repair = Repair { query, found, span: &pool.span, member, weights, builder };
    repair.admit(std::iter::once(greedy));
    while repair.admit(repair.suspects().into_iter()) {}
    repair.builder.tableau.members()
}

struct Repair<'a> {
    query: &'a Query<'a>,
    found: &'a Found,
    span: &'a Span,
    member: &'a Member,
    weights: Weights,
    builder: Builder<'a>,
}

/// A row that is not yet cleared.
struct Suspect {
    row: u32,
    /// Bounds on its score, as the scan gives it, and on its coefficients in the pool member.
    bound: f32,
    peak: f64,
}

impl Repair<'_> {
    /// Checks rows exactly, and swaps if any breaks the spanner. Says whether it swapped.
    fn admit(&mut self, rows: impl Iterator<Item = u32>) -> bool {
        const ENOUGH: usize = 32;
        let (gains, mut added) = (self.builder.tableau.slot_gains(), 0);
        let (mut before, mut now) = (vec![0.0; gains.len()], vec![0.0; gains.len()]);
        for row in rows {
            if self.builder.has(row) {
                continue;
            }
            matvec64(&self.member.inverse, &self.span.lifted(self.query.table.row(row)), &mut before);
            let tableau = &self.builder.tableau;
            now.copy_from_slice(&before);
            tableau.touched().iter().for_each(|&swapped| now[swapped] = 0.0);
            for (slot, now) in now.iter_mut().enumerate() {
                let change = tableau.change_of_basis(slot);
                *now += tableau.touched().iter().map(|&swapped| change[swapped] * before[swapped]).sum::<f64>();
            }
            let weighted = weigh(self.query, self.weights, row);
            if now.iter().zip(&gains).any(|(now, gain)| now.abs() * gain * weighted.1 > LIMIT) {
                self.builder.add_known(weighted, &now);
                added += 1;
                if added == ENOUGH {
                    break;
                }
            }
        }
        // Rounding may leave the tableau to disagree at the very limit, so it swaps a little sooner.
        added > 0 && self.builder.tableau.tighten(0.999 * LIMIT, 0.999 * LIMIT)
    }

    /// The rows that may break the spanner as it is now.
    fn suspects(&self) -> Vec<u32> {
        let (tableau, gains) = (&self.builder.tableau, self.builder.tableau.slot_gains());
        let touched = tableau.touched();
        // A new coefficient is the old one in that slot, unless it was swapped, plus multiples of the old ones in
        // the swapped slots. `kept` bounds the first factor over the slot's weight, and `mixed` the others.
        let (mut kept, mut mixed, mut growth) = (0.0, vec![0.0; touched.len()], 0.0);
        for (slot, &gain) in gains.iter().enumerate() {
            let own = if touched.contains(&slot) { 0.0 } else { gain };
            let mut sum = own;
            for (mixed, &swapped) in mixed.iter_mut().zip(touched) {
                let factor = tableau.change_of_basis(slot)[swapped].abs() * gain;
                *mixed = larger(factor, *mixed);
                sum += factor;
            }
            (kept, growth) = (larger(own, kept), larger(sum, growth));
        }

        let mut suspects = self.screen(growth);
        if touched.len() <= FEW_SWAPS {
            let width = self.span.width;
            suspects.retain(|suspect| {
                let reach = LIMIT / self.weight_bound(suspect);
                let row = self.query.table.row(suspect.row);
                let coefficient = |swapped: usize| {
                    let (linear, constant) = self.member.inverse[swapped * width..][..width].split_at(row.len());
                    (dot64(row, linear) + constant.first().unwrap_or(&0.0)).abs()
                };
                let mixture =
                    || touched.iter().zip(&mixed).map(|(&swapped, mixed)| coefficient(swapped) * mixed).sum::<f64>();
                suspect.peak * growth > reach && suspect.peak * kept + mixture() > reach
            });
        }
        if suspects.len() > FEW_SUSPECTS {
            let rows: Vec<u32> = suspects.iter().map(|suspect| suspect.row).collect();
            let heaviest = gains.iter().copied().fold(0.0, f64::max);
            let cutoffs = self.cutoffs(heaviest);
            let mut peaks = self.builder.peaks(&gains, &rows).into_iter();
            suspects.retain(|suspect| {
                let peak = peaks.next().map_or(0.0, f64::from);
                let level = (peak / heaviest * LEVELS_PER_UNIT) as u8;
                suspect.bound >= cutoffs[usize::from(level >> 4)] && peak * self.weight_bound(suspect) > LIMIT
            });
        }
        // The heaviest go first, since swapping them in tends to clear the rest.
        let scored = suspects.iter().map(|suspect| (suspect.row, weigh(self.query, self.weights, suspect.row).0.score));
        worst_first(scored.collect()).into_iter().map(|(row, _)| row).collect()
    }

    fn weight_bound(&self, suspect: &Suspect) -> f64 {
        self.weights.of(f64::from(suspect.bound.next_up()) + self.query.coded.shift + self.query.coded.tolerance)
    }

    /// For each level, the bound that a row's score must reach for `peak * weight * growth` to pass the limit.
    fn cutoffs(&self, growth: f64) -> [f32; LEVELS] {
        std::array::from_fn(|level| {
            let peak = if level + 1 == LEVELS { f64::INFINITY } else { 16.0 * (level + 1) as f64 / LEVELS_PER_UNIT };
            self.query.cutoff(self.weights.least_score(0.9999 * LIMIT / (peak * growth)))
        })
    }

    fn screen(&self, growth: f64) -> Vec<Suspect> {
        let (query, levels, cutoffs) = (self.query, &self.member.levels, self.cutoffs(growth));
        let mut suspects = Vec::new();
        let mut visit = |position: usize, bound: f32| {
            let (row, level) = (query.table.row_at(position), levels[position]);
            if query.eligible.contains(row) && !self.builder.has(row) && !is_redundant(query, row) {
                let peak = if level == u8::MAX { f64::MAX } else { f64::from(level + 1) / LEVELS_PER_UNIT };
                suspects.push(Suspect { row, bound, peak });
            }
        };
        if self.weights.are_equal() {
            let positions = query.eligible.iter().map(|row| query.table.position(row));
            positions
                .filter(|&position| cutoffs[usize::from(levels[position] >> 4)] < f32::MAX)
                .for_each(|at| visit(at, 0.0));
        } else {
            self.found.bounds.iter().for_each(|bounds| bounds.screen(levels, &cutoffs, &mut visit));
        }
        suspects
    }
}
