use crate::output::{figure, print, table};
use crate::reading::{LogFlags, warn_about};
use crate::report::{Bar, Page};
use std::path::PathBuf;
use wideband::Result;
use wideband::evaluate::{Group, Lift};
use wideband_io::{Data, lift_in_log};

#[derive(clap::Args)]
pub struct Args {
    /// What `export` wrote of a test with a holdout, or any table of an A/B test; - is standard input
    log: PathBuf,
    /// Count each reward times its item's value, less its cost, as the records have them
    #[arg(long)]
    in_value: bool,
    /// Also write the result as one HTML page
    #[arg(long, value_name = "FILE")]
    report: Option<PathBuf>,
    #[command(flatten)]
    read: LogFlags,
}

pub fn run(args: Args, json: bool) -> Result<()> {
    args.report.as_deref().map_or(Ok(()), |path| Page::check_path(path, &args.log))?;
    let (lift, description) = lift_in_log(&args.log, args.in_value, &args.read.options())?;
    warn_about(&description);
    if let Some(path) = &args.report {
        let percents = |(low, high): (f64, f64)| (100.0 * low, 100.0 * high);
        let bar =
            |(value, ci): (f64, _)| Bar { name: "lift, %", value: 100.0 * value, ci: percents(ci), trusted: true };
        let page = Page {
            title: format!("The lift in {}", Data::from(&args.log).name().display()),
            summary: verdict(&lift),
            bars: lift.lift.zip(lift.ci).map(bar).into_iter().collect(),
            reference: ("no difference", 0.0),
            tables: vec![rows(&lift, args.in_value)],
            warnings: description.warnings,
        };
        page.write(path)?;
    }
    print(json, &lift, || format!("{}\n{}", table(&rows(&lift, args.in_value)), verdict(&lift)))
}

fn rows(lift: &Lift, in_value: bool) -> Vec<Vec<String>> {
    let row = |name: &str, group: &Group| {
        vec![name.to_owned(), group.decisions.to_string(), group.reward.map(figure).unwrap_or_default()]
    };
    let mean = if in_value { "payoff per decision" } else { "reward per decision" };
    let header = ["group", "decisions", mean].map(String::from).to_vec();
    vec![header, row("bandit", &lift.bandit), row("baseline", &lift.baseline)]
}

fn verdict(lift: &Lift) -> String {
    let percent = |share: f64| format!("{:+.1}%", 100.0 * share);
    match (lift.lift, lift.ci) {
        (None, _) => "There is no lift to give: a group is empty, or the baseline has earned nothing.".into(),
        (Some(lift), None) => format!("The lift is {}, with no interval yet.", percent(lift)),
        (Some(lift), Some((low, high))) => format!(
            "The lift is {}, with a 90% interval of {} to {}, which {} zero.",
            percent(lift),
            percent(low),
            percent(high),
            if low > 0.0 || high < 0.0 { "excludes" } else { "includes" }
        ),
    }
}
