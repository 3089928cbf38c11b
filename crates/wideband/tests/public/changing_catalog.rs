use crate::world::*;
use wideband::{Action, Bandit, Catalog, Decision, Matrix, Request};

fn ids(range: std::ops::Range<i64>) -> Vec<Action> {
    range.map(Action::Int).collect()
}

fn trained(policy: wideband::Policy) -> Bandit {
    let mut bandit = Bandit::builder(catalog(900), DIM).policy(policy).build().unwrap();
    play(&mut bandit, unit_rows(300, DIM, 2).iter(), alignment);
    bandit
}

fn twin(bandit: &Bandit) -> Bandit {
    wideband::Loader::new().load_bytes(&bandit.to_bytes().unwrap()).unwrap()
}

#[test]
fn a_best_item_added_late_is_soon_the_usual_choice() {
    let contexts = unit_rows(3000, DIM, 2);
    // The last column is zero at first, so the new item also raises the rank.
    let rows: Vec<Vec<f32>> = unit_rows(500, DIM, 1).iter().map(|row| [row, &[0.0]].concat()).collect();
    let mut bandit = Bandit::new(Catalog::new(Matrix::from_rows(&rows).unwrap()).unwrap(), DIM).unwrap();
    let reward = |decision: &Decision| if shown(decision)[DIM] > 0.0 { 1.0 } else { 0.5 * alignment(decision) };
    play(&mut bandit, contexts.iter().take(1500), reward);
    let (rank, new) = (bandit.spanner_rank().unwrap(), Action::Int(777));
    bandit.upsert(std::slice::from_ref(&new), &Matrix::from_rows(&[[0.0, 0.0, 0.0, 0.0, 0.0, 1.0]]).unwrap()).unwrap();
    let after = play(&mut bandit, contexts.iter().skip(1500), reward);
    assert!(bandit.spanner_rank() == Some(rank + 1) && after[0].support.contains(&new));
    let chosen = after[1000..].iter().filter(|decision| decision.action() == &new).count();
    assert!(chosen > 350, "{chosen} of the last 500");
}

#[test]
fn allowing_everything_is_no_filter_and_a_batch_is_its_requests_in_turn() {
    let contexts = unit_rows(100, DIM, 3);
    for policy in policies() {
        let bandit = trained(policy);
        let (filtered, batched) = (twin(&bandit), twin(&bandit));
        let plain: Vec<Decision> = contexts.iter().map(|context| bandit.decide(context).unwrap()).collect();
        for (context, expected) in contexts.iter().zip(&plain) {
            let mut decision = filtered.decide(Request::new(context).allow(ids(0..900)).exclude([])).unwrap();
            (decision.allow, decision.exclude) = (None, None);
            assert_eq!(&decision, expected);
        }
        assert!(batched.decide_batch(&contexts.iter().map(Request::new).collect::<Vec<_>>()).unwrap() == plain);
    }
}

#[test]
fn no_policy_shows_a_removed_or_ineligible_action() {
    for policy in policies() {
        let mut bandit = trained(policy);
        bandit.remove(&ids(0..100)).unwrap();
        for (context, k) in unit_rows(60, DIM, 3).iter().zip([1, 4].into_iter().cycle()) {
            let decision =
                bandit.decide(Request::new(context).k(k).allow(ids(100..800)).exclude(ids(400..900))).unwrap();
            assert!(decision.support.iter().all(|action| (100..400).contains(&action.as_int().unwrap())));
            assert!(decision.actions.iter().all(|action| decision.support.contains(action)));
            assert!((decision.support_probabilities.iter().sum::<f64>() - k as f64).abs() < 1e-9);
            assert!(bandit.decide(context).unwrap().support.iter().all(|action| action.as_int().unwrap() >= 100));
        }
    }
}

