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
mod bandit;
mod catalog;
mod decision;
pub mod embed;
mod error;
pub mod evaluate;
mod features;
mod kernel;
mod linalg;
mod mapped;
mod matrix;
mod model;
mod policy;
mod progress;
mod random;
pub mod simulate;
mod space;
mod spanner;
mod store;
#[cfg(test)]
mod tests;

pub use action::Action;
pub use bandit::{Bandit, BanditBuilder, Loss, ModelKind, Prior, Recipe, Request, Settings};
pub use catalog::{Catalog, Spanner};
pub use decision::Decision;
pub use error::{Error, Result};
pub use features::Features;
pub use matrix::Matrix;
pub use model::Model;
pub use policy::{Distribution, EpsilonGreedy, Greedy, Policy, Rule, SpannerGreedy, SpannerIgw, SquareCb};
pub use progress::Progress;
pub use space::{ActionSpace, Actions, Space};
pub use store::Loader;
#[doc(hidden)]
pub use store::WriteLock;

/// The instruction set that scans use: `avx512`, `avx2`, `neon` or `portable`. It is the fastest that the machine
/// has, unless the environment variable `WIDEBAND_KERNEL` names another. All give the same answers.
pub fn kernel() -> &'static str {
    kernel::Kernel::active().name()
}
