//! `--late-rewards learn`.

use crate::server::{Server, wait_until};
use crate::{builder, exported, model, pair, refusal, run, saved, seeded, with_each_store};
use serde_json::{Value, json};
use wideband::evaluate::LiftTally;
use wideband::{Bandit, Decision, Recipe, Request};

const FLAGS: &str = "--reward-window 0s --late-rewards learn";

fn decide(server: &Server, id: &str) {
    server.client().ok("POST", "/v1/decisions", json!({"id": id, "context": [1, 0], "user": 3}));
}

fn reward(server: &Server, id: &str, reward: f64, name: &str) -> Value {
    server.client().ok("POST", &format!("/v1/decisions/{id}/reward"), json!({"reward": reward, "reward_id": name}))
}

/// The late rewards that the model has learned, once it has followed all changes.
fn revisions(server: &Server) -> f64 {
    wait_until(|| server.metric("model_lag") == 0.0);
    server.metric("model_revisions")
}

fn ranking(server: &Server) -> Value {
    wait_until(|| server.metric("model_lag") == 0.0);
    server.client().ok("POST", "/v1/rank", json!({"context": [1, 0], "user": 3, "k": 12}))
}

fn records(place: &str) -> Vec<Decision> {
    serde_json::from_value(exported(place).into()).unwrap()
}

#[test]
fn the_server_revises_as_the_library_does_once_with_every_rule() {
    // Each has the learned rewards of a click of 2 and of a miss, after a late 6 and after a late 3.
    for (combine, steps) in [
        ("first", [[2.0, 2.0, 2.0], [0.0, 6.0, 6.0]]),
        ("sum", [[2.0, 8.0, 10.0], [0.0, 6.0, 9.0]]),
        ("max", [[2.0, 6.0, 6.0], [0.0, 6.0, 6.0]]),
    ] {
        with_each_store(model, |place| {
            let (server, flags) = (Server::start(place, ""), format!("{FLAGS} --combine {combine}"));
            ["click", "miss"].iter().for_each(|id| decide(&server, id));
            reward(&server, "click", 2.0, "click");
            server.terminate();
            let server = Server::start(place, &flags);
            server.settle();
            let (mut library, mut count) = (builder().build().unwrap(), 0.0);
            let decisions = records(place);
            library.learn_batch(&decisions).unwrap();
            for (decision, steps) in decisions.iter().zip(steps) {
                for (at, late) in [6.0, 3.0].into_iter().enumerate() {
                    let replies = [(); 2].map(|()| reward(&server, &decision.id, late, &late.to_string()));
                    let counts = combine != "first" || steps[at] == 0.0;
                    let key = if counts { "revises" } else { "ignored" };
                    assert_eq!(
                        replies,
                        [false, true].map(|repeated| json!({"late": true, "repeated": repeated, key: true}))
                    );
                    library.revise(decision, &[steps[at]], &[steps[at + 1]]).unwrap();
                    count += f64::from(counts);
                }
                let record = server.client().ok("GET", &format!("/v1/decisions/{}", decision.id), "");
                assert_eq!([&record["rewards"], &record["learned_rewards"]], [&json!([steps[2]]); 2]);
            }
            let expected = json!(library.ranking(Request::new(&[1.0, 0.0]).user(3).k(12)).unwrap());
            assert_eq!((ranking(&server), revisions(&server)), (expected.clone(), count));
            let learned: Vec<_> = records(place).into_iter().map(|record| record.rewards).collect();
            assert_eq!(learned, steps.map(|steps| vec![Some(steps[2])]));
            // Without the flag, what was stored under it still counts.
            server.terminate();
            let server = Server::start(place, "");
            assert_eq!((ranking(&server), revisions(&server), server.metric("model_updates")), (expected, count, 2.0));
        });
    }
}

#[test]
fn a_late_reward_without_the_flag_is_never_learned() {
    let model = model();
    let server = Server::start(model.path(), "--reward-window 0s");
    decide(&server, "a");
    server.settle();
    assert_eq!(reward(&server, "a", 4.0, "unheard"), json!({"late": true, "repeated": false}));
    server.terminate();
    let server = Server::start(model.path(), FLAGS);
    assert_eq!(reward(&server, "a", 4.0, "unheard"), json!({"late": true, "repeated": true}));
    assert_eq!(server.client().ok("GET", "/v1/decisions/a", "")["learned_rewards"], json!([0.0]));
    assert_eq!(reward(&server, "a", 5.0, "heard")["revises"], true);
    assert_eq!((revisions(&server), &exported(model.path())[0]["rewards"]), (1.0, &json!([5.0])));
}

