//! A spanner for a filtered request at a fixed cost: each ineligible member gives way to a prepared substitute.
//!
//! By Cramer's rule, putting a row in slot `i` multiplies the determinant by that row's `i`th coefficient. The best
//! substitutes for a slot are therefore the rows with the largest coefficients in it. The result is not checked
//! against C, which would take a pass over the catalog.

use super::pool::{Member, Pool};
use crate::linalg::{map_range, product_into, view, view_mut};
use crate::random::Random;
use crate::search::top::{Candidate, Top};
use crate::search::{query::Query, table::Table};
use rand::{Rng, seq::index::sample};

const PER_SLOT: usize = 24;
/// A row with a smaller coefficient does not have the slot's direction.
const FAINTEST: f32 = 1e-3;
/// The draws that a slot without an eligible substitute makes in search of any eligible row.
const DRAWS: usize = 64;

/// For each slot of `member`, the best of `rows` to stand in, best first.
pub(crate) fn prepare(table: &Table, member: &Member, rows: &[u32]) -> Vec<Vec<u32>> {
    const BLOCK: usize = 256;
    const PARTS: usize = 4;
    let (slots, dim) = (member.rows.len(), table.dim());
    if slots == 0 {
        return Vec::new();
    }
    let inverse_rows = || member.inverse.chunks(member.inverse.len() / slots);
    let linear: Vec<f32> = inverse_rows().flat_map(|row| &row[..dim]).map(|&value| value as f32).collect();
    let constants: Vec<f32> = inverse_rows().map(|row| row.get(dim).map_or(0.0, |&value| value as f32)).collect();
    let part = |part: usize| -> Vec<Vec<Candidate>> {
        let mut tops: Vec<Top> = (0..slots).map(|_| Top::new(PER_SLOT)).collect();
        let (mut least, mut block, mut products) = (vec![FAINTEST; slots], Vec::new(), vec![0.0f32; BLOCK * slots]);
        for rows in rows[rows.len() * part / PARTS..rows.len() * (part + 1) / PARTS].chunks(BLOCK) {
            block.clear();
            rows.iter().for_each(|&row| block.extend_from_slice(table.row(row)));
            let (left, right) = (view(&block, rows.len(), dim), view(&linear, slots, dim).transpose());
            product_into(view_mut(&mut products, rows.len(), slots), left, right);
            for (&row, products) in rows.iter().zip(products.chunks_exact(slots)) {
                let sizes = || products.iter().zip(&constants).map(|(product, constant)| (product + constant).abs());
                if !sizes().zip(&least).fold(false, |any, (size, least)| any | (size > *least)) {
                    continue;
                }
                for (slot, size) in sizes().enumerate() {
                    if size > least[slot] && row != member.rows[slot] {
                        tops[slot].offer(Candidate { index: row, score: size.into() });
                        least[slot] = tops[slot].last().map_or(FAINTEST, |last| last.score as f32);
                    }
                }
            }
        }
        tops.into_iter().map(Top::into_sorted).collect()
    };
    let parts = map_range(PARTS, rows.len() * slots * dim, part);
    let best = |slot: usize| Top::of(PER_SLOT, parts.iter().flat_map(|part| part[slot].iter().copied()));
    (0..slots).map(|slot| best(slot).iter().map(|row| row.index).collect()).collect()
}

/// Distinct eligible rows, and whether any is a substitute, which may break C. The draws come before the reward, so the
/// probabilities given these rows are the ones to log. Of more than `most` slots, that many are filled.
pub(crate) fn with_substitutes(query: &Query, pool: &Pool, most: usize, random: &mut Random) -> (Vec<u32>, bool) {
    let (table, eligible) = (query.table, query.eligible);
    let drawn = &pool.members[pool.draw(random)];
    let count = drawn.rows.len();
    let slots = if count <= most { (0..count).collect() } else { sample(random, count, most).into_vec() };
    if slots.iter().all(|&slot| eligible.contains(drawn.rows[slot])) {
        return (slots.iter().map(|&slot| drawn.rows[slot]).collect(), false);
    }
    let (mut rows, mut vacant) = (Vec::with_capacity(slots.len()), Vec::new());
    for (slot, &row) in slots.into_iter().filter_map(|slot| Some((slot, pool.members[0].rows.get(slot)?))) {
        let copy = || table.group(table.leader(row)).take(PER_SLOT).find(|&copy| eligible.contains(copy));
        match eligible.contains(row).then_some(row).or_else(copy) {
            Some(row) => rows.push(row),
            None => vacant.push(slot),
        }
    }
    for &slot in &vacant {
        let prepared = pool.substitutes.get(slot).into_iter().flatten().copied();
        let drawn = (0..DRAWS).map(|_| random.random_range(0..table.rows() as u32));
        let found = prepared.chain(drawn).find(|&row| eligible.contains(row) && !rows.contains(&row));
        let any = || eligible.nth(random.random_range(0..eligible.len() as u32) as usize);
        rows.extend(found.or_else(any).filter(|row| !rows.contains(row)));
    }
    (rows, !vacant.is_empty())
}
