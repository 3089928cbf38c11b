//! The kept models, each a model folder of its own under `models/`.

use super::locks::LockFile;
use crate::store::{KeptModel, no_such_model};
use crate::support::{now_ms, rename_folder};
use serde::{Deserialize, Serialize};
use std::fs::{self, File};
use std::path::{Path, PathBuf};
use wideband::{Bandit, Error, Result};

const DESCRIPTION: &str = "kept.json";

#[derive(Serialize, Deserialize)]
struct Description {
    time_ms: i64,
    note: String,
}

pub struct Shelf<'a>(pub &'a Path);

impl Shelf<'_> {
    fn folder(&self, name: impl ToString) -> PathBuf {
        self.0.join("models").join(name.to_string())
    }

    pub fn list(&self) -> Vec<KeptModel> {
        let describe = |entry: fs::DirEntry| {
            let number = entry.file_name().to_str()?.parse().ok()?;
            let Description { time_ms, note } =
                serde_json::from_slice(&fs::read(entry.path().join(DESCRIPTION)).ok()?).ok()?;
            Some(KeptModel { number, time_ms, note })
        };
        let mut kept: Vec<_> =
            self.folder("").read_dir().into_iter().flatten().flatten().filter_map(describe).collect();
        kept.sort_by_key(|kept| kept.number);
        kept
    }

    pub fn load(&self, number: i64) -> Result<Bandit> {
        let folder = self.folder(number);
        if folder.exists() { Bandit::load(folder) } else { Err(no_such_model(number)) }
    }

    pub fn keep(&self, bandit: &Bandit, note: &str) -> Result<i64> {
        let _turn = self.take_turn()?;
        let number = self.list().last().map_or(1, |last| last.number + 1);
        self.put(bandit, &KeptModel { number, time_ms: now_ms(), note: note.to_owned() }).map(|()| number)
    }

    /// A server and a command may both be at work here.
    fn take_turn(&self) -> Result<LockFile> {
        let shelf = self.folder("");
        fs::create_dir_all(&shelf)
            .and_then(|()| LockFile::take(&shelf, ".lock"))
            .map_err(|error| Error::io(shelf, error))
    }

    /// The folder appears whole or not at all.
    pub fn put(&self, bandit: &Bandit, kept: &KeptModel) -> Result<()> {
        let draft = self.folder(".unfinished");
        let at_draft = |error| Error::io(&draft, error);
        _ = fs::remove_dir_all(&draft);
        fs::create_dir_all(&draft).map_err(at_draft)?;
        // A save reuses the files that it finds, so an unchanged catalog takes its room only once.
        for file in self.0.read_dir().into_iter().flatten().flatten() {
            let name = file.file_name().to_string_lossy().into_owned();
            if name.ends_with(".wb") || name == "manifest.json" {
                _ = fs::hard_link(file.path(), draft.join(name));
            }
        }
        let finish = || {
            let file = File::create(draft.join(DESCRIPTION))?;
            serde_json::to_writer(&file, &Description { time_ms: kept.time_ms, note: kept.note.clone() })?;
            file.sync_all()?;
            drop(file);
            rename_folder(&draft, &self.folder(kept.number))?;
            if cfg!(unix) { File::open(self.folder(""))?.sync_all() } else { Ok(()) }
        };
        bandit.save(&draft).and_then(|()| finish().map_err(at_draft)).inspect_err(|_| _ = fs::remove_dir_all(&draft))
    }

    pub fn remove(&self, number: i64) -> Result<()> {
        let (_turn, draft) = (self.take_turn()?, self.folder(".unfinished"));
        _ = fs::remove_dir_all(&draft);
        let removed = rename_folder(&self.folder(number), &draft).and_then(|()| fs::remove_dir_all(&draft));
        removed.map_err(|error| Error::io(self.folder(number), error))
    }
}
