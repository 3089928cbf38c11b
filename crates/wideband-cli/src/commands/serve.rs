use std::net::{SocketAddr, ToSocketAddrs};
use std::path::{Path, PathBuf};
use std::time::Duration;
use wideband::{Error, Result};
use wideband_serve::{Combine, Config, LateRewards, Location, LogLevel, serve};

#[derive(Clone, Copy, clap::ValueEnum)]
enum CombineFlag {
    First,
    Sum,
    Max,
}

#[derive(Clone, Copy, clap::ValueEnum)]
enum LateFlag {
    Ignore,
    Learn,
}

#[derive(Clone, Copy, PartialEq, clap::ValueEnum)]
enum LogFormat {
    Text,
    Json,
}

/// A model folder or a database, for the commands that work on a store.
#[derive(clap::Args)]
pub struct StoreFlags {
    /// A model folder
    #[arg(required_unless_present = "store")]
    pub model: Option<PathBuf>,
    /// The PostgreSQL database that replicas share, in place of the folder
    #[arg(long, value_name = "URL", env = "WIDEBAND_STORE", hide_env_values = true)]
    store: Option<String>,
}

impl StoreFlags {
    pub fn location(&self) -> Location {
        let model = self.model.clone().unwrap_or_default();
        self.store.clone().or_else(|| url_in(&model)).map_or(Location::Folder(model), Location::Url)
    }
}

/// A URL in the place of a folder must not end up in a message about a missing file, with its password.
fn url_in(model: &Path) -> Option<String> {
    model.to_str().filter(|text| text.contains("://")).map(str::to_owned)
}

