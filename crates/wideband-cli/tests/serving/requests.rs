use crate::server::{Server, wait_until, wideband};
use crate::{builder, exported, model, run, saved, with_each_store};
use serde_json::{Value, json};
use wideband::{Attributes, Bandit, Catalog, Decision, Matrix, Prior, Request};

#[test]
fn a_ranking_is_the_librarys_and_stores_nothing() {
    let model = saved(builder().prior(Prior::Identity));
    let ranking = Bandit::load(&model).unwrap().ranking(Request::new(&[1.0, 0.0]).k(3).exclude(["a3".into()])).unwrap();
    let server = Server::start(model.path(), "");
    let served = server.client().ok("POST", "/v1/rank", r#"{"context": [1, 0], "k": 3.0, "exclude": ["a3", "gone"]}"#);
    assert_eq!((served, server.metric("pending_decisions")), (json!(ranking), 0.0));
}

#[test]
fn every_key_of_a_request_reaches_the_ranking_and_the_stored_record() {
    let shop = || {
        let rows: Vec<[f32; 5]> = (0..40).map(|row| [1, 2, 3, 4, 5].map(|at| ((row * at) as f32).sin())).collect();
        let attributes = Attributes::new()
            .with("price", (0..40).map(f64::from))
            .with("brand", (0..40).map(|row| ["a", "b", "c", "d"][row % 4]));
        let catalog = Catalog::new(Matrix::from_rows(&rows).unwrap()).unwrap().attributes(&attributes).unwrap();
        Bandit::builder(catalog, 5).prior(Prior::Identity)
    };
    let examples: Vec<Value> = serde_json::from_str(include_str!("../../../wideband/tests/requests.json")).unwrap();
    assert!(Request::KEYS.iter().all(|&key| examples.iter().any(|example| example.get(key).is_some())));
    with_each_store(
        || saved(shop()),
        |place| {
            let (server, library) = (Server::start(place, ""), shop().build().unwrap());
            let mut client = server.client();
            for example in &examples {
                let id = client.ok("POST", "/v1/decisions", example)["id"].clone();
                let stored = client.ok("GET", &format!("/v1/decisions/{}", id.as_str().unwrap()), "");
                let again = json!(serde_json::from_value::<Decision>(stored).unwrap().request());
                example.as_object().unwrap().iter().for_each(|(key, value)| assert_eq!(&again[key], value, "{key}"));

                let (request, mut body): (Request, _) =
                    (serde_json::from_value(example.clone()).unwrap(), example.clone());
                let ranking = library.ranking(request.clone()).unwrap();
                let mut expected = json!(ranking);
                assert_eq!(client.ok("POST", "/v1/rank", &body), expected);
                (body["explain"], expected["parts"]) =
                    (true.into(), json!(library.explain(request, &ranking.actions).unwrap()));
                assert_eq!(client.ok("POST", "/v1/rank", body), expected);
            }
        },
    );
}

#[test]
fn users_filters_and_slots_are_recorded_and_learned() {
    let model = model();
    let server = Server::start(model.path(), "--reward-window 1h");
    let mut client = server.client();
    let stock = (0..12).map(|row| json!({"id": format!("a{row}"), "attributes": {"in_stock": row < 2, "price": row}}));
    client.ok("POST", "/v1/actions", json!({"actions": stock.collect::<Vec<_>>()}));
    let mut request =
        json!({"context": {"age": 3}, "user": 17, "k": 3, "where": {"in_stock": true, "price": {"max": 5}}});
    assert_eq!(client.status("POST", "/v1/decisions", &request), 400);
    request["partial"] = true.into();
    for _ in 0..20 {
        let slate = client.ok("POST", "/v1/decisions", &request);
        assert!([json!(["a0", "a1"]), json!(["a1", "a0"])].contains(&slate["actions"]) && slate["holdout"] == false);
        let path = format!("/v1/decisions/{}/reward", slate["id"].as_str().unwrap());
        client.ok("POST", &path, json!({"reward": 10, "action": slate["actions"][1]}));
    }
    server.terminate();
    let mut library = Bandit::load(&model).unwrap();
    let server = Server::start(model.path(), "--reward-window 0s");
    server.settle();
    let records = exported(model.path());
    let recorded = ["user", "features", "rewards"].map(|key| &records[0][key]);
    assert_eq!(recorded, [&json!(17), &json!({"age": 3}), &json!([0.0, 10.0])]);
    assert_eq!(records[0]["where"]["in_stock"], true);
    library.learn_batch(&serde_json::from_value::<Vec<Decision>>(records.into()).unwrap()).unwrap();
    let served = server.client().ok("POST", "/v1/rank", json!({"context": [1, 1], "user": "17", "k": 12}));
    assert_eq!(served, json!(library.ranking(Request::new(&[1.0, 1.0]).user(17).k(12)).unwrap()));
    assert_eq!(server.metric("model_users"), 1.0);
}

#[test]
fn named_banners_need_no_embedding_and_no_context() {
    let model = saved(Bandit::builder(Catalog::from_ids(["red", "blue"]).unwrap(), 4));
    let server = Server::start(model.path(), "");
    let mut client = server.client();
    client.ok("PUT", "/v1/actions/green", "{}");
    assert_eq!(client.status("PUT", "/v1/actions/grey", json!({"embedding": [1]})), 400);
    assert_eq!(client.ok("POST", "/v1/decisions", json!({"exclude": ["red", "blue"]}))["actions"], json!(["green"]));
    assert_eq!(client.ok("GET", "/v1/actions/green", ""), json!({"id": "green", "attributes": {}}));
}

#[test]
fn a_cancelled_decision_is_not_learned() {
    with_each_store(model, |place| {
        let server = Server::start(place, "--reward-window 1h");
        for id in ["shown", "hidden"] {
            server.client().ok("POST", "/v1/decisions", json!({"id": id, "context": [1, 0]}));
        }
        assert_eq!([(); 2].map(|()| server.client().status("DELETE", "/v1/decisions/hidden", "")), [200, 404]);
        server.terminate();
        let server = Server::start(place, "--reward-window 0s");
        server.settle();
        assert_eq!(server.client().status("DELETE", "/v1/decisions/shown", ""), 409);
        assert_eq!((server.metric("model_updates"), exported(place).len()), (1.0, 1));
    });
}

#[test]
fn an_erased_user_leaves_the_model_and_the_store_and_no_older_model_brings_them_back() {
    with_each_store(model, |place| {
        let (server, scratch) = (Server::start(place, "--reward-window 0s"), tempfile::tempdir().unwrap());
        for user in ["Ada Example", "other", "Ada Example"] {
            server.client().ok("POST", "/v1/decisions", json!({"user": user, "context": [1, 0]}));
        }
        server.settle();
        server.terminate();
        run(&[&"backup", &place, &scratch.path()]);
        let server = Server::start(place, "");
        assert_eq!(server.metric("model_users"), 2.0);
        server.client().ok("DELETE", "/v1/users/Ada%20Example", "");
        assert_eq!(exported(place).iter().map(|record| record["user"].clone()).collect::<Vec<_>>(), ["other"]);
        assert_eq!(server.metric("model_users"), 1.0);
        wait_until(|| server.metric("leader") == 1.0);
        run(&[&"swap", &place, &"--to", &scratch.path()]);
        assert_eq!((server.metric("model_users"), server.metric("model_updates")), (1.0, 3.0));
        server.terminate();
        for file in std::fs::read_dir(place).into_iter().flatten().flatten() {
            assert!(!String::from_utf8_lossy(&std::fs::read(file.path()).unwrap_or_default()).contains("Ada Example"));
        }
    });
}

#[test]
fn settings_change_on_a_live_server_and_outlast_a_crash() {
    with_each_store(model, |place| {
        let server = Server::start(place, "");
        let mut client = server.client();
        client.ok("POST", "/v1/decisions", json!({"id": "x", "context": [1, 0]}));
        assert_eq!(client.status("POST", "/v1/decisions/x/reward", json!({"reward": 50})), 400);
        let mut settings = client.ok("PATCH", "/v1/settings", json!({"policy": "greedy", "reward_range": [0, 100]}));
        assert_eq!((&settings["policy"]["name"], &settings["explore"]), (&json!("greedy"), &json!(0.0)));
        client.ok("POST", "/v1/decisions/x/reward", json!({"reward": 50}));
        assert_eq!(client.ok("POST", "/v1/decisions", json!({"context": [1, 0]}))["probabilities"], json!([1.0]));
        wait_until(|| server.metric("leader") == 1.0);
        run(&[&"configure", &place, &"--max-users=9", &"--max-interactions=900", &"--max-ids=90"]);
        (settings["max_users"], settings["max_interactions"], settings["max_ids"]) = (9.into(), 900.into(), 90.into());
        assert_eq!(client.ok("GET", "/v1/settings", ""), settings);
        settings = client.ok("PATCH", "/v1/settings", json!({"explore": 0.5, "max_interactions": 800, "max_ids": 80}));
        assert_eq!((&settings["max_interactions"], &settings["max_ids"]), (&json!(800), &json!(80)));
        drop(server);
        assert_eq!(Server::start(place, "").client().ok("GET", "/v1/settings", ""), settings);
    });
}

#[test]
fn flags_come_from_the_environment_and_logs_hold_no_secrets() {
    let (model, mut command) = (model(), wideband());
    command.envs([
        ("WIDEBAND_LOG_FORMAT", "json"),
        ("WIDEBAND_REWARD_WINDOW", "0s"),
        ("WIDEBAND_SYNC", "1"),
        ("WIDEBAND_TOKEN", "sesame"),
    ]);
    let server = Server::start_with(command, model.path(), "");
    let (mut client, log) = (server.client(), server.log.clone());
    client.headers = "Authorization: Bearer sesame\r\n".into();
    client.ok("POST", "/v1/decisions", json!({"id": "x", "context": {"city": "Private Town"}}));
    assert_eq!(client.status("POST", "/v1/decisions", json!({"context": ["Private Town"]})), 400);
    wait_until(|| client.ok("GET", "/v1/decisions/x", "")["closed"] == true);
    server.terminate();
    wait_until(|| log.lock().unwrap().contains("stopped"));
    for line in log.lock().unwrap().lines() {
        let entry: Value = serde_json::from_str(line).unwrap();
        assert!(["timestamp", "level", "message"].iter().all(|key| entry[key].is_string()));
        assert!(!line.contains("sesame") && !line.contains("Private"));
    }
    let help = run(&[&"serve", &"--help"]);
    let flags = help.lines().filter(|line| line.trim_start().starts_with("--") && !line.contains("--json"));
    assert_eq!(flags.count() + 1, help.matches("[env: WIDEBAND_").count(), "every flag, and the model");
}
