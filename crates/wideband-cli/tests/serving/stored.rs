//! Stores that each released schema version wrote. They must open for ever, so these files never change.

use crate::exported;
use crate::server::{Server, wideband};
use serde_json::json;
use std::fs;
use std::path::Path;
use tempfile::TempDir;
use wideband::Bandit;

fn copy_of(name: &str) -> TempDir {
    let copy = tempfile::tempdir().unwrap();
    for file in fs::read_dir(Path::new(env!("CARGO_MANIFEST_DIR")).join("tests/fixtures").join(name)).unwrap().flatten()
    {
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
