use crate::model;
use crate::server::{Server, wideband};
use serde_json::{Value, json};
use std::fs;

#[test]
fn errors_are_json_and_name_the_field() {
    let model = model();
    let server = Server::start(model.path(), "");
    server.client().ok(
        "POST",
        "/v1/decisions",
        json!({"id": "slate", "context": [1, 0], "k": 2, "allow": ["a1", "a2"]}),
    );
    let (long_id, huge) = (format!(r#"{{"context": [1, 0], "id": "{}"}}"#, "x".repeat(257)), " ".repeat((4 << 20) + 1));
    let deep = format!(r#"{{"context": {{"a": {}}}}}"#, "[".repeat(1000));
    let decide = [
        ("{}", "context"),
        ("[[1, 0]]", "body"),
        (r#"{"context": [1]}"#, "context"),
        (r#"{"context": [1, "x"]}"#, "context"),
        (r#"{"context": [1, 1e30]}"#, "context"),
        (&deep, "context"),
        (r#"{"context": [1, 0], "exlude": []}"#, "exlude"),
        (r#"{"context": [1, 0], "k": 13}"#, "k"),
        (r#"{"context": [1, 0], "k": -1}"#, "k"),
        (r#"{"context": [1, 0], "explore_slots": 2}"#, "explore_slots"),
        (r#"{"context": [1, 0], "allow": []}"#, "allow"),
        (r#"{"context": [1, 0], "exclude": [7]}"#, "exclude"),
        (r#"{"context": [1, 0], "candidates": [[1, 2, 3]]}"#, "candidates"),
        (&long_id, "id"),
        (r#"{"context": [1, 0], "id": ".."}"#, "id"),
        (r#"{"context": [1, 0], "user": "."}"#, "user"),
        (r#"{"context": [1, 0], "user": 1.5}"#, "user"),
        (r#"{"context": [1, 0], "k": 1.5}"#, "k"),
        (r#"{"context": [1, 0], "where": {"colour": "red"}}"#, "where"),
        (r#"{"context": [1, 0], "where": {"price": {"least": 1}}}"#, "where"),
        (r#"{"context": [1, 0], "baseline": [7]}"#, "baseline"),
        (r#"{"context": [1, 0], "k": 2, "baseline": ["a1"]}"#, "baseline"),
        (r#"{"context": [1, 0], "k": 2, "baseline": ["a1", "a1"]}"#, "baseline"),
    ];
    let others = [
        ("POST", "/v1/decisions", huge.as_str(), 413, Some("body")),
        ("POST", "/v1/decisions/slate/reward", r#"{"reward": 1}"#, 400, Some("action")),
        ("POST", "/v1/decisions/slate/reward", r#"{"reward": 1, "action": "a3"}"#, 400, Some("action")),
        ("POST", "/v1/decisions/slate/reward", r#"{"reward": 11, "action": "a1"}"#, 400, Some("reward")),
        ("POST", "/v1/decisions/other/reward", r#"{"reward": 1}"#, 404, Some("id")),
        ("GET", "/v1/decisions/%FF", "", 400, Some("id")),
        ("PUT", "/v1/actions/new", r#"{"embedding": [1]}"#, 400, Some("embedding")),
        ("DELETE", "/v1/actions/new", "", 404, Some("id")),
        ("PUT", "/v1/actions/new", "{}", 400, Some("embedding")),
        ("PATCH", "/v1/actions/new", r#"{"attributes": {"price": 1}}"#, 404, Some("id")),
        ("POST", "/v1/actions", r#"{"actions": [{"id": "..", "embedding": [1, 0]}]}"#, 400, Some("actions")),
        ("POST", "/v1/actions", r#"{"actions": [{"id": 3, "embedding": [1, 0]}]}"#, 400, Some("actions")),
        ("POST", "/v1/actions", r#"{"remove": ["a1", "a1"]}"#, 400, Some("remove")),
        ("GET", "/v1/actions?limit=0", "", 400, Some("limit")),
        ("GET", "/v1/actions?page=2", "", 400, Some("page")),
        ("PATCH", "/v1/settings", r#"{"policy": "best"}"#, 400, Some("policy")),
        ("PATCH", "/v1/settings", r#"{"explore": 2}"#, 400, Some("body")),
        ("DELETE", "/v1/decisions/other", "", 404, Some("id")),
        ("GET", "/v2", "", 404, None),
        ("DELETE", "/metrics", "", 405, None),
    ];
    for (method, path, body, status, field) in
        decide.map(|(body, field)| ("POST", "/v1/decisions", body, 400, Some(field))).into_iter().chain(others)
    {
        let reply = server.client().send(method, path, body).unwrap();
        let error: Value = serde_json::from_str(&reply.1).unwrap();
        assert!(
            (reply.0, error["field"].as_str()) == (status, field) && error["error"].is_string(),
            "{path} {body:.80}: {reply:?}"
        );
    }
    let mut from_page = server.client();
    from_page.headers = "Origin: http://localhost:1\r\n".into();
    assert_eq!(from_page.send("DELETE", "/v1/actions/a1", "").unwrap().0, 403);
    assert_eq!(
        ["decisions_total", "rewards_total", "catalog_actions"].map(|name| server.metric(name)),
        [1.0, 0.0, 12.0]
    );
}

#[test]
fn a_token_guards_all_but_the_health_checks() {
    let model = model();
    let open = wideband().arg("serve").arg(model.path()).args(["--listen", "0.0.0.0:0"]).output().unwrap();
    assert!(open.status.code() == Some(2) && String::from_utf8_lossy(&open.stderr).contains("needs a token"));

    fs::write(model.path().join("token"), "sesame\n").unwrap();
    let server = Server::start(model.path(), &format!("--token-file {}", model.path().join("token").display()));
    let status = |credential: &str, method, path| {
        let mut client = server.client();
        client.headers = format!("Authorization: {credential}\r\n");
        client.send(method, path, "").unwrap().0
    };
    for path in ["/", "/metrics", "/openapi.json", "/v1/decisions/x", "/nowhere"] {
        assert_eq!([status("", "GET", path), status("Bearer sesam", "GET", path)], [401; 2]);
        assert_ne!(status("Bearer sesame", "GET", path), 401);
    }
    assert_eq!(status("", "GET", "/readyz"), 200);
    // "user:sesame", as a browser sends it.
    let basic = "Basic dXNlcjpzZXNhbWU=";
    assert_eq!(
        [status("", "GET", "/healthz"), status(basic, "GET", "/"), status(basic, "DELETE", "/v1/actions/a1")],
        [200, 200, 401]
    );
}

#[test]
fn a_served_model_is_refused_to_every_other_writer() {
    let model = model();
    let _server = Server::start(model.path(), "");
    for arguments in [["serve", "--listen=127.0.0.1:0"], ["learn", "log.jsonl"]] {
        let output = wideband().arg(arguments[0]).arg(model.path()).arg(arguments[1]).output().unwrap();
        assert!(output.status.code() == Some(1) && String::from_utf8_lossy(&output.stderr).contains("in use"));
    }
    assert!(wideband::Bandit::load(&model).unwrap().save(&model).unwrap_err().to_string().contains("in use"));
}

#[test]
fn a_full_store_refuses_clearly_and_keeps_what_it_acknowledged() {
    let model = model();
    let server = Server::start(model.path(), "--max-store-mib 1");
    let mut client = server.client();
    let mut decide = |id: usize| {
        client.send("POST", "/v1/decisions", &json!({"id": id.to_string(), "context": [1, 0]}).to_string()).unwrap()
    };
    let (stored, refusal) = (0..20_000).map(|id| (id, decide(id))).find(|(_, reply)| reply.0 != 200).unwrap();
    assert!(stored > 100 && refusal.0 == 507 && refusal.1.contains("full"));
    assert_eq!(server.client().send("GET", "/healthz", "").unwrap().0, 503);
    drop(server);
    let server = Server::start(model.path(), "--reward-window 0s");
    server.settle();
    assert_eq!(crate::exported(model.path()).len(), stored);
}

#[test]
fn without_a_token_only_our_own_names_are_answered() {
    let model = model();
    let server = Server::start(model.path(), "--allow-host bandit.example");
    let status = |host, path| {
        let mut client = server.client();
        client.host = host;
        client.status("GET", path, "")
    };
    for host in ["LOCALHOST:80", "127.0.0.1:1", "[::1]:8080", "bandit.example"] {
        assert_eq!(status(host, "/v1/actions"), 200, "{host}");
    }
    for host in ["shop.example", "localhost.shop.example", "127.0.0.1.example", ""] {
        assert_eq!(["/", "/v1/actions", "/metrics", "/healthz"].map(|path| status(host, path)), [403, 403, 403, 200]);
    }
}

#[test]
fn the_read_only_token_opens_the_figures_and_nothing_else() {
    let (model, mut command) = (model(), wideband());
    command.env("WIDEBAND_READ_TOKEN", "look");
    let alone = wideband()
        .env("WIDEBAND_READ_TOKEN", "look")
        .arg("serve")
        .arg(model.path())
        .arg("--listen=127.0.0.1:0")
        .output()
        .unwrap();
    assert!(String::from_utf8_lossy(&alone.stderr).contains("needs another token"));
    command.env("WIDEBAND_TOKEN", "sesame");
    let server = Server::start_with(command, model.path(), "");
    let mut client = server.client();
    client.headers = "Authorization: Bearer look\r\n".into();
    assert_eq!(["/metrics", "/", "/v1/lift"].map(|path| client.status("GET", path, "")), [200; 3]);
    for (method, path) in [("GET", "/v1/decisions/x"), ("GET", "/v1/actions"), ("POST", "/v1/learning/pause")] {
        assert_eq!(client.status(method, path, ""), 403);
    }
}
