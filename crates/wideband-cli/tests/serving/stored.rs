//! Stores that each released schema version wrote. They must open for ever, so these files never change.

use crate::database::Database;
use crate::server::{Server, wait_until, wideband};
use crate::{exported, refusal, run};
use serde_json::json;
use std::fs;
use std::path::{Path, PathBuf};
use tempfile::TempDir;
use wideband::Bandit;
use wideband::evaluate::LiftTally;

fn fixture(name: &str) -> PathBuf {
    Path::new(env!("CARGO_MANIFEST_DIR")).join("tests/fixtures").join(name)
}

fn copy_of(name: &str) -> TempDir {
    let copy = tempfile::tempdir().unwrap();
    for file in fs::read_dir(fixture(name)).unwrap().flatten() {
        fs::copy(file.path(), copy.path().join(file.file_name())).unwrap();
    }
    copy
}

/// Its server was killed with one decision learned, one slate open and one catalog change not yet in the model.
#[test]
fn a_version_1_store_is_served_from_where_it_stopped() {
    let model = copy_of("served-v1");
    let server = Server::start(model.path(), "--reward-window 0s --retention 100000d");
    server.settle();
    let retry = server.client().ok("POST", "/v1/decisions/learned/reward", json!({"reward": 1, "reward_id": "x"}));
    assert_eq!(retry["repeated"], true);
    server.terminate();
    let (bandit, records) = (Bandit::load(&model).unwrap(), exported(model.path()));
    assert_eq!((bandit.updates(), bandit.embedding(&"d".into())), (3, Some(&[2.0, 2.0][..])));
    assert_eq!((&records[0]["rewards"], &records[1]["allow"]), (&json!([1.0]), &json!(["a", "b"])));
    assert!(records[1]["rewards"].as_array().unwrap().contains(&json!(0.5)));
}

#[test]
fn a_store_from_a_later_release_is_refused_untouched() {
    /// Where SQLite keeps the low byte of `user_version`.
    const VERSION_AT: usize = 63;
    let model = copy_of("served-v1");
    let path = model.path().join("decisions.sqlite");
    let mut bytes = fs::read(&path).unwrap();
    bytes[VERSION_AT] = 99;
    fs::write(&path, &bytes).unwrap();
    let output = wideband().arg("serve").arg(model.path()).arg("--listen=127.0.0.1:0").output().unwrap();
    assert!(String::from_utf8_lossy(&output.stderr).contains("too new") && fs::read(&path).unwrap() == bytes);
}

/// Both later fixtures were made from `served-v1`, whose model they go with. Their server was killed with every kind of
/// change stored, one user erased, a test with a holdout under way, and one slate open.
fn check_later_fixture(place: &str) {
    let server = Server::start(place, "--reward-window 0s --retention 100000d --holdout 0.5");
    server.settle();
    // The export below then reads a model that this release has saved over the old one.
    wait_until(|| server.metric("checkpoints_total") > 0.0);
    let mut client = server.client();
    let action =
        json!({"id": "e", "embedding": [0.5, -1.0], "attributes": {"price": 2.5, "sale": true, "tags": ["x"]}});
    assert_eq!((client.ok("GET", "/v1/actions/e", ""), client.status("GET", "/v1/actions/c", "")), (action, 404));
    let settings = client.ok("GET", "/v1/settings", "");
    assert_eq!((&settings["policy"]["gamma"], &settings["reward_range"]), (&json!(50.0), &json!([0.0, 5.0])));
    let open = client.ok("GET", "/v1/decisions/slate", "");
    assert_eq!((&open["user"], &open["where"]), (&json!("u1"), &json!({"sale": true})));
    assert_eq!((&open["rewards"], &open["reward_events"][0]["reward_id"]), (&json!([4.0]), &json!("x")));
    let (lift, mut tally, records) = (client.ok("GET", "/v1/lift", ""), LiftTally::default(), exported(place));
    records.iter().for_each(|record| tally.add(&serde_json::from_value(record.clone()).unwrap()));
    assert_eq!((records.len(), &lift["baseline"]), (11, &json!(tally.lift().baseline)));
    assert_eq!(lift["bandit"], json!(tally.lift().bandit));
    assert!(!server.log.lock().unwrap().contains("ERROR") && server.log.lock().unwrap().contains("is in service"));
}

