//! Rules for a slate, and what a click is worth.

use crate::world::*;
use rand::{Rng, SeedableRng};
use rand_chacha::ChaCha8Rng;
use serde_json::{Value, json};
use std::collections::HashMap;
use wideband::evaluate::Evaluation;
use wideband::{Action, AttributeValue, Attributes, Bandit, Catalog, Decision, Matrix, Policy, Prior, Request};

const ITEMS: usize = 700;
const CONTEXT: [f32; DIM] = [1.0, 0.5, 0.0, -0.5, 0.25];

fn rows() -> Matrix {
    unit_rows(ITEMS, DIM, 3)
}

/// A brand's items lie together, so that the best few hundred have only two brands.
fn brand(row: &[f32]) -> usize {
    ((dot(row, &CONTEXT) + 1.3) * 2.5) as usize
}

fn shop(policy: Policy, floor: f64) -> Bandit {
    let rows = rows();
    let brands = (0..ITEMS).map(|row| ["a", "b", "c", "d", "e", "f", "g"][brand(rows.row(row))]);
    let attributes = Attributes::new().with("brand", brands).with("price", (0..ITEMS).map(|row| (row % 10) as f64));
    let catalog = Catalog::new(rows.clone()).unwrap().attributes(&attributes).unwrap();
    Bandit::builder(catalog, DIM).prior(Prior::Identity).policy(policy).explore(floor).build().unwrap()
}

fn request(mut json: Value) -> Request<'static> {
    json["context"] = json!(CONTEXT);
    serde_json::from_value(json).unwrap()
}

fn places(actions: &[Action]) -> Vec<usize> {
    actions.iter().map(|action| action.as_int().unwrap() as usize).collect()
}

fn obeys(rows: &Matrix, slate: &[usize], rules: &Value) -> bool {
    let alike = |item: usize| slate.iter().filter(|&&other| brand(rows.row(other)) == brand(rows.row(item))).count();
    let most = rules["max_similarity"].as_f64().unwrap_or(2.0) as f32 + 1e-6;
    let is_unlike = |at: usize| {
        slate[..at].iter().all(|&other| other != slate[at] && dot(rows.row(other), rows.row(slate[at])) <= most)
    };
    slate.iter().all(|&item| alike(item) as u64 <= rules["max_per"]["brand"].as_u64().unwrap_or(99))
        && (0..slate.len()).all(is_unlike)
}

#[test]
fn a_ranking_is_the_greedy_one_of_the_whole_catalog() {
    let (bandit, rows) = (shop(Policy::default(), 0.0), rows());
    let all = places(&bandit.ranking(request(json!({"k": ITEMS}))).unwrap().actions);
    for rules in
        [json!({"k": 6, "max_per": {"brand": 1}}), json!({"k": 8, "max_per": {"brand": 3}, "max_similarity": 0.6})]
    {
        let mut expected = Vec::new();
        for &item in &all {
            if expected.len() < rules["k"].as_u64().unwrap() as usize
                && obeys(&rows, &[&expected[..], &[item]].concat(), &rules)
            {
                expected.push(item);
            }
        }
        assert_eq!(places(&bandit.ranking(request(rules.clone())).unwrap().actions), expected);
        assert_eq!(places(&bandit.prior_ranking(&request(rules)).unwrap()), expected);
    }
}

#[test]
fn no_slate_breaks_a_rule_and_frequencies_match_probabilities() {
    let (mut random, rows) = (ChaCha8Rng::seed_from_u64(0), rows());
    for (policy, mix) in policies().flat_map(|policy| (1..16).map(move |mix| (policy, mix))) {
        let mut rules = json!({"k": 5, "explore_slots": random.random_range(1..=5)});
        let keys = [
            ("max_per", json!({"brand": random.random_range(1..=2)})),
            ("max_similarity", json!(0.8)),
            ("pins", json!({"3": 17})),
            ("where", json!({"price": {"min": 4}})),
        ];
        keys.into_iter()
            .zip(0..)
            .filter(|(_, bit)| mix >> bit & 1 == 1)
            .for_each(|((key, value), _)| rules[key] = value);
        rules["value"] = if random.random_bool(0.3) { json!("price") } else { Value::Null };
        let bandit = shop(policy, [0.0, 0.3][random.random_range(0..2)]);
        let mut tallies = HashMap::<usize, (f64, f64)>::new();
        for _ in 0..200 {
            let decision = bandit.decide(request(rules.clone())).unwrap();
            let slate = places(&decision.actions);
            assert!(slate.len() == 5 && obeys(&rows, &slate, &rules), "{rules}: {slate:?}");
            assert!(rules["where"].is_null() || slate.iter().all(|item| item % 10 >= 4));
            assert!(rules["pins"].is_null() || slate[3] == 17 && (decision.probabilities[3] - 1.0).abs() < 1e-12);
            assert!((decision.support_probabilities.iter().sum::<f64>() - 5.0).abs() < 1e-9, "{rules}");
            // Rare items are tallied in groups.
            slate.iter().for_each(|item| tallies.entry(item % 23).or_default().0 += 1.0);
            for (item, chance) in places(&decision.support).into_iter().zip(&decision.support_probabilities) {
                let tally = tallies.entry(item % 23).or_default();
                *tally = (tally.0 - chance, tally.1 + chance * (1.0 - chance));
            }
        }
        assert!(tallies.values().all(|(excess, variance)| excess.abs() < 5.0 * variance.sqrt() + 2.0), "{rules}");
    }
}

