//! What every source of the default's score must do. A new source is tested here once `requests` brings it into play.

use crate::item::Item;
use crate::model::Learner;
use crate::model::auto::Auto;
use crate::model::auto::forecast::Forecast;
use crate::model::auto::sources::Sources;
use crate::random::{Purpose, normals, stream};
use crate::{Action, Attributes, Bandit, Catalog, Loader, Matrix, Prior, Request};
use rand::Rng;
use serde_json::json;
use std::collections::BTreeSet;

const DIM: usize = 4;
const ITEMS: usize = 30;
const SLOTS: usize = 3;

fn ids() -> Vec<Action> {
    (0..ITEMS as i64).map(Action::Int).collect()
}

/// They use every input that a source reads.
fn requests() -> Vec<Request<'static>> {
    let contexts = normals(&mut stream(1, Purpose::Weights, 0), 12 * DIM);
    let request = |(context, at): (&[f32], usize)| {
        let request = json!({
            "context": context,
            "features": {"device": (["phone", "desk"][at % 2])},
            "placement": (["home", "cart", "search"][at % 3]),
            "user": at % 5,
            "k": SLOTS,
        });
        serde_json::from_value(request).unwrap()
    };
    let reranking = |(context, at): (&[f32], usize)| {
        let column = |step: usize| (0..ITEMS).map(|row| ((row * step + at) % 11) as f64 / 11.0).collect::<Vec<_>>();
        let candidates = json!({"id": ids(), "score": column(3), "age": column(7)});
        serde_json::from_value(json!({"context": context, "k": SLOTS, "candidates": candidates})).unwrap()
    };
    let contexts = || contexts.chunks(DIM).zip(0..);
    contexts().map(request).chain(contexts().take(4).map(reranking)).collect()
}

fn trained() -> Bandit {
    let mut random = stream(0, Purpose::Weights, 0);
    let rows = Matrix::new(normals(&mut random, ITEMS * DIM), DIM).unwrap();
    let brands = Attributes::new().with("brand", (0..ITEMS).map(|row| ["a", "b", "c"][row % 3]));
    let catalog = Catalog::new(rows.clone()).unwrap().attributes(&brands).unwrap();
    let mut bandit = Bandit::builder(catalog, DIM).prior(Prior::Identity).explore(0.5).build().unwrap();
    bandit.learn_labels(&rows, &ids().into_iter().map(|id| vec![id]).collect::<Vec<_>>()).unwrap();
    // The last items are in no row.
    bandit.add_interactions((0..200_i64).map(|row| (row % 23, row * row % 25))).unwrap();
    // The first comes often enough to be a segment.
    let requests = requests();
    for request in requests.iter().cycle().take(600).chain(std::iter::repeat_n(&requests[0], 100)) {
        let decision = bandit.decide(request.clone()).unwrap();
        bandit.learn_slate(&decision, &[(); SLOTS].map(|()| f64::from(random.random_bool(0.3)))).unwrap();
    }
    bandit
}

fn model(bandit: &mut Bandit) -> &mut Auto {
    let Learner::Auto(auto) = &mut bandit.learner else { panic!("it has the default recipe") };
    auto
}

/// For every item in every request, in a slot of its own.
fn for_all<R>(bandit: &Bandit, visit: impl Fn(&Forecast, Item) -> R) -> Vec<R> {
    let (ids, Learner::Auto(auto)) = (ids(), &bandit.learner) else { panic!("it has the default recipe") };
    let of_request = |request: &Request| {
        let placed = ids.iter().zip((0..SLOTS).cycle());
        bandit
            .with_items(request, placed, |inputs, _, item| visit(&auto.forecast(inputs.situation(), true), item))
            .unwrap()
    };
    requests().iter().flat_map(of_request).collect()
}

#[test]
fn every_weights_gradient_agrees_with_finite_differences() {
    const STEP: f64 = 0.01;
    let mut bandit = trained();
    // A supervised start switches saturation off.
    model(&mut bandit).blend.weights[crate::model::auto::blend::SATURATION] = 0.5;
    let gradients = for_all(&bandit, |forecast, item| forecast.assess(item).gradient);
    for (at, (name, _)) in model(&mut bandit).blend.named.clone().iter().enumerate() {
        let [below, above] = [-STEP, STEP].map(|step| {
            let mut moved = bandit.snapshot();
            model(&mut moved).blend.weights[at] += step;
            for_all(&moved, |forecast, item| forecast.score(item))
        });
        assert!(gradients.iter().any(|gradient| gradient[at] != 0.0), "no request brings {name} into play");
        for ((gradient, below), above) in gradients.iter().zip(below).zip(above) {
            let expected = (above - below) / (2.0 * STEP);
            assert!(
                (gradient[at] - expected).abs() < 1e-3 * (1.0 + expected.abs()),
                "{name}: {} for {expected}",
                gradient[at]
            );
        }
    }
}

#[test]
fn every_source_has_a_part_and_the_parts_sum_to_the_score() {
    let mut seen = BTreeSet::new();
    for (parts, score) in for_all(&trained(), |forecast, item| (forecast.parts(item), forecast.score(item))) {
        assert!((parts.iter().map(|part| part.1).sum::<f64>() - score).abs() < 1e-9);
        seen.extend(parts.iter().filter(|part| part.1 != 0.0).map(|part| part.0));
    }
    assert_eq!(seen, Sources::NAMES.iter().copied().chain(["level"]).collect());
}

#[test]
fn a_source_that_is_switched_off_has_no_part() {
    let bandit = trained();
    for name in Sources::NAMES {
        let mut without = bandit.snapshot();
        model(&mut without).sources.off = vec![(*name).to_owned()];
        assert!(for_all(&without, |forecast, item| forecast.parts(item)).iter().flatten().all(|part| part.0 != *name));
    }
}

#[test]
fn every_source_goes_on_alike_after_a_save_and_load() {
    let mut bandit = trained();
    let mut loaded = Loader::new().load_bytes(&bandit.to_bytes().unwrap()).unwrap();
    for request in requests() {
        let decision = bandit.decide(request.clone()).unwrap();
        assert_eq!(loaded.decide(request).unwrap(), decision);
        for each in [&mut bandit, &mut loaded] {
            each.learn_slate(&decision, &[0.0, 1.0, 0.0]).unwrap();
        }
    }
    let parts = |bandit| for_all(bandit, |forecast, item| forecast.parts(item));
    assert_eq!(parts(&loaded), parts(&bandit));
}
