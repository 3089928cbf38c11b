use crate::world::*;
use std::sync::{Arc, Mutex};
use wideband::simulate::{Simulation, Task, bootstrap_interval, candidates, tune};
use wideband::{Catalog, Matrix, Recipe, Settings};

/// The three actions nearest to the context are right. `copies` of the last action are appended.
fn task(copies: usize) -> Task {
    let (original, contexts) = (catalog(60), unit_rows(2500, DIM, 2));
    let nearest = |context| original.top_k(context, 3).unwrap().0.iter().map(|&row| row as u32).collect();
    let rows: Vec<&[f32]> =
        original.embeddings().iter().chain(std::iter::repeat_n(original.embeddings().row(59), copies)).collect();
    Task::new(
        Catalog::new(Matrix::from_rows(&rows).unwrap()).unwrap(),
        contexts.clone(),
        contexts.iter().map(nearest).collect(),
    )
    .unwrap()
}

fn settings(policy: &str, recipe: Recipe) -> Settings {
    let mut settings = Settings::default();
    (settings.policy, settings.recipe) = (policy.parse().unwrap(), recipe);
    settings
}

#[test]
fn copies_change_nothing_for_the_spanner_policies_and_hurt_squarecb() {
    let tasks = [task(0), task(1024)];
    for recipe in [Recipe::Auto, Recipe::Paper] {
        for (policy, supervised) in
            [("spanner-igw", 0), ("spanner-igw", 100), ("spanner-greedy", 0), ("spanner-greedy", 100)]
        {
            let simulation = Simulation::new(settings(policy, recipe)).seeds(2).supervised_rounds(supervised);
            let [plain, copied] = tasks.each_ref().map(|task| simulation.run(task).unwrap().rewards);
            assert_eq!(plain, copied, "{policy} {recipe:?} after {supervised}");
        }
    }
    let mut squarecb = settings("squarecb", Recipe::Paper);
    squarecb.policy = squarecb.policy.with_gamma(3000.0).unwrap();
    let [plain, copied] =
        tasks.each_ref().map(|task| Simulation::new(squarecb.clone()).seeds(8).run(task).unwrap().reward);
    assert!(copied < 0.7 * plain, "{copied} against {plain}");
}

#[test]
fn the_log_adds_up_to_the_reward_and_does_not_change_it() {
    let task = task(0);
    for (policy, k) in POLICIES.into_iter().flat_map(|policy| [(policy, 1), (policy, 4)]) {
        let (simulation, logged) = (
            Simulation::new(settings(policy, Recipe::Auto)).rounds(600).k(k).explore_slots(k.min(2)),
            Arc::new(Mutex::new(0.0)),
        );
        let total = logged.clone();
        let log = move |decision: &wideband::Decision| {
            *total.lock().unwrap() += decision.rewards.iter().flatten().sum::<f64>();
            Ok(())
        };
        let report = simulation.clone().log(log).run(&task).unwrap();
        assert_eq!((report.reward, report.rounds), (*logged.lock().unwrap() / 600.0, 600));
        assert_eq!(report.reward, simulation.run(&task).unwrap().reward);
    }
}

#[test]
fn labels_help() {
    let task = task(0);
    for recipe in [Recipe::Auto, Recipe::Paper] {
        let simulation = Simulation::new(settings("spanner-igw", recipe));
        let cold = simulation.clone().rounds(200).seeds(4).run(&task).unwrap();
        let warm = simulation.clone().supervised_rounds(2000).rounds(2200).run(&task).unwrap();
        let skyline = simulation.supervised(true).run(&task).unwrap();
        assert!(
            warm.rounds == 200 && warm.reward > cold.reward + 0.2 && skyline.reward > 0.6,
            "{recipe:?}: {warm:?} {skyline:?}"
        );
    }
}

#[test]
fn with_hellinger_embeddings_a_label_that_was_not_seen_cannot_be_chosen() {
    // Every round has its own label, so that none of the scored rounds' labels has an embedding.
    let task = Task::new(None, unit_rows(200, DIM, 2), (0..200).map(|round| vec![round]).collect()).unwrap();
    let report = Simulation::new(Settings::default())
        .supervised_rounds(20)
        .hellinger(4)
        .k(20)
        .explore_slots(3)
        .run(&task)
        .unwrap();
    assert_eq!((report.reward, report.actions, report.rounds), (0.0, 200, 180));
}

#[test]
fn tuning_ranks_trials_that_it_played_on_other_seeds() {
    let (task, base) = (task(0), settings("spanner-igw", Recipe::Paper));
    let simulation = Simulation::new(base.clone()).rounds(1000);
    let trials = tune(&simulation, &task, 6).unwrap();
    assert!(trials.is_sorted_by(|left, right| left.reward >= right.reward) && trials[0].reward > trials[5].reward);
    let played = candidates(&base, &task, 6)
        .unwrap()
        .into_iter()
        .find(|tried| tried.policy == trials[0].settings.policy)
        .unwrap();
    assert!(played.seed > 1 << 32 && trials[0].settings.seed == base.seed);
    assert_eq!(simulation.settings(played).run(&task).unwrap().reward, trials[0].reward);
}

#[test]
fn the_bootstrap_agrees_with_the_normal_interval() {
    let (low, high) = bootstrap_interval(&(0..400).map(|index| f64::from(index % 2)).collect::<Vec<_>>()).unwrap();
    let half_width = 1.645 * 0.5 / 20.0;
    assert!((low - (0.5 - half_width)).abs() < 0.004 && (high - (0.5 + half_width)).abs() < 0.004);
    assert_eq!(bootstrap_interval(&[1.0]), None);
}
