//! Bad input does little harm while it lasts, and none afterwards.

use crate::world::*;
use rand::{Rng, SeedableRng};
use rand_chacha::ChaCha8Rng;
use serde_json::{Value, json};
use wideband::{Action, Bandit, Catalog, Decision, Matrix, Prior, Request};

const ITEMS: usize = 200;

fn rate(decision: &Decision) -> f64 {
    let item = decision.action().as_int().unwrap() as usize;
    let quality = (item * 37 % 11) as f64 / 10.0;
    if item < ITEMS { 1.0 / (1.0 + (4.5 - 3.0 * alignment(decision).min(1.0) - quality).exp()) } else { 0.0 }
}

fn visit(bandit: &mut Bandit, rounds: usize, random: &mut ChaCha8Rng) -> Vec<Decision> {
    let contexts = unit_rows(rounds, DIM, random.random());
    let round = |row: usize| {
        let decision = bandit.decide(Request::new(contexts.row(row)).user(random.random_range(0..5000))).unwrap();
        bandit.learn(&decision, f64::from(random.random_bool(rate(&decision)))).unwrap();
        decision
    };
    (0..rounds).map(round).collect()
}

fn mean_rate(decisions: &[Decision]) -> f64 {
    decisions.iter().map(rate).sum::<f64>() / decisions.len() as f64
}

fn trained(random: &mut ChaCha8Rng) -> Bandit {
    let builder = Bandit::builder(catalog(ITEMS), DIM).prior(Prior::Identity).reward_range(-1e6, 1e6);
    let mut bandit = builder.build().unwrap();
    visit(&mut bandit, 6000, random);
    bandit
}

fn wild_row(number: f32) -> Matrix {
    Matrix::from_rows(&[[0.1, 0.1, 0.1, 0.1, number]]).unwrap()
}

#[test]
fn a_wild_embedding_is_named_and_takes_no_traffic() {
    let random = &mut ChaCha8Rng::seed_from_u64(0);
    let (mut upserted, id) = (trained(random), [Action::Int(ITEMS as i64)]);
    upserted.upsert(&id, &wild_row(1000.0)).unwrap();
    let values = [catalog(ITEMS).embeddings().as_slice(), wild_row(1.7e9).as_slice()].concat();
    let built = Bandit::builder(Catalog::new(Matrix::new(values, DIM).unwrap()).unwrap(), DIM).prior(Prior::Identity);
    for mut bandit in [upserted, built.build().unwrap()] {
        assert!(twin(&bandit).outliers() == id && bandit.check_catalog()[0].ends_with(": 200"));
        let decisions = visit(&mut bandit, 2000, random);
        assert!(decisions.iter().all(|decision| decision.actions != id) && mean_rate(&decisions) > 0.15);
        bandit.upsert(&id, &wild_row(0.9)).unwrap();
        assert!(bandit.outliers().is_empty());
    }
}

#[test]
fn many_items_of_a_new_size_are_no_outliers() {
    let mut bandit = Bandit::new(catalog(ITEMS), DIM).unwrap();
    for id in 0..40 {
        bandit.upsert(&[Action::Int(1000 + id)], &wild_row(500.0 + id as f32)).unwrap();
    }
    assert!(bandit.outliers().is_empty());
}

#[test]
fn one_user_cannot_lift_an_item_for_everyone() {
    let random = &mut ChaCha8Rng::seed_from_u64(1);
    let (mut bandit, contexts, item) = (trained(random), unit_rows(3000, DIM, 5), [Action::Int(11)]);
    play(&mut bandit, (0..3000).map(|row| Request::new(contexts.row(row)).user("fan").allow(item.clone())), |_| 1.0);
    assert!(visit(&mut bandit, 500, random).iter().filter(|decision| decision.actions == item).count() < 15);
}

