use crate::learned;
use crate::options::read_catalog;
use crate::output::{facts, figure, interval, print, table, warn};
use crate::reading::{LogFlags, warn_about};
use serde::Serialize;
use std::path::PathBuf;
use wideband::evaluate::Report;
use wideband::{Bandit, Error, Result};
use wideband_io::{LogTarget, ReadOptions, evaluate_log};

#[derive(clap::Args)]
pub struct Args {
    /// Decision records, a table, or Vowpal Wabbit's text or DSJSON; - is standard input
    log: PathBuf,
    /// The policy to evaluate: a model folder, or `uniform`
    #[arg(long, value_name = "MODEL")]
    target: PathBuf,
    /// The catalog that the uniform policy draws from [default: the actions in the log]
    #[arg(long, value_name = "FILE")]
    actions: Option<PathBuf>,
    #[command(flatten)]
    read: LogFlags,
}

#[derive(Serialize)]
struct Output<'a> {
    #[serde(flatten)]
    report: &'a Report,
    skipped_rows: u64,
}

pub fn run(args: Args, json: bool) -> Result<()> {
    let (options, uniform) = (args.read.options(), args.target.as_os_str() == "uniform");
    if !uniform && args.actions.is_some() {
        return Err(Error::Invalid("--actions goes with --target uniform; a model has its own catalog".into()));
    }
    let bandit = (!uniform).then(|| Bandit::load(&args.target)).transpose()?;
    // The two files seldom share a layout, so those flags are the log's.
    let for_catalog = ReadOptions { delimiter: None, header_line: None, ..options.clone() };
    let catalog = args.actions.as_deref().map(|path| read_catalog(path, &for_catalog)).transpose()?;
    let target = bandit.as_ref().map_or(LogTarget::Uniform(catalog.as_ref()), LogTarget::Model);

    let (mut report, visited) = evaluate_log(&args.log, target, &options)?;
    if !uniform && learned::contains(&args.target, visited.fingerprint) {
        report.estimates.values_mut().for_each(|estimate| estimate.trusted = false);
        let warning =
            "do not trust any estimate: the model has learned from this log, which flatters it; hold events out";
        report.warnings.insert(0, warning.into());
    }
    warn_about(&visited.description);
    warn(&report.warnings);
    print(json, &Output { report: &report, skipped_rows: visited.description.skipped_rows }, || text(&report))
}

fn text(report: &Report) -> String {
    let estimated = if report.whole_support { "" } else { ", estimated" };
    let summary = facts(&[
        ("events", report.events.to_string()),
        ("with rewards", report.rewarded_events.to_string()),
        ("logged reward", figure(report.logged_reward)),
        ("effective sample size", figure(report.effective_sample_size)),
        ("unsupported probability", format!("{:.1}%{estimated}", 100.0 * report.unsupported_probability)),
    ]);
    let mut rows = vec![["estimator", "value", "90% interval"].map(String::from).to_vec()];
    let mut left_out = String::new();
    for name in ["ips", "snips", "dr", "linear"] {
        if let Some(estimate) = report.estimates.get(name) {
            let verdict = if estimate.trusted { "" } else { "do not trust" };
            rows.push(vec![name.into(), figure(estimate.value), interval(Some(estimate.ci)), verdict.into()]);
        }
        left_out.extend(report.left_out.get(name).map(|reason| format!("{name} is left out: {reason}.\n")));
    }
    format!("{summary}\n{}\n{left_out}", table(&rows))
}
