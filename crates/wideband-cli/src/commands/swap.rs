use super::serve::StoreFlags;
use crate::output::print;
use std::path::PathBuf;
use std::time::SystemTime;
use wideband::Result;
use wideband_serve::{Incoming, KeptModel, SwapOptions};

#[derive(clap::Args)]
pub struct SwapArgs {
    #[command(flatten)]
    store: StoreFlags,
    /// The folder of the model to put into service
    #[arg(long, value_name = "FOLDER", required_unless_present = "kept", conflicts_with = "kept")]
    to: Option<PathBuf>,
    /// Or the number of a kept model, as `models` lists it
    #[arg(long, value_name = "NUMBER")]
    kept: Option<i64>,
    /// Let it learn the stored decisions that it has not, and not only those that close from now on
    #[arg(long)]
    relearn: bool,
    /// Under a holdout, accept a model that has no prior. Every request must then bring its baseline
    #[arg(long)]
    without_prior: bool,
}

pub fn swap(args: SwapArgs, json: bool) -> Result<()> {
    let incoming = args.to.map_or(Incoming::Kept(args.kept.unwrap_or_default()), Incoming::Folder);
    let options = SwapOptions { relearn: args.relearn, without_prior: args.without_prior };
    let swapped = wideband_serve::swap(&args.store.location(), &incoming, options)?;
    print(json, &swapped, || {
        let state = if swapped.in_service { "is in service" } else { "will be in service once a server takes it" };
        format!("The model {state}. To go back, swap with --kept {}.", swapped.outgoing)
    })
}

pub fn models(store: StoreFlags, json: bool) -> Result<()> {
    let kept = wideband_serve::kept_models(&store.location())?;
    let now_ms = SystemTime::now().duration_since(SystemTime::UNIX_EPOCH).unwrap_or_default().as_millis() as i64;
    let line = |KeptModel { number, time_ms, note }: &KeptModel| {
        format!("\n{number:>6}  {:>9.1}  {note}", (now_ms - time_ms).max(0) as f64 / 3.6e6)
    };
    print(json, &kept, || match kept.is_empty() {
        true => "No model is kept yet.".to_owned(),
        false => format!("number  hours ago  note{}", kept.iter().map(line).collect::<String>()),
    })
}
