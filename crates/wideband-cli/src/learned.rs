//! Remembers which logs a model has learned from, so that `evaluate` can warn of testing on the training data.
//!
//! The list is advice and no part of the model: if it is lost or cannot be written, only that warning is.

use std::fs::{self, OpenOptions};
use std::io::Write;
use std::path::Path;

const FILE: &str = "learned-logs.txt";

/// The leading number is the version of the fingerprint.
fn entry(fingerprint: u64) -> String {
    format!("1 {fingerprint:016x}")
}

pub fn contains(model: &Path, fingerprint: u64) -> bool {
    let entry = entry(fingerprint);
    fs::read_to_string(model.join(FILE)).is_ok_and(|list| list.lines().any(|line| line == entry))
}

pub fn add(model: &Path, fingerprint: u64) {
    let file = OpenOptions::new().create(true).append(true).open(model.join(FILE));
    _ = file.and_then(|mut file| writeln!(file, "{}", entry(fingerprint)));
}