#[test]
fn revisions_wait_during_a_pause_and_are_then_learned_or_skipped() {
    with_each_store(model, |place| {
        let flags = format!("{FLAGS} --combine sum");
        let server = Server::start(place, &flags);
        decide(&server, "before");
        server.settle();
        server.client().ok("POST", "/v1/learning/pause", "");
        decide(&server, "during");
        wait_until(|| server.metric("pending_decisions") == 0.0);
        let paused = ranking(&server);
        assert!(["before", "during"].iter().all(|id| reward(&server, id, 1.0, "good")["revises"] == true));
        assert_eq!((ranking(&server), revisions(&server)), (paused, 0.0));
        drop(server);
        let server = Server::start(place, &flags);
        server.client().ok("POST", "/v1/learning/resume", "");
        server.settle();
        let resumed = ranking(&server);
        assert_eq!((revisions(&server), server.metric("model_updates")), (2.0, 2.0));

        server.client().ok("POST", "/v1/learning/pause", "");
        reward(&server, "before", 8.0, "bot");
        server.client().ok("POST", "/v1/learning/resume", json!({"skip": true}));
        assert_eq!((ranking(&server), revisions(&server)), (resumed, 2.0));
        reward(&server, "before", 2.0, "later");
        let record = server.client().ok("GET", "/v1/decisions/before", "");
        assert_eq!([&record["learned_rewards"], &exported(place)[0]["rewards"]], [&json!([3.0]); 2]);
    });
}

#[test]
fn the_retention_spares_a_decision_whose_revision_waits() {
    with_each_store(model, |place| {
        let server = Server::start(place, FLAGS);
        decide(&server, "a");
        server.settle();
        server.client().ok("POST", "/v1/learning/pause", "");
        server.terminate();
        let server = Server::start(place, &format!("{FLAGS} --retention 0s --checkpoint-every 0s"));
        for (saves, name) in [(1.0, "first"), (2.0, "second")] {
            reward(&server, "a", 1.0, name);
            server.client().ok("PATCH", "/v1/settings", json!({}));
            wait_until(|| server.metric("checkpoints_total") >= saves);
        }
        server.client().ok("POST", "/v1/learning/resume", "");
        assert_eq!(revisions(&server), 1.0);
        wait_until(|| server.client().status("GET", "/v1/decisions/a", "") == 404);
    });
}

#[test]
fn a_model_that_relearns_gets_each_revision_that_it_lacks() {
    with_each_store(model, |place| {
        let (flags, untrained) = (format!("{FLAGS} --combine sum"), model());
        let server = Server::start(place, &flags);
        decide(&server, "old");
        server.settle();
        reward(&server, "old", 1.0, "first");
        server.terminate();
        let server = Server::start(place, &flags);
        let swap = |model: &str| {
            let swapped: Value =
                serde_json::from_str(&run(&[&"swap", &place, &model, &"--relearn", &"--json"])).unwrap();
            server.settle();
            (format!("--kept={}", swapped["outgoing"]), [revisions(&server), server.metric("model_updates")])
        };
        // The model that this takes out has the decision and its first revision.
        let (kept, counts) = swap(&format!("--to={}", untrained.path().display()));
        assert_eq!(counts, [1.0, 1.0]);
        decide(&server, "new");
        server.settle();
        ["old", "new"].iter().for_each(|id| _ = reward(&server, id, 2.0, "second"));
        assert_eq!(swap(&kept).1, [3.0, 2.0]);
    });
}

#[test]
fn replicas_revise_alike_and_the_lift_is_that_of_the_export() {
    let Some(database) = seeded(&model(), &[]) else { return };
    let flags = format!("{FLAGS} --combine sum --holdout 0.3 --checkpoint-every 1s");
    let (servers, mut own) = (pair(&database.url, &flags), 0.0);
    for visit in 0..120 {
        let (id, user) = (visit.to_string(), (visit % 5 > 0).then_some(visit % 50));
        let request =
            json!({"id": id, "context": [1, visit % 3], "user": user, "baseline": ["a1"], "placement": "home"});
        servers[visit % 2].client().ok("POST", "/v1/decisions", request);
        if visit % 10 == 9 {
            wait_until(|| servers[0].metric("pending_decisions") == 0.0);
            for late in (visit - 9..visit).chain([visit / 2]) {
                reward(
                    &servers[late % 2],
                    &late.to_string(),
                    (1 + late % 4) as f64,
                    &id.repeat(1 + usize::from(late == visit / 2)),
                );
            }
        }
    }
    servers[0].settle();
    let (mut tally, newcomer) = (LiftTally::default(), Server::start(&database.url, &flags));
    for record in records(&database.url) {
        tally.add(&record);
        let events = newcomer.client().ok("GET", &format!("/v1/decisions/{}", record.id), "")["reward_events"].clone();
        own += f64::from(record.holdout == Some(false)) * events.as_array().unwrap().len() as f64;
    }
    for server in servers.iter().chain([&newcomer]) {
        assert_eq!((ranking(server), revisions(server)), (ranking(&servers[0]), own));
    }
    let mut expected = json!(tally.lift());
    expected["holdout"] = 0.3.into();
    for path in ["/v1/lift", "/v1/lift?placement=home"] {
        wait_until(|| newcomer.client().ok("GET", path, "") == expected);
    }
}

#[test]
fn a_model_that_cannot_revise_is_neither_served_nor_swapped_in() {
    let (model, paper) = (model(), saved(builder().recipe(Recipe::Paper)));
    let cause = "--late-rewards learn needs the default recipe";
    assert!(refusal(&[&"serve", &paper.path(), &"--late-rewards=learn", &"--listen=127.0.0.1:0"]).contains(cause));
    let server = Server::start(model.path(), FLAGS);
    assert!(refusal(&[&"swap", &model.path(), &"--to", &paper.path()]).contains(cause));
    server.terminate();
    assert_eq!(Bandit::load(&model).unwrap().settings().recipe, Recipe::Auto);
}
