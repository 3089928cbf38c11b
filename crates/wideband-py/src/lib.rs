//! `wideband._native`. The package in `python/` normalises arguments and has the documentation; this only converts.

mod attributes;
mod bandit;
mod callbacks;
mod catalog;
mod command;
mod convert;
mod decision;
mod errors;
mod files;
mod forks;
mod request;
mod retriever;
mod simulate;
mod tables;
mod threads;

#[pyo3::pymodule]
mod _native {
    #[pymodule_export]
    use crate::{
        bandit::Bandit,
        catalog::{Catalog, Matrix, Space, embed_hellinger, embed_svd, kernel},
        command::run_command,
        convert::hash_features,
        decision::Decision,
        errors::{CorruptError, TooNewError, TruncatedError},
        files::{
            LogReader, embed_interactions, evaluate, lift, read_catalog, read_contexts, read_embeddings, read_task,
        },
        forks::{after_fork, before_fork},
        request::Context,
        retriever::PgVector,
        simulate::{Task, summarise},
        tables::Table,
    };

    #[pymodule_export]
    const VERSION: &str = env!("CARGO_PKG_VERSION");
}
