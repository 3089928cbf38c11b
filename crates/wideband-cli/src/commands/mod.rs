//! One module per command, each with its `Args` and its `run`.

pub mod add_interactions;
pub mod backup;
pub mod configure;
pub mod decide;
pub mod demo;
pub mod embed;
pub mod evaluate;
pub mod export;
pub mod init;
pub mod inspect;
pub mod learn;
pub mod lift;
pub mod rank;
pub mod reembed;
pub mod serve;
pub mod simulate;
pub mod spanner;
pub mod swap;
pub mod tune;
