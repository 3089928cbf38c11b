//! The decision service, driven over HTTP on loopback.
#![cfg(unix)]

mod candidates;
mod catalog;
mod clocks;
mod connecting;
mod crashes;
mod damage;
#[path = "../../../wideband-serve/tests/support/database.rs"]
mod database;
mod disk;
mod faults;
mod health;
mod histories;
mod holdout;
mod late;
mod load;
mod operating;
mod overload;
mod pages;
mod reembedding;
mod refusals;
mod replicas;
mod requests;
mod restores;
mod rewards;
mod server;
mod shown;
mod stored;
mod values;

use database::Database;
use serde_json::Value;
use server::{Server, wait_until};
use std::ffi::OsStr;
use tempfile::TempDir;
use wideband::{Action, Bandit, BanditBuilder, Catalog, Matrix};

/// The actions "a0" to "a11" on a circle, contexts of two numbers, and rewards from 0 to 10.
fn builder() -> BanditBuilder {
    let rows: Vec<[f32; 2]> = (0..12).map(|step| (step as f32 / 2.0).sin_cos().into()).collect();
    let ids: Vec<Action> = (0..12).map(|row| format!("a{row}").into()).collect();
    Bandit::builder(Catalog::with_ids(Matrix::from_rows(&rows).unwrap(), ids).unwrap(), 2).reward_range(0.0, 10.0)
}

fn saved(builder: BanditBuilder) -> TempDir {
    let folder = tempfile::tempdir().unwrap();
    builder.build().unwrap().save(&folder).unwrap();
    folder
}

fn model() -> TempDir {
    saved(builder())
}

/// The standard output of a command that must succeed.
#[track_caller]
fn run(arguments: &[&dyn AsRef<OsStr>]) -> String {
    let output = server::wideband().args(arguments).output().unwrap();
    assert!(output.status.success(), "{}", String::from_utf8_lossy(&output.stderr));
    String::from_utf8(output.stdout).unwrap()
}

/// The message of a command that must fail.
#[track_caller]
fn refusal(arguments: &[&dyn AsRef<OsStr>]) -> String {
    let output = server::wideband().args(arguments).output().unwrap();
    assert!(!output.status.success());
    String::from_utf8(output.stderr).unwrap()
}

fn exported(place: impl AsRef<OsStr>) -> Vec<Value> {
    run(&[&"export", &place]).lines().map(|line| serde_json::from_str(line).unwrap()).collect()
}

/// A database that has been seeded with this model.
fn seeded(model: &TempDir, settings: &[&str]) -> Option<Database> {
    let database = Database::start(&[&["fsync=off"], settings].concat())?;
    Server::start(model.path(), &format!("--store {}", database.url)).terminate();
    Some(database)
}

/// Stores one decision, and returns the reply's status.
fn decide(server: &Server) -> u16 {
    server.client().status("POST", "/v1/decisions", r#"{"context": [1, 0]}"#)
}

/// The leader first.
fn pair(url: &str, flags: &str) -> [Server; 2] {
    let leader = Server::start(url, flags);
    wait_until(|| leader.metric("leader") == 1.0);
    [leader, Server::start(url, flags)]
}

/// The store of a model folder, as another program sees it.
fn sqlite(model: &TempDir) -> rusqlite::Connection {
    rusqlite::Connection::open(model.path().join("decisions.sqlite")).unwrap()
}

/// Runs a test with a model folder as the place of the store, and then with a database.
fn with_each_store(make: impl Fn() -> TempDir, test: impl Fn(&str)) {
    test(make().path().to_str().unwrap());
    seeded(&make(), &[]).inspect(|database| test(&database.url));
}
