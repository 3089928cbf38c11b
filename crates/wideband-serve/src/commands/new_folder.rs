//! Makes a model folder that appears whole or not at all.

use crate::store::sqlite::LockFile;
use crate::support::{random_number, rename_folder};
use std::fs::{self, File};
use std::io;
use std::path::{Path, PathBuf};
use wideband::{Error, Result};

const DRAFT_MARK: &str = ".unfinished-";
/// A draft has this file, which is locked for as long as its command lives.
const DRAFT_LOCK: &str = ".draft.lock";
/// A folder is neither a model nor a backup without these, so they are moved last.
const LAST: [&str; 2] = ["manifest.json", "backup.json"];

fn entries(folder: &Path) -> io::Result<Vec<PathBuf>> {
    folder.read_dir()?.map(|entry| Ok(entry?.path())).collect()
}

fn sync(folder: &Path) -> io::Result<()> {
    if cfg!(unix) { File::open(folder)?.sync_all() } else { Ok(()) }
}

/// Removes what killed commands have left in a folder.
fn remove_abandoned_drafts(folder: &Path) {
    for draft in entries(folder).unwrap_or_default() {
        let is_draft = draft.file_name().is_some_and(|name| name.to_string_lossy().contains(DRAFT_MARK));
        if is_draft && File::open(draft.join(DRAFT_LOCK)).is_ok_and(|lock| lock.try_lock().is_ok()) {
            _ = fs::remove_dir_all(draft);
        }
    }
}

fn move_entries(from: &Path, to: &Path) -> io::Result<()> {
    let mut names: Vec<_> = entries(from)?.iter().filter_map(|path| Some(path.file_name()?.to_owned())).collect();
    names.sort_by_key(|name| LAST.iter().position(|last| name == last));
    names.iter().try_for_each(|name| fs::rename(from.join(name), to.join(name)).and_then(|()| sync(to)))
}

pub fn create<T>(folder: &Path, fill: impl FnOnce(&Path) -> Result<T>) -> Result<T> {
    let at_folder = |error| Error::io(folder, error);
    let whole = std::path::absolute(folder).map_err(at_folder)?;
    let (parent, exists) = (whole.parent().unwrap_or(&whole), whole.exists());
    [parent, &whole].into_iter().for_each(remove_abandoned_drafts);
    let is_empty = || entries(&whole).is_ok_and(|entries| entries.iter().all(|path| path.ends_with("lost+found")));
    if exists && !is_empty() {
        return Err(Error::Invalid(format!("{} exists already; name a new or an empty folder", folder.display())));
    }
    // A folder that exists may be a mount point, which cannot be replaced, and has another disk than its parent.
    let draft = if exists { &whole } else { parent }.join(format!("{DRAFT_MARK}{:08x}", random_number() >> 32));
    let content = draft.join("content");
    let make = || {
        fs::create_dir_all(&content).map_err(at_folder)?;
        // It is locked before it has its name, so that no other command takes the draft for abandoned.
        let _lock = LockFile::take(&draft, ".new.lock").map_err(at_folder)?;
        fs::rename(draft.join(".new.lock"), draft.join(DRAFT_LOCK)).map_err(at_folder)?;
        let made = fill(&content)?;
        let moved = match exists {
            true => move_entries(&content, &whole),
            false => rename_folder(&content, &whole).and_then(|()| sync(parent)),
        };
        moved.map(|()| made).map_err(at_folder)
    };
    let made = make();
    _ = fs::remove_dir_all(&draft);
    made
}
