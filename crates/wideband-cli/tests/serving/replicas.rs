use crate::database::Database;
use crate::server::{Server, wait_until};
use crate::{builder, decide, exported, model, pair, refusal, saved, seeded};
use serde_json::{Value, json};

#[test]
fn replicas_that_start_together_act_as_one_and_draw_differently() {
    let (model, Some(database)) = (saved(builder().explore(1.0)), Database::start(&["fsync=off"])) else { return };
    assert!(refusal(&[&"serve", &"--store", &database.url]).contains("no decision store yet"));
    let start = || Server::start(model.path(), &format!("--store {}", database.url));
    let servers = std::thread::scope(|scope| [(); 2].map(|()| scope.spawn(start)).map(|thread| thread.join().unwrap()));
    let draws = servers.each_ref().map(|server| {
        let draw = |_| server.client().ok("POST", "/v1/decisions", json!({"context": [1, 0]}))["actions"].clone();
        (0..60).map(draw).collect::<Vec<Value>>()
    });
    assert_ne!(draws[0], draws[1]);
    let [mut one, mut other] = servers.each_ref().map(Server::client);
    for id in ["p", "q", "r", "s"] {
        one.ok("PUT", &format!("/v1/actions/{id}"), json!({"embedding": [2, 2]}));
        let decision = other.ok("POST", "/v1/decisions", json!({"id": id, "context": [1, 0], "allow": [id]}));
        assert_eq!(one.ok("POST", "/v1/decisions", json!({"id": id, "context": [0, 1]})), decision);
        let (path, click) = (format!("/v1/decisions/{id}/reward"), json!({"reward": 1, "reward_id": "x"}));
        assert_eq!(
            [one.ok("POST", &path, &click), other.ok("POST", &path, &click)].map(|reply| reply["repeated"] == true),
            [false, true]
        );
        other.ok("DELETE", &format!("/v1/actions/{id}"), "");
        assert_eq!(["GET", "DELETE"].map(|method| one.status(method, &format!("/v1/actions/{id}"), "")), [404; 2]);
    }
    wait_until(|| servers[0].metric("leader") + servers[1].metric("leader") == 1.0);
    assert!(!model.path().join("decisions.sqlite").exists());
}

#[test]
fn while_the_database_is_away_writes_get_503_and_rank_answers() {
    let Some(mut database) = seeded(&model(), &[]) else { return };
    let server = Server::start(&database.url, "--reward-window 0s");
    let mut stored = 0.0;
    for hangs in [false, true] {
        if hangs {
            database.signal("STOP")
        } else {
            database.crash()
        }
        wait_until(|| server.client().status("GET", "/readyz", "") == 503);
        assert_eq!([decide(&server), server.client().status("DELETE", "/v1/actions/a1", "")], [503; 2]);
        server.client().ok("POST", "/v1/rank", json!({"context": [1, 0]}));
        assert_eq!(["/healthz", "/"].map(|path| server.client().status("GET", path, "")), [200; 2]);
        assert_eq!(server.metric("store_up"), 0.0);
        database.restart();
        wait_until(|| decide(&server) == 200);
        stored += 1.0;
        server.settle();
        assert_eq!(server.metric("model_updates"), stored);
    }
    assert!(!server.log.lock().unwrap().contains("sesame"));
    let wrong = database.url.replace("sesame", "not:sesame");
    for url in [wrong, database.url.clone() + "?colour=red", database.url.replace("postgres:", "mysql:")] {
        assert!(
            !refusal(&[&"serve", &url]).contains("sesame")
                && !refusal(&[&"export", &"--store", &url]).contains("sesame")
        );
    }
}

#[test]
fn a_follower_fetches_the_model_only_once_retention_has_overtaken_it() {
    let Some(database) = seeded(&model(), &[]) else { return };
    let [leader, follower] = pair(&database.url, "--reward-window 0s --retention 0s --checkpoint-every 0s");
    assert_eq!([decide(&leader), decide(&follower)], [200; 2]);
    follower.settle();
    assert_eq!(
        ["model_updates", "model_reloads_total", "model_lag"].map(|name| follower.metric(name)),
        [2.0, 0.0, 0.0]
    );
    follower.signal("STOP");
    assert_eq!([decide(&leader), leader.client().status("DELETE", "/v1/actions/a1", ""), decide(&leader)], [200; 3]);
    let rows =
        "SELECT count(*) FROM (SELECT key FROM wideband.records UNION ALL SELECT number FROM wideband.journal) AS rows";
    wait_until(|| database.psql(&["-c", rows]) == "0");
    follower.signal("CONT");
    wait_until(|| follower.metric("model_updates") == 4.0);
    assert_eq!(["catalog_actions", "model_reloads_total"].map(|name| follower.metric(name)), [11.0, 1.0]);
    leader.terminate();
    wait_until(|| follower.metric("leader") == 1.0);
    assert_eq!(database.psql(&["-c", "SELECT count(DISTINCT part) FROM wideband.chunks"]), "4", "one model's parts");
}

#[test]
fn a_served_folder_moves_into_the_database_whole() {
    let (model, Some(database)) = (model(), Database::start(&["fsync=off"])) else { return };
    let server = Server::start(model.path(), "--reward-window 0s --holdout 0.5");
    let request = |id: usize| json!({"id": id.to_string(), "user": id % 9, "context": [1, 0], "baseline": ["a1"]});
    (0..300).for_each(|id| _ = server.client().ok("POST", "/v1/decisions", request(id)));
    server.settle();
    drop(server);
    let server = Server::start(model.path(), "--holdout 0.5");
    server.client().ok("POST", "/v1/decisions", request(300));
    server.client().ok("POST", "/v1/decisions/300/reward", json!({"reward": 2, "reward_id": "x"}));
    server.client().ok("DELETE", "/v1/actions/a1", "");
    server.settle_learning();
    let look = |server: &Server| {
        ["/v1/lift", "/v1/actions", "/v1/decisions/300"].map(|path| server.client().ok("GET", path, ""))
    };
    let (before, records, updates) = (look(&server), exported(model.path()), server.metric("model_updates"));
    assert!(refusal(&[&"serve", &model.path(), &"--store", &database.url]).contains("in use"));
    drop(server);

    let server = Server::start(model.path(), &format!("--holdout 0.5 --store {}", database.url));
    server.settle_learning();
    assert_eq!((look(&server), exported(&database.url), server.metric("model_updates")), (before, records, updates));
}

#[test]
fn a_publication_of_all_tables_stops_nothing() {
    let (model, Some(database)) = (model(), Database::start(&["fsync=off"])) else { return };
    database.sql("CREATE PUBLICATION everything FOR ALL TABLES");
    let server = Server::start(model.path(), &format!("--reward-window 0s --store {}", database.url));
    assert_eq!(decide(&server), 200);
    server.settle();
    assert_eq!(server.metric("model_updates"), 1.0);
    let without_identity =
        "SELECT relname FROM pg_class WHERE relnamespace = 'wideband'::regnamespace AND relkind = 'r'
        AND relreplident = 'd' AND NOT EXISTS (SELECT FROM pg_index WHERE indrelid = pg_class.oid AND indisprimary)";
    assert_eq!(database.sql(without_identity), "");
}
