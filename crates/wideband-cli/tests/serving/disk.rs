//! A store that runs out of room.

use crate::server::{Client, Server, wait_until};
use crate::{builder, model};
use serde_json::json;
use std::path::Path;
use std::process::Command;
use wideband::Bandit;

/// Stores about 10 kB.
fn decide(client: &mut Client) -> u16 {
    client.status("POST", "/v1/decisions", json!({"context": [1, 0], "exclude": ["x".repeat(10_000)]}))
}

/// Returns how many decisions it took.
fn fill(client: &mut Client, mut check: impl FnMut()) -> usize {
    let statuses = (0..20_000).map(|_| decide(client)).inspect(|_| check());
    let (stored, status) = statuses.enumerate().find(|(_, status)| *status != 200).unwrap();
    assert_eq!(status, 507);
    stored
}

fn store_bytes(model: &Path) -> u64 {
    ["decisions.sqlite", "decisions.sqlite-wal"].iter().map(|name| model.join(name).metadata().unwrap().len()).sum()
}

fn reader(model: &Path) -> rusqlite::Connection {
    let reader = rusqlite::Connection::open(model.join("decisions.sqlite")).unwrap();
    reader.execute_batch("BEGIN").unwrap();
    reader.query_row("SELECT count(*) FROM decisions", [], |row| row.get::<_, i64>(0)).unwrap();
    reader
}

#[test]
fn the_limit_covers_the_write_ahead_log_also_while_a_reader_holds_it() {
    let model = model();
    let server = Server::start(model.path(), "--max-store-mib 8");
    let (mut client, check) = (server.client(), || assert!(store_bytes(model.path()) <= 8 << 20));
    let outside = reader(model.path());
    let held = fill(&mut client, check);
    drop(outside);
    wait_until(|| decide(&mut client) == 200);
    let stored = held + 1 + fill(&mut client, check);
    assert!(held > 100 && stored > 450, "{held} and {stored}");
}

#[test]
fn commits_are_flushed_while_a_reader_holds_a_transaction() {
    let model = model();
    let server = Server::start(model.path(), "");
    let _outside = reader(model.path());
    for _ in 0..3 {
        let flushes = server.metric("store_flushes_total");
        assert_eq!(decide(&mut server.client()), 200);
        wait_until(|| server.metric("store_flushes_total") > flushes);
    }
}

#[test]
fn a_store_that_has_filled_its_disk_recovers_by_itself() {
    struct Mounted<'a>(&'a Path);
    impl Drop for Mounted<'_> {
        fn drop(&mut self) {
            _ = Command::new("umount").arg(self.0).status();
        }
    }
    let disk = tempfile::tempdir().unwrap();
    let mount = Command::new("mount").args(["-t", "tmpfs", "-o", "size=8m", "tmpfs"]).arg(disk.path()).output();
    if !mount.is_ok_and(|output| output.status.success()) {
        return eprintln!("skipped: no file system can be mounted");
    }
    let (_mounted, model) = (Mounted(disk.path()), disk.path().join("model"));
    builder().build().unwrap().save(&model).unwrap();
    let server = Server::start(&model, "--reward-window 3s --retention 0s --checkpoint-every 1s");
    let (mut client, mut stored) = (server.client(), 0);
    for _ in 0..2 {
        stored += fill(&mut client, || ()) + 1;
        wait_until(|| decide(&mut client) == 200);
    }
    server.settle();
    assert_eq!(server.metric("checkpoint_failures_total"), 0.0);

    // Another program takes all that is left, and gives it back.
    assert!(std::fs::write(disk.path().join("other"), vec![1; 8 << 20]).is_err());
    stored += (0..1000).filter(|_| decide(&mut client) == 200).count() + 1;
    std::fs::remove_file(disk.path().join("other")).unwrap();
    wait_until(|| decide(&mut client) == 200);
    server.settle();
    server.terminate();
    assert_eq!(Bandit::load(&model).unwrap().updates(), stored as u64);
}

#[test]
fn a_full_store_takes_clicks_retries_and_an_operators_changes_amid_traffic() {
    let model = model();
    let server = Server::start(model.path(), "--max-store-mib 2");
    let (mut client, request) = (server.client(), |id: usize| json!({"id": id.to_string(), "context": [1, 0]}));
    // A write-ahead log that could not start over also refuses writes, but only for a second.
    let mut is_refused = |id| client.status("POST", "/v1/decisions", request(id)) == 507;
    let stays_refused = |&id: &usize| {
        is_refused(id) && {
            std::thread::sleep(std::time::Duration::from_millis(1200));
            is_refused(id)
        }
    };
    let stored = (0..20_000).find(stays_refused).unwrap();
    std::thread::scope(|scope| {
        scope.spawn(|| assert!((0..1000).filter(|_| crate::decide(&server) == 507).count() > 0));
        for id in (0..stored).step_by(10) {
            wait_until(|| client.status("POST", &format!("/v1/decisions/{id}/reward"), json!({"reward": 1})) == 200);
        }
        for user in 0..10 {
            client.ok("POST", "/v1/decisions", request(user));
            client.ok("POST", "/v1/learning/pause", "");
            client.ok("PATCH", "/v1/settings", json!({"explore": 0.5}));
            client.ok("DELETE", &format!("/v1/users/{user}"), "");
        }
    });
}

#[test]
fn the_holdouts_totals_for_absent_users_do_not_keep_the_store_full() {
    let model = model();
    Server::start(model.path(), "").terminate();
    let users = "WITH RECURSIVE users (user) AS (SELECT 1 UNION ALL SELECT user + 1 FROM users LIMIT 60000)
                 INSERT INTO user_totals SELECT user, 0.5, 1, 0 FROM users";
    crate::sqlite(&model).execute(users, []).unwrap();
    let server = Server::start(model.path(), "--max-store-mib 1");
    wait_until(|| server.has_logged("absent users") && decide(&mut server.client()) == 200);
}
