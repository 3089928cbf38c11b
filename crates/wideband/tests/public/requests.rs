//! Every key of a request reaches the record and `evaluate`, and named features leave a prior alone.

use crate::world::*;
use serde_json::{Value, json};
use std::collections::BTreeSet;
use wideband::evaluate::Evaluation;
use wideband::{Attributes, Bandit, Decision, Prior, Request};

/// Between them they have every key. The service's test sends the same.
fn examples() -> Vec<Value> {
    serde_json::from_str(include_str!("../requests.json")).unwrap()
}

fn request(json: &Value) -> Request<'static> {
    serde_json::from_value(json.clone()).unwrap()
}

fn shop() -> Bandit {
    let brands = (0..40).map(|row| ["a", "b", "c", "d"][row % 4]);
    let attributes = Attributes::new().with("price", (0..40).map(f64::from)).with("brand", brands);
    Bandit::builder(catalog(40).attributes(&attributes).unwrap(), DIM).prior(Prior::Identity).build().unwrap()
}

#[test]
fn the_record_keeps_every_key_of_its_request() {
    let (bandit, mut keys) = (shop(), BTreeSet::new());
    for example in examples() {
        let record = serde_json::to_string(&bandit.decide(request(&example)).unwrap()).unwrap();
        let read: Decision = serde_json::from_str(&record).unwrap();
        let again = serde_json::to_value(read.request()).unwrap();
        for (key, value) in example.as_object().unwrap() {
            assert_eq!(&again[key], value, "{key}");
            keys.insert(key.clone());
        }
    }
    assert_eq!(keys, Request::KEYS.iter().map(|&key| key.to_owned()).collect(), "add the key to requests.json");
}

#[test]
fn evaluate_asks_the_target_what_the_log_was_asked() {
    for example in examples() {
        // Few enough are eligible that no spanner is drawn, so equal requests have equal probabilities.
        let mut bandit = shop();
        for round in 0..200 {
            let decision = bandit.decide(request(&example)).unwrap();
            let reward = |slot: usize| f64::from((round + slot).is_multiple_of(3));
            bandit.learn_slate(&decision, &(0..decision.actions.len()).map(reward).collect::<Vec<_>>()).unwrap();
        }
        let logged = |round: usize| {
            let mut decision = bandit.decide(request(&example)).unwrap();
            decision.rewards =
                (0..decision.actions.len()).map(|slot| Some(((round + slot) % 7) as f64 / 7.0)).collect();
            decision
        };
        let log: Vec<Decision> = (0..300).map(logged).collect();
        let mean = log.iter().flat_map(|decision| decision.rewards.iter().flatten()).sum::<f64>() / log.len() as f64;
        let estimate = Evaluation::of(&bandit).run(&log).unwrap().estimates["ips"].value;
        assert!((estimate - mean).abs() < 1e-9, "{example}: {estimate} for {mean}");
    }
}

#[test]
fn an_error_names_the_key_at_fault() {
    let bandit = shop();
    for (key, value) in [
        ("context", json!([1.0])),
        ("features", json!({"age": 1e30})),
        ("placement", json!("")),
        ("k", json!(41)),
        ("explore_slots", json!(2)),
        ("allow", json!([77])),
        ("exclude", json!(["a"])),
        ("where", json!({"colour": "red"})),
        ("candidates", json!([[1.0]])),
    ] {
        assert_eq!(bandit.decide_request(&request(&json!({key: value}))).unwrap_err().field, Some(key));
    }
}

#[test]
fn named_features_never_reach_the_numbers_that_a_prior_reads() {
    let (bandit, vector) = (shop(), [0.5, -1.0, 0.25, 0.0, 2.0]);
    let plain = bandit.ranking(Request::new(&vector).k(10)).unwrap();
    for json in [
        json!({"context": vector, "features": {"device": "phone"}, "k": 10}),
        json!({"context": {"v": vector, "placement": "home"}, "k": 10}),
        json!({"context": {"x0": 0.5, "x1": -1.0, "x2": 0.25, "x3": 0.0, "x4": 2.0, "age": 31}, "k": 10}),
    ] {
        assert_eq!(bandit.ranking(request(&json)).unwrap(), plain, "{json}");
    }
}

#[test]
fn features_beside_a_vector_are_learned() {
    let (mut bandit, contexts) = (Bandit::new(one_hot(4), DIM).unwrap(), unit_rows(3000, DIM, 2));
    let ask = |row: usize| {
        Request::new(contexts.row(row)).features(json!({"device": row.is_multiple_of(2)}).as_object().unwrap().clone())
    };
    let rate = |decision: &Decision| {
        let wanted = i64::from(decision.features.as_ref().unwrap()["device"] == true);
        if decision.action().as_int() == Some(wanted) { 0.5 } else { 0.05 }
    };
    assert!(late_reward(&play(&mut bandit, (0..3000).map(ask), clicks(rate))) > 0.42);
}

#[test]
fn each_placement_has_its_own_level_and_slots() {
    let (mut bandit, context) = (Bandit::new(catalog(10), DIM).unwrap(), [1.0; DIM]);
    let rates = [("home", [0.4, 0.04]), ("cart", [0.05, 0.2])];
    for round in 0..8000 {
        let (placement, rates) = rates[round % 2];
        let decision = bandit.decide(Request::new(&context).k(2).placement(placement)).unwrap();
        let click = |rate: f64| f64::from((round as f64 * 0.618_034).fract() < rate);
        bandit.learn_slate(&decision, &rates.map(click)).unwrap();
    }
    for (placement, rates) in rates {
        let predictions = bandit.decide(Request::new(&context).k(2).placement(placement)).unwrap().predictions;
        assert!(predictions.iter().zip(rates).all(|(found, rate)| (found / rate).ln().abs() < 0.3), "{predictions:?}");
    }
}

#[test]
fn the_record_says_what_was_predicted_and_which_slots_explored() {
    let (bandit, context) = (shop(), [1.0; DIM]);
    let (ranking, mut explored) = (bandit.ranking(Request::new(&context).k(3)).unwrap(), 0);
    for _ in 0..100 {
        let decision = bandit.decide(Request::new(&context).k(3)).unwrap();
        assert_eq!(decision.explored, if decision.actions == ranking.actions { vec![] } else { vec![2] });
        assert_eq!(decision.predictions, bandit.predict(&context, &decision.actions).unwrap());
        explored += decision.explored.len();
    }
    assert!(explored > 0);
    for (parts, reward) in bandit.explain(&context, &ranking.actions).unwrap().iter().zip(ranking.rewards) {
        assert!((parts.values().sum::<f64>() - (reward / (1.0 - reward)).ln()).abs() < 1e-9);
    }
}
