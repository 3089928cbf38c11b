//! Contextual bandits for catalogs of thousands to millions of actions: SpannerIGW and SpannerGreedy, from Zhu,
//! Foster, Langford and Mineiro, *Contextual Bandits with Large Action Spaces: Made Practical* (ICML 2022).
//!
//! ```
//! use wideband::{Bandit, Catalog, Matrix};
//!
//! let embeddings = Matrix::from_rows(&[[1.0, 0.0], [0.0, 1.0], [0.6, 0.8]])?;
//! let mut bandit = Bandit::new(Catalog::new(embeddings)?, 3)?;
//!
//! let decision = bandit.decide(&[0.2, -0.1, 0.7])?;
//! println!("showing {} with probability {}", decision.action(), decision.probability());
//! bandit.learn(&decision, 1.0)?; // now or much later
//! # Ok::<(), wideband::Error>(())
//! ```
//!
//! Large jobs use the current `rayon` thread pool. No result depends on the number of threads. Items that these
//! pages do not show serve the command and the Python package, and may change.
#![warn(missing_docs)]

mod action;
mod attributes;
mod bandit;
mod candidates;
mod coded;
mod decision;
pub mod embed;
mod error;
pub mod evaluate;
mod features;
mod filter;
mod history;
mod item;
mod json;
mod kernel;
#[doc(hidden)]
pub mod learned;
mod linalg;
mod link;
mod mapped;
mod matrix;
mod model;
mod moments;
mod packed;
mod paged;
mod params;
mod policy;
mod progress;
mod random;
mod recent;
mod request;
#[doc(hidden)]
pub mod schema;
mod search;
mod sharded;
pub mod simulate;
mod space;
mod spanner;
mod store;
#[cfg(test)]
mod tests;
mod user;

pub use action::Action;
pub use attributes::{AttributeValue, Attributes};
pub use bandit::{Bandit, BanditBuilder, IndexRecall, Interactions, Parts, Prior, Ranking, Settings};
pub use candidates::Candidates;
pub use decision::{Decision, UserHistory};
pub use error::{Error, Result};
pub use features::Features;
pub use filter::Filter;
pub use matrix::Matrix;
pub use model::{Loss, Model, ModelKind, Recipe};
pub use policy::{Distribution, EpsilonGreedy, Greedy, Policy, Rule, SpannerGreedy, SpannerIgw, SquareCb};
pub use progress::Progress;
pub use request::Request;
pub use space::{ActionSpace, Actions, Catalog, Retriever, Search, Space, Spanner, open_retrievers_with};
pub use store::Loader;
#[doc(hidden)]
pub use store::WriteLock;
pub use user::User;
#[doc(hidden)]
pub use {coded::CodedRows, error::RequestError, json::Count, request::Context, request::KeyOf, request::Past};

/// The instruction set that scans use: `avx512`, `avx2`, `neon` or `portable`. It is the fastest that the machine
/// has, unless the environment variable `WIDEBAND_KERNEL` names another. All give the same answers.
pub fn kernel() -> &'static str {
    kernel::Kernel::active().name()
}
