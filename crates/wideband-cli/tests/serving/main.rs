//! The decision service, driven over HTTP on loopback.
#![cfg(unix)]

mod crashes;
mod refusals;
mod rewards;
mod server;
mod stored;

use serde_json::Value;
use std::path::Path;
use tempfile::TempDir;
use wideband::{Action, Bandit, Catalog, Matrix};

/// A saved bandit with the actions "a0" to "a11" on a circle, contexts of two numbers, and rewards from 0 to 10.
fn model() -> TempDir {
    let rows: Vec<[f32; 2]> = (0..12).map(|step| (step as f32 / 2.0).sin_cos().into()).collect();
    let ids: Vec<Action> = (0..12).map(|row| format!("a{row}").into()).collect();
    let catalog = Catalog::with_ids(Matrix::from_rows(&rows).unwrap(), ids).unwrap();
    let folder = tempfile::tempdir().unwrap();
    Bandit::builder(catalog, 2).reward_range(0.0, 10.0).build().unwrap().save(&folder).unwrap();
    folder
}

fn exported(model: &Path) -> Vec<Value> {
    let output = server::wideband().arg("export").arg(model).output().unwrap();
    assert!(output.status.success(), "{}", String::from_utf8_lossy(&output.stderr));
    String::from_utf8(output.stdout).unwrap().lines().map(|line| serde_json::from_str(line).unwrap()).collect()
}
