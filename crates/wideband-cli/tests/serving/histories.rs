use crate::server::{Server, wait_until};
use crate::{builder, exported, model, pair, run, saved, seeded, with_each_store};
use serde_json::{Value, json};
use wideband::{Decision, Recipe, Request};

/// The numbers of the actions that the server has in a user's history.
fn history(server: &Server, user: &str) -> Vec<usize> {
    let rest = server.client().ok("POST", "/v1/rank", json!({"user": user, "exclude_history": true, "k": 12}));
    (0..12).filter(|row| !rest["actions"].as_array().unwrap().contains(&json!(format!("a{row}")))).collect()
}

/// Those who like a1 like a7, and those who like a2 like a9.
fn table() -> Vec<(String, &'static str)> {
    (0..40).flat_map(|user| [["a1", "a7"], ["a2", "a9"]][user % 2].map(|item| (format!("u{user}"), item))).collect()
}

fn body(rows: &[(String, &str)]) -> Value {
    json!({"interactions": rows.iter().map(|(user, item)| json!({"user": user, "item": item})).collect::<Vec<_>>()})
}

fn click(server: &Server, id: &str, user: &str, action: &str, reward: i32) {
    server.client().ok("POST", "/v1/decisions", json!({"id": id, "user": user, "allow": [action]}));
    server.client().ok("POST", &format!("/v1/decisions/{id}/reward"), json!({"reward": reward}));
}

#[test]
fn interactions_rank_as_in_the_library_and_outlast_a_retry_a_crash_and_a_swap() {
    let (mut library, mut rows) = (builder().build().unwrap(), table());
    rows.push(("u0".into(), "retired"));
    library.add_interactions(rows.clone()).unwrap();
    let expected =
        json!(library.ranking(Request::default().history(["a1".into()]).exclude_history(true).k(3)).unwrap());
    assert_eq!(expected["actions"][0], "a7");
    with_each_store(model, |place| {
        let rank = |server: &Server| {
            server.client().ok("POST", "/v1/rank", json!({"history": ["a1"], "exclude_history": true, "k": 3}))
        };
        let server = Server::start(place, "");
        for _ in 0..2 {
            assert_eq!(server.client().ok("POST", "/v1/interactions", body(&rows)), json!({"added": 80, "unknown": 1}));
            assert_eq!((rank(&server), server.metric("model_interactions")), (expected.clone(), 80.0));
        }
        assert_eq!(server.metric("unknown_interactions_total"), 2.0);
        drop(server);
        let (server, untrained) = (Server::start(place, ""), model());
        assert_eq!(rank(&server), expected);
        server.client().ok("DELETE", "/v1/users/u1", "");
        wait_until(|| server.metric("leader") == 1.0);
        run(&[&"swap", &place, &"--to", &untrained.path()]);
        assert_eq!((history(&server, "u0"), history(&server, "u1")), (vec![1, 7], vec![]));
    });
}

#[test]
fn one_bad_interaction_stores_none() {
    let (model, paper) = (model(), saved(builder().recipe(Recipe::Paper)));
    let (server, good) = (Server::start(model.path(), ""), json!({"user": "u", "item": "a1"}));
    let refusal = |server: &Server, row: &Value| {
        let (status, reply) = server
            .client()
            .send("POST", "/v1/interactions", &json!({"interactions": [good, row]}).to_string())
            .unwrap();
        assert!(status == 400 && reply.contains(r#""field":"interactions""#), "{reply}");
        reply
    };
    let items = [json!(7), json!([1]), json!(""), json!("x".repeat(257)), json!(null)];
    let others =
        [json!({"user": "..", "item": "a1"}), json!({"item": "a1"}), json!({"user": 1, "item": "a1", "at": 0})];
    for row in items.map(|item| json!({"user": "u", "item": item})).iter().chain(&others) {
        assert!(refusal(&server, row).contains("interactions[1]"), "{row}");
    }
    assert_eq!(server.metric("model_interactions"), 0.0);
    assert!(refusal(&Server::start(paper.path(), ""), &good).contains("default recipe"));
}

#[test]
fn the_command_adds_a_table_to_a_served_model() {
    let scratch = tempfile::tempdir().unwrap();
    let path = scratch.path().join("views.csv");
    std::fs::write(&path, "user,item\n17,a1\n17,a4\nada,a2\nada,retired\n").unwrap();
    with_each_store(model, |place| {
        let server = Server::start(place, "--checkpoint-every 1h");
        wait_until(|| server.metric("leader") == 1.0);
        let outcome: Value = serde_json::from_str(&run(&[&"add-interactions", &place, &path, &"--json"])).unwrap();
        assert_eq!(outcome, json!({"added": 3, "unknown": 1}));
        assert_eq!((history(&server, "17"), history(&server, "ada")), (vec![1, 4], vec![2]));
    });
}

#[test]
fn a_click_is_history_at_once_and_is_never_learned_with_itself() {
    with_each_store(model, |place| {
        let server = Server::start(place, "--reward-window 1h");
        server.client().ok("POST", "/v1/interactions", body(&table()));
        for (id, user, action, reward) in [
            ("first", "ada", "a1", 10),
            ("miss", "ada", "a3", 0),
            ("next", "ada", "a7", 10),
            ("cancelled", "ada", "a5", 10),
            ("erased", "bo", "a2", 10),
        ] {
            click(&server, id, user, action, reward);
        }
        assert_eq!((history(&server, "ada"), history(&server, "bo")), (vec![1, 5, 7], vec![2]));
        server.client().ok("DELETE", "/v1/decisions/cancelled", "");
        server.client().ok("DELETE", "/v1/users/bo", "");
        assert_eq!((history(&server, "ada"), history(&server, "bo")), (vec![1, 7], vec![]));
        let long = json!({"user": "ada", "exclude_history": true, "allow": ["a1", "a2"], "k": 2, "exclude": vec!["retired"; 5000]});
        assert_eq!(server.client().ok("POST", "/v1/rank", long)["actions"], json!(["a2"]));
        server.client().ok("POST", "/v1/learning/pause", "");
        server.terminate();

        let server = Server::start(place, "--reward-window 0s");
        wait_until(|| server.metric("pending_decisions") == 0.0);
        server.client().ok("POST", "/v1/decisions/miss/reward", json!({"reward": 10}));
        assert_eq!((history(&server, "ada"), server.metric("model_updates")), (vec![1, 7], 0.0));
        server.client().ok("POST", "/v1/learning/resume", "");
        server.settle();
        assert_eq!(server.metric("model_updates"), 3.0);
        let records: Vec<Decision> = serde_json::from_value(exported(place).into()).unwrap();
        let had = records.iter().map(|record| &record.user_history.as_ref().unwrap().items);
        assert_eq!(json!(had.collect::<Vec<_>>()), json!([[], ["a1"], ["a1"]]));
        assert!(records[0].history_scores.is_empty() && !records[2].history_scores.is_empty());
        assert_eq!(server.metric("missed_histories_total"), 0.0);
    });
}

#[test]
fn replicas_have_the_same_histories() {
    let model = model();
    let Some(database) = seeded(&model, &[]) else { return };
    let servers = pair(&database.url, "--reward-window 1h");
    servers[1].client().ok("POST", "/v1/interactions", body(&table()));
    wait_until(|| servers[0].metric("model_interactions") == 80.0);
    click(&servers[0], "x", "u0", "a4", 10);
    assert_eq!(history(&servers[1], "u0"), [1, 4, 7]);
    let [first, second] = servers.map(|server| server.client().ok("POST", "/v1/rank", json!({"user": "u0", "k": 12})));
    assert_eq!(first, second);
}
