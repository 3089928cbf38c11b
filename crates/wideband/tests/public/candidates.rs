//! Candidates with ids and another ranker's scores, and what the page really showed.

use crate::world::*;
use serde_json::{Value, json};
use std::collections::HashMap;
use wideband::evaluate::Evaluation;
use wideband::{Action, Actions, Bandit, Decision, Request};

fn request(json: Value) -> Request<'static> {
    serde_json::from_value(json).unwrap()
}

fn reranker() -> Bandit {
    Bandit::new(Actions::candidates_with_ids(), DIM).unwrap()
}

fn ints(actions: &[Action]) -> Vec<i64> {
    actions.iter().map(|action| action.as_int().unwrap()).collect()
}

/// Item 0 has the best score, and item 19 the worst.
fn twenty(k: usize) -> Request<'static> {
    let (ids, scores): (Vec<i64>, Vec<i64>) = (0..20).map(|id| (id, -id)).unzip();
    request(json!({"k": k, "candidates": {"id": ids, "score": scores}}))
}

#[test]
fn the_first_order_is_the_scores_on_any_scale() {
    for scores in [[0.2, 0.9, 0.5, 0.1], [-7e9, -1e9, -3e9, -8e9], [2.0, 4.0, 3.0, 1.0], [1e-30, 3e-30, 2e-30, 0.0]] {
        let ask = request(json!({"k": 4, "candidates": {"id": [10, 11, 12, 13], "score": scores}}));
        let with_prior = Bandit::builder(catalog(40), DIM).prior(wideband::Prior::Identity).build().unwrap();
        for bandit in [reranker(), with_prior] {
            assert_eq!(ints(&bandit.ranking(ask.clone()).unwrap().actions), [11, 12, 10, 13]);
        }
    }
}

#[test]
fn a_repeated_id_or_a_missing_score_is_refused() {
    let refusal = |candidates: Value| match serde_json::from_value::<Request>(json!({"candidates": candidates})) {
        Ok(request) => reranker().decide(request).unwrap_err().to_string(),
        Err(error) => error.to_string(),
    };
    assert!(refusal(json!({"id": ["a", "b", "a"]})).contains("\"a\""));
    assert!(refusal(json!({"id": ["a", "b"], "score": [1.0, null]})).contains("score"));
    assert!(refusal(json!({"id": ["a", "b"], "score": [1.0]})).contains("score"));
}

#[test]
fn an_item_that_has_gone_off_loses_its_place() {
    let mut bandit = reranker();
    let rate = |decision: &Decision| match decision.action().as_int().unwrap() {
        0 => 0.02,
        id => 0.3 - 0.01 * id as f64,
    };
    assert!(late_reward(&play(&mut bandit, (0..3000).map(|_| twenty(1)), clicks(rate))) > 0.24);
}

#[test]
fn frequencies_match_probabilities() {
    let mut bandit = reranker();
    play(&mut bandit, (0..100).map(|_| twenty(1)), clicks(|_| 0.2));
    let (mut excess, mut variance) = (HashMap::<i64, f64>::new(), HashMap::<i64, f64>::new());
    for _ in 0..5000 {
        let decision = bandit.decide(twenty(3).explore_slots(2)).unwrap();
        ints(&decision.actions).into_iter().for_each(|id| *excess.entry(id).or_default() += 1.0);
        for (id, &probability) in ints(&decision.support).into_iter().zip(&decision.support_probabilities) {
            *excess.entry(id).or_default() -= probability;
            *variance.entry(id).or_default() += probability * (1.0 - probability);
        }
    }
    assert!(excess.len() > 5 && excess.iter().all(|(id, excess)| excess.abs() < 4.0 * variance[id].sqrt() + 1.0));
}

#[test]
fn a_record_of_a_hundred_long_embeddings_is_small_and_can_be_learned() {
    let rows = unit_rows(100, 384, 1);
    let rows: Vec<&[f32]> = (0..100).map(|row| rows.row(row)).collect();
    let ids: Vec<String> = (0..100).map(|id| format!("sku-{id}")).collect();
    let scores: Vec<f64> = (0..100).map(|id| f64::from(id).sin()).collect();
    let ask = request(json!({"k": 1, "candidates": {"id": ids, "score": scores, "embedding": rows}}));
    let mut bandit = reranker();
    for round in 0..50 {
        let record = serde_json::to_string(&bandit.decide(ask.clone()).unwrap()).unwrap();
        assert!(record.len() < 8000, "{} bytes", record.len());
        bandit.learn(&serde_json::from_str(&record).unwrap(), f64::from(round % 3 == 0)).unwrap();
    }
    assert_eq!(bandit.updates(), 50);
}

#[test]
fn the_ids_that_are_kept_are_bounded() {
    let mut bandit = Bandit::builder(Actions::candidates_with_ids(), DIM).max_ids(200).build().unwrap();
    let mut size_after = |rounds: std::ops::Range<i64>| {
        let ask =
            |round: i64| request(json!({"candidates": {"id": (0..20).map(|at| 20 * round + at).collect::<Vec<_>>()}}));
        play(&mut bandit, rounds.map(ask), clicks(|_| 0.3));
        bandit.to_bytes().unwrap().len()
    };
    // By then the model's sample of its events is full too.
    assert!(size_after(0..10_000) * 21 / 20 > size_after(10_000..20_000));
}

#[test]
fn what_the_page_hid_is_not_learned_and_what_it_added_is() {
    let mut bandit = reranker();
    let mut log = Vec::new();
    for round in 0..600 {
        let mut decision = bandit.decide(twenty(2).explore_slots(0).allow([0, 1].map(Action::Int))).unwrap();
        decision.set_shown(vec![Action::Int(19), Action::Int(1)]).unwrap();
        let rewards = [f64::from(round % 2 == 0), f64::from(round % 10 == 0)];
        bandit.learn_slate(&decision, &rewards).unwrap();
        decision.rewards = rewards.map(Some).to_vec();
        log.push(decision);
    }
    let parts = bandit.explain(twenty(2), &[0, 5, 19].map(Action::Int)).unwrap();
    assert_eq!(parts[0]["item_bias"], parts[1]["item_bias"]);
    assert!((bandit.predict(twenty(2), &[Action::Int(19)]).unwrap()[0] - 0.5).abs() < 0.1);
    // The added item has no probability, so its clicks count for no policy.
    let report = Evaluation::of(&bandit).run(&log).unwrap();
    assert!(report.estimates["ips"].value <= 0.1 + 1e-9);
}
