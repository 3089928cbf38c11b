use crate::server::{Server, wait_until};
use crate::{builder, refusal, run, saved, with_each_store};
use serde_json::{Value, json};
use wideband::Prior;

#[test]
fn a_reembedded_model_is_swapped_in_and_out_and_open_decisions_are_learned() {
    let (model, scratch) = (|| saved(builder().prior(Prior::Identity)), tempfile::tempdir().unwrap());
    let (items, longer) = (scratch.path().join("items.jsonl"), scratch.path().join("longer"));
    let line = |row: usize| {
        let (sin, cos) = (row as f32 / 2.0).sin_cos();
        format!("{}\n", json!({"id": format!("a{row}"), "embedding": [0.0, cos, -sin]}))
    };
    std::fs::write(&items, (0..12).map(line).collect::<String>()).unwrap();
    run(&[&"reembed", &model().path(), &"--actions", &items, &"--out", &longer]);
    with_each_store(model, |place| {
        let server = Server::start(place, "--reward-window 1h");
        let mut client = server.client();
        let embedding = |id: &str| server.client().ok("GET", &format!("/v1/actions/{id}"), "")["embedding"].clone();
        client.ok("PUT", "/v1/actions/new", json!({"embedding": [1, 0], "attributes": {"price": 3}}));
        client.ok("POST", "/v1/decisions", json!({"context": [1, 0], "k": 2, "allow": ["a1", "a2"]}));
        client.ok("DELETE", "/v1/actions/a1", "");
        wait_until(|| server.metric("leader") == 1.0);
        run(&[&"swap", &place, &"--to", &longer]);
        assert_eq!((embedding("a0"), server.metric("catalog_actions")), (json!([0.0, 1.0, 0.0]), 12.0));
        assert!((embedding("new")[2].as_f64().unwrap() + 1.0).abs() < 0.3, "{}", embedding("new"));
        for context in [json!([1, 0]), json!([0, 0, -1])] {
            let ranking = client.ok("POST", "/v1/rank", json!({"context": context, "exclude": ["new"]}));
            assert_eq!(ranking["actions"], json!(["a3"]));
        }
        let priced = client.ok("POST", "/v1/decisions", json!({"context": [0, 0, -1], "where": {"price": 3}}));
        assert_eq!(priced["actions"], json!(["new"]));
        drop(server);

        let server = Server::start(place, "--reward-window 0s");
        let learned = || {
            server.settle();
            ["model_updates", "unlearned_decisions_total"].map(|name| server.metric(name))
        };
        assert_eq!(learned(), [3.0, 0.0]);
        let kept: Value = serde_json::from_str(&run(&[&"models", &place, &"--json"])).unwrap();
        let earlier = kept.as_array().unwrap().iter().find(|kept| kept["note"] == "taken out of service").unwrap();
        let back = format!("--kept={}", earlier["number"]);
        server.client().ok("PUT", "/v1/actions/newer", json!({"embedding": [1, 0, 0]}));
        assert!(refusal(&[&"swap", &place, &back]).contains(r#"such as "newer""#));
        server.client().ok("DELETE", "/v1/actions/newer", "");
        run(&[&"swap", &place, &back, &"--relearn"]);
        assert_eq!(learned(), [3.0, 0.0]);
        assert_eq!(server.client().ok("GET", "/v1/actions/a0", "")["embedding"], json!([0.0, 1.0]));
    });
}
