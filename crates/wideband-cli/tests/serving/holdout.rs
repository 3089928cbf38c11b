use crate::server::{Server, wait_until, wideband};
use crate::{builder, decide, exported, model, saved, with_each_store};
use serde_json::{Value, json};
use std::collections::HashMap;
use wideband::evaluate::LiftTally;
use wideband::{Greedy, Prior};

#[test]
fn users_stay_in_their_group_and_the_lift_is_that_of_the_export() {
    with_each_store(model, |place| {
        let mut groups = HashMap::new();
        for run in 0..2 {
            let server = Server::start(place, "--holdout 0.3 --reward-window 1h");
            let mut client = server.client();
            for visit in 0..300 {
                let user = (visit % 10 > 0).then_some(visit % (150 + run));
                let request = json!({"context": [1, 0], "user": user, "k": 2, "baseline": ["retired", "a1", "a2"]});
                let decision = client.ok("POST", "/v1/decisions", request);
                let is_held_out = decision["holdout"].as_bool().unwrap();
                assert_eq!(decision["actions"] == json!(["retired", "a1"]), is_held_out);
                assert!(user.is_none() || *groups.entry(user).or_insert(is_held_out) == is_held_out);
                let click =
                    json!({"reward": visit % 3 + if is_held_out { 1 } else { 3 }, "action": decision["actions"][0]});
                client.ok("POST", &format!("/v1/decisions/{}/reward", decision["id"].as_str().unwrap()), click);
            }
            server.terminate();
            let server = Server::start(place, "--reward-window 0s");
            server.settle();
            server.terminate();
        }
        // The store's random identity picks the users, so this allows six standard deviations.
        assert!((9..=73).contains(&groups.values().filter(|&&is_held_out| is_held_out).count()));

        assert!(exported(place).iter().all(|record| record["holdout_share"] == 0.3));
        let mut tally = LiftTally::default();
        exported(place).into_iter().for_each(|record| tally.add(&serde_json::from_value(record).unwrap()));
        let server = Server::start(place, "--holdout 0.3");
        let (mut expected, served): (Value, _) = (json!(tally.lift()), server.client().ok("GET", "/v1/lift", ""));
        expected["holdout"] = 0.3.into();
        assert!(served == expected && served["lift"].as_f64().unwrap() > 0.5, "{served} and {expected}");
        assert_eq!(server.metric("model_updates"), 2.0 * served["bandit"]["decisions"].as_f64().unwrap());
        server.terminate();
        let other_share = Server::start(place, "--holdout 0.5").client().ok("GET", "/v1/lift", "");
        assert_eq!((&other_share["baseline"]["decisions"], &other_share["lift"]), (&json!(0), &Value::Null));
    });
}

#[test]
fn a_placements_lift_is_that_of_its_part_of_the_export() {
    with_each_store(model, |place| {
        let server = Server::start(place, "--holdout 0.5 --reward-window 1h");
        let mut client = server.client();
        for visit in 0..400 {
            let (user, placement) =
                ((visit % 10 > 0).then_some(visit % 140), [Some("home page"), Some("cart"), None][visit % 3]);
            let request = json!({"id": visit.to_string(), "context": [1, 0], "user": user, "placement": placement, "baseline": ["a1"]});
            client.ok("POST", "/v1/decisions", request);
            client.ok("POST", &format!("/v1/decisions/{visit}/reward"), json!({"reward": visit % 3 + visit % 4}));
        }
        server.terminate();
        let server = Server::start(place, "--holdout 0.5 --reward-window 0s");
        server.settle();
        let records = exported(place);
        for (query, name) in
            [("", None), ("?placement=home+page", Some("home page")), ("?placement=none", Some("none"))]
        {
            let (mut tally, served) =
                (LiftTally::default(), server.client().ok("GET", &format!("/v1/lift{query}"), ""));
            let part = records.iter().filter(|record| name.is_none_or(|name| record["placement"] == name));
            part.for_each(|record| tally.add(&serde_json::from_value(record.clone()).unwrap()));
            let expected = json!(tally.lift());
            ["bandit", "baseline", "lift", "ci"]
                .iter()
                .for_each(|key| assert_eq!(served[key], expected[key], "{query}"));
        }
        assert_eq!(server.client().status("GET", "/v1/lift?placement=", ""), 400);
    });
}

#[test]
fn without_a_baseline_the_holdout_gets_the_priors_ranking_whatever_was_learned() {
    let mut bandit = builder().prior(Prior::Identity).policy(Greedy::default()).build().unwrap();
    for _ in 0..300 {
        let decision = bandit.decide(&[1.0, 0.0]).unwrap();
        bandit.learn(&decision, if *decision.action() == "a3".into() { 0.0 } else { 10.0 }).unwrap();
    }
    let trained = saved(builder());
    bandit.save(&trained).unwrap();
    let server = Server::start(trained.path(), "--holdout 1");
    let shown = |path, request: Value| server.client().ok("POST", path, request)["actions"].clone();
    assert_ne!(shown("/v1/rank", json!({"context": [1, 0]})), json!(["a3"]));
    assert_eq!(shown("/v1/decisions", json!({"context": [1, 0], "k": 2, "exclude": ["a4"]})), json!(["a3", "a2"]));
    assert_eq!(shown("/v1/decisions", json!({"context": [1, 0], "candidates": [[1, 0], [2, 0], [0, 3]]})), json!([1]));

    let without_prior = model();
    let server = Server::start(without_prior.path(), "--holdout 0.001");
    let (status, error) = server.client().send("POST", "/v1/decisions", r#"{"context": [1, 0]}"#).unwrap();
    assert!(status == 400 && error.contains("needs a baseline"));
}

#[test]
fn a_swap_does_not_take_the_holdouts_prior_away_unasked() {
    with_each_store(
        || saved(builder().prior(Prior::Identity)),
        |place| {
            let (server, without_prior) = (Server::start(place, "--holdout 0.5 --default-reward 2"), model());
            wait_until(|| server.metric("leader") == 1.0);
            let refusal_of =
                |arguments: &[&str]| String::from_utf8(wideband().args(arguments).output().unwrap().stderr).unwrap();
            assert!(refusal_of(&["configure", place, "--reward-range", "0,1"]).contains("default reward 2"));
            assert_eq!(server.client().status("PATCH", "/v1/settings", json!({"reward_range": [0, 1]})), 400);
            let swap = ["swap", place, "--to", without_prior.path().to_str().unwrap(), "--without-prior"];
            assert!(refusal_of(&swap[..4]).contains("has none"));
            assert_eq!(decide(&server), 200);
            assert_eq!((refusal_of(&swap), decide(&server)), (String::new(), 400));
        },
    );
}

#[test]
fn the_share_of_exploring_leaves_out_the_holdout() {
    let model = saved(builder().explore(1.0));
    let server = Server::start(model.path(), "--holdout 0.5");
    let (mut client, request) = (server.client(), json!({"context": [1, 0], "baseline": ["a1"]}));
    let is_own = |_: &u32| client.ok("POST", "/v1/decisions", request.clone())["holdout"] == false;
    let own = (0..200).filter(is_own).count();
    let share = 100.0 * server.metric("explored_decisions_total") / own as f64;
    let (_, page) = client.send("GET", "/", "").unwrap();
    assert!(share > 0.0 && page.contains(&format!("{share:.1}%<small>of the last {own} decisions outside")), "{page}");
}
