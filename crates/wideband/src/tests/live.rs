use super::brute_force::{self as brute, dot, largest_coefficient, to_mat};
use super::catalogs::{Shape, matrix, query, random};
use crate::link::Link;
use crate::random::{Random, normals};
use crate::search::{offsets::Offsets, query::Query, scan::scan};
use crate::space::{filter::Filters, live::LiveCatalog, scored::Scored, scored_catalog::ScoredCatalog};
use crate::spanner::pool::{Need, Vacancies};
use crate::spanner::weights::{Gaps, Reweighting};
use crate::{Action, Catalog, Matrix, Rule};
use proptest::prelude::*;
use proptest::sample::select;
use rand::Rng;
use rand::seq::IndexedRandom;

/// What the catalog should hold, oldest first.
type Truth = Vec<(Action, Vec<f32>)>;

fn change(live: &mut LiveCatalog, truth: &mut Truth, next_id: &mut i64, random: &mut Random) {
    let dim = live.table.dim();
    let victim = truth.choose(random).cloned();
    let members = live.pool.as_ref().unwrap().members[0].rows.iter().take(2).map(|&row| live.table.id(row)).collect();
    let mut remove = |ids: Vec<Action>| {
        live.remove(&ids).unwrap();
        live.settle(&[], Vacancies::Refill);
        truth.retain(|entry| !ids.contains(&entry.0));
    };
    let mut embedding = normals(random, dim);
    let id = match (random.random_range(0..8), victim) {
        (0, Some(victim)) => return remove(vec![victim.0]),
        (1, Some(_)) => return remove(members),
        (2, Some(victim)) => victim.0,
        (3, Some(victim)) => {
            return live
                .offsets
                .set(&live.table, [(live.table.find(&victim.0).unwrap(), random.random_range(-0.3..0.3))].into_iter());
        }
        (kind, victim) => {
            match (kind, victim) {
                (4, Some(victim)) => embedding = victim.1,
                (5, _) => embedding.iter_mut().for_each(|value| *value *= 8.0),
                _ => {}
            }
            *next_id += 1;
            Action::Int(*next_id)
        }
    };
    let added = live.upsert(std::slice::from_ref(&id), &Matrix::new(embedding.clone(), dim).unwrap()).unwrap();
    if !live.offsets.are_unset() {
        live.offsets.set(&live.table, added.iter().map(|added| (added.row, 0.0)));
    }
    live.settle(&added, Vacancies::Refill);
    truth.retain(|entry| entry.0 != id);
    truth.push((id, embedding));
}

fn check_a_decision(live: &LiveCatalog, truth: &Truth, link: Link, random: &mut Random) {
    let pool = live.pool.as_deref().unwrap();
    let share = *[1.0, 0.95, 0.5, 0.02].choose(random).unwrap();
    let (mut kept, mut left_out): (Truth, Truth) = truth.iter().cloned().partition(|_| random.random_bool(share));
    if kept.is_empty() {
        std::mem::swap(&mut kept, &mut left_out);
    }
    let ids = |entries: &Truth| -> Vec<Action> { entries.iter().map(|entry| entry.0.clone()).collect() };
    let (allow, exclude) = if random.random() { (Some(ids(&kept)), None) } else { (None, Some(ids(&left_out))) };
    let table = &live.table;
    let filters = Filters { allow: allow.as_deref(), exclude: exclude.as_deref(), conditions: None, partial: false };
    let eligible = filters.of_table(table, &live.attributes).unwrap().rows;

    let rows = Matrix::from_rows(&kept.iter().map(|entry| &entry.1).collect::<Vec<_>>()).unwrap();
    let g = query(&rows, if link == Link::Sigmoid { 9.0 } else { 1.0 }, random);
    let query = Query::new(table, &live.offsets, &eligible, &g, 1).unwrap();
    let found = scan(table, std::slice::from_ref(&query), pool.need == Need::Varied).remove(0);
    let mut space = ScoredCatalog { query: &query, found, pool: Some(pool) };
    let place =
        |row: u32| kept.iter().position(|entry| entry.0 == table.id(row)).expect("only eligible actions appear");
    let score = |entry: &(Action, Vec<f32>)| {
        dot(&entry.1, &g) + f64::from(live.offsets.of(table, table.find(&entry.0).unwrap()))
    };
    let scores: Vec<f64> = kept.iter().map(score).collect();
    let best = (0..scores.len()).fold(0, |best, next| if scores[next] > scores[best] { next } else { best });
    assert_eq!(place(space.top()[0].index), best);

    let (gamma, intercept) = (*[1e2, 1e4, 1e6].choose(random).unwrap(), -scores[best]);
    let reweighting = Reweighting {
        slope: &|rank| brute::slope(gamma, Rule::Practical, rank),
        gaps: Gaps::new(link, intercept, scores[best]),
        rebuild: random.random_bool(0.1),
    };
    let reweighting = (pool.need == Need::Varied).then_some(&reweighting);
    let members: Vec<usize> =
        space.spanner(reweighting, random).unwrap().iter().map(|member| place(member.index)).collect();
    let all = to_mat(rows.iter());
    let points = if pool.span.intercept { brute::in_affine_span(&all) } else { brute::in_span(&all) };
    let predictions: Vec<f64> = scores.iter().map(|score| link.apply(score + intercept)).collect();
    let weights =
        brute::weights(&predictions, if reweighting.is_some() { gamma } else { 0.0 }, Rule::Practical, points.ncols());
    let largest = largest_coefficient(&points, &weights, &members);
    assert!(largest <= 2.001, "{largest} with {} of {} eligible", kept.len(), truth.len());
}

