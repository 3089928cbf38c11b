//! Reruns the paper's three experiments on the tasks of `scripts/make_tasks.py`, and checks its regret rates on a
//! generated world. Each part writes a Markdown table and SVG plots.
//!
//! cargo run --release --example paper -- data results [PART ...]

mod experiments;
mod regret;

use std::path::Path;
use std::process::ExitCode;
use wideband::{Error, Result};

const PARTS: [&str; 4] = ["policies", "duplicates", "slates", "regret"];

fn main() -> ExitCode {
    let arguments: Vec<String> = std::env::args().skip(1).collect();
    let outcome = match &arguments[..] {
        [data, out, parts @ ..] if parts.iter().all(|part| PARTS.contains(&part.as_str())) => {
            run(data.as_ref(), out.as_ref(), parts)
        }
        _ => Err(Error::Invalid(format!("usage: paper DATA_FOLDER OUT_FOLDER [{}]", PARTS.join("] [")))),
    };
    outcome.inspect_err(|error| eprintln!("error: {error}")).map_or(ExitCode::FAILURE, |()| ExitCode::SUCCESS)
}

fn run(data: &Path, out: &Path, parts: &[String]) -> Result<()> {
    std::fs::create_dir_all(out).map_err(|error| Error::io(out, error))?;
    for part in PARTS.into_iter().filter(|part| parts.is_empty() || parts.iter().any(|wanted| wanted == part)) {
        let start = std::time::Instant::now();
        let rows = match part {
            "policies" => experiments::policies(data, out),
            "duplicates" => experiments::duplicates(data, out),
            "slates" => experiments::slates(data, out),
            _ => regret::rates(out),
        }?;
        let (table, path) = (markdown(&rows), out.join(format!("{part}.md")));
        std::fs::write(&path, &table).map_err(|error| Error::io(&path, error))?;
        println!("{part}, {:.0} s\n\n{table}", start.elapsed().as_secs_f64());
    }
    Ok(())
}

/// The first row is the header.
type Table = Vec<Vec<String>>;

fn markdown(rows: &Table) -> String {
    let mut lines: Vec<String> = rows.iter().map(|row| format!("| {} |\n", row.join(" | "))).collect();
    lines.insert(1, "|---".repeat(rows[0].len()) + "|\n");
    lines.concat()
}
