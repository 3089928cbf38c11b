//! What is known of an item follows its id, through new embeddings and a new embedding model.

use crate::world::*;
use wideband::{Action, Bandit, Catalog, Decision, Matrix, ModelKind, Prior, Recipe, Request};

const LONGER: usize = 9;

/// The same rows, rotated into a longer space.
fn rotated(rows: &Matrix) -> Matrix {
    let mut axes: Vec<Vec<f32>> = Vec::new();
    for row in unit_rows(DIM, LONGER, 7).iter() {
        let mut axis = row.to_vec();
        for earlier in &axes {
            let along = dot(&axis, earlier);
            axis.iter_mut().zip(earlier).for_each(|(value, other)| *value -= along * other);
        }
        axes.push(axis.iter().map(|value| value / dot(&axis, &axis).sqrt()).collect());
    }
    let column = |row: &[f32], at: usize| row.iter().zip(&axes).map(|(value, axis)| value * axis[at]).sum();
    Matrix::new(rows.iter().flat_map(|row| (0..LONGER).map(|at| column(row, at))).collect(), LONGER).unwrap()
}

/// The search is only partly right: each item has a quality, and the first number counts against it.
fn rate(items: &Matrix, context: &[f32], action: &Action) -> f64 {
    let row = action.as_int().unwrap() as usize;
    let (item, quality) = (items.row(row), (row % 5) as f32 / 4.0);
    1.0 / (1.0 + f64::from(3.5 - 2.0 * dot(item, context) + 4.0 * item[0] * context[0] - quality).exp())
}

#[test]
fn a_rotated_longer_embedding_keeps_the_reward() {
    let (items, users) = (unit_rows(300, DIM, 1), unit_rows(200, DIM, 2));
    for (has_prior, model) in [(true, ModelKind::Bilinear), (false, ModelKind::Bilinear), (false, ModelKind::Deep)] {
        let builder = Bandit::builder(Catalog::new(items.clone()).unwrap(), DIM).model(model);
        let mut bandit = if has_prior { builder.prior(Prior::Identity) } else { builder }.build().unwrap();
        let requests = (0..12_000).map(|round| Request::new(users.row(round % 200)).user(round as i64 % 200));
        play(&mut bandit, requests, clicks(|decision| rate(&items, &decision.context, decision.action())));
        let earned = |bandit: &Bandit, contexts: &Matrix| {
            let decide = |user: usize| bandit.decide(Request::new(contexts.row(user)).user(user as i64)).unwrap();
            let value = |user: usize| {
                let Decision { support, support_probabilities, .. } = decide(user);
                support
                    .iter()
                    .zip(support_probabilities)
                    .map(|(id, p)| p * rate(&items, users.row(user), id))
                    .sum::<f64>()
            };
            (0..200).map(value).sum::<f64>()
        };
        let (before, open) = (earned(&bandit, &users), bandit.decide(users.row(0)).unwrap());
        bandit.reembed(&Catalog::new(rotated(&items)).unwrap(), None, None).unwrap();
        let contexts = if has_prior { rotated(&users) } else { users.clone() };
        let (after, updates) = (earned(&twin(&bandit), &contexts), bandit.updates());
        assert!(bandit.dim() == LONGER && after > 0.95 * before, "{after} for {before}, {has_prior}, {model:?}");

        let predicted = |bandit: &Bandit| bandit.predict(contexts.row(0), &open.actions).unwrap()[0];
        let unlearned = predicted(&bandit);
        bandit.learn(&open, 1.0).unwrap();
        assert!(bandit.updates() == updates + 1 && predicted(&bandit) > unlearned);
    }
}

#[test]
fn a_reembedding_that_cannot_be_done_changes_nothing() {
    let (mut bandit, longer) = (Bandit::new(catalog(10), DIM).unwrap(), unit_rows(10, LONGER, 3));
    let before = bandit.to_bytes().unwrap();
    let named =
        Catalog::with_ids(longer.clone(), (0..10).map(|row| Action::from(format!("{row}"))).collect::<Vec<_>>());
    assert_refused(bandit.reembed(&named.unwrap(), None, None), "none of the bandit's ids");
    let longer = Catalog::new(longer).unwrap();
    assert_refused(bandit.reembed(&longer, Some(Prior::Identity), Some(DIM)), "contexts as long as embeddings");
    assert!(bandit.to_bytes().unwrap() == before);
    let mut paper = Bandit::builder(catalog(10), DIM).recipe(Recipe::Paper).build().unwrap();
    assert_refused(paper.reembed(&longer, None, None), "default recipe");
}

/// The first of its items pays, and the others do not.
fn with_a_favourite(catalog: Catalog) -> Bandit {
    let mut bandit = Bandit::builder(catalog, DIM).without(["bilinear", "segment"]).explore(0.5).build().unwrap();
    let rate = |decision: &Decision| if decision.action().as_int() == Some(0) { 0.6 } else { 0.03 };
    play(&mut bandit, (0..3000).map(|_| &[1.0; DIM]), clicks(rate));
    bandit
}

#[test]
fn items_that_swap_embeddings_keep_their_own_histories() {
    let (mut bandit, rows, ids) = (with_a_favourite(catalog(6)), unit_rows(6, DIM, 1), [0.into(), 1.into()]);
    let before = bandit.predict(&[1.0; DIM], &ids).unwrap();
    bandit.upsert(&ids, &Matrix::from_rows(&[rows.row(1), rows.row(0)]).unwrap()).unwrap();
    assert!(before[0] > 0.5 && before[1] < 0.1);
    assert_eq!(bandit.predict(&[1.0; DIM], &ids).unwrap(), before);
}

#[test]
fn a_copy_that_gets_its_own_embedding_learns_apart_from_then_on() {
    let (rows, ids) = (unit_rows(6, DIM, 1), [0.into(), 1.into()]);
    let copies = Matrix::from_rows(&[0, 0, 2, 3].map(|row| rows.row(row))).unwrap();
    let mut bandit = with_a_favourite(Catalog::new(copies).unwrap());
    let before = bandit.predict(&[1.0; DIM], &ids).unwrap();
    bandit.upsert(&ids[..1], &Matrix::from_rows(&[rows.row(5)]).unwrap()).unwrap();
    assert_eq!(bandit.predict(&[1.0; DIM], &ids).unwrap(), before);
    play(&mut bandit, (0..4000).map(|round| Request::new(&[1.0; DIM]).allow([ids[round % 2].clone()])), |decision| {
        f64::from(*decision.action() == ids[0])
    });
    let after = bandit.predict(&[1.0; DIM], &ids).unwrap();
    assert!(after[0] > 0.8 && after[1] < 0.2, "{after:?}");
}

#[test]
fn removed_items_leave_their_turns_to_those_still_on_trial() {
    let mut bandit = with_a_favourite(catalog(2000));
    let new: Vec<Action> = (5000..5200).map(Action::Int).collect();
    bandit.upsert(&new, &unit_rows(200, DIM, 4)).unwrap();
    bandit.remove(&new[1..]).unwrap();
    assert!((0..50).all(|_| bandit.decide(&[1.0; DIM]).unwrap().support.contains(&new[0])));
}
