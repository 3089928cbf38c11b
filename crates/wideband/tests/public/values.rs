//! Estimates and lifts in value.

use crate::world::*;
use rand::{Rng, SeedableRng};
use rand_chacha::ChaCha8Rng;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::SeqCst};
use wideband::evaluate::{Evaluation, LiftLog};
use wideband::{
    Action, Actions, Attributes, Bandit, Candidates, Decision, Error, Prior, Request, Result, Retriever, Search,
};

const CONTEXT: [f32; DIM] = [1.0, 0.5, 0.0, -0.5, 0.25];

fn number(action: &Action) -> f64 {
    action.as_int().unwrap() as f64
}

/// Item i has a margin of i + 1 and a fee of i / 10.
fn shop(floor: f64) -> Bandit {
    let attributes =
        Attributes::new().with("margin", (1..=6).map(f64::from)).with("fee", (0..6).map(|item| f64::from(item) / 10.0));
    Bandit::builder(catalog(6).attributes(&attributes).unwrap(), DIM)
        .prior(Prior::Identity)
        .explore(floor)
        .build()
        .unwrap()
}

fn request() -> Request<'static> {
    Request::new(&CONTEXT).k(2).value("margin").cost("fee")
}

#[test]
fn evaluate_finds_the_true_payoff() {
    let (logger, target, mut random) = (shop(0.9), shop(0.3), ChaCha8Rng::seed_from_u64(0));
    let rate = |action: &Action| 0.7 - number(action) / 10.0;
    let payoff = |action: &Action| rate(action) * (number(action) + 1.0) - number(action) / 10.0;
    let logged = |at: usize| {
        let mut decision = logger.decide(if at < 10 { Request::new(&CONTEXT) } else { request() }).unwrap();
        decision.rewards =
            decision.actions.iter().map(|action| Some(random.random_bool(rate(action)).into())).collect();
        decision
    };
    let log: Vec<Decision> = (0..6010).map(logged).collect();
    let Decision { support, support_probabilities, .. } = target.decide(request()).unwrap();
    let truth: f64 = support.iter().zip(support_probabilities).map(|(action, chance)| payoff(action) * chance).sum();
    let report = Evaluation::of(&target).in_value(true).run(&log).unwrap();
    for name in ["ips", "snips", "dr"] {
        let estimate = &report.estimates[name];
        assert!((estimate.value / truth - 1.0).abs() < 0.06 && estimate.trusted, "{name}: {estimate:?} for {truth}");
    }
    assert!(report.rewarded_events == 6000 && report.left_out.contains_key("linear"));
    assert!(report.warnings.iter().any(|warning| warning.starts_with("10 events were decided without value")));
    assert!(!report.warnings.iter().any(|warning| warning.contains("lack a reward")));
    assert_refused(Evaluation::of(&target).in_value(true).run(&log[..10]), "a request with value or cost");
    let mut damaged = log[10].clone();
    damaged.values.pop();
    assert_refused(Evaluation::of(&target).in_value(true).run(&[damaged]), "2 actions, but 1 values");
}

#[test]
fn a_record_keeps_its_prices_and_a_hidden_item_costs_nothing() {
    let mut bandit = shop(0.0);
    let mut decision = bandit.decide(request().pin(0, 3).pin(1, 5)).unwrap();
    bandit.set_attributes(&[3.into()], &Attributes::new().with("margin", [50.0])).unwrap();
    assert_eq!((&decision.values[..], &decision.costs[..]), (&[4.0, 6.0][..], &[0.3, 0.5][..]));
    decision.set_shown(vec![1.into(), 3.into()]).unwrap();
    decision.rewards = vec![Some(1.0), Some(0.5)];
    let report = Evaluation::of(&bandit).in_value(true).run(std::slice::from_ref(&decision)).unwrap();
    let mut log = LiftLog::default().in_value(true);
    decision.holdout = Some(false);
    log.add(&decision, None);
    assert_eq!([Some(report.logged_reward), log.finish().0.bandit.reward], [Some(0.5 * 4.0 - 0.3); 2]);
}

#[test]
fn a_record_says_what_exploring_gave_up() {
    let (bandit, ask) = (shop(1.0), request().k(1));
    let payoff = |action: &Action| {
        let reward = bandit.predict(ask.clone(), std::slice::from_ref(action)).unwrap()[0];
        reward * (number(action) + 1.0) - number(action) / 10.0
    };
    let best = payoff(&bandit.ranking(ask.clone()).unwrap().actions[0]);
    let decisions: Vec<Decision> = (0..20).map(|_| bandit.decide(ask.clone()).unwrap()).collect();
    assert!(decisions.iter().all(|decision| (decision.forgone - (best - payoff(decision.action()))).abs() < 1e-9));
    assert!(decisions.iter().any(|decision| decision.forgone > 0.0));
}

/// The shop's items in a database, which may be down.
struct Database(Arc<AtomicBool>);

impl Retriever for Database {
    fn search(&self, _: &Search) -> Result<Candidates> {
        if self.0.load(SeqCst) {
            Err(Error::io("the database", std::io::ErrorKind::TimedOut.into()))
        } else {
            self.sample(6)
        }
    }

    fn sample(&self, _: usize) -> Result<Candidates> {
        let (ids, margins): (Vec<Action>, _) = ((0..6).map(Action::Int).collect(), (1..=6).map(f64::from));
        Ok(Candidates::new(ids).embeddings(unit_rows(6, DIM, 1)).columns(Attributes::new().with("margin", margins)))
    }
}

#[test]
fn a_holdouts_record_has_the_baselines_values_from_a_database_or_fails() {
    let is_down = Arc::<AtomicBool>::default();
    let bandit = Bandit::new(Actions::retriever(Database(is_down.clone())), DIM).unwrap();
    let (ask, baseline) = (Request::new(&CONTEXT).k(2).value("margin"), || vec![4.into(), 77.into()]);
    let mut decision = bandit.decide(ask.clone()).unwrap();
    decision.holdout = Some(true);
    bandit.record_baseline(&mut decision, &ask, baseline()).unwrap();
    assert_eq!((&decision.values[..], decision.costs.len()), (&[5.0, 0.0][..], 0));
    is_down.store(true, SeqCst);
    assert!(matches!(bandit.record_baseline(&mut decision, &ask, baseline()), Err(Error::Io { .. })));
}
