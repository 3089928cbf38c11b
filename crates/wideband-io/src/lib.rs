//! Reads embeddings, contexts, logs and labelled data in the forms that people have them.
//!
//! This crate is internal to the command and the Python package. `docs/files.md` states the rules that it follows.
//! Wherever a path is taken, `-` is standard input, and gzip is undone.
#![warn(missing_docs)]

mod array;
mod contexts;
mod embeddings;
mod error;
mod input;
mod inspect;
mod jobs;
pub mod limits;
mod lines;
mod log;
mod options;
mod sparse;
mod table;
mod task;

pub use array::npy::write_npy;
pub use contexts::{Context, ContextReader};
pub use embeddings::{Embeddings, read_embeddings};
pub use inspect::{Inspection, LogSummary, inspect};
pub use jobs::{LogTarget, Visited, evaluate_log, learn_log};
pub use log::{LogReader, parse_record};
pub use options::{Description, IdType, ReadOptions};
pub use task::{TaskFiles, read_labels, read_task};
