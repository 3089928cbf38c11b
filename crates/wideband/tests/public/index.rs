//! The approximate index: the recall that it is asked for, under filters, offsets and changes.

use crate::world::*;
use wideband::{Action, Attributes, Bandit, Catalog, Decision, Filter, Matrix, Prior, Request};

const ITEMS: usize = 8000;
const LENGTH: usize = 24;

/// Each row lies near one of 100 topics.
fn rows(count: usize, seed: u64) -> Matrix {
    let (topics, noise) = (unit_rows(100, LENGTH, 0), unit_rows(count, LENGTH, seed));
    let value = |(at, noise): (usize, &f32)| topics.as_slice()[at % (100 * LENGTH)] + 0.6 * noise;
    Matrix::new(noise.as_slice().iter().enumerate().map(value).collect(), LENGTH).unwrap()
}

fn shelves() -> Catalog {
    let shelves = Attributes::new().with("shelf", (0..ITEMS).map(|row| (row / 100 % 10) as f64));
    Catalog::new(rows(ITEMS, 1)).unwrap().attributes(&shelves).unwrap()
}

fn rate(decision: &Decision) -> f64 {
    0.4 * alignment(decision).powi(4) * (decision.action().as_int().unwrap() % 7) as f64 / 7.0
}

/// A bandit behind the index, and one with the exact search that has learned the same.
fn trained(catalog: Catalog, contexts: &Matrix) -> [Bandit; 2] {
    let [mut approximate, mut exact] =
        [catalog, shelves()].map(|catalog| Bandit::builder(catalog, LENGTH).prior(Prior::Identity).build().unwrap());
    exact.learn_batch(&play(&mut approximate, contexts.iter(), clicks(rate))).unwrap();
    [approximate, exact]
}

fn recall([approximate, exact]: &[Bandit; 2], contexts: &Matrix, filter: Filter) -> f64 {
    let found = |context: &[f32]| {
        let request = Request::new(context).k(10).filter(filter.clone());
        let [found, best] = [approximate, exact].map(|bandit| bandit.ranking(request.clone()).unwrap().actions);
        best.iter().filter(|id| found.contains(id)).count()
    };
    contexts.iter().map(found).sum::<usize>() as f64 / (10 * contexts.rows()) as f64
}

#[test]
fn it_finds_the_share_that_real_requests_need_and_says_what_they_get() {
    // These queries are like no row, and need more than rows do.
    let (indexed, contexts) = (shelves().approximate_with_recall(0.95).unwrap(), unit_rows(300, LENGTH, 3));
    let first = Bandit::new(indexed.clone(), LENGTH).unwrap().index_recall().unwrap();
    let pair = trained(indexed, &unit_rows(2500, LENGTH, 2));
    let (said, found) = (pair[0].index_recall().unwrap(), recall(&pair, &contexts, Filter::new()));
    assert_eq!((first.recall, said.checks, said.target, pair[1].index_recall()), (None, 128, Some(0.95), None));
    assert!(first.share < said.share && said.share < 0.6, "{first:?}, {said:?}");
    assert!(found >= 0.95 && (found - said.recall.unwrap()).abs() < 0.04, "{found}, {said:?}");
    assert!(recall(&pair, &contexts, Filter::new().between("shelf", 3.0, 3.0)) >= 0.95);
}

#[test]
fn a_given_share_stays_and_its_low_recall_is_reported() {
    let pair = trained(shelves().approximate(0.001).unwrap(), &unit_rows(1000, LENGTH, 2));
    let (said, found) = (pair[0].index_recall().unwrap(), recall(&pair, &unit_rows(200, LENGTH, 3), Filter::new()));
    assert!(said.share == 0.001 && found < 0.8 && (found - said.recall.unwrap()).abs() < 0.15, "{found}, {said:?}");
}

#[test]
fn it_keeps_its_recall_through_changes_and_compactions_and_goes_on_alike_after_a_load() {
    let (contexts, fresh) = (rows(100, 3), rows(6000, 4));
    let mut pair = trained(shelves().approximate_with_recall(0.95).unwrap(), &rows(2100, 2));
    for (batch, values) in fresh.as_slice().chunks(500 * LENGTH).enumerate() {
        // Half are new ids, and half replace old ones.
        let ids: Vec<Action> =
            (500 * batch..500 * (batch + 1)).map(|at| ((at + at % 2 * ITEMS) as i64).into()).collect();
        for bandit in &mut pair {
            bandit.upsert(&ids, &Matrix::new(values.to_vec(), LENGTH).unwrap()).unwrap();
            bandit.remove(&[Action::Int(7000 + batch as i64)]).unwrap();
        }
        let found = recall(&pair, &contexts, Filter::new());
        assert!(found > 0.93 && pair[0].index_recall().unwrap().share < 0.3, "{found} after batch {batch}");
        let mut loaded = twin(&pair[0]);
        let [played, again] = [&mut pair[0], &mut loaded].map(|bandit| play(bandit, contexts.iter(), clicks(rate)));
        assert!(played == again && loaded.index_recall() == pair[0].index_recall());
        pair[1].learn_batch(&played).unwrap();
    }
}

#[test]
fn its_recall_does_not_collapse_while_the_model_moves() {
    let (mut pair, contexts) = (trained(shelves().approximate_with_recall(0.95).unwrap(), &rows(500, 2)), rows(50, 3));
    for turn in 0..40 {
        let played = play(&mut pair[0], rows(100, 10 + turn).iter(), clicks(rate));
        pair[1].learn_batch(&played).unwrap();
        let found = recall(&pair, &contexts, Filter::new());
        assert!(found > 0.85, "{found} in turn {turn}");
    }
}

#[test]
fn the_exact_search_serves_where_it_reads_less() {
    let share = |length: fn(usize) -> f32| {
        let rows = unit_rows(ITEMS, LENGTH, 1);
        let values = rows.as_slice().iter().enumerate().map(|(at, value)| value * length(at / LENGTH)).collect();
        let catalog = Catalog::new(Matrix::new(values, LENGTH).unwrap()).unwrap();
        Bandit::new(catalog.approximate_with_recall(0.9).unwrap(), LENGTH).unwrap().index_recall().unwrap().share
    };
    assert!(share(|_| 1.0) < 0.5);
    assert_eq!(share(|row| if row % 8 == 0 { 10.0 } else { 1.0 }), 1.0);
}

#[test]
fn a_recall_must_be_a_share_and_all_of_it_is_the_exact_search() {
    [0.0, 1.5, f64::NAN]
        .into_iter()
        .for_each(|bad| assert_refused(shelves().approximate_with_recall(bad), "the recall is"));
    let whole = Bandit::new(shelves().approximate_with_recall(1.0).unwrap(), LENGTH).unwrap();
    assert_eq!(whole.index_recall().unwrap().share, 1.0);
    for catalog in [catalog(1), catalog(3), Catalog::from_ids(["a", "b"]).unwrap()] {
        let mut tiny = Bandit::new(catalog.approximate_with_recall(0.9).unwrap(), DIM).unwrap();
        assert_eq!(play(&mut tiny, unit_rows(40, DIM, 2).iter(), clicks(|_| 0.5)).len(), 40);
    }
}