proptest! {
    #![proptest_config(super::seeded(60))]

    #[test]
    fn the_spanner_holds_through_changes_and_filters(
        shape in select(&[Shape::Plain, Shape::LowRank, Shape::Duplicated, Shape::OneHot, Shape::AllZero, Shape::RareDirection][..]),
        count in select(&[1, 12, 90, 2600][..]),
        dim in select(&[2, 3, 5, 9, 24][..]),
        need in select(&[true, true, false][..]),
        intercept: bool,
        link in select(&[Link::Identity, Link::Sigmoid][..]),
        seed: u64,
    ) {
        let random = &mut random(seed);
        let rows = matrix(shape, count, dim, random);
        let mut truth: Truth = (0..).map(Action::Int).zip(rows.iter().map(<[f32]>::to_vec)).collect();
        let catalog = Catalog::new(rows).unwrap();
        let pool = catalog.prepare(Some(if need { Need::Varied } else { Need::Single }), intercept).cloned();
        let (mut live, mut next_id) = (LiveCatalog { table: catalog.table, attributes: Default::default(), offsets: Offsets::default(), pool, searches_learned: 0, derived: Default::default() }, 10_000);
        for _ in 0..40 {
            if !truth.is_empty() {
                check_a_decision(&live, &truth, link, random);
            }
            change(&mut live, &mut truth, &mut next_id, random);
            let held: Truth = live.table.alive().iter().map(|row| (live.table.id(row), live.table.row(row).to_vec())).collect();
            prop_assert!(held == truth);
        }
    }
}

#[test]
fn a_long_run_of_changes_shares_its_pages_and_regains_every_spanner_after_a_compaction() {
    let random = &mut random(1);
    let rows = matrix(Shape::Plain, 9000, 3, random);
    let mut truth: Truth = (0..).map(Action::Int).zip(rows.iter().map(<[f32]>::to_vec)).collect();
    let (mut live, mut fewest) = (LiveCatalog::new(&Catalog::new(rows).unwrap(), Some(Need::Varied), true), usize::MAX);
    for id in (10_000..15_200).map(Action::Int) {
        let (snapshot, row) = (live.clone(), matrix(Shape::Plain, 1, 3, random));
        truth.extend([(id.clone(), row.row(0).to_vec())]);
        let added = live.upsert(&[id], &row).unwrap();
        live.settle(&added, Vacancies::Refill);
        let pages = live.table.tail().pages.iter().zip(&snapshot.table.tail().pages);
        assert!(pages.filter(|(new, old)| !std::sync::Arc::ptr_eq(new, old)).count() <= 1);
        fewest = fewest.min(live.pool.as_ref().unwrap().members.len());
    }
    assert_eq!((fewest, live.pool.as_ref().unwrap().members.len()), (1, 32));
    (0..10).for_each(|_| check_a_decision(&live, &truth, Link::Identity, random));
}