#[test]
fn a_best_seller_that_stops_selling_gives_way() {
    let start = trained(&mut ChaCha8Rng::seed_from_u64(2));
    let afterwards = |bandit: &mut Bandit| mean_rate(&visit(bandit, 6000, &mut ChaCha8Rng::seed_from_u64(3))[3000..]);
    let undisturbed = afterwards(&mut twin(&start));
    for item in [11, 50, 120].map(Action::Int) {
        let (mut bandit, contexts) = (twin(&start), unit_rows(2000, DIM, 5));
        let sells = |decision: &Decision| if *decision.action() == item { 0.95 } else { rate(decision) };
        play(&mut bandit, contexts.iter().take(300).map(|row| Request::new(row).allow([item.clone()])), clicks(sells));
        assert!(late_reward(&play(&mut bandit, contexts.iter(), clicks(sells))) > 0.85);
        let share = afterwards(&mut bandit) / undisturbed;
        assert!(share > 0.9, "{share} after {item}");
    }
}

#[test]
fn the_first_requests_type_is_no_trap() {
    for (first, later) in [(json!("19.99"), 0.25), (json!("20"), 0.0)] {
        let mut bandit = Bandit::new(Catalog::from_ids(["cheap", "dear"]).unwrap(), 32).unwrap();
        let basket = |round: u32| json!(f64::from(round * 7919 % 10_007) + later);
        let ask = |value: Value| serde_json::from_value::<Request>(json!({"context": {"basket": value}})).unwrap();
        let rate = |decision: &Decision| {
            let is_large = decision.features.as_ref().unwrap()["basket"].as_f64() > Some(5000.0);
            if is_large == (*decision.action() == "dear".into()) { 0.3 } else { 0.02 }
        };
        let requests = [first].into_iter().chain((0..4000).map(basket)).map(ask);
        assert!(late_reward(&play(&mut bandit, requests, clicks(rate))) > 0.25);
    }
}

#[test]
fn it_recovers_from_random_incidents() {
    let start = trained(&mut ChaCha8Rng::seed_from_u64(2));
    let afterwards = |bandit: &mut Bandit| mean_rate(&visit(bandit, 6000, &mut ChaCha8Rng::seed_from_u64(3))[3000..]);
    let undisturbed = afterwards(&mut twin(&start));
    for seed in 0..12 {
        let (mut bandit, random, mut story) = (twin(&start), &mut ChaCha8Rng::seed_from_u64(seed), Vec::new());
        for kind in
            [seed % 4, random.random_range(0..4), random.random_range(0..4)].into_iter().take(1 + seed as usize / 4)
        {
            let (size, count) = (10_f64.powi(random.random_range(2..=6)), [1, 30, 200][random.random_range(0..3)]);
            let signed = if random.random() { size } else { -size };
            story.push((kind, signed, count));
            let ids = [Action::Int(ITEMS as i64)];
            if kind == 0 {
                bandit.upsert(&ids, &wild_row(signed as f32)).unwrap();
            }
            for context in unit_rows(count, DIM, seed).as_slice().chunks(DIM) {
                let context: Vec<f32> =
                    context.iter().map(|value| value + if kind == 1 { signed as f32 } else { 0.0 }).collect();
                let request = Request::new(&context);
                let mut decision = bandit.decide(if kind == 0 { request.allow(ids.clone()) } else { request }).unwrap();
                decision.weight = if kind == 3 { size } else { 1.0 };
                bandit.learn(&decision, if kind == 2 { signed } else { f64::from(random.random_bool(0.2)) }).unwrap();
            }
            if kind == 0 {
                bandit.remove(&ids).unwrap();
            }
        }
        let share = afterwards(&mut bandit) / undisturbed;
        assert!(share > 0.9, "{share} after {story:?}");
    }
}

#[test]
fn a_trained_model_takes_the_weights_of_an_aggregated_log_in_full() {
    let mut bandit = trained(&mut ChaCha8Rng::seed_from_u64(2));
    let (before, contexts) = (bandit.discounted_rewards(), unit_rows(20, DIM, 5));
    let rows = |context| {
        let decision = bandit.decide(context).unwrap();
        [(1.0, 20.0), (0.0, 2000.0)].map(|(reward, weight)| {
            let mut row = decision.clone();
            (row.rewards, row.weight) = (vec![Some(reward)], weight);
            row
        })
    };
    let log: Vec<Decision> = contexts.iter().flat_map(rows).collect();
    bandit.learn_batch(&log).unwrap();
    assert_eq!(bandit.discounted_rewards(), before);
}
