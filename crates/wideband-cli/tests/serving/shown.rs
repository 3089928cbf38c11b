use crate::server::Server;
use crate::{builder, exported, model, refusal, saved, with_each_store};
use serde_json::json;
use wideband::{Decision, Prior, Request};

#[test]
fn rewards_go_with_what_was_shown() {
    with_each_store(model, |place| {
        let (server, path) = (Server::start(place, "--reward-window 1h"), "/v1/decisions/x/shown");
        let mut client = server.client();
        let request = json!({"id": "x", "context": [1, 0], "k": 3, "allow": ["a1", "a2", "a3"]});
        let decision = client.ok("POST", "/v1/decisions", &request);
        client.ok("POST", "/v1/decisions/x/reward", json!({"reward": 4, "action": "a2", "reward_id": "early"}));
        let many: Vec<_> = (0..1001).map(|row| format!("a{row}")).collect();
        for bad in [json!(["a1"]), json!(["a2", "a2"]), json!(["a2", 7]), json!(["a2", ""]), json!(many), json!("a2")] {
            let (status, reply) = client.send("POST", path, &json!({"actions": bad}).to_string()).unwrap();
            assert!(status == 400 && reply.contains(r#""field":"actions""#), "{reply}");
        }
        assert!(client.ok("GET", "/v1/decisions/x", "")["shown"].is_null());
        let shown = json!({"actions": ["advert", "a9", "a3", "a2"]});
        assert_eq!(client.status("POST", "/v1/decisions/other/shown", &shown), 404);
        client.ok("POST", path, json!({"actions": ["a2"]}));
        client.ok("POST", path, &shown);
        assert_eq!(client.status("POST", "/v1/decisions/x/reward", json!({"reward": 1, "action": "a1"})), 400);
        client.ok("POST", "/v1/decisions/x/reward", json!({"reward": 7, "action": "a9"}));
        let retry =
            client.ok("POST", "/v1/decisions/x/reward", json!({"reward": 4, "action": "a2", "reward_id": "early"}));
        assert_eq!((&retry["repeated"], client.ok("POST", "/v1/decisions", &request)), (&json!(true), decision));
        let record = client.ok("GET", "/v1/decisions/x", "");
        assert_eq!((&record["shown"], &record["rewards"]), (&shown["actions"], &json!([null, 7.0, null, 4.0])));
        assert_eq!(record["reward_events"][0]["action"], "a2");
        client.ok("POST", "/v1/decisions", json!({"id": "hidden", "context": [1, 0]}));
        client.ok("POST", "/v1/decisions/hidden/shown", json!({"actions": []}));
        server.terminate();

        let server = Server::start(place, "--reward-window 0s");
        server.settle();
        assert_eq!(
            [shown, json!({"actions": ["a2", "a9"]})].map(|body| server.client().status("POST", path, body)),
            [200, 409]
        );
        let (records, mut library) = (exported(place), builder().build().unwrap());
        assert_eq!((&records[0]["rewards"], server.metric("model_updates")), (&json!([0.0, 7.0, 0.0, 4.0]), 4.0));
        library.learn_batch(&serde_json::from_value::<Vec<Decision>>(records.into()).unwrap()).unwrap();
        let served = server.client().ok("POST", "/v1/rank", json!({"context": [1, 0], "k": 12}));
        assert_eq!(served, json!(library.ranking(Request::new(&[1.0, 0.0]).k(12)).unwrap()));
    });
}

#[test]
fn in_shadow_mode_everyone_gets_the_baseline_and_the_model_learns_from_it() {
    let model = saved(builder().prior(Prior::Identity));
    assert!(refusal(&[&"serve", &model.path(), &"--shadow", &"--holdout=0.1"]).contains("cannot have a --holdout"));
    let server = Server::start(model.path(), "--shadow --reward-window 1h");
    let mut client = server.client();
    assert_eq!(client.ok("POST", "/v1/decisions", json!({"context": [1, 0], "k": 2}))["actions"], json!(["a3", "a4"]));
    for visit in 0..199 {
        let baseline = json!([format!("a{}", [3, 4, 9, 10][(visit + 1) % 4]), "retired"]);
        let request = json!({"id": visit.to_string(), "context": [1, 0], "k": 2, "baseline": baseline});
        let decision = client.ok("POST", "/v1/decisions", request);
        assert_eq!((&decision["actions"], &decision["probabilities"]), (&baseline, &json!([1.0, 1.0])));
        if baseline[0] == "a4" {
            client.ok("POST", &format!("/v1/decisions/{visit}/reward"), json!({"reward": 10, "action": "a4"}));
        }
    }
    assert_eq!(["decisions", "agreements"].map(|name| server.metric(&format!("shadow_{name}_total"))), [200.0, 50.0]);
    assert!(client.send("GET", "/", "").unwrap().1.contains("Agreement<dd>25.0%"));
    server.terminate();
    let server = Server::start(model.path(), "--reward-window 0s");
    server.settle();
    assert_eq!((server.metric("model_updates"), server.metric("unlearned_decisions_total")), (201.0, 0.0));
    let best = server.client().ok("POST", "/v1/rank", json!({"context": [1, 0], "allow": ["a3", "a4", "a9", "a10"]}));
    assert_eq!(best["actions"], json!(["a4"]));
}

#[test]
fn a_baselines_record_has_its_own_history_scores() {
    let (model, mut library) = (model(), builder().build().unwrap());
    library.add_interactions((0..20).flat_map(|user| [(user, "a1"), (user, "a7")]).chain([(99, "a1")])).unwrap();
    library.save(&model).unwrap();
    let server = Server::start(model.path(), "--shadow");
    server.client().ok("POST", "/v1/decisions", json!({"id": "x", "user": 99, "k": 2, "baseline": ["a5", "a7"]}));
    let record: Decision = serde_json::from_value(server.client().ok("GET", "/v1/decisions/x", "")).unwrap();
    let own = library.decide(Request::default().user(99).allow(["a7".into()])).unwrap().history_scores.remove(0);
    assert_eq!(record.history_scores, [vec![0.0; own.len()], own]);
    assert_eq!(record.embeddings.unwrap().row(0), library.embedding(&"a5".into()).unwrap());
}
