//! A store's file that is damaged, empty or gone.

use crate::server::{Server, wait_until};
use crate::{decide, model, refusal, sqlite};
use std::fs;
use std::os::unix::fs::FileExt;
use tempfile::TempDir;

const PAGE: usize = 4096;

fn served() -> TempDir {
    let model = model();
    let server = Server::start(model.path(), "");
    assert_eq!((decide(&server), server.client().status("DELETE", "/v1/actions/a1", "")), (200, 200));
    server.terminate();
    sqlite(&model).execute_batch("PRAGMA wal_checkpoint(TRUNCATE)").unwrap();
    model
}

#[test]
fn a_store_with_any_page_zeroed_is_refused() {
    let model = served();
    let path = model.path().join("decisions.sqlite");
    let bytes = fs::read(&path).unwrap();
    for start in (0..bytes.len()).step_by(PAGE) {
        let mut damaged = bytes.clone();
        damaged[start..start + PAGE].fill(0);
        if damaged != bytes && !is_free(&bytes, start / PAGE + 1) {
            fs::write(&path, damaged).unwrap();
            assert!(refusal(&[&"serve", &model.path(), &"--listen=127.0.0.1:0"]).contains("corrupt"), "{start}");
        }
    }
}

/// Whether the first page of the file's list of free pages names this one. Such a page holds nothing.
fn is_free(file: &[u8], page: usize) -> bool {
    let number = |at: usize| u32::from_be_bytes(file[at..at + 4].try_into().unwrap()) as usize;
    let Some(list) = number(32).checked_sub(1).map(|before| before * PAGE) else { return false };
    (0..number(list + 4)).any(|entry| number(list + 8 + 4 * entry) == page)
}

#[test]
fn once_damage_shows_nothing_more_is_acknowledged() {
    let model = served();
    let query = "SELECT rootpage FROM sqlite_schema WHERE name = 'records'";
    let page: u32 = sqlite(&model).query_row(query, [], |row| row.get(0)).unwrap();
    let server = Server::start(model.path(), "");
    let file = fs::File::options().write(true).open(model.path().join("decisions.sqlite")).unwrap();
    file.write_all_at(&[0; PAGE], u64::from(page - 1) * PAGE as u64).unwrap();
    // Another program's commit makes the server read its pages afresh.
    sqlite(&model).execute("INSERT INTO erased VALUES (1)", []).unwrap();
    assert_eq!((decide(&server), server.client().status("DELETE", "/v1/actions/a2", "")), (503, 503));
    wait_until(|| server.has_logged("a page is damaged"));
    assert_eq!((server.client().status("GET", "/readyz", ""), server.metric("healthy")), (503, 0.0));
}

#[test]
fn a_missing_or_empty_store_is_warned_of() {
    let model = served();
    assert!(!Server::start(model.path(), "").has_logged("WARN"));
    for is_empty in [false, true] {
        for ending in ["", "-wal", "-shm"] {
            _ = fs::remove_file(model.path().join(format!("decisions.sqlite{ending}")));
        }
        if is_empty {
            fs::write(model.path().join("decisions.sqlite"), "").unwrap();
        }
        assert!(Server::start(model.path(), "").has_logged("its store is missing or empty"));
    }
}
