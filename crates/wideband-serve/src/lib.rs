//! The decision service: decide now, learn when the reward window closes, lose nothing. This crate is internal to
//! the command; `docs/service.md` is its manual.
//!
//! Handlers decide from a snapshot of the bandit and reply once the [`writer`] has committed. The [`learner`] owns
//! the bandit and follows the store in order. A saved model notes how far it had come, so after a crash it picks up
//! from there and learns each decision exactly once.

/// Like `eprintln!`, but a full disk or a closed pipe is no reason to panic.
#[macro_export]
macro_rules! say {
    ($($message:tt)+) => {
        _ = std::io::Write::write_all(&mut std::io::stderr(), (format!($($message)+) + "\n").as_bytes())
    };
}

mod checkpoint;
mod export;
mod http;
mod learner;
mod position;
mod state;
mod stats;
mod store;
mod writer;

pub use export::{Exported, export};
pub use store::rewards::Combine;

use state::{Shared, Stage};
use std::net::SocketAddr;
use std::path::{Path, PathBuf};
use std::sync::{Arc, mpsc};
use std::time::Duration;
use store::Store;
use wideband::{Bandit, Error, Result, WriteLock};

/// The writes that may wait for their commit. Beyond this a request gets a 429.
const QUEUE: usize = 4096;
/// How long requests in flight get to finish after a signal.
const DRAIN: Duration = Duration::from_secs(10);

/// How to serve. None of it is saved with the model.
#[derive(Clone)]
pub struct Config {
    pub model: PathBuf,
    pub listen: SocketAddr,
    pub token: Option<String>,
    pub reward_window: Duration,
    pub combine: Combine,
    /// The reward of an action that got none. The default is 0, or the nearest end of the reward range.
    pub default_reward: Option<f64>,
    pub retention: Duration,
    pub checkpoint_every: Duration,
    /// Whether each commit waits for the disk.
    pub sync: bool,
    pub max_store_bytes: Option<u64>,
}

/// Serves until SIGTERM or Ctrl-C, then drains and saves.
pub fn serve(config: Config) -> Result<()> {
    if config.token.is_none() && !config.listen.ip().to_canonical().is_loopback() {
        let address = config.listen;
        return Err(Error::Invalid(format!(
            "{address} is not loopback, so it needs a token: set WIDEBAND_TOKEN or --token-file"
        )));
    }
    let lock = WriteLock::take(&config.model)?;
    let mut bandit = Bandit::load(&config.model)?;
    let (low, high) = bandit.settings().reward_range;
    let default_reward = config.default_reward.unwrap_or(0f64.clamp(low, high));
    if !(low..=high).contains(&default_reward) {
        return Err(Error::Invalid(format!(
            "the default reward {default_reward} is outside the reward range {low} to {high}"
        )));
    }
    let at_address = |error| Error::io(config.listen.to_string(), error);
    let runtime = tokio::runtime::Builder::new_multi_thread().enable_all().build().map_err(at_address)?;
    let listener = runtime.block_on(tokio::net::TcpListener::bind(config.listen)).map_err(at_address)?;

    let store = Store::create(&config, default_reward)?;
    let position = position::recover(&mut bandit, &store)?;
    lock.save(&bandit)?;
    let (writes, write_queue) = mpsc::sync_channel(QUEUE);
    let (changes, change_queue) = mpsc::sync_channel(QUEUE);
    let shared = Arc::new(Shared::new(config.clone(), &bandit, &store, &position, writes, changes)?);
    let (reader, housekeeper) = (Store::open(&config.model)?, Store::open(&config.model)?);

    std::thread::scope(|scope| {
        let writer = scope.spawn(|| shared.guard(|| writer::run(&shared, store, write_queue)));
        let learner = scope.spawn(|| shared.guard(|| learner::run(&shared, bandit, position, reader, change_queue)));
        let checkpoints = scope.spawn(|| shared.guard(|| checkpoint::run(&shared, &lock, housekeeper, position)));
        let served = runtime.block_on(http::run(listener, shared.clone(), DRAIN));
        runtime.shutdown_background();
        // Each stage ends once the one that feeds it has.
        let stages = [(Stage::StopLearning, learner), (Stage::StopWriting, writer), (Stage::Save, checkpoints)];
        let stopped = stages.map(|(stage, thread)| {
            shared.advance(stage);
            thread.join().unwrap_or_else(|_| Err(Error::Callback("a worker thread panicked".into())))
        });
        stopped.into_iter().chain([served.map_err(at_address)]).collect()
    })
}

/// Where a model's store is, if it has ever been served.
pub fn store_path(model: &Path) -> PathBuf {
    model.join("decisions.sqlite")
}
