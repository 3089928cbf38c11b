use super::inspect::print_model;
use super::serve::StoreFlags;
use crate::options::ChangeableFlags;
use crate::output::warn;
use wideband::{Bandit, Result, WriteLock};
use wideband_serve::Location;

#[derive(clap::Args)]
pub struct Args {
    #[command(flatten)]
    store: StoreFlags,
    #[command(flatten)]
    changes: ChangeableFlags,
}

pub fn run(args: Args, json: bool) -> Result<()> {
    args.changes.refuse_skyline()?;
    let location = args.store.location();
    let folder = match &location {
        Location::Folder(folder) if !location.is_served() => folder,
        _ => return print_model(&wideband_serve::configure(&location, |old| args.changes.applied_to(old))?, json),
    };
    let lock = WriteLock::take(folder)?;
    let mut bandit = Bandit::load(folder)?;
    bandit.configure(args.changes.applied_to(bandit.settings().clone())?)?;
    lock.save(&bandit)?;
    let refusal = wideband_serve::check_next_start(&location, bandit.settings()).err();
    warn(refusal.map(|cause| format!("a server with the last one's flags will not start: {cause}")));
    print_model(&bandit, json)
}
