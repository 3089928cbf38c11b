use super::simulate::Play;
use crate::output::{Bar, check_writable, figure, print, table};
use serde_json::json;
use std::path::PathBuf;
use wideband::simulate::{Trial, tune};
use wideband::{Error, Result};

#[derive(clap::Args)]
pub struct Args {
    /// How many random settings to try. A setting that a flag gives is not searched
    #[arg(long, value_name = "N", default_value_t = 59)]
    trials: usize,
    /// Where to write the best settings
    #[arg(short, long, value_name = "FILE", default_value = "tuned.json")]
    out: PathBuf,
    #[command(flatten)]
    play: Play,
}

pub fn run(args: Args, json: bool) -> Result<()> {
    check_writable(&args.out)?;
    let bar = Bar::default();
    let (simulation, task) = args.play.prepare(&bar)?;
    let trials = tune(&simulation, &task, args.trials)?;
    drop(bar);
    let best = &trials[0];
    let config = serde_json::to_string_pretty(&best.settings).map_err(Into::into);
    config.and_then(|config| std::fs::write(&args.out, config + "\n")).map_err(|error| Error::io(&args.out, error))?;
    let result = json!({"config": args.out.to_string_lossy(), "settings": best.settings, "reward": best.reward, "trials": trials});
    print(json, &result, || {
        let row = |Trial { settings, reward, .. }: &Trial| {
            let values = [Some(*reward), settings.learning_rate, settings.policy.gamma().or(settings.policy.epsilon())];
            values.map(|value| value.map_or_else(|| "-".to_owned(), figure)).to_vec()
        };
        let header = ["reward", "learning rate", "gamma or epsilon"].map(String::from).to_vec();
        let rows: Vec<_> = std::iter::once(header).chain(trials.iter().take(5).map(row)).collect();
        format!(
            "{}\nThe best of {} trials is in {}; pass it to --config.",
            table(&rows),
            trials.len(),
            args.out.display()
        )
    })
}
