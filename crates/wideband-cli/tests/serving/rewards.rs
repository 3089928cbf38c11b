use crate::server::{Server, wait_until, wideband};
use crate::{exported, model, with_each_store};
use serde_json::{Value, json};
use wideband::{Bandit, Decision};

#[test]
fn max_learns_the_largest_reward_and_first_says_which_it_ignores() {
    with_each_store(model, |place| {
        for (combine, ignored) in [("first", json!(true)), ("max", json!(null))] {
            let (server, path) =
                (Server::start(place, &format!("--combine {combine}")), format!("/v1/decisions/{combine}/reward"));
            server.client().ok("POST", "/v1/decisions", json!({"id": combine, "context": [1, 0]}));
            let send = |reward: i32| {
                server.client().ok("POST", &path, json!({"reward": reward, "reward_id": reward.to_string()}))
            };
            let replies = [1, 8, 8, 1, 2].map(|reward| send(reward)["ignored"].clone());
            assert_eq!(json!(replies), json!([null, ignored, ignored, null, ignored]));
            server.terminate();
            let server = Server::start(place, &format!("--combine {combine} --reward-window 0s"));
            server.settle();
            server.terminate();
        }
        let learned: Vec<_> = exported(place).iter().map(|record| record["rewards"][0].clone()).collect();
        assert_eq!(learned, [1.0, 8.0]);
    });
}

#[test]
fn rewards_join_their_decision_and_count_once() {
    let model = model();
    let server = Server::start(model.path(), "--combine sum --default-reward 0.5");
    let mut client = server.client();
    let request =
        json!({"id": "a/b c", "context": {"country": "DE", "age": 31}, "k": 3, "explore_slots": 2, "exclude": ["a0"]});
    let (slate, path) = (client.ok("POST", "/v1/decisions", &request), "/v1/decisions/a%2Fb%20c");
    client.ok("DELETE", "/v1/actions/a0", "");
    assert_eq!(client.ok("POST", "/v1/decisions", &request), slate, "a repeat, although a0 is gone");
    assert_eq!(client.ok("POST", "/v1/decisions", json!({"id": "a/b c", "context": [1, 2]})), slate);
    assert_eq!(client.ok("GET", path, "")["rewards"], json!([null, null, null]));
    for (slot, reward, id, repeated) in
        [(0, 1, "x", false), (0, 1, "x", true), (0, 2, "y", false), (2, 7, "x", false), (2, 7, "w", false)]
    {
        let reply = client.ok(
            "POST",
            &format!("{path}/reward"),
            json!({"reward": reward, "action": slate["actions"][slot], "reward_id": id}),
        );
        assert_eq!(reply, json!({"late": false, "repeated": repeated}));
    }
    assert_eq!(client.ok("GET", path, "")["rewards"], json!([3.0, null, 10.0]));
    assert_eq!((server.metric("pending_decisions"), server.metric("rewards_total")), (1.0, 4.0));
    assert!(exported(model.path()).is_empty());
    server.terminate();

    // The window closes in a run that keeps the first reward.
    let server = Server::start(model.path(), "--reward-window 0s --combine first --default-reward 0.25");
    server.settle();
    let late =
        server.client().ok("POST", &format!("{path}/reward"), json!({"reward": 9, "action": slate["actions"][1]}));
    let record = server.client().ok("GET", path, "");
    assert_eq!(
        (&late["late"], &record["rewards"], &record["reward_events"][4]["late"]),
        (&json!(true), &json!([1.0, 9.0, 7.0]), &json!(true))
    );
    assert_eq!((server.metric("late_rewards_total"), server.metric("learned_reward")), (1.0, 8.25));
    server.terminate();
    Server::start(model.path(), "--combine sum").terminate();
    assert_eq!(exported(model.path())[0]["rewards"], json!([1.0, 0.25, 7.0]));
    assert_eq!(Bandit::load(&model).unwrap().updates(), 3);
}

#[test]
fn the_server_learns_what_the_library_learns_from_its_export() {
    let (model, scratch) = (model(), tempfile::tempdir().unwrap());
    let mut library = Bandit::load(&model).unwrap();
    let server = Server::start(model.path(), "--reward-window 50ms");
    let mut client = server.client();
    for round in 0..400 {
        let decision = client.ok("POST", "/v1/decisions", json!({"context": [1, round % 3]}));
        if ["a1", "a2", "a3"].map(Value::from).contains(&decision["actions"][0]) {
            client.ok(
                "POST",
                &format!("/v1/decisions/{}/reward", decision["id"].as_str().unwrap()),
                json!({"reward": 10}),
            );
        }
    }
    server.settle();
    let log = scratch.path().join("log.jsonl");
    assert!(wideband().arg("export").arg(model.path()).arg("--out").arg(&log).output().unwrap().status.success());
    let evaluation =
        wideband().arg("evaluate").arg(&log).arg("--target").arg(model.path()).arg("--json").output().unwrap();
    assert_eq!(serde_json::from_slice::<Value>(&evaluation.stdout).unwrap()["events"], 400);
    server.terminate();

    let decisions: Vec<Decision> =
        exported(model.path()).into_iter().map(|record| serde_json::from_value(record).unwrap()).collect();
    library.learn_batch(&decisions).unwrap();
    let served = Bandit::load(&model).unwrap();
    library.skip_to(served.decisions());
    assert_eq!(served.decide(&[1.0, 1.0]).unwrap(), library.decide(&[1.0, 1.0]).unwrap());
}

#[test]
fn catalog_changes_show_at_once_and_ids_stay_text_on_the_page() {
    let model = model();
    let server = Server::start(model.path(), "");
    let mut client = server.client();
    client.ok("PUT", "/v1/actions/%3Cb%3Ex%3C%2Fb%3E", json!({"embedding": [3, 4]}));
    assert_eq!(
        client.ok("POST", "/v1/decisions", json!({"context": [0, 0], "allow": ["<b>x</b>"]}))["actions"],
        json!(["<b>x</b>"])
    );
    let page = client.send("GET", "/", "").unwrap().1;
    assert!(page.contains("&lt;b&gt;x") && !page.contains("<b>"));
    assert_eq!(server.metric("catalog_actions"), 13.0);
}

#[test]
fn retention_deletes_only_what_a_saved_model_has_learned() {
    let model = model();
    let server = Server::start(model.path(), "--reward-window 0s --retention 0s --checkpoint-every 1h");
    server.client().ok("POST", "/v1/decisions", json!({"id": "old", "context": [1, 0]}));
    server.settle();
    std::thread::sleep(std::time::Duration::from_millis(100));
    server.client().ok("GET", "/v1/decisions/old", "");
    drop(server);
    let server = Server::start(model.path(), "--reward-window 0s --retention 0s --checkpoint-every 0s");
    wait_until(|| server.client().send("GET", "/v1/decisions/old", "").unwrap().0 == 404);
    assert_eq!(Bandit::load(&model).unwrap().updates(), 1);
}
