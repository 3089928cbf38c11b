//! Reads embeddings, contexts, logs and labelled data in the forms that people have them.
//!
//! This crate is internal to the command and the Python package. `docs/files.md` states the rules that it follows.
//! Wherever a path is taken, `-` is standard input, and gzip is undone.
#![warn(missing_docs)]

mod array;
mod attributes;
mod contexts;
mod data;
mod embeddings;
mod encoder;
mod error;
mod indented;
mod input;
mod inspect;
mod interactions;
mod jobs;
mod keyed;
mod lift;
pub mod limits;
mod lines;
mod log;
mod options;
mod request;
mod sparse;
mod table;
mod task;

pub use array::npy::write_npy;
pub use arrow_array::ffi_stream::FFI_ArrowArrayStream;
pub use contexts::ContextReader;
pub use data::Data;
pub use embeddings::{Embeddings, read_catalog, read_embeddings};
pub use inspect::{Inspection, LogSummary, inspect};
pub use interactions::{Interactions, read_interactions};
pub use jobs::{LogTarget, Visited, evaluate_log, learn_log};
pub use keyed::keyed_rows;
pub use lift::{lift_in_decisions, lift_in_log};
pub use log::{LogReader, parse_record};
pub use options::{DEFAULT_HASHED_DIM, Description, IdType, ReadOptions};
pub use request::Context;
pub use task::{TaskFiles, read_labels, read_task};