fn with_store_of(version: &str) -> TempDir {
    let (model, kept) = (copy_of("served-v1"), copy_of("served-v1"));
    fs::copy(fixture(version).join("decisions.sqlite"), model.path().join("decisions.sqlite")).unwrap();
    fs::copy(fixture("served-v2/kept.json"), kept.path().join("kept.json")).unwrap();
    fs::create_dir(model.path().join("models")).unwrap();
    fs::rename(&kept, model.path().join("models/2")).unwrap();
    model
}

#[test]
fn a_version_2_store_is_served_from_where_it_stopped() {
    let model = with_store_of("served-v2");
    let backup = tempfile::tempdir().unwrap();
    run(&[&"backup", &model.path(), &backup.path()]);
    assert_eq!(exported(model.path()), exported(backup.path()));
    check_later_fixture(model.path().to_str().unwrap());
}

#[test]
fn a_version_1_database_is_served_from_where_it_stopped_and_a_later_one_is_refused() {
    let Some(database) = Database::start(&["fsync=off"]) else { return };
    database.psql(&["-f", fixture("postgres-v1.sql").to_str().unwrap()]);
    let backup = tempfile::tempdir().unwrap();
    run(&[&"backup", &database.url, &backup.path()]);
    assert_eq!(
        (exported(&database.url), database.sql("TABLE wideband.version")),
        (exported(backup.path()), "1".into())
    );
    check_later_fixture(&database.url);
    database.psql(&["-c", "UPDATE wideband.version SET version = 99"]);
    assert!(refusal(&[&"serve", &database.url, &"--listen=127.0.0.1:0"]).contains("too new"));
}

#[test]
fn a_version_1_store_is_backed_up_and_exported_without_a_change_to_it() {
    let (model, backup) = (copy_of("served-v1"), tempfile::tempdir().unwrap());
    run(&[&"backup", &model.path(), &backup.path()]);
    assert_eq!(exported(model.path()), exported(backup.path()));
    let bytes = |folder: &Path| fs::read(folder.join("decisions.sqlite")).unwrap();
    assert!(bytes(model.path()) == bytes(&fixture("served-v1")));
    let server = Server::start(backup.path(), "");
    assert_eq!((server.client().status("GET", "/v1/actions/d", ""), server.metric("pending_decisions")), (200, 1.0));
}

/// Release 3 served each of the later fixtures, and was killed before it saved. It had stored an interaction, a decision
/// in value with `shown` and a late purchase under `--combine max`, and another that was skipped.
fn check_fixture_of_release_3(place: &str) {
    let server = Server::start(place, "--retention 100000d --holdout 0.5");
    server.settle();
    wait_until(|| server.metric("model_lag") == 0.0);
    assert_eq!(["model_updates", "model_revisions"].map(|name| server.metric(name)), [13.0, 1.0]);
    let (mut client, records) = (server.client(), exported(place));
    let bought = client.ok("GET", "/v1/decisions/bought", "");
    assert_eq!((&bought["shown"], &bought["values"]), (&json!(["b", "e"]), &json!([2.5])));
    assert_eq!([&bought["learned_rewards"], &records[11]["rewards"]], [&json!([0.0, 3.0]); 2]);
    assert_eq!((records.len(), client.status("GET", "/v1/decisions/skipped", "")), (12, 200));
    let lift = client.ok("GET", "/v1/lift?placement=home&in_value=true", "");
    assert_eq!(lift["bandit"], json!({"decisions": 1, "reward": 7.5}));
    let unseen = json!({"user": "viewer", "allow": ["a", "b"], "exclude_history": true, "k": 2});
    assert_eq!(client.ok("POST", "/v1/rank", unseen)["actions"], json!(["b"]));
    assert!(!server.has_logged("ERROR"));
}

#[test]
fn a_version_3_store_is_served_from_where_it_stopped() {
    check_fixture_of_release_3(with_store_of("served-v3").path().to_str().unwrap());
}

#[test]
fn a_version_2_database_is_served_from_where_it_stopped() {
    let Some(database) = Database::start(&["fsync=off"]) else { return };
    database.psql(&["-f", fixture("postgres-v2.sql").to_str().unwrap()]);
    check_fixture_of_release_3(&database.url);
}
