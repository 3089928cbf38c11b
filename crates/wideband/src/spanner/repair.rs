//! The spanner for one decision: reweighted by the gaps, and over the eligible rows alone.

use super::LIMIT;
use super::build::{Builder, Weighted, unweighted};
use super::pool::Pool;
use super::refill::{contenders, refilled, replacements};
use super::span::Span;
use super::suspects::{FEW_SWAPS, Repair, weigh};
use crate::catalog::{query::Query, scan::Found};
use crate::policy::{Candidate, Reweighting, Weights};

/// Lists up to this long go into the tableau whole.
const SHORT_LIST: usize = 512;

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
    let scores = if guess.are_equal() { vec![0.0; member.rows.len()] } else { query.scores(&member.rows) };
    let basis = member.rows.iter().zip(scores).map(|(&index, score)| {
        (Candidate { index, score }, if query.eligible.contains(index) { guess.of(score) } else { 0.0 })
    });
    let mut builder = Builder::from_basis(query.table, &pool.span, member.inverse[..].into(), basis, seeds.len() + 4);
    let mut weights = guess;
    if !seeds.is_empty() {
        builder.add(seeds.iter().map(|&row| weigh(query, guess, row)));
        weights = settle_rank(&mut builder, query, reweighting, guess);
        builder.tableau.tighten(LIMIT, LIMIT);
    }
    if listed {
        if seeds.len() == 4 * SHORT_LIST {
            builder.cover(&contenders(query), |row| weigh(query, weights, row), LIMIT, LIMIT);
        }
        return builder.tableau.members();
    }
    Repair { query, found, span: &pool.span, member, weights, builder }.finish()
}
