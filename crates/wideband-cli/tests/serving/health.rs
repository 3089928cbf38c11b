//! What the service says when it is not doing its job.

use crate::server::{Server, wait_until};
use crate::{decide, model, pair, saved, seeded};
use serde_json::json;
use wideband::{Bandit, Catalog, Matrix, Prior};

fn has_problem(server: &Server, name: &str) -> bool {
    server.metric(&format!("health_problem{{problem=\"{name}\"}}")) == 1.0
}

fn page(server: &Server) -> String {
    server.client().send("GET", "/", "").unwrap().1
}

#[test]
fn rewards_that_stop_show_until_one_comes() {
    let model = model();
    let server = Server::start(model.path(), "");
    assert!(server.metric("healthy") == 1.0 && page(&server).contains("Healthy"));
    let mut client = server.client();
    (0..1000).for_each(|id| _ = client.ok("POST", "/v1/decisions", json!({"id": id.to_string(), "context": [1, 0]})));
    wait_until(|| has_problem(&server, "rewards_stopped"));
    assert!(server.metric("healthy") == 0.0 && page(&server).contains("Rewards have stopped"));
    server.client().ok("POST", "/v1/decisions/0/reward", json!({"reward": 1}));
    wait_until(|| server.metric("healthy") == 1.0);
}

#[test]
fn a_model_that_earns_less_than_the_holdout_shows() {
    let model = model();
    let server = Server::start(model.path(), "--holdout 0.5");
    let mut client = server.client();
    for user in 0..200 {
        let request = json!({"id": user.to_string(), "user": user, "context": [1, 0], "baseline": ["a1"]});
        let reward = if client.ok("POST", "/v1/decisions", request)["holdout"] == true { 4 } else { 1 } + user % 2;
        client.ok("POST", &format!("/v1/decisions/{user}/reward"), json!({"reward": reward}));
    }
    drop(server);
    let server = Server::start(model.path(), "--holdout 0.5 --reward-window 0s");
    wait_until(|| has_problem(&server, "worse_than_holdout"));
    assert!(page(&server).contains("earns less than the holdout"));
}

#[test]
fn an_index_that_misses_the_best_items_shows() {
    let row = |at: u64| -> Vec<f32> {
        (1..=32).map(|column| ((at * at * column * 7919 + at) % 1009) as f32 / 505.0 - 1.0).collect()
    };
    let catalog = Catalog::new(Matrix::from_rows(&(0..1000).map(row).collect::<Vec<_>>()).unwrap()).unwrap();
    let model = saved(Bandit::builder(catalog.approximate(0.001).unwrap(), 32).prior(Prior::Identity));
    let server = Server::start(model.path(), "--reward-window 0s");
    assert!(!has_problem(&server, "low_recall"));
    let mut client = server.client();
    let context = |at: u64| row(at).iter().rev().copied().collect::<Vec<_>>();
    (1..600).for_each(|at| _ = client.ok("POST", "/v1/decisions", json!({"context": context(at)})));
    wait_until(|| has_problem(&server, "low_recall"));
    assert!(server.metric("index_recall") < 0.9 && page(&server).contains("Index recall"));
}

#[test]
fn a_replica_with_other_flags_than_the_leader_says_so() {
    let Some(database) = seeded(&model(), &[]) else { return };
    let [leader, _alike] = pair(&database.url, "--combine sum");
    let other = Server::start(&database.url, "--combine sum --holdout 0.5");
    wait_until(|| {
        has_problem(&other, "flags_differ") && other.has_logged("leader's: --holdout is 0.5 here and 0.0 there")
    });
    wait_until(|| !has_problem(&leader, "flags_differ") && decide(&leader) == 200);
}

#[test]
fn a_features_name_cannot_forge_a_line_of_the_log() {
    let (folder, log) = (model(), tempfile::NamedTempFile::with_suffix(".jsonl").unwrap());
    let event = json!({"context": {"a\nerror forged": 1}, "action": "a1", "reward": 1});
    std::fs::write(&log, format!("{event}\n")).unwrap();
    crate::run(&[&"learn", &folder.path(), &log.path()]);
    let server = Server::start(folder.path(), "");
    server.client().ok("POST", "/v1/rank", json!({"context": {"b\nerror forged": 1}}));
    wait_until(|| server.has_logged("never seen in training"));
    assert!(server.has_logged(r"a\nerror forged") && !server.has_logged("\nerror"));
}
