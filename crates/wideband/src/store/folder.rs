//! A model folder. Data files are named by their content and never changed, so that the old model stays whole
//! until the manifest is replaced, and an unchanged catalog is not written again.

use super::file::{Draft, Entry, Opened, corrupt};
use super::manifest::Manifest;
use crate::error::{Error, Result, invalid};
use crate::mapped;
use std::fs::{self, File};
use std::io::{self, BufWriter, ErrorKind, Write};
use std::path::Path;

pub(super) const MANIFEST: &str = "manifest.json";
const LOCK: &str = ".save.lock";
const UNFINISHED: &str = ".unfinished";
/// A file up to this size is read back before a save relies on it.
const RECHECK_BYTES: u64 = 1 << 26;

pub(super) fn save(folder: &Path, drafts: &[Draft]) -> Result<()> {
    let at_folder = |error| Error::io(folder, error);
    let lock = File::create(folder.join(LOCK)).map_err(at_folder)?;
    lock.lock().map_err(at_folder)?;

    let path = folder.join(MANIFEST);
    let old = match fs::read(&path).ok().map(|bytes| (Manifest::parse(&bytes, &path), bytes)) {
        Some((Ok(old), _)) => Some(old),
        Some((Err(error @ Error::TooNew { .. }), _)) => return Err(error),
        Some((Err(_), bytes)) if is_foreign(&bytes) => {
            return Err(invalid!("{} belongs to something else; save to a folder of its own", path.display()));
        }
        _ => None,
    };
    let intact = |name: &str| {
        let old = old.as_ref().filter(|old| old.format_version == super::FORMAT_VERSION)?;
        let entry = old.files.iter().find(|entry| entry.name == name)?;
        open(folder, entry, old.format_version, entry.bytes <= RECHECK_BYTES).is_ok().then(|| entry.clone())
    };
    let mut files = Vec::new();
    for draft in drafts {
        if let Some(entry) = draft.known_name().and_then(|name| intact(&name)) {
            files.push(entry);
            continue;
        }
        let entry = draft.entry();
        if intact(&entry.name).is_none() {
            replace(folder, &entry.name, |out| draft.write(out))?;
        }
        files.push(entry);
    }
    let manifest = Manifest::new(files);
    replace(folder, MANIFEST, |out| out.write_all(&manifest.to_bytes()))?;

    for file in fs::read_dir(folder).into_iter().flatten().flatten() {
        let name = file.file_name().to_string_lossy().into_owned();
        let ours = name.ends_with(".wb") && super::ROLES.iter().any(|role| name.starts_with(&format!("{role}-")));
        if ours && manifest.files.iter().all(|entry| entry.name != name) {
            // The model is saved either way, and the next save tries again.
            _ = fs::remove_file(file.path());
        }
    }
    Ok(())
}

fn is_foreign(manifest: &[u8]) -> bool {
    let json = serde_json::from_slice::<serde_json::Value>(manifest);
    json.is_ok_and(|json| json.get("format_version").is_none() && json.get("checksum").is_none())
}

/// The file appears whole or not at all, and has reached the disk when this returns.
fn replace(folder: &Path, name: &str, write: impl FnOnce(&mut BufWriter<File>) -> io::Result<()>) -> Result<()> {
    let (unfinished, path) = (folder.join(UNFINISHED), folder.join(name));
    let attempt = || {
        let mut out = BufWriter::new(File::create(&unfinished)?);
        write(&mut out)?;
        out.into_inner()?.sync_all()?;
        fs::rename(&unfinished, &path)?;
        if cfg!(unix) { File::open(folder)?.sync_all() } else { Ok(()) }
    };
    attempt().inspect_err(|_| _ = fs::remove_file(&unfinished)).map_err(|error| Error::io(&path, error))
}

fn open(folder: &Path, entry: &Entry, version: u32, check_bulk: bool) -> Result<Opened> {
    let path = folder.join(&entry.name);
    match File::open(&path).and_then(|file| mapped::map(&file)) {
        Ok(map) => Opened::new(path, map.clone(), 0..map.len(), entry, version, check_bulk),
        Err(error) if error.kind() == ErrorKind::NotFound => Err(corrupt(folder, format!("{} is missing", entry.name))),
        Err(error) => Err(Error::io(path, error)),
    }
}

pub(super) fn load(folder: &Path, check_bulk: bool) -> Result<Vec<Opened>> {
    let path = folder.join(MANIFEST);
    let read = || {
        fs::read(&path).map_err(|error| match error.kind() {
            ErrorKind::NotFound | ErrorKind::NotADirectory if folder.exists() => {
                invalid!("{} is not a model folder: it has no {MANIFEST}", folder.display())
            }
            ErrorKind::NotFound => Error::io(folder, error),
            _ => Error::io(&path, error),
        })
    };
    let mut bytes = read()?;
    loop {
        let manifest = Manifest::parse(&bytes, &path)?;
        let files: Result<_> =
            manifest.files.iter().map(|entry| open(folder, entry, manifest.format_version, check_bulk)).collect();
        // A save in another process may have replaced the files since the manifest was read.
        match files.is_err().then(read).transpose()? {
            Some(newer) if newer != bytes => bytes = newer,
            _ => return files,
        }
    }
}
