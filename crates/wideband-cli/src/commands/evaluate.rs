use crate::learned;
use crate::options::read_catalog;
use crate::output::{facts, figure, interval, print, table, warn};
use crate::reading::{LogFlags, warn_about};
use crate::report::{Bar, Page};
use serde::Serialize;
use std::path::PathBuf;
use wideband::evaluate::Report;
use wideband::{Bandit, Error, Result};
use wideband_io::{Data, LogTarget, ReadOptions, evaluate_log};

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
    /// Leave out the `linear` estimate, which takes most of the time with long embeddings
    #[arg(long)]
    no_linear: bool,
    /// Count each reward times its item's value, less its cost, as the records have them
    #[arg(long)]
    in_value: bool,
    /// Also write the result as one HTML page
    #[arg(long, value_name = "FILE")]
    report: Option<PathBuf>,
    #[command(flatten)]
    read: LogFlags,
}

impl Args {
    fn unit(&self) -> Unit {
        if self.in_value {
            Unit { name: "payoff", logged: "logged payoff" }
        } else {
            Unit { name: "reward", logged: "logged reward" }
        }
    }
}

/// What the figures are of.
struct Unit {
    name: &'static str,
    logged: &'static str,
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
    args.report.as_deref().map_or(Ok(()), |path| Page::check_path(path, &args.log))?;
    let bandit = (!uniform).then(|| Bandit::load(&args.target)).transpose()?;
    // The two files seldom share a layout, so those flags are the log's.
    let for_catalog = ReadOptions { delimiter: None, header_line: None, ..options.clone() };
    let catalog = args.actions.as_deref().map(|path| read_catalog(path, &for_catalog)).transpose()?;
    let target = bandit.as_ref().map_or(LogTarget::Uniform(catalog.as_ref()), LogTarget::Model);

    let (mut report, visited) = evaluate_log(&args.log, target, !args.no_linear, args.in_value, &options)?;
    // The model itself knows most of what it has learned. The list also covers short logs, and those of older releases.
    let is_known = report.warnings.iter().any(|warning| warning.contains("has learned from this log"));
    if !uniform && !is_known && learned::contains(&args.target, visited.fingerprint) {
        report.estimates.values_mut().for_each(|estimate| estimate.trusted = false);
        let warning =
            "do not trust any estimate: the model has learned from this log, which flatters it; hold events out";
        report.warnings.insert(0, warning.into());
    }
    warn_about(&visited.description);
    warn(&report.warnings);
    args.report.as_deref().map_or(Ok(()), |path| page(&args, &report, &visited.description.warnings).write(path))?;
    print(json, &Output { report: &report, skipped_rows: visited.description.skipped_rows }, || {
        text(&report, args.unit())
    })
}

const ESTIMATORS: [&str; 4] = ["ips", "snips", "dr", "linear"];

fn summary(report: &Report, unit: Unit) -> [(&'static str, String); 5] {
    let estimated = if report.whole_support { "" } else { ", estimated" };
    [
        ("events", report.events.to_string()),
        ("with rewards", report.rewarded_events.to_string()),
        (unit.logged, figure(report.logged_reward)),
        ("effective sample size", figure(report.effective_sample_size)),
        ("unsupported probability", format!("{:.1}%{estimated}", 100.0 * report.unsupported_probability)),
    ]
}

fn bars(report: &Report) -> impl Iterator<Item = Bar> {
    ESTIMATORS.into_iter().filter_map(|name| {
        let estimate = report.estimates.get(name)?;
        Some(Bar { name, value: estimate.value, ci: estimate.ci, trusted: estimate.trusted })
    })
}

fn rows(report: &Report) -> Vec<Vec<String>> {
    let row = |Bar { name, value, ci, trusted }| {
        vec![name.into(), figure(value), interval(Some(ci)), if trusted { "" } else { "do not trust" }.into()]
    };
    let header = ["estimator", "value", "90% interval", ""].map(String::from).to_vec();
    [header].into_iter().chain(bars(report).map(row)).collect()
}

fn left_out(report: &Report) -> impl Iterator<Item = String> {
    ESTIMATORS.into_iter().filter_map(|name| Some(format!("{name} is left out: {}.", report.left_out.get(name)?)))
}

fn text(report: &Report, unit: Unit) -> String {
    format!(
        "{}\n{}\n{}",
        facts(&summary(report, unit)),
        table(&rows(report)),
        left_out(report).collect::<Vec<_>>().join("\n")
    )
}

fn page(args: &Args, report: &Report, of_reading: &[String]) -> Page {
    let facts = [("the log", String::new())].into_iter().chain(summary(report, args.unit()));
    Page {
        title: format!(
            "What {} would have earned on {}",
            args.target.display(),
            Data::from(&args.log).name().display()
        ),
        summary: format!(
            "Each line is an estimate of the {} per event, with its 90% interval. Do not trust a dashed one.",
            args.unit().name
        ),
        bars: bars(report).collect(),
        reference: (args.unit().logged, report.logged_reward),
        tables: vec![rows(report), facts.map(|(name, value)| vec![name.to_owned(), value]).collect()],
        warnings: report.warnings.iter().chain(of_reading).cloned().chain(left_out(report)).collect(),
    }
}
