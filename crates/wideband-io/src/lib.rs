//! Reads embeddings, contexts, logs and labelled data in the forms that people have them.
//!
//! This crate is internal to the command and the Python package. `docs/files.md` states the rules that it follows.
#![warn(missing_docs)]

mod array;
mod embeddings;
mod error;
pub mod limits;
mod options;
mod task;

pub use array::npy::write_npy;
pub use embeddings::{Embeddings, read_embeddings};
pub use options::{Description, ReadOptions};
pub use task::{TaskFiles, read_labels, read_task};
