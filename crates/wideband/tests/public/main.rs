//! The crate as its users see it.

mod candidates;
mod changing_catalog;
mod defaults;
mod effects;
mod embeddings;
mod error_rates;
mod errors;
mod evaluation;
mod filters;
mod fixtures;
mod histories;
mod incidents;
mod index;
mod layers;
mod learning;
mod lift;
mod own_parts;
mod ranking;
mod reembedding;
mod requests;
mod rules;
mod saving;
mod simulation;
mod trust;
mod values;
mod world;
