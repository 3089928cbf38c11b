use crate::server::Server;
use crate::{exported, saved, sqlite, with_each_store};
use serde_json::{Value, json};
use tempfile::TempDir;
use wideband::{Actions, Bandit, Decision, Request};

fn reranker() -> TempDir {
    saved(Bandit::builder(Actions::candidates_with_ids(), 1))
}

fn embedding(item: usize) -> Vec<f32> {
    (1..=384).map(|at| ((item * at) as f32).sin() / 14.0).collect()
}

/// The later, the better the score.
fn hundred() -> Value {
    (0..100)
        .map(|item| json!({"id": format!("sku-{item}"), "score": item as f64 / 7.0, "embedding": embedding(item)}))
        .collect()
}

#[test]
fn a_model_without_a_catalog_learns_to_overrule_the_scores() {
    with_each_store(reranker, |place| {
        let request = json!({"k": 3, "candidates": {"id": ["x", "y", "z"], "score": [1, 3, 2]}});
        let server = Server::start(place, "--reward-window 1h");
        let mut client = server.client();
        assert_eq!(client.ok("POST", "/v1/rank", &request)["actions"], json!(["y", "z", "x"]));
        for _ in 0..150 {
            let id = client.ok("POST", "/v1/decisions", &request)["id"].clone();
            client.ok(
                "POST",
                &format!("/v1/decisions/{}/reward", id.as_str().unwrap()),
                json!({"reward": 1, "action": "z"}),
            );
        }
        for bad in [json!({"id": ["x", "x"]}), json!({"id": ["x".repeat(257)]}), json!({"id": ["x"], "score": []})] {
            let (status, reply) =
                client.send("POST", "/v1/decisions", &json!({"candidates": bad}).to_string()).unwrap();
            assert!(status == 400 && reply.contains(r#""field":"candidates""#), "{reply}");
        }
        server.terminate();
        let server = Server::start(place, "--reward-window 0s");
        server.settle();
        server.terminate();
        assert_eq!(Server::start(place, "").client().ok("POST", "/v1/rank", &request)["actions"][0], "z");
    });
}

#[test]
fn the_holdout_gets_the_order_of_the_scores() {
    let model = reranker();
    let server = Server::start(model.path(), "--holdout 1");
    let mut request = json!({"k": 2, "exclude": ["y"], "candidates": {"id": ["x", "y", "z"], "score": [1, 3, 2]}});
    assert_eq!(server.client().ok("POST", "/v1/decisions", &request)["actions"], json!(["z", "x"]));
    request["baseline"] = json!([1, 2]);
    assert_eq!(server.client().status("POST", "/v1/decisions", &request), 400);
}

#[test]
fn the_record_of_a_hundred_long_candidates_is_small_and_is_learned() {
    let model = reranker();
    // The later runs find a model that has taken the embeddings' length.
    for (run, flags) in ["", "", "--shadow"].into_iter().enumerate() {
        let server = Server::start(model.path(), &format!("--reward-window 0s {flags}"));
        server.client().ok("POST", "/v1/decisions", json!({"k": 10, "user": "u17", "candidates": hundred()}));
        server.settle();
        assert_eq!(server.metric("model_updates"), 10.0 * (run + 1) as f64);
        server.terminate();
    }
    let longest: u32 =
        sqlite(&model).query_row("SELECT max(length(record)) FROM records", [], |row| row.get(0)).unwrap();
    println!("the longest record has {longest} bytes");
    assert!(longest < 8000, "{longest}");
    assert_eq!(Bandit::load(&model).unwrap().dim(), 384);
}

#[test]
fn a_baselines_record_has_its_own_embeddings() {
    let model = reranker();
    let server = Server::start(model.path(), "--shadow --reward-window 0s");
    for baseline in [["sku-3", "sku-4"], ["sku-3", "sku-4"], ["sku-5", "sku-6"], ["sku-3", "advert"]] {
        server.client().ok("POST", "/v1/decisions", json!({"k": 2, "candidates": hundred(), "baseline": baseline}));
    }
    server.client().ok("POST", "/v1/decisions", json!({"candidates": hundred()}));
    server.settle();
    let records: Vec<Decision> = serde_json::from_value(exported(model.path()).into()).unwrap();
    let coded: Vec<_> = records.iter().map(|record| record.coded_embeddings.as_ref()).collect();
    assert!(coded[0] == coded[1] && coded[0] != coded[2] && coded[3].is_none());
    let best: Request = serde_json::from_value(json!({"candidates": hundred(), "allow": ["sku-99"]})).unwrap();
    let drawn = Bandit::load(reranker()).unwrap().decide(best).unwrap();
    assert_eq!(coded[4], Some(&drawn.coded_embeddings.unwrap()));
    assert_eq!(server.metric("model_updates"), 9.0);
}
