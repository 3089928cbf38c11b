//! The `wideband` command. This library is internal: it exists so that the experiments can share the plots.

mod commands;
mod failure;
mod learned;
mod options;
pub mod output;
pub mod plot;
mod reading;
mod report;
mod requests;

use clap::{Parser, Subcommand};
use commands::{decide, demo, embed, evaluate, init, inspect, learn, simulate, spanner, tune};
use std::num::NonZeroU16;
use std::process::ExitCode;

/// A contextual bandit engine for catalogs of thousands to millions of items.
#[derive(Parser)]
#[command(name = "wideband", version)]
struct Cli {
    #[command(subcommand)]
    command: Command,
    /// Print the result as JSON
    #[arg(long, global = true)]
    json: bool,
    /// Threads to use [default: one per core]
    #[arg(long, global = true, value_name = "N", env = "WIDEBAND_THREADS")]
    threads: Option<NonZeroU16>,
}

#[derive(Subcommand)]
enum Command {
    /// Compare vector search with three policies in a generated shop, with no files
    Demo(demo::Args),
    /// Play a labelled data set as a bandit
    Simulate(simulate::Args),
    /// Search at random for good settings, and write them as a file that --config reads
    Tune(tune::Args),
    /// Find a barycentric spanner of a catalog
    Spanner(spanner::Args),
    /// Make action embeddings
    #[command(subcommand)]
    Embed(embed::Method),
    /// Create a model folder
    Init(init::Args),
    /// Print one decision record per context, as JSON Lines
    Decide(decide::Args),
    /// Print the best actions for each context and their predicted rewards, as JSON Lines
    Rank(commands::rank::Args),
    /// Change a model's exploration or reward range, and keep what it has learned
    Configure(commands::configure::Args),
    /// Give a model's catalog new embeddings, and keep what it has learned
    Reembed(commands::reembed::Args),
    /// Tell a model who viewed, bought or liked what
    AddInteractions(commands::add_interactions::Args),
    /// Train a model on a log that has rewards
    Learn(learn::Args),
    /// Estimate from a log what another policy would have earned
    Evaluate(evaluate::Args),
    /// Measure from a log how much more the bandit earned than the holdout
    Lift(commands::lift::Args),
    /// Describe a model, catalog or log as it was understood
    Inspect(inspect::Args),
    /// Run the decision service
    Serve(commands::serve::Args),
    /// Write a served model's decisions as records that learn and evaluate read
    Export(commands::export::Args),
    /// Copy a model and its decisions as they are at one moment, also while serving
    Backup(commands::backup::BackupArgs),
    /// Check a backup, and make a model folder of it
    Restore(commands::backup::RestoreArgs),
    /// Put another model into service, and keep the catalog
    Swap(commands::swap::SwapArgs),
    /// List the kept models that swap can go back to
    Models(commands::serve::StoreFlags),
}

/// Runs the command. The first argument is its own name.
pub fn run(arguments: impl IntoIterator<Item = std::ffi::OsString>) -> ExitCode {
    let Cli { command, json, threads } = Cli::parse_from(arguments);
    wideband_serve::PgVector::register();
    if let Some(threads) = threads
        && let Err(error) = rayon::ThreadPoolBuilder::new().num_threads(threads.get().into()).build_global()
    {
        wideband_serve::say!("error: cannot start {threads} threads: {error}");
        return ExitCode::FAILURE;
    }
    let outcome = match command {
        Command::Demo(args) => demo::run(args, json),
        Command::Simulate(args) => simulate::run(args, json),
        Command::Tune(args) => tune::run(args, json),
        Command::Spanner(args) => spanner::run(args, json),
        Command::Embed(method) => embed::run(method, json),
        Command::Init(args) => init::run(args, json),
        Command::Decide(args) => decide::run(args),
        Command::Rank(args) => commands::rank::run(args),
        Command::Configure(args) => commands::configure::run(args, json),
        Command::Reembed(args) => commands::reembed::run(args, json),
        Command::AddInteractions(args) => commands::add_interactions::run(args, json),
        Command::Lift(args) => commands::lift::run(args, json),
        Command::Learn(args) => learn::run(args, json),
        Command::Evaluate(args) => evaluate::run(args, json),
        Command::Inspect(args) => inspect::run(args, json),
        Command::Serve(args) => commands::serve::run(args, json),
        Command::Export(args) => commands::export::run(args, json),
        Command::Backup(args) => commands::backup::backup(args, json),
        Command::Restore(args) => commands::backup::restore(args, json),
        Command::Swap(args) => commands::swap::swap(args, json),
        Command::Models(store) => commands::swap::models(store, json),
    };
    outcome.map_or_else(|error| failure::report(&error), |()| ExitCode::SUCCESS)
}
