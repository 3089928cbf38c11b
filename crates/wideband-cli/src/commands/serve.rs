use std::net::{SocketAddr, ToSocketAddrs};
use std::path::PathBuf;
use std::time::Duration;
use wideband::{Error, Result};
use wideband_serve::{Combine, Config, serve};

#[derive(Clone, Copy, clap::ValueEnum)]
enum CombineFlag {
    First,
    Sum,
}

#[derive(clap::Args)]
pub struct Args {
    /// A model folder. The store goes in it too
    model: PathBuf,
    /// Any address but loopback needs a token
    #[arg(long, value_name = "ADDRESS", default_value = "127.0.0.1:8080", value_parser = parse_address)]
    listen: SocketAddr,
    /// A file with the bearer token that guards all but /healthz [default: the variable WIDEBAND_TOKEN]
    #[arg(long, value_name = "FILE")]
    token_file: Option<PathBuf>,
    /// How long a decision waits for rewards before it is learned
    #[arg(long, value_name = "TIME", default_value = "10m", value_parser = parse_duration)]
    reward_window: Duration,
    /// What to do with several rewards for one action; a sum is held within the reward range
    #[arg(long, default_value = "first")]
    combine: CombineFlag,
    /// The reward of an action that got none [default: 0, or the nearest end of the reward range]
    #[arg(long, value_name = "REWARD", allow_negative_numbers = true)]
    default_reward: Option<f64>,
    /// How long a decision stays in the store; it always stays until a saved model has learned it
    #[arg(long, value_name = "TIME", default_value = "7d", value_parser = parse_duration)]
    retention: Duration,
    /// How often the model is saved, which bounds the work after a crash
    #[arg(long, value_name = "TIME", default_value = "30s", value_parser = parse_duration)]
    checkpoint_every: Duration,
    /// Wait for the disk before each reply, so that it also survives a power cut
    #[arg(long)]
    sync: bool,
    /// Refuse writes rather than let the store grow beyond this
    #[arg(long, value_name = "MIB")]
    max_store_mib: Option<std::num::NonZeroU32>,
}

fn parse_address(text: &str) -> Result<SocketAddr, String> {
    let found = text.to_socket_addrs().map_err(|error| format!("{error}; expected one such as 127.0.0.1:8080"))?;
    found.min_by_key(SocketAddr::is_ipv6).ok_or_else(|| "the name has no address".to_owned())
}

pub fn parse_duration(text: &str) -> Result<Duration, &'static str> {
    let units = [("ms", 1e-3), ("s", 1.0), ("m", 60.0), ("h", 3600.0), ("d", 86_400.0), ("", 1.0)];
    let seconds = units.iter().find_map(|(unit, size)| Some(text.strip_suffix(unit)?.parse::<f64>().ok()? * size));
    seconds
        .and_then(|seconds| Duration::try_from_secs_f64(seconds).ok())
        .ok_or("expected a time such as 500ms, 30s, 10m, 2h or 7d")
}

fn token(file: Option<PathBuf>) -> Result<Option<String>> {
    let (source, text) = match file {
        Some(path) => {
            (path.display().to_string(), Some(std::fs::read_to_string(&path).map_err(|error| Error::io(&path, error))?))
        }
        None => (
            "WIDEBAND_TOKEN".to_owned(),
            std::env::var_os("WIDEBAND_TOKEN").map(|text| text.to_string_lossy().into_owned()),
        ),
    };
    match text.as_deref().map(|text| text.trim_start_matches('\u{feff}').trim()) {
        Some(token) if token.is_empty() || !token.bytes().all(|byte| byte.is_ascii_graphic()) => {
            Err(Error::Invalid(format!("{source}: the token must be one word of printable ASCII")))
        }
        token => Ok(token.map(str::to_owned)),
    }
}

pub fn run(args: Args, json: bool) -> Result<()> {
    if json {
        return Err(Error::Invalid("serve prints no result, so it has no --json".into()));
    }
    let token = token(args.token_file)?;
    serve(Config {
        model: args.model,
        listen: args.listen,
        token,
        reward_window: args.reward_window,
        combine: if matches!(args.combine, CombineFlag::Sum) { Combine::Sum } else { Combine::First },
        default_reward: args.default_reward,
        retention: args.retention,
        checkpoint_every: args.checkpoint_every,
        sync: args.sync,
        max_store_bytes: args.max_store_mib.map(|size| u64::from(size.get()) << 20),
    })
}
