//! A backup is a model folder with an SQLite store, whatever it was made from, and a checksum of that store.

use super::Location;
use super::new_folder::create;
use crate::store::Store;
use crate::store::sqlite::{Sqlite, store_path};
use crate::support::now_ms;
use serde::{Deserialize, Serialize};
use std::fs::{self, File};
use std::io::{self, BufRead, BufReader};
use std::path::Path;
use wideband::{Bandit, Error, Result};
use xxhash_rust::xxh3::Xxh3;

const DESCRIPTION: &str = "backup.json";

#[derive(Serialize, Deserialize)]
pub struct Backup {
    /// When it began, in milliseconds since 1970. It has all that was acknowledged before.
    pub time_ms: i64,
    /// The model's files have their own. A model that was never served has no store.
    store_checksum: Option<String>,
}

fn store_checksum(folder: &Path) -> Result<Option<String>> {
    let path = store_path(folder);
    let read = || {
        let (mut file, mut hash) = (BufReader::with_capacity(1 << 20, File::open(&path)?), Xxh3::new());
        while let bytes @ [_, ..] = file.fill_buf()? {
            let length = bytes.len();
            hash.update(bytes);
            file.consume(length);
        }
        Ok(format!("{:016x}", hash.digest()))
    };
    path.exists().then(read).transpose().map_err(|error| Error::io(&path, error))
}

fn copy(location: &Location, folder: &Path) -> Result<()> {
    if let Location::Folder(model) = location
        && !store_path(model).exists()
    {
        return Bandit::load(model)?.save(folder);
    }
    let (bandit, snapshot): (_, Box<dyn Store>) = location.open()?.snapshot()?;
    Sqlite::import(folder, &bandit, &*snapshot)
}

/// Copies a model with its store as they are at one moment, also while they are served.
pub fn backup(location: &Location, destination: &Path) -> Result<Backup> {
    create(destination, |draft| {
        let time_ms = now_ms();
        copy(location, draft)?;
        let (backup, path) = (Backup { time_ms, store_checksum: store_checksum(draft)? }, draft.join(DESCRIPTION));
        let describe = |file: File| serde_json::to_writer(&file, &backup).map_err(io::Error::from).and(file.sync_all());
        File::create(&path).and_then(describe).map_err(|error| Error::io(&path, error)).map(|()| backup)
    })
}

/// Checks a backup, and makes a model folder of it.
pub fn restore(backup: &Path, model: &Path) -> Result<Backup> {
    let (place, path) = (backup.display(), backup.join(DESCRIPTION));
    if backup.is_dir() && !path.exists() {
        return Err(Error::Invalid(format!("{place} is not a backup: it has no {DESCRIPTION}")));
    }
    let description: Backup = serde_json::from_slice(&fs::read(&path).map_err(|error| Error::io(&path, error))?)
        .map_err(|error| Error::Invalid(format!("{} is corrupt: {error}", path.display())))?;
    if store_checksum(backup)? != description.store_checksum {
        return Err(Error::Invalid(format!(
            "{place} is corrupt, or has been served: its store is not the one that was written"
        )));
    }
    create(model, |draft| copy(&Location::Folder(backup.to_owned()), draft)).map(|()| description)
}
