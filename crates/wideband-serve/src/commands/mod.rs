//! What an operator does to a store from outside, whether or not servers are running on it.

pub mod backup;
pub mod export;
pub mod interactions;
mod new_folder;
pub mod swap;

use crate::store::Store;
use crate::store::postgres::Postgres;
use crate::store::sqlite::{Sqlite, store_path};
use std::path::PathBuf;
use wideband::Result;

/// Where a store is.
pub enum Location {
    Folder(PathBuf),
    /// It may hold a password.
    Url(String),
}

impl Location {
    /// Whether its model is in the hands of servers, so that changes must go through the store.
    pub fn is_served(&self) -> bool {
        match self {
            Self::Folder(folder) if !store_path(folder).exists() => false,
            Self::Folder(_) => self.open().and_then(|store| store.is_served()).unwrap_or(false),
            Self::Url(_) => true,
        }
    }

    fn open(&self) -> Result<Box<dyn Store>> {
        Ok(match self {
            Self::Folder(folder) => Box::new(Sqlite::visit(folder)?),
            Self::Url(url) => Box::new(Postgres::visit(url)?),
        })
    }
}
