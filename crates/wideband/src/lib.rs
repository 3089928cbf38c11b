//! Contextual bandits for catalogs of thousands to millions of actions.
#![warn(missing_docs)]

mod action;
mod decision;
mod error;
mod features;
mod mapped;
mod matrix;

pub use action::Action;
pub use decision::Decision;
pub use error::{Error, Result};
pub use features::Features;
pub use matrix::Matrix;