#[test]
fn evaluate_is_unbiased_on_slates_with_rules() {
    let (logger, target) = (shop(Policy::default(), 0.8), shop(Policy::default(), 0.3));
    let ask = request(json!({"k": 3, "max_per": {"brand": 1}, "pins": {"0": 17}, "where": {"price": 7}}));
    let rate = |action: &Action| (action.as_int().unwrap() % 3) as f64 / 2.0;
    let logged = |mut decision: Decision| {
        decision.rewards = decision.actions.iter().map(|action| Some(rate(action))).collect();
        decision
    };
    let log: Vec<Decision> = (0..4000).map(|_| logged(logger.decide(ask.clone()).unwrap())).collect();
    let Decision { support, support_probabilities, .. } = target.decide(ask).unwrap();
    let truth: f64 = support.iter().zip(support_probabilities).map(|(action, chance)| rate(action) * chance).sum();
    let estimate = Evaluation::of(&target).run(&log).unwrap().estimates["ips"].value;
    assert!((estimate - truth).abs() < 0.04, "{estimate} for {truth}");
}

#[test]
fn rules_that_cannot_be_met_are_named_or_shorten_the_slate() {
    let bandit = shop(Policy::default(), 0.0);
    assert_refused(bandit.decide(request(json!({"k": 10, "max_per": {"brand": 1}}))), "under max_per, only 7 of 10");
    let short = request(json!({"k": 10, "max_per": {"brand": 1}, "pins": {"9": 17, "0": 9000}, "partial": true}));
    assert_eq!(places(&bandit.decide(short).unwrap().actions)[6..], [17]);
    for (json, cause) in [
        (json!({"max_per": {"colour": 1}}), "\"colour\""),
        (json!({"max_per": {"brand": 0}}), "at least 1"),
        (json!({"max_similarity": 95}), "cosine"),
        (json!({"pins": {"1": 17}}), "slot 1"),
        (json!({"pins": {"0": 17}, "exclude": [17]}), "not eligible"),
        (json!({"pins": {"0": 17, "1": 17}, "k": 2}), "twice"),
        (json!({"value": "brand"}), "no number"),
    ] {
        assert_refused(bandit.decide(request(json)), cause);
    }
}

#[test]
fn rules_and_values_read_the_candidates_columns() {
    let candidates = json!({"id": [1, 2, 3, 4], "score": [4, 3, 2, 1], "tag": [["a"], ["a", "b"], null, ["b"]], "margin": [null, -1, 1, 90]});
    let bandit = Bandit::new(wideband::Actions::candidates_with_ids(), DIM).unwrap();
    let best = |json| places(&bandit.ranking(request(json)).unwrap().actions);
    assert_eq!(best(json!({"k": 4, "candidates": candidates, "max_per": {"tag": 1}})), [1, 3, 4]);
    assert_eq!(best(json!({"k": 4, "candidates": candidates, "value": "margin"})), [4, 3, 1, 2]);
}

#[test]
fn the_search_finds_a_rich_item_far_down_and_a_new_price_acts_at_once() {
    let mut bandit = shop(Policy::default(), 0.0);
    let all = bandit.ranking(request(json!({"k": ITEMS}))).unwrap();
    for (key, price) in [("value", 1e4), ("cost", -5.0)] {
        let best = |bandit: &Bandit| bandit.ranking(request(json!({key: "price", "k": 1}))).unwrap().actions[0].clone();
        let payoff = |at: usize| {
            let price = (places(&all.actions)[at] % 10) as f64;
            if key == "value" { all.rewards[at] * price } else { all.rewards[at] - price }
        };
        let expected = (0..ITEMS).max_by(|&left, &right| payoff(left).total_cmp(&payoff(right))).unwrap();
        assert_eq!(best(&bandit), all.actions[expected]);
        let (mut changed, worst) = (bandit.snapshot(), &all.actions[ITEMS - 1..]);
        changed.set_attributes(worst, &Attributes::new().with("price", [AttributeValue::Number(price)])).unwrap();
        assert_eq!(best(&changed), worst[0]);
    }
    let asked = (0..500).map(|_| request(json!({"value": "price"})));
    assert!(
        play(&mut bandit, asked, clicks(|_| 0.1))[100..]
            .iter()
            .filter(|each| places(&each.actions)[0] % 10 >= 7)
            .count()
            > 340
    );
}
