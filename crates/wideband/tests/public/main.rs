//! The crate as its users see it.

mod changing_catalog;
mod defaults;
mod embeddings;
mod errors;
mod evaluation;
mod fixtures;
mod learning;
mod own_parts;
mod saving;
mod simulation;
mod world;