#[test]
fn two_ids_with_one_embedding_both_stay_reachable() {
    let rows = Matrix::from_rows(&[[1.0, 0.0], [0.0, 1.0], [1.0, 0.0]]).unwrap();
    let catalog = Catalog::with_ids(rows, ["a", "b", "copy"].map(Action::from).to_vec()).unwrap();
    let mut bandit = Bandit::new(catalog, 1).unwrap();
    let request = || Request::new(&[1.0]);
    assert_eq!(bandit.decide(request().allow(["copy".into()])).unwrap().action(), &"copy".into());
    assert!(bandit.decide(request().exclude(["a".into()])).unwrap().support.contains(&"copy".into()));
    assert!(bandit.decide(request().k(3)).unwrap().actions.contains(&"copy".into()));
    bandit.learn_labels(&Matrix::new(vec![1.0; 64], 1).unwrap(), &vec![vec!["copy".into()]; 64]).unwrap();
    assert_eq!(bandit.decide(request().explore_slots(0)).unwrap().action(), &"copy".into());
}

#[test]
fn rewards_can_come_late_and_after_their_actions_are_gone() {
    let (mut bandit, contexts) = (Bandit::new(catalog(300), DIM).unwrap(), unit_rows(3000, DIM, 2));
    let mut waiting: Vec<Decision> = contexts.iter().map(|context| bandit.decide(context).unwrap()).collect();
    bandit.remove(&ids(0..150)).unwrap();
    bandit.upsert(&ids(150..300), &unit_rows(150, DIM, 9)).unwrap();
    let mut bandit = twin(&bandit);
    waiting.reverse();
    waiting.iter_mut().for_each(|decision| decision.rewards = vec![Some(alignment(decision))]);
    bandit.learn_batch(&waiting).unwrap();
    let greedy = contexts
        .iter()
        .take(200)
        .map(|context| alignment(&bandit.decide(Request::new(context).explore_slots(0)).unwrap()));
    assert!(greedy.sum::<f64>() / 200.0 > 0.85);
}

#[test]
fn an_outsized_row_hides_no_direction_once_it_is_excluded_or_removed() {
    let mut rows: Vec<Vec<f32>> = unit_rows(2000, DIM, 1).iter().map(<[f32]>::to_vec).collect();
    rows[5].iter_mut().for_each(|value| *value *= 1e8);
    let builder = Bandit::builder(Catalog::new(Matrix::from_rows(&rows).unwrap()).unwrap(), 1);
    let mut bandit = builder.recipe(wideband::Recipe::Paper).build().unwrap();
    assert_eq!(bandit.spanner_rank(), Some(2));
    assert!(bandit.decide(Request::new(&[1.0]).exclude(ids(5..6))).unwrap().support.len() > DIM);
    bandit.remove(&ids(5..6)).unwrap();
    assert_eq!(bandit.spanner_rank(), Some(DIM + 1));
}

#[test]
fn an_emptied_catalog_can_be_filled_again() {
    let mut bandit = Bandit::new(catalog(10), DIM).unwrap();
    bandit.remove(&ids(0..10)).unwrap();
    assert_refused(bandit.decide(&[0.0; DIM]), "empty");
    bandit = twin(&bandit);
    bandit.upsert(&ids(5..8), &unit_rows(3, DIM, 4)).unwrap();
    assert_eq!(bandit.decide(&[0.0; DIM]).unwrap().support.len(), 3);
}

#[test]
fn threads_make_the_decisions_that_one_thread_would() {
    let (bandit, context) = (trained(wideband::Policy::default()), [0.4; DIM]);
    let (alone, frozen) = (twin(&bandit), bandit.snapshot());
    let mut shared: Vec<Decision> = std::thread::scope(|scope| {
        let threads = [&bandit, &bandit, &frozen, &frozen]
            .map(|bandit| scope.spawn(move || (0..50).map(|_| bandit.decide(&context).unwrap()).collect::<Vec<_>>()));
        threads.into_iter().flat_map(|thread| thread.join().unwrap()).collect()
    });
    shared.sort_by(|left, right| left.id.cmp(&right.id));
    assert!(shared == (0..200).map(|_| alone.decide(&context).unwrap()).collect::<Vec<_>>());
}
