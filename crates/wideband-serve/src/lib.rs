//! The decision service: decide now, learn when the reward window closes, lose nothing. This crate is internal to
//! the command; `docs/service.md` is its manual.
//!
//! Each part uses only those above it:
//!
//! | Part | Job |
//! |---|---|
//! | `store` | decisions, changes and models, in SQLite or PostgreSQL |
//! | `model` | what those do to a bandit and to the figures |
//! | `health` | the verdict on whether it does its job |
//! | `shared` | the state of a running server |
//! | `workers`, `http` | its threads and its routes, which do not know each other |
//! | `commands` | what an operator does to a store from outside |
//!
//! Handlers decide from a snapshot of the bandit and reply once a writer has committed. The learner owns the bandit
//! and follows the store in order.

/// Like `eprintln!`, but a full disk or a closed pipe is no reason to panic.
#[macro_export]
macro_rules! say {
    ($($message:tt)+) => {
        _ = std::io::Write::write_all(&mut std::io::stderr(), (format!($($message)+) + "\n").as_bytes())
    };
}

mod commands;
mod config;
mod health;
mod http;
mod logs;
mod model;
mod server;
mod shared;
mod stats;
mod store;
mod support;
mod workers;

pub use commands::Location;
pub use commands::backup::{Backup, backup, restore};
pub use commands::export::{Exported, Selection, export};
pub use commands::interactions::{Added, add_interactions};
pub use commands::swap::{Incoming, SwapOptions, Swapped, check_next_start, configure, kept_models, swap};
pub use config::Config;
pub use server::serve;
pub use store::postgres::vectors::{PgVector, VectorTable};
pub use store::sqlite::store_path;
pub use store::{Combine, KeptModel, LateRewards};
pub use tracing::Level as LogLevel;
