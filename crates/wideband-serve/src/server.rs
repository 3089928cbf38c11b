//! Starting and stopping.

use crate::config::Config;
use crate::model::Served;
use crate::shared::{Shared, Stage};
use crate::store::postgres::Postgres;
use crate::store::sqlite::{Options, Sqlite};
use crate::store::{Position, Progress, Store};
use crate::support::{random_number, spare_address_space};
use crate::workers::{self, checkpoint, learner::Learner, monitor, writer};
use crate::{http, logs};
use std::sync::Arc;
use std::thread::{Scope, ScopedJoinHandle};
use wideband::{Bandit, Error, Result, WriteLock};

/// With PostgreSQL one batch is gathered while another is on its way.
const SHARED_WRITERS: usize = 2;

/// Serves until SIGTERM, SIGHUP or Ctrl-C, then drains and saves.
pub fn serve(config: Config) -> Result<()> {
    check(&config)?;
    spare_address_space();
    logs::start(&config);
    let (store, mut bandit, progress) = open(&config)?;
    let address = config.listen;
    let at_address = |error| Error::io(address.to_string(), error);
    let runtime = tokio::runtime::Builder::new_multi_thread().enable_all().build().map_err(at_address)?;

    let (before, position) = (Position::of(&bandit), Position::in_store(&bandit, &progress));
    match progress.draws {
        Some(draws) => bandit.skip_to(draws),
        // Each count has its own draws, and replicas that start this far apart never meet.
        None => bandit.count_from(random_number() >> 2),
    }
    if before.map(|before| Position { commit: position.commit, ..before }) != Some(position) {
        position.mark(&mut bandit);
        store.save_model(&bandit)?;
    }
    let (shared, inboxes) = Shared::new(config, store, &bandit, position);
    let shared = Arc::new(shared);
    let learner = Learner::start(&shared, Served::new(bandit, position, shared.store.skipped()?))?;
    let listening = runtime.block_on(async { http::Listening::start(&shared.config) }).map_err(at_address)?;

    std::thread::scope(|scope| {
        let (shared, queue) = (&shared, &inboxes.writes);
        let count = if shared.store.is_shared() { SHARED_WRITERS } else { 1 };
        let writers = (0..count).map(|_| spawn(scope, "writer", shared, || writer::run(shared, queue))).collect();
        let learner = spawn(scope, "learner", shared, || learner.run(inboxes.changes_stored));
        let monitor = spawn(scope, "monitor", shared, || monitor::run(shared));
        let flusher = spawn(scope, "flusher", shared, || workers::flush(shared));
        let checkpoints = spawn(scope, "checkpoints", shared, move || checkpoint::run(shared, position));
        runtime.block_on(listening.serve(shared.clone()));
        runtime.shutdown_background();
        // Each stage ends once the one that feeds it has.
        let stages: [(Stage, Vec<ScopedJoinHandle<Result<()>>>); 3] = [
            (Stage::StopWriting, writers),
            (Stage::StopLearning, vec![learner, monitor]),
            (Stage::Save, vec![flusher, checkpoints]),
        ];
        let mut stopped = Ok(());
        for (stage, threads) in stages {
            shared.advance(stage);
            for thread in threads {
                stopped = stopped
                    .and(thread.join().unwrap_or_else(|_| Err(Error::Callback("a worker thread panicked".into()))));
            }
        }
        stopped.inspect(|()| tracing::info!("stopped"))
    })
}

fn spawn<'scope>(
    scope: &'scope Scope<'scope, '_>,
    name: &str,
    shared: &'scope Shared,
    worker: impl FnOnce() -> Result<()> + Send + 'scope,
) -> ScopedJoinHandle<'scope, Result<()>> {
    let thread = std::thread::Builder::new().name(name.into());
    thread.spawn_scoped(scope, || shared.guard(worker)).expect("the system can start a thread")
}

fn check(config: &Config) -> Result<()> {
    let (address, share) = (config.listen, config.holdout);
    let fault = if config.token.is_none() && !address.ip().to_canonical().is_loopback() {
        format!("{address} is not loopback, so it needs a token: set WIDEBAND_TOKEN or --token-file")
    } else if config.read_token.is_some() && (config.token.is_none() || config.token == config.read_token) {
        "a read-only token needs another token beside it: set WIDEBAND_TOKEN or --token-file".to_owned()
    } else if !(0.0..=1.0).contains(&share) {
        format!("the holdout is {share}, but it must be a share from 0 to 1, such as 0.1")
    } else if config.shadow && share > 0.0 {
        "--shadow gives everyone the baseline, so it cannot have a --holdout".to_owned()
    } else if config.store.is_some() && config.max_store_bytes.is_some() {
        "--max-store-mib is for the store in a model folder, and not for --store".to_owned()
    } else {
        return Ok(());
    };
    Err(Error::Invalid(fault))
}

/// A model that does not fit the flags leaves the store as it is.
fn open(config: &Config) -> Result<(Box<dyn Store>, Bandit, Progress)> {
    let flags = config.flags();
    match (&config.store, &config.model) {
        (Some(url), seed) => {
            let store = Postgres::connect(url, seed.as_deref())?;
            let (bandit, view) = store.snapshot()?;
            flags.check_model(&bandit)?;
            Ok((Box::new(store), bandit, view.progress()?))
        }
        (None, Some(folder)) => {
            let (lock, options) =
                (WriteLock::take(folder)?, Options { sync: config.sync, max_bytes: config.max_store_bytes });
            let bandit = Bandit::load(folder)?;
            flags.check_model(&bandit)?;
            let store: Box<dyn Store> = Box::new(Sqlite::own(folder, lock, options, config.rule())?);
            store.set_flags(&flags)?;
            store.progress().map(|progress| (store, bandit, progress))
        }
        (None, None) => Err(Error::Invalid("name a model folder, or a database with --store".into())),
    }
}