#[derive(clap::Args)]
pub struct Args {
    /// A model folder. The store goes in it too. With --store it only seeds an empty database
    #[arg(env = "WIDEBAND_MODEL", required_unless_present = "store")]
    model: Option<PathBuf>,
    /// Share this PostgreSQL database with other replicas: postgres://user:password@host/database
    #[arg(long, value_name = "URL", env = "WIDEBAND_STORE", hide_env_values = true)]
    store: Option<String>,
    /// Any address but loopback needs a token
    #[arg(long, value_name = "ADDRESS", env = "WIDEBAND_LISTEN", default_value = "127.0.0.1:8080", value_parser = parse_address)]
    listen: SocketAddr,
    /// A file with the bearer token that guards all but /healthz and /readyz [default: the variable WIDEBAND_TOKEN]
    #[arg(long, value_name = "FILE", env = "WIDEBAND_TOKEN_FILE")]
    token_file: Option<PathBuf>,
    /// A file with a second token, which opens only the metrics, the lift and the status page [default: the variable WIDEBAND_READ_TOKEN]
    #[arg(long, value_name = "FILE", env = "WIDEBAND_READ_TOKEN_FILE")]
    read_token_file: Option<PathBuf>,
    /// Without a token, answer to these names as well as loopback's, such as a proxy's
    #[arg(long, value_name = "NAMES", env = "WIDEBAND_ALLOW_HOST", value_delimiter = ',')]
    allow_host: Vec<String>,
    /// How long a decision waits for rewards before it is learned
    #[arg(long, value_name = "TIME", env = "WIDEBAND_REWARD_WINDOW", default_value = "10m", value_parser = parse_duration)]
    reward_window: Duration,
    /// What to do with several rewards for one action; a sum is held within the reward range
    #[arg(long, env = "WIDEBAND_COMBINE", default_value = "first")]
    combine: CombineFlag,
    /// What to do with a reward that comes after its window has closed: only store it, or revise what was learned
    #[arg(long, value_name = "MODE", env = "WIDEBAND_LATE_REWARDS", default_value = "ignore")]
    late_rewards: LateFlag,
    /// The reward of an action that got none [default: 0, or the nearest end of the reward range]
    #[arg(long, value_name = "REWARD", env = "WIDEBAND_DEFAULT_REWARD", allow_negative_numbers = true)]
    default_reward: Option<f64>,
    /// Keep this share of users on the baseline, to measure the lift
    #[arg(long, value_name = "SHARE", env = "WIDEBAND_HOLDOUT", default_value_t = 0.0, allow_negative_numbers = true)]
    holdout: f64,
    /// Show everyone the baseline, and learn from it
    #[arg(long, env = "WIDEBAND_SHADOW", value_parser = clap::builder::BoolishValueParser::new())]
    shadow: bool,
    /// How long a decision stays in the store; it always stays until a saved model has learned it
    #[arg(long, value_name = "TIME", env = "WIDEBAND_RETENTION", default_value = "7d", value_parser = parse_duration)]
    retention: Duration,
    /// How often the model is saved, which bounds the work after a crash
    #[arg(long, value_name = "TIME", env = "WIDEBAND_CHECKPOINT_EVERY", default_value = "30s", value_parser = parse_duration)]
    checkpoint_every: Duration,
    /// How often a saved model is kept, for `wideband swap` to go back to
    #[arg(long, value_name = "TIME", env = "WIDEBAND_KEEP_EVERY", default_value = "12h", value_parser = parse_duration)]
    keep_every: Duration,
    /// How many models are kept
    #[arg(long, value_name = "N", env = "WIDEBAND_KEEP_MODELS", default_value_t = 8, value_parser = clap::value_parser!(u16).range(3..))]
    keep_models: u16,
    /// Close a connection that has been silent this long
    #[arg(long, value_name = "TIME", env = "WIDEBAND_IDLE_TIMEOUT", default_value = "65s", value_parser = parse_duration)]
    idle_timeout: Duration,
    /// Wait for the disk before each reply, so that it also survives a power cut
    #[arg(long, env = "WIDEBAND_SYNC", value_parser = clap::builder::BoolishValueParser::new())]
    sync: bool,
    /// Refuse writes rather than let the store and its write-ahead log grow beyond this
    #[arg(long, value_name = "MIB", env = "WIDEBAND_MAX_STORE_MIB")]
    max_store_mib: Option<std::num::NonZeroU32>,
    /// The form of the logs on standard error
    #[arg(long, value_name = "FORMAT", env = "WIDEBAND_LOG_FORMAT", default_value = "text")]
    log_format: LogFormat,
    /// error, warn or info
    #[arg(long, value_name = "LEVEL", env = "WIDEBAND_LOG_LEVEL", default_value = "info")]
    log_level: LogLevel,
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

fn token(file: Option<PathBuf>, variable: &str) -> Result<Option<String>> {
    let (source, text) = match file {
        Some(path) => {
            (path.display().to_string(), Some(std::fs::read_to_string(&path).map_err(|error| Error::io(&path, error))?))
        }
        None => (variable.to_owned(), std::env::var_os(variable).map(|text| text.to_string_lossy().into_owned())),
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
    serve(Config {
        store: args.store.or_else(|| url_in(args.model.as_ref()?)),
        model: args.model.filter(|model| url_in(model).is_none()),
        listen: args.listen,
        token: token(args.token_file, "WIDEBAND_TOKEN")?,
        read_token: token(args.read_token_file, "WIDEBAND_READ_TOKEN")?,
        allowed_hosts: args.allow_host,
        reward_window: args.reward_window,
        combine: match args.combine {
            CombineFlag::First => Combine::First,
            CombineFlag::Sum => Combine::Sum,
            CombineFlag::Max => Combine::Max,
        },
        late_rewards: match args.late_rewards {
            LateFlag::Ignore => LateRewards::Ignore,
            LateFlag::Learn => LateRewards::Learn,
        },
        default_reward: args.default_reward,
        holdout: args.holdout,
        shadow: args.shadow,
        retention: args.retention,
        checkpoint_every: args.checkpoint_every,
        keep_every: args.keep_every,
        keep_models: args.keep_models.into(),
        idle_timeout: args.idle_timeout,
        sync: args.sync,
        max_store_bytes: args.max_store_mib.map(|size| u64::from(size.get()) << 20),
        json_logs: args.log_format == LogFormat::Json,
        log_level: args.log_level,
    })
}
