//! Logs on which a model cannot be judged, and those that only look like them.

use rand::{Rng, SeedableRng, seq::SliceRandom};
use rand_chacha::ChaCha8Rng;
use wideband::evaluate::{Evaluation, Report};
use wideband::{Bandit, Catalog, Decision, EpsilonGreedy, Matrix, Prior};

/// Uniform logs of five items that all earn 0.3. `dress` adds what else the n-th event has.
fn log(seed: u64, events: usize, dress: impl Fn(&mut Decision, usize, &mut ChaCha8Rng)) -> Vec<Decision> {
    let mut random = ChaCha8Rng::seed_from_u64(seed);
    let event = |turn| {
        let mut decision = Decision::default();
        (decision.actions, decision.probabilities) = (vec![random.random_range(0..5i64).into()], vec![0.2]);
        (decision.context, decision.rewards) = (vec![0.0], vec![Some(random.random_bool(0.3).into())]);
        dress(&mut decision, turn, &mut random);
        decision
    };
    (0..events).map(event).collect()
}

fn bare(_: &mut Decision, _: usize, _: &mut ChaCha8Rng) {}

fn with_context(decision: &mut Decision, _: usize, random: &mut ChaCha8Rng) {
    decision.context = vec![random.random()];
}

/// Saved and loaded, since what it remembers must outlive that.
fn trained(log: &[Decision]) -> Bandit {
    let builder = Bandit::builder(Catalog::from_ids(0..5).unwrap(), 1);
    let (mut bandit, folder) = (builder.policy(EpsilonGreedy::new(0.5)).build().unwrap(), tempfile::tempdir().unwrap());
    bandit.learn_batch(log).unwrap();
    bandit.save(folder.path()).unwrap();
    Bandit::load(folder.path()).unwrap()
}

fn distrusts(report: &Report, cause: &str) -> bool {
    let is_said = report.warnings.iter().any(|warning| warning.contains(cause));
    assert_eq!(report.estimates["dr"].trusted, !is_said, "{report:#?}");
    is_said
}

fn has_learned(bandit: &Bandit, log: &[Decision]) -> bool {
    distrusts(&Evaluation::of(bandit).run(log).unwrap(), "has learned from this log")
}

#[test]
fn a_stretch_of_the_training_log_is_found_however_alike_its_events_are() {
    let (training, fresh) = (log(1, 20_000, bare), log(2, 3000, bare));
    let bandit = trained(&training);
    assert!(has_learned(&bandit, &training[7000..10_000]));
    assert!(has_learned(&bandit, &[&fresh[..2000], &training[19_700..], &fresh[2000..]].concat()));
    assert!(!has_learned(&bandit, &fresh));
}

#[test]
fn training_events_are_found_in_any_order_if_they_differ() {
    let (training, fresh) = (log(1, 10_000, with_context), log(2, 3000, with_context));
    let bandit = trained(&training);
    let mut mixed = [&fresh[..], &training[..500]].concat();
    mixed.shuffle(&mut ChaCha8Rng::seed_from_u64(3));
    assert!(has_learned(&bandit, &mixed) && !has_learned(&bandit, &fresh));
}

#[test]
fn the_same_users_and_contexts_on_another_day_are_no_overlap() {
    let in_turn = |decision: &mut Decision, turn: usize, _: &mut ChaCha8Rng| decision.user = Some((turn as i64).into());
    // Rewards that follow from the context agree whenever the context recurs.
    let by_context = |decision: &mut Decision, _: usize, random: &mut ChaCha8Rng| {
        let kind = random.random_range(0..1000);
        (decision.context, decision.rewards) = (vec![kind as f32 / 1000.0], vec![Some(f64::from(kind % 3 == 0))]);
    };
    assert!(!has_learned(&trained(&log(1, 3000, in_turn)), &log(2, 3000, in_turn)));
    assert!(!has_learned(&trained(&log(1, 3000, by_context)), &log(2, 3000, by_context)));
}

#[test]
fn a_model_that_reads_contexts_is_not_judged_without_them() {
    let lacks =
        |bandit: &Bandit, log: &[Decision]| distrusts(&Evaluation::of(bandit).run(log).unwrap(), "its contexts");
    let catalog = Catalog::new(Matrix::from_rows(&[[1.0], [2.0], [3.0], [4.0], [5.0]]).unwrap()).unwrap();
    let with_prior = Bandit::builder(catalog, 1).prior(Prior::Identity).build().unwrap();
    for bandit in [with_prior, trained(&log(1, 500, with_context))] {
        assert!(lacks(&bandit, &log(2, 3000, bare)) && !lacks(&bandit, &log(2, 3000, with_context)));
    }
    assert!(!lacks(&trained(&log(1, 500, bare)), &log(2, 3000, bare)));
}

#[test]
fn an_interval_that_is_wider_than_the_reward_is_not_trusted() {
    // The log has five items, and the others may earn anything.
    let is_too_wide = |items: i64| {
        let report = Evaluation::uniform_over(&Catalog::from_ids(0..items).unwrap()).run(&log(1, 5000, bare)).unwrap();
        assert!((report.unsupported_probability - (1.0 - 5.0 / items as f64)).abs() < 1e-9);
        distrusts(&report, "dr: the interval is wider")
    };
    assert!(!is_too_wide(5) && !is_too_wide(6) && is_too_wide(10));
}

#[test]
fn three_users_are_too_few_however_many_events_they_have() {
    let of_three =
        |decision: &mut Decision, turn: usize, _: &mut ChaCha8Rng| decision.user = Some((turn as i64 % 3).into());
    assert!(distrusts(&Evaluation::uniform().run(&log(1, 3000, of_three)).unwrap(), "only 3.0 users"));
}
