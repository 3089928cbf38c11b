use crate::world::*;
use wideband::{Action, Actions, Bandit, Catalog, Matrix, Prior, Request, Space, SpannerGreedy, SpannerIgw, SquareCb};

#[test]
fn bad_parts_are_refused_with_their_cause() {
    assert_refused(Matrix::new(vec![0.0, 1.0, 2.0, f32::NAN], 2), "row 1, column 1 is NaN");
    assert_refused(Matrix::from_rows(&[vec![0.0, 1.0], vec![2.0]]), "row 1 has 1 numbers");
    assert_refused(Catalog::new(Matrix::new(Vec::new(), 3).unwrap()), "has 0");
    let with_ids = |ids: [Action; 2]| Catalog::with_ids(unit_rows(2, 2, 0), ids.to_vec());
    assert_refused(with_ids(["a".into(), "a".into()]), "given twice");
    assert_refused(with_ids(["a".into(), 1.into()]), "all integers or all strings");
    assert_refused(catalog(3).top_k(&[0.0; DIM], 4), "k is 4");
    assert_refused(catalog(3).spanner(0.5), "at least 1");
    assert_refused(SpannerIgw::new(f64::NAN).distribution(&catalog(3), &[0.0; DIM], 0), "gamma is NaN");
    assert_refused(SpannerGreedy::new(1.5).distribution(&catalog(3), &[0.0; DIM], 0), "epsilon is 1.5");
    assert_refused(SpannerIgw::default().distribution(&catalog(3), &[0.0; DIM], 0), "needs its gamma");
    assert_refused(Bandit::builder(catalog(3), 2).prior(Prior::Identity).build(), "identity prior");
    assert_refused(Bandit::builder(catalog(3), 2).reward_range(1.0, 1.0).build(), "reward range");
    assert_refused(Bandit::new(catalog(3), usize::MAX), "limit");
    assert_refused(
        Bandit::builder(Space::ball(2, 1.0).unwrap(), 2).policy(SquareCb::default()).build(),
        "list of actions",
    );
    assert_refused(Space::spanning_trees(vec![(0, 1), (2, 3)]), "not connected");
    assert_refused(Space::matchings(vec![(0, 1), (1, 0)]), "given twice");
    assert_refused(Bandit::new(Actions::per_request(2), 1).unwrap().decide(&[1.0]), "must bring its candidates");
}

#[test]
fn a_refused_call_changes_nothing() {
    let mut bandit = Bandit::new(catalog(20), DIM).unwrap();
    let mut good = play(&mut bandit, unit_rows(40, DIM, 2).iter(), alignment).remove(0);
    let (before, request) = (bandit.to_bytes().unwrap(), || Request::new(&[0.5; DIM]));
    assert_refused(bandit.decide(&[0.0; 2]), "has 2 numbers, but 5");
    assert_refused(bandit.decide(&[f32::INFINITY; DIM]), "number 0 is infinite");
    assert_refused(bandit.decide(request().allow([])), "allow is empty");
    assert_refused(bandit.decide(request().allow([99.into()])), "unknown id 99");
    assert_refused(bandit.decide(request().exclude(["3".into()])), "unknown id \"3\"");
    assert_refused(bandit.decide(request().allow([1.into()]).exclude([1.into()])), "no action eligible");
    assert_refused(bandit.decide(request().k(21)), "only 20 actions");
    assert_refused(bandit.decide(request().k(2).explore_slots(3)), "explore_slots is 3");
    assert_refused(bandit.decide_batch(&[request(), request().k(0)]), "request 1: k must");
    assert_refused(bandit.learn(&good, 2.5), "reward_range=(0, 2.5)");
    assert_refused(bandit.learn(&good, f64::NAN), "finite");
    assert_refused(bandit.learn_slate(&good, &[1.0, 1.0]), "got 2");
    let first = good.clone();
    good.rewards = vec![Some(-1.0)];
    assert_refused(bandit.learn_batch(&[first, good]), "decision 1: the reward -1");
    assert_refused(bandit.remove(&[1.into(), 99.into()]), "unknown id 99");
    assert_refused(bandit.upsert(&[50.into(), "x".into()], &unit_rows(2, DIM, 0)), "all integers or all strings");
    assert_refused(bandit.upsert(&[50.into()], &unit_rows(1, 2, 0)), "has 2 numbers");
    assert!(bandit.to_bytes().unwrap() == before);
}

#[test]
fn what_is_deserialised_is_checked() {
    let read = |text: &str| serde_json::from_str::<wideband::Decision>(text);
    assert_eq!(read(r#"{"actions": [3], "reward": 1}"#).unwrap().rewards, [Some(1.0)]);
    assert!(read(r#"{"version": 2}"#).unwrap_err().to_string().contains("too new"));
    let space = serde_json::from_str::<Space>(r#"{"subsets": {"n": 2, "k": 5}}"#);
    assert!(space.unwrap_err().to_string().contains("k is 5"));
}
