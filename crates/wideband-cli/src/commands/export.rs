use super::serve::{StoreFlags, parse_duration};
use crate::output::{STDOUT, check_writable, print, warn, write_line};
use std::io::{BufWriter, Write};
use std::path::{Path, PathBuf};
use std::time::{Duration, SystemTime};
use wideband::{Error, Result};
use wideband_serve::{Exported, Selection};

#[derive(clap::Args)]
pub struct Args {
    #[command(flatten)]
    store: StoreFlags,
    /// Write the records here instead of to standard output
    #[arg(short, long, value_name = "FILE")]
    out: Option<PathBuf>,
    /// Only the decisions of this last stretch, such as 24h
    #[arg(long, value_name = "TIME", value_parser = parse_duration)]
    last: Option<Duration>,
    /// Also those whose reward window is open. Their clicks have come but their misses have not, which skews estimates
    #[arg(long)]
    include_open: bool,
    /// Also those that learning was told to skip when it resumed
    #[arg(long)]
    include_skipped: bool,
}

pub fn run(args: Args, json: bool) -> Result<()> {
    if json && args.out.is_none() {
        return Err(Error::Invalid(
            "the records are JSON Lines already; --json is for the summary, and needs --out".into(),
        ));
    }
    let Some(path) = &args.out else { return export(&args, std::io::stdout().lock(), STDOUT.as_ref()).map(drop) };
    check_writable(path)?;
    let folder = |path: &Path| path.canonicalize().ok();
    if folder(path).is_some_and(|file| file.parent() == args.store.model.as_deref().and_then(folder).as_deref())
        && path.extension().is_none_or(|ending| ending != "jsonl")
    {
        return Err(Error::Invalid(format!("{} is a file of the model; write the export elsewhere", path.display())));
    }
    // An export that fails leaves an older one alone. A pipe or a device must not be replaced, though.
    let special = path.exists() && !path.is_file();
    let target = if special { path.clone() } else { path.with_added_extension("unfinished") };
    let file = std::fs::File::create(&target).map_err(|error| Error::io(path, error))?;
    let exported = export(&args, file, path).inspect_err(|_| _ = special || std::fs::remove_file(&target).is_ok())?;
    if !special {
        std::fs::rename(&target, path).map_err(|error| Error::io(path, error))?;
    }
    print(json, &exported, || format!("Wrote {} decisions to {}.", exported.decisions, path.display()))
}

fn export(args: &Args, out: impl Write, name: &Path) -> Result<Exported> {
    let since =
        args.last.and_then(|last| SystemTime::now().duration_since(SystemTime::UNIX_EPOCH).ok()?.checked_sub(last));
    let (since_ms, mut out) = (since.map_or(0, |since| since.as_millis() as i64), BufWriter::new(out));
    let selection = Selection { since_ms, include_open: args.include_open, include_skipped: args.include_skipped };
    let exported =
        wideband_serve::export(&args.store.location(), selection, |record| write_line(&mut out, name, record))?;
    out.flush().map_err(|error| Error::io(name, error))?;
    warn(
        (exported.open > 0 && !args.include_open)
            .then(|| format!("left out {} decisions whose reward window is still open", exported.open)),
    );
    warn((exported.skipped > 0).then(|| format!("left out {} decisions that learning skipped", exported.skipped)));
    Ok(exported)
}
